"""The forms in which a user may give a prior."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.units import has_unit

FORMS = 'a pair (low, high), a frozen continuous distribution of SciPy, or text such as "0:1", "log:1:100" or "0+-0.2"'


@dataclass(frozen=True)
class GivenDistribution:
    """A user's prior as two functions of plain numbers: its inverse CDF and ln of its density."""

    quantile: Callable[[Array], Array]
    log_density: Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class GivenPrior:
    """A prior as the user stated it. Its numbers may carry units; those that do not are in the estimate's unit."""

    name: str
    kind: Any  # "uniform", "log-uniform", "normal", or SciPy's object
    numbers: tuple[Any, ...] = ()

    def __str__(self) -> str:
        shown = [f"{number:.6g}" for number in self.numbers]
        if shown:
            return f"{self.kind}, {(' +- ' if self.kind == 'normal' else ' to ').join(shown)}"
        if not hasattr(self.kind, "dist"):
            return str(self.kind) if len(str(self.kind)) < 60 else type(self.kind).__name__
        given = [*map(str, self.kind.args), *(f"{key}={value}" for key, value in self.kind.kwds.items())]
        return f"{self.kind.dist.name}({', '.join(given)})"

    def in_unit(self, unit: str, distance: float | None) -> GivenDistribution:
        """Return the distribution for plain numbers in `unit`. `distance`, in kpc, turns an angle into a length."""

        def plain(number: Any) -> Any:
            return _in_unit(number, unit, distance, self.name) if has_unit(number) else number

        found = self.kind
        if self.numbers:
            first, second = (float(plain(number)) for number in self.numbers)
            found = self._standard(first, second)
        elif hasattr(found, "dist") and any(map(has_unit, [*found.args, *found.kwds.values()])):
            found = found.dist(*map(plain, found.args), **{key: plain(value) for key, value in found.kwds.items()})
        quantile = getattr(found, "ppf", None) or found.icdf
        if np.ndim(median := quantile(0.5)) or not np.isfinite(median):
            raise InputError(f"the prior on {self.name}, {self}, is not a valid distribution of one number")
        return GivenDistribution(quantile, found.logpdf)

    def _standard(self, first: float, second: float) -> Any:
        """Return SciPy's distribution for two bounds, or for a normal prior's mean and width."""
        is_normal, is_logarithmic = self.kind == "normal", self.kind == "log-uniform"
        if not (np.isfinite([first, second]).all() and second > (0 if is_normal else first)):
            needs = "a finite mean and a positive width" if is_normal else "finite bounds, the lower one first"
            raise InputError(f"the prior on {self.name} needs {needs}, but it is {self}")
        if is_logarithmic and first <= 0:
            raise InputError(f"the prior on {self.name} is uniform in the logarithm, so its bounds must be positive")
        if is_normal:
            return scipy.stats.norm(first, second)
        return scipy.stats.loguniform(first, second) if is_logarithmic else scipy.stats.uniform(first, second - first)


def _in_unit(number: Any, unit: str, distance: float | None, name: str) -> Any:
    """Return a quantity as a plain number in `unit`. An angle first becomes a length at any `distance`, in kpc."""
    from astropy import units as u

    if distance and number.unit.is_equivalent(u.rad):
        number = number.to_value(u.rad) * distance * u.kpc
    try:
        return number.to_value(unit)
    except ValueError as error:
        wanted = f"in {unit}" if unit else "a plain number"
        raise InputError(f"the prior on {name} is in {number.unit}, but {name} is {wanted}") from error


def read_priors(priors: Any) -> dict[str, GivenPrior]:
    """Parse the `priors` option into a `GivenPrior` for each parameter's name."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping) or not all(isinstance(name, str) for name in priors):
        raise InputError(f'priors must be a dict by name, such as {{"beta0": (-1, 0)}}, not {priors!r}')
    return {name: _read(name, given) for name, given in priors.items()}


def _read(name: str, given: Any) -> GivenPrior:
    """Parse one prior in any of the FORMS."""
    is_frozen = not hasattr(given, "freeze") and not isinstance(given, type)
    if is_frozen and hasattr(given, "logpdf") and (hasattr(given, "ppf") or hasattr(given, "icdf")):
        return GivenPrior(name, given)
    try:
        if isinstance(given, str):
            kind, numbers = _from_text(given)
        else:
            kind, numbers = "uniform", [number if has_unit(number) else float(number) for number in given]
        first, second = numbers
        if np.ndim(first) or np.ndim(second):
            raise ValueError
    except (TypeError, ValueError) as error:
        raise InputError(f"the prior on {name} must be {FORMS}, not {given!r}") from error
    # One unit serves both numbers, as in 1:2kpc.
    unit = next((number.unit for number in (second, first) if has_unit(number)), 1)
    return GivenPrior(name, kind, tuple(number if has_unit(number) else number * unit for number in numbers))


def _from_text(text: str) -> tuple[str, list[Any]]:
    """Return the kind and the numbers of a prior such as "0:1", "log:1:100" or "0+-0.2"."""
    if len(parts := re.split(r"\+/?-|±", text)) > 1:
        return "normal", list(map(_number, parts))
    parts = text.split(":")
    is_logarithmic = parts[0].strip() == "log"
    return "log-uniform" if is_logarithmic else "uniform", list(map(_number, parts[is_logarithmic:]))


def _number(text: str) -> Any:
    """Parse text as a float, or else as a quantity."""
    try:
        return float(text)
    except ValueError:
        from astropy import units as u

        return u.Quantity(text)
