"""Stars with velocities, in internal numbers, and their dispersions in bins."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.display import Display
from qpfit.measurements.series import Series
from qpfit.measurements.stars.membership import Mixture, fit_mixture
from qpfit.measurements.stars.sky import weights_of
from qpfit.measurements.unit_system import UnitSystem, unit_of
from qpfit.numerics.arrays import Array, Mask

VELOCITY_ROLES = ("v_los", "pm_ra", "pm_dec", "v_pmr", "v_pmt")
FEWEST_MEMBERS = 20
FASTEST = 3000.0  # km/s; no bound system of stars has such a dispersion


@dataclass(frozen=True, eq=False)
class Motion:
    """One component of the velocities about the systemic one, for the stars that have it."""

    direction: str  # los, pmr or pmt
    stars: Mask
    v: Array
    error: Array
    display: Display


@dataclass(frozen=True, eq=False)
class StarSample:
    source: str
    R: Array
    motions: list[Motion]
    mixture: Mixture
    systemic: dict[str, tuple[float, float, Display]]  # by role: the value, its error, and their unit
    radius_display: Display
    rows: Mask  # of the table, that have a velocity
    offsets: Array | None  # (2, n), on the sky

    def spread(self, motion: Motion) -> float:
        """The members' rms velocity, errors included."""
        return float(np.sqrt(np.average(motion.v**2, weights=self.mixture.membership[motion.stars])))

    @cached_property
    def dispersions(self) -> list[Series]:
        """For the verdict, the figure and first guesses; the fit itself uses single stars."""
        return [self._binned(motion) for motion in self.motions]

    def _binned(self, motion: Motion) -> Series:
        R, weights = self.R[motion.stars], self.mixture.membership[motion.stars]
        order = np.argsort(R)
        bins = int(np.clip(np.sqrt(weights.sum() / 12), 1, 16))
        groups = np.split(order, np.cumsum(weights[order]).searchsorted(weights.sum() * np.arange(1, bins) / bins))
        radius = np.exp([np.average(np.log(R[group]), weights=weights[group]) for group in groups])
        value, error = np.transpose(
            [_dispersion(motion.v[group], motion.error[group], weights[group]) for group in groups]
        )
        # Each row is compared with the model's mean over the radii of its own stars.
        levels = (np.arange(5) + 0.5) / 5
        log_R = np.log(
            [np.quantile(R[group], levels, weights=weights[group], method="inverted_cdf") for group in groups]
        )
        return Series(
            f"sigma_{motion.direction}",
            self.source,
            radius,
            value,
            np.array([error, error]),
            radius_display=self.radius_display,
            value_display=motion.display,
            rule=(log_R, np.full(log_R.shape, 1 / len(levels))),
            of_stars=True,
        )


def _dispersion(v: Array, error: Array, weights: Array) -> tuple[float, float]:
    """The likeliest Gaussian σ, and its error for the kurtosis that the stars show."""

    def terms(sigma: float) -> Array:
        return weights * (v**2 - sigma**2 - error**2) / (sigma**2 + error**2) ** 2

    least = max(0.1 * float(np.median(error)), 1e-3 * float(np.median(np.abs(v))))
    sigma = scipy.optimize.brentq(lambda s: terms(s).sum(), least, np.abs(v).max()) if terms(least).sum() > 0 else least
    information = np.sum(weights / (sigma**2 + error**2) ** 2)
    variance = max(np.sum(terms(sigma) ** 2) / information, 1.5) / information  # of σ²
    return sigma, float(np.sqrt(variance) / max(2 * sigma, variance**0.25))


def sample_of(table: Table, system: UnitSystem) -> StarSample | None:
    """None for a list without velocities."""
    source, roles = table.meta["source"], [role for role in VELOCITY_ROLES if role in table.colnames]
    if not roles:
        return None
    displays = {
        role: Display(system.speed(unit_of(table, role), f"{role} in {source}"), str(unit_of(table, role) or ""))
        for role in roles
    }
    values, errors = (np.array([table[role + end] * displays[role].factor for role in roles]) for end in ("", "_error"))
    rows = np.isfinite(values).any(axis=0)
    radius_unit = unit_of(table, "radius")
    length = Display(system.length(radius_unit, f"the radius in {source}"), str(radius_unit or ""))
    R, values, errors = np.array(table["radius"])[rows] * length.factor, values[:, rows], errors[:, rows]
    prior = weights_of(table)[rows]
    _require_members(np.isfinite(values) @ prior, roles, source)
    mixture = fit_mixture(R, values, errors, prior)
    _require_members(np.isfinite(values) @ mixture.membership, roles, source)

    offsets = np.array([table["x"], table["y"]])[:, rows] if "x" in table.colnames else None
    own = {
        role: (v - mean, error) for role, v, mean, error in zip(roles, values, mixture.systemic, errors, strict=True)
    }
    if "pm_ra" in own:
        assert offsets is not None
        own |= _radial_and_tangential(own.pop("pm_ra"), own.pop("pm_dec"), offsets)
        displays |= dict.fromkeys(("v_pmr", "v_pmt"), displays["pm_ra"])
    motions = [
        Motion(role[2:], has := np.isfinite(v), v[has], error[has], displays[role]) for role, (v, error) in own.items()
    ]
    systemic = {
        role: (mean, error, displays[role])
        for role, mean, error in zip(roles, mixture.systemic, mixture.systemic_error, strict=True)
    }
    sample = StarSample(source, np.maximum(R, 1e-3 * np.median(R)), motions, mixture, systemic, length, rows, offsets)
    for motion in motions:
        _check_spread(sample, motion, system.units is not None)
    return sample


def _radial_and_tangential(
    east: tuple[Array, Array], north: tuple[Array, Array], offsets: Array
) -> dict[str, tuple[Array, Array]]:
    """The correlation between the two errors is left out."""
    sin, cos = offsets / np.maximum(np.hypot(*offsets), 1e-300)
    sin = np.where(np.hypot(sin, cos) > 0, sin, 1.0)
    return {
        "v_pmr": (east[0] * sin + north[0] * cos, np.hypot(east[1] * sin, north[1] * cos)),
        "v_pmt": (east[0] * cos - north[0] * sin, np.hypot(east[1] * cos, north[1] * sin)),
    }


def _require_members(counts: Array, roles: list[str], source: str) -> None:
    if counts.min() < FEWEST_MEMBERS:
        raise InputError(
            f"too few stars: {source} has about {counts.min():.0f} members with {roles[counts.argmin()]}, and a fit "
            f"needs {FEWEST_MEMBERS}"
        )


def _check_spread(sample: StarSample, motion: Motion, is_physical: bool) -> None:
    spread, error = sample.spread(motion), float(np.median(motion.error))
    if is_physical and spread > FASTEST:
        raise InputError(
            f"the {motion.direction} velocities in {sample.source} spread by {spread:.3g} km/s, which no system of "
            f"stars does: check their unit, which was taken as {motion.display.unit} (--units)"
        )
    if error > 1.5 * spread:
        raise InputError(
            f"the errors of the {motion.direction} velocities in {sample.source} are {error / spread:.2g} times the "
            "spread of the velocities themselves: check the unit and the column of each (--units, --columns)"
        )
