"""A snapshot as the parts of a system."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from qpfit.api.other_types import hosts_of_type
from qpfit.api.parts import Population
from qpfit.errors import InputError
from qpfit.io.snapshots import bin_particles, is_snapshot
from qpfit.io.snapshots.conventions import first_piece
from qpfit.io.snapshots.other_types import TypeMass, measure_types
from qpfit.io.snapshots.particle_types import DARK
from qpfit.profiles.external import Mass

FEWEST_FOR_F = 300  # particles; a type with fewer only adds its mass
USUAL_NAMES: dict[tuple[str | None, int | str], str] = {
    ("dark", 1): "dark", ("star", 2): "disk", ("star", 3): "bulge", ("star", 4): "star",
}  # fmt: skip


def snapshot_parts(
    source: Any, options: dict[str, Any], progress: bool
) -> tuple[dict[str, Population | Mass], list[str]]:
    """Return a part for each type, all about the centre of all the particles; and notes on what was assumed."""
    if "particle_type" in options:
        raise InputError(
            "a system takes every type of a snapshot; to choose, give each as Population(path, particle_type=...)"
        )
    if isinstance(source, str | os.PathLike) and not first_piece(Path(source).expanduser()).exists():
        raise InputError(f"cannot read {source}: no such file")
    if not ("x" in (options.get("columns") or {}) or is_snapshot(source)):
        raise InputError(
            "a system is a dict of named parts, each a Population or a Mass, or a snapshot with particle types; this "
            "source is neither"
        )
    reading = {name: options.get(name) for name in ("columns", "units")}
    frame = {name: options[name] for name in ("center", "bulk_velocity", "box_size") if name in options}
    bound = bool(options.get("bound"))
    try:
        binned = bin_particles(source, particle_type="all", bound=bound, progress=progress, **reading, **frame)
    except InputError as error:
        if "have no types" in str(error):
            raise InputError("these particles have no types, so they are one population; use fit") from error
        raise
    whole = binned.table
    frame["center"] = whole.meta["center"] * (whole["radius"].unit or 1)
    if "bulk_velocity" in whole.meta:
        frame["bulk_velocity"] = whole.meta["bulk_velocity"] * (whole["sigma_r"].unit or 1)
    whole.meta["notes"] = [
        f"Every type was measured about the centre of all the particles, {frame['center']}. Each "
        "population's notes call that given, and list the other types as left out of its own table."
    ]

    found, parts = measure_types(source, binned, whole.meta["types"], **reading), dict[str, Population | Mass]()
    kinds = Counter(of_type.kind for of_type in found)
    for of_type in found:
        usual = USUAL_NAMES.get((of_type.kind, of_type.particle_type), f"type{of_type.particle_type}")
        name = of_type.kind if of_type.kind and kinds[of_type.kind] == 1 else usual
        if _has_f(of_type, is_cosmological="cosmology" in whole.meta):
            parts[name] = Population(source, particle_type=of_type.particle_type, **frame)
        elif hosts := list(hosts_of_type(of_type, whole)):
            is_replaced = options.get("softening") is not None
            masses: list[Any] = [replace(host, softening=None) if is_replaced else host for host in hosts]
            parts[name] = Mass(masses, of_type.kind)
    return parts, whole.meta["notes"]


def _has_f(found: TypeMass, is_cosmological: bool) -> bool:
    """Return whether a particle type gets an F, for which it needs FEWEST_FOR_F particles.

    Gas and black holes have none, nor has the coarse dark matter around a zoom.
    """
    is_boundary = is_cosmological and found.kind == "dark" and found.particle_type != DARK
    return found.kind not in ("gas", "black_hole") and not is_boundary and found.count[-1] >= FEWEST_FOR_F
