"""Choose among a snapshot's particle types, which are numbered as in Gadget."""

import re
from collections.abc import Iterable, Mapping

from qpfit.errors import InputError
from qpfit.io.snapshots.reading_choices import ParticleTypes, ReadingChoices
from qpfit.measurements.particles.chunks import ParticleSource, check_limit
from qpfit.profiles.matter import KINDS, Matter, kind_named

GAS, DARK, STAR, BLACK_HOLE = 0, 1, 4, 5
LABELS = {GAS: "gas", DARK: "dark matter", STAR: "stars", BLACK_HOLE: "black holes"}
KIND_OF_TYPE: dict[int, Matter] = {GAS: "gas", DARK: "dark", STAR: "star", BLACK_HOLE: "black_hole"}
NUMBERS = {
    "gas": GAS,
    **dict.fromkeys(("dark", "dm", "darkmatter", "halo"), DARK),
    "disk": 2,
    "bulge": 3,
    **dict.fromkeys(("star", "stars"), STAR),
    **dict.fromkeys(("blackhole", "blackholes", "bh"), BLACK_HOLE),
}


def choose_types(counts: Mapping[int, int], choices: ReadingChoices) -> list[int]:
    """Return the types to read, and record in `choices` which were taken and left out.

    They are those asked for; by default the dark matter, or the only type apart from black holes.
    """
    present = {number: count for number, count in sorted(counts.items()) if count}
    if not present:
        raise InputError("the snapshot holds no particles")
    if choices.particle_type is None:
        chosen = [DARK] if DARK in present else [number for number in present if number != BLACK_HOLE] or [BLACK_HOLE]
        if len(chosen) > 1:
            raise InputError(f"the snapshot holds {_listing(present)}: choose with particle_type (--particle-type)")
    else:
        chosen = _parse(choices.particle_type, list(present))
        if not chosen or not set(chosen) <= set(present):
            raise InputError(
                f"particle_type {choices.particle_type!r} is not in the snapshot, which holds {_listing(present)}"
            )
    check_limit(sum(present[number] for number in chosen))
    others = {number: count for number, count in present.items() if number not in chosen}
    choices.chosen.extend(chosen)
    choices.left_out.extend(others)
    if others:
        choices.notes.append(
            f"Used {_listing({number: present[number] for number in chosen})}. Left out {_listing(others)} "
            "from this table; particle_type (--particle-type) chooses others."
        )
    return chosen


def kind_of_type(particle_type: int | str, particles: ParticleSource) -> Matter | None:
    """Return the kind of matter of a type, or of a group with this name."""
    if isinstance(particle_type, str):
        return kind_named(particle_type)
    if (written := particles.provenance.get(f"kind_{particle_type}")) in KINDS:
        return written
    # Types 2 and 3 are a galaxy's disc and bulge, but the coarse dark matter around a cosmological zoom.
    others: Matter = "dark" if particles.hubble_rate else "star"
    return KIND_OF_TYPE.get(particle_type, others if particle_type in (2, 3) else None)


def refuse_types(choices: ReadingChoices) -> None:
    """Refuse a choice of particle type, for a source that has no types."""
    if choices.particle_type is not None:
        raise InputError("particle_type (--particle-type) was given, but these particles have no types")


def _parse(value: ParticleTypes, present: list[int]) -> list[int]:
    """Return the numbers of the types that the user named. "all" stands for those `present`."""
    if isinstance(value, str):
        value = value.split(",")
    items = value if isinstance(value, Iterable) else [value]
    numbers: set[int] = set()
    for item in items:
        word = re.sub(r"[\s_]|parttype", "", str(item).lower())
        if word == "all":
            numbers.update(present)
        elif word.isdecimal() or word in NUMBERS:
            numbers.add(NUMBERS[word] if word in NUMBERS else int(word))
        else:
            raise InputError(f"unknown particle type {item!r}: give a number, gas, dark, star, black_hole or all")
    return sorted(numbers)


def _listing(counts: Mapping[int, int]) -> str:
    return ", ".join(
        f"type {number} ({LABELS[number] + ', ' if number in LABELS else ''}N = {count:,})"
        for number, count in counts.items()
    )
