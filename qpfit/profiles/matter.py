"""The kinds of matter, and which masses count as dark."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from qpfit.errors import InputError
from qpfit.profiles.mass import MassCurve

Matter: TypeAlias = Literal["dark", "star", "gas", "black_hole"]
KINDS: tuple[Matter, ...] = get_args(Matter)

WORDS: dict[str, Matter] = {
    **dict.fromkeys(("dark", "dm", "darkmatter", "halo"), "dark"),
    **dict.fromkeys(("star", "stars", "stellar", "bulge", "disk", "disc"), "star"),
    "gas": "gas",
    **dict.fromkeys(("hole", "holes", "bh", "smbh", "blackhole"), "black_hole"),
}
NEUTRAL_WORDS = {"", "mass", "matter", "enclosed", "enc", "black", "msun"}
FAR_OUT = 100  # dark matter is told from the rest by its mass within this many typical radii
MATTERS = 0.02  # a doubt about a kind is reported if it could change the result by this share


def checked_kind(kind: Any) -> Matter | None:
    """Return the kind of matter, which may be None, or raise InputError if it is not one of KINDS."""
    if kind is not None and not (isinstance(kind, str) and kind in KINDS):
        raise InputError(f"kind must be one of {', '.join(KINDS)}, not {kind!r}")
    return kind


def kind_named(name: str) -> Matter | None:
    """Return the kind that a name such as "stars" or "M_gas" states, if it says nothing else."""
    words = {word if word in NEUTRAL_WORDS else word.removeprefix("m") for word in re.split("[^a-z]+", name.lower())}
    kinds = {WORDS.get(word) for word in words - NEUTRAL_WORDS}
    return kinds.pop() if len(kinds) == 1 else None


@dataclass(frozen=True)
class DarkParts:
    """The masses that count as dark matter, as indices into a list of masses."""

    counted: list[int]
    unknown: list[int]  # extended masses of no stated kind, if there was any choice to make

    @classmethod
    def among(
        cls, masses: Sequence[MassCurve], kinds: Sequence[Matter | None], own_log_radius: float | None = None
    ) -> "DarkParts":
        """Choose the extended masses of kind "dark"; if there are none, the extended ones of unknown kind.

        With `own_log_radius`, the first mass is a population of that size. If its kind is unknown too, either it or the
        other unknown masses count, whichever weighs more far out.
        """
        extended = [i for i, mass in enumerate(masses) if not mass.is_point]
        dark, unknown = ([i for i in extended if kinds[i] == kind] for kind in ("dark", None))
        if dark or len(unknown) < 2:
            return cls(dark or unknown, unknown if dark else [])
        if own_log_radius is None or unknown[0] != 0:
            return cls(unknown, unknown)
        own, *others = (masses[i](np.array(own_log_radius + np.log(FAR_OUT))) for i in unknown)
        return cls([0] if own > np.logaddexp.reduce(others) else unknown[1:], unknown)

    @property
    def alternatives(self) -> list[list[int]]:
        """Return the indices that would count, for each unknown mass in turn being of the other kind."""
        return [places for i in self.unknown if (places := sorted({*self.counted} ^ {i}))]

    def in_words(self, names: Sequence[str]) -> str:
        """Return the warning that says which masses were taken to be dark, and which have no kind."""
        counted, unknown = (" and ".join(names[i] for i in places) for places in (self.counted, self.unknown))
        return (
            f"The dark matter was taken to be {counted}, but no kind was given for {unknown}. Give kinds, as in "
            'kind="dark" and external=qpfit.Mass(law, kind="star") (--kind dark, --external LAW,kind=star).'
        )
