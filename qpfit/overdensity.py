"""The definitions of a halo's edge: a multiple of the critical or the mean density, or the virial one."""

import re
from dataclasses import dataclass
from math import inf, pi
from numbers import Real
from typing import Any

from qpfit.errors import InputError

OVERDENSITY_ESTIMATE = r"[mrc](vir|\d[\d.e+]*[cm])"  # the name of a mass, radius or concentration


@dataclass(frozen=True)
class Overdensity:
    """One definition of a halo's edge, by the mean density within it."""

    name: str  # such as "200c", "200m" or "vir", with which the names of its estimates end

    @classmethod
    def read(cls, given: Any) -> "Overdensity":
        """Parse one definition, such as "vir" or "200m". A plain number is a multiple of the critical density."""
        text = f"{given:g}" if isinstance(given, Real) and not isinstance(given, bool) else given
        text = text.strip().lower() if isinstance(text, str) else ""
        if text in ("vir", "virial"):
            return cls("vir")
        match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)(c|crit|m|mean|)", text)
        if not (match and 0 < float(match[1]) < inf):
            raise InputError(f'an overdensity is "vir", or a positive number as in "200c" or "200m", not {given!r}')
        return cls(f"{float(match[1]):g}{match[2][:1] or 'c'}")

    @classmethod
    def read_all(cls, given: Any) -> tuple["Overdensity", ...]:
        """Return the distinct definitions in None, one definition, a list, or text with commas."""
        listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
        each = [own for item in listed for own in (item.split(",") if isinstance(item, str) else [item])]
        return tuple(dict.fromkeys(map(cls.read, each)))

    def over_critical(self, omega_matter: float) -> float:
        """Return the halo's mean density over the critical one, for the Ω_m at the halo's redshift.

        The virial one is the fit of Bryan & Norman (1998) for a flat universe.
        """
        if self.name == "vir":
            return 18 * pi**2 + 82 * (omega_matter - 1) - 39 * (omega_matter - 1) ** 2
        return float(self.name[:-1]) * (omega_matter if self.name.endswith("m") else 1)
