"""One measured quantity against radius, and how a model is averaged to compare with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qpfit.measurements.display import Display
from qpfit.measurements.noise_models import CorrelatedNoise, GaussianNoise, MeanSquareNoise, Noise, PoissonNoise
from qpfit.measurements.psf import Psf
from qpfit.numerics.arrays import Array, Mask
from qpfit.numerics.quadrature import gauss

# Every prediction is the mean of one field over the bin, or a ratio of two. A p_ field is density × second moment.
FIELDS: dict[str, tuple[str, str | None]] = {
    "density": ("density", None),
    "mass": ("mass", None),
    "surface_density": ("surface", None),
    "sigma_r": ("p_r", "density"),
    "sigma_t": ("p_t", "density"),
    "beta": ("p_t", "p_r"),
    "sigma_los": ("p_los", "surface"),
    "sigma_pmr": ("p_pmr", "surface"),
    "sigma_pmt": ("p_pmt", "surface"),
    "sigma_pm": ("p_pm", "surface"),
    "pm_ratio": ("p_pmt", "p_pmr"),
}
OF_THE_TRACER = ("density", "mass", "surface_density")
OF_ALL_MASS = ("projected_mass", "v_circ")  # whichever part holds it
SIGNED = ("beta", "h4")  # pure numbers of either sign, which are compared by their difference and not by their ratio
FEWEST_TO_DOUBT = 3  # kinematics with fewer rows are taken as stated, with no outliers and no enlarged errors
WELL_MEASURED = 3.0  # a value this many errors above zero is compared in the logarithm


@dataclass(frozen=True, eq=False)
class Series:
    """One measured quantity against radius, in internal numbers and sorted by radius.

    A density is per unit `mass_scale`.
    """

    role: str
    source: str
    radius: Array
    value: Array
    error: Array | None = None  # (2, n): down and up
    edges: Array | None = None  # (2, n)
    count_unit: Array | None = None  # the value that one particle contributes, if the noise is Poisson
    logarithmic: bool = False  # the errors are symmetric in the logarithm
    psf: Psf | None = None
    radius_display: Display = Display()
    value_display: Display = Display()
    amount: str = ""  # what a density counts; series that differ in this need a relative normalisation
    stated_errors: bool = True
    rule: tuple[Array, Array] | None = None  # replaces the probe of rows that were merged
    of_stars: bool = False  # each row is a mean over single stars at the radii of `rule`, not over the light
    flowing: tuple[float, ...] = ()  # the radii of a snapshot's bins whose particles stream in or out
    distance_power: int = 0  # the values were multiplied by this power of the distance, to leave the angles' units
    is_outside: bool = False  # shells outside the fitted radii, in which particles were only counted
    rotation_share: float = 0.0  # of the square of a dispersion, the mean part that is ordered motion
    correlation: Array | None = None  # (n, n), between the rows' errors
    is_rms: bool = False  # a dispersion that was named as the root of a second moment
    is_gauss_hermite: bool = False  # it is the σ or the h₄ of a Gauss–Hermite series
    band: str = ""  # of a surface brightness
    is_sampled: bool = False  # a dispersion or β of the particles in each shell, whose error is in proportion to it

    def __len__(self) -> int:
        return len(self.radius)

    @property
    def name(self) -> str:
        """The quantity and its source, as messages call the series."""
        return f"{self.role} in {self.source}"

    @property
    def is_kinematic(self) -> bool:
        """Whether it measures the orbits or the potential, and not the tracer's density."""
        return self.role not in OF_THE_TRACER

    @property
    def is_signed(self) -> bool:
        """Whether it is β or h₄, which are compared by their difference and not by their ratio."""
        return self.role in SIGNED

    @property
    def is_taken_as_stated(self) -> bool:
        """Whether it has too few rows to show that one is an outlier, or that its errors are too small."""
        return self.stated_errors and self.is_kinematic and len(self) < FEWEST_TO_DOUBT

    @property
    def is_projected(self) -> bool:
        """Whether its rows are means over the image."""
        return "surface" in FIELDS.get(self.role, ()) or self.role in ("pm_ratio", "h4")

    @property
    def is_dispersion(self) -> bool:
        """Whether it is a velocity dispersion. A circular speed does not count."""
        return self.role.startswith("sigma")

    @property
    def is_proper_motion(self) -> bool:
        """Whether it was given as an angle per time."""
        return self.is_dispersion and self.distance_power == 1

    @property
    def magnitude(self) -> Array:
        """What the noise is a share of: the value itself, except for β and h₄."""
        return np.ones(len(self)) if self.is_signed else np.abs(self.value)

    def take(self, rows: Array | slice) -> "Series":
        """Return the series with only these rows. Any `rule` is left as it is."""
        names = ("radius", "value", "error", "edges", "count_unit")
        taken = {name: getattr(self, name)[..., rows] for name in names if getattr(self, name) is not None}
        return replace(self, correlation=None if self.correlation is None else self.correlation[rows][:, rows], **taken)

    def with_added_error(self, extra: Array | float) -> "Series":
        """Return the series with independent errors added in quadrature to its own. Its noise is then not Poisson's."""
        assert self.error is not None
        error = np.hypot(self.error, extra)
        correlation = correlation_of_sum([(self.error, self.correlation), (extra * np.ones_like(error), None)])
        return replace(self, error=error, correlation=correlation, count_unit=None)

    @cached_property
    def bin_rule(self) -> tuple[Array, Array]:
        """The quadrature rule that averages over each row's bin: ln r and weights, each (rows, nodes)."""
        if self.rule is not None:
            return self.rule
        if self.edges is None or self.role == "mass":
            return np.log(self.radius)[:, None], np.ones((len(self), 1))
        inner, outer = np.maximum(self.edges[0], self.edges[1] * 1e-6), self.edges[1]
        width = np.log(outer / inner)[:, None]
        nodes, weights = gauss(int(np.clip(3 + 2 * width.max(), 3, 20)))
        weights = weights * np.exp((2 if self.is_projected else 3) * width * nodes)
        return np.log(inner)[:, None] + width * nodes, weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def probe(self) -> tuple[Array, Array]:
        """The rule of `bin_rule` after blurring by any PSF: ln r and weights, each (rows, nodes).

        A dispersion is a ratio of two such means, so the light weights it.
        """
        return self.psf.blurred(*self.bin_rule) if self.psf and self.is_projected else self.bin_rule

    @cached_property
    def _in_log(self) -> Mask:
        """Which rows are compared with a model in the logarithm."""
        assert self.error is not None
        if self.is_signed or (self.is_kinematic and not self.logarithmic and self.stated_errors):
            return np.zeros(len(self), bool)
        if self.logarithmic or not self.stated_errors:
            return self.value > 0
        return self.value > WELL_MEASURED * self.error.max(axis=0)

    @cached_property
    def noise(self) -> Noise:
        """The noise model of all the rows together, with any correlation between them."""
        return self.row_noise if self.correlation is None else CorrelatedNoise(self.row_noise, self.correlation)

    @cached_property
    def row_noise(self) -> Noise:
        """The noise model of each row by itself, whatever its correlation with the others."""
        assert self.error is not None
        if self.count_unit is not None:
            return PoissonNoise(self.value, self.count_unit)
        if self.is_sampled and np.all(self.value < 1 if self.role == "beta" else self.value > 0):
            return MeanSquareNoise(self.value, self.error.mean(axis=0), is_beta=self.role == "beta")
        return GaussianNoise(self.value, self.error, self._in_log)

    def residual(self, predicted: Array) -> tuple[Array, Array]:
        """Return each row's (model − data)/error, and its derivative by that row's own model value."""
        noise = self.row_noise
        return noise.whiten(predicted), noise.whiten_changes(predicted, np.ones((len(self), 1)))[:, 0]

    def from_ratio(self, ratio: Array) -> tuple[Array, Array]:
        """The quantity for a given ratio of its two fields, and its derivative by the logarithm of that ratio."""
        if self.role == "beta":
            return 1 - ratio / 2, -ratio / 2
        return (np.sqrt(ratio), np.sqrt(ratio) / 2) if self.is_kinematic else (ratio, ratio)

    def to_ratio(self, value: Array) -> Array:
        """Return the ratio of the two fields that gives this value of the quantity; the inverse of `from_ratio`."""
        if self.role == "beta":
            return 2 * np.maximum(1 - value, 1e-3)
        return value**2 if self.is_kinematic else value

    def predict(self, field: Callable[[str, Array], Array]) -> Array:
        """A model's value for each row, before any gain or background. `field(name, ln r)` gives its FIELDS."""
        (log_r, weights), (top, bottom) = self.probe, FIELDS[self.role]
        if self.of_stars and bottom:
            weights = weights / field(bottom, log_r)
        mean = (weights * field(top, log_r)).sum(axis=1)
        if bottom:
            below = (weights * field(bottom, log_r)).sum(axis=1)
            mean = np.divide(mean, below, out=np.zeros_like(mean), where=below > 0)
        return self.from_ratio(mean)[0]


def correlation_of_sum(terms: list[tuple[Array, Array | None]]) -> Array | None:
    """Return the correlation (n, n) of a sum of independent errors; None if no term has one.

    Each term is an error's sizes (2, n) and its own correlation, if any.
    """
    if all(correlation is None for _, correlation in terms):
        return None
    sizes = [np.nan_to_num(errors.mean(axis=0)) for errors, _ in terms]
    own = [np.eye(len(sizes[0])) if correlation is None else np.nan_to_num(correlation) for _, correlation in terms]
    covariance = np.sum([np.outer(size, size) * matrix for size, matrix in zip(sizes, own, strict=True)], axis=0)
    return covariance / (np.sqrt(np.outer(np.diag(covariance), np.diag(covariance))) + 1e-300)


def as_counts(series: Series, each: Array) -> Series:
    """Return the series with Poisson's noise, if one particle adds `each` to the value of its row."""
    error = np.sqrt(np.maximum(np.nan_to_num(series.value), each) * each)
    return replace(series, error=np.array([error, error]), count_unit=each)


def data_span(series: list[Series]) -> tuple[float, float]:
    """The range of ln r that the series cover. One bin of stars covers theirs."""
    log_r = [s.bin_rule[0][0] if s.of_stars and len(s) == 1 else np.log(s.radius) for s in series]
    return float(min(own[0] for own in log_r)), float(max(own[-1] for own in log_r))
