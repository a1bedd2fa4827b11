"""Why a fit misses dispersions: try each remedy in the Jeans equation, and name the simplest that works."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.fitting.fast_model.fields import Dynamics, FastModel, FixedFields
from qpfit.fitting.judgement.findings import Finding, What
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit, minimise_misfit
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.search.gauss_newton import Search
from qpfit.measurements.series import data_span
from qpfit.numerics.arrays import Array, Function, softplus
from qpfit.units import G

PRICE = 6.0  # in χ², of each number that a remedy frees
LEAST_ERROR = 0.02  # added to the errors, so that a few very precise rows do not decide
EXPLAINED = 0.4  # a remedy must cut χ² to this share
GADGET_SPEED, NEAR_GADGET = (
    np.sqrt(1e10 * G),
    0.2,
)  # √G in kpc, km/s and 1e10 Msun; and the share by which it may be off
WIDE_RATIOS = 1.5  # ratios to the model whose central two thirds span this factor are quoted as a range
# Each change of the mass that is tried, with how many numbers it frees.
MASS_REMEDIES = {None: 0, What.DISPERSIONS_OFFSET: 1, What.EXTERNAL_OFFSET: 1, What.UNSEEN_HOLE: 1, What.UNSEEN_HALO: 2}


@dataclass(frozen=True, eq=False)
class _Jeans:
    """The Jeans equation in the fitted density, under trial remedies.

    x holds the ln of a factor on the mass scale, of another mass and of its radius; and then β₀, β∞ and ln r_a.
    """

    fit: Search
    terms: list[Tabulated]
    span: tuple[float, float]

    def physics(self, x: Array, remedy: What | None) -> Dynamics:
        """Return the fit's gravity and anisotropy, changed by this remedy with the numbers x."""
        old = self.fit.trial.fast.environment.physics
        external: tuple[Function, ...] = old.external
        if remedy == What.EXTERNAL_OFFSET:
            external, softer = (
                tuple(lambda log_r, mass=mass: mass(log_r) + x[1] for mass in masses)  # type: ignore[misc]
                for masses in (old.external, old.softer)
            )
            old = replace(old, softer=softer)
        elif remedy == What.UNSEEN_HOLE:
            external += (lambda log_r: np.full_like(log_r, x[1]),)
        elif remedy == What.UNSEEN_HALO:
            external += (lambda log_r: x[1] - 1.5 * softplus(2 * (x[2] - log_r)),)
        anisotropy = Anisotropy(x[3], x[4], float(np.exp(x[5])), old.anisotropy.delta)
        return replace(old, anisotropy=anisotropy, log_mass_scale=old.log_mass_scale + x[0], external=external)

    def residuals(self, x: Array, remedy: What | None) -> Array:
        """Return (model − data)/error of all the kinematic rows, under this remedy with the numbers x."""
        fast = FastModel(FixedFields(self.fit.objective.grid, self.physics(x, remedy)), self.fit.trial.fast.y)
        return np.concatenate([term.series.row_noise.whiten(term.predict(fast, {})[0]) for term in self.terms])

    def best(self, remedy: What | None, frees_scale: bool, frees_beta: bool) -> tuple[float, Array]:
        """Return the least χ² that this remedy reaches, and its numbers x."""
        fast, (low, high) = self.fit.trial.fast, self.span
        old = fast.environment.physics.anisotropy
        place = low if remedy == What.UNSEEN_HOLE else high
        log_mass = float(np.interp(place, fast.grid.nodes.ravel(), (fast.log_vc2 + fast.grid.nodes).ravel()))
        log_r_a = (low + high) / 2 if old.is_constant else np.log(old.r_a)
        x = np.array([0, 0 if remedy == What.EXTERNAL_OFFSET else log_mass, high - 1, old.beta0, old.beta_inf, log_r_a])
        if remedy == What.DISPERSIONS_OFFSET:  # other units may be off by any factor
            x[0] = 2 * np.log(np.median(_ratios(self.fit, self.terms)))
        has_mass = remedy not in (None, What.DISPERSIONS_OFFSET)
        free = np.array([frees_scale, has_mass, remedy == What.UNSEEN_HALO, *[frees_beta] * 3])
        half_slope = -np.diff(np.interp([low, low + 1], fast.grid.mesh, fast.y))[0] / 2
        most_radial = min(max(old.beta0, half_slope, 0) + 0.05, 0.95)
        lowest = np.array([-60, x[1] - 12, low, -3, -3, low - 1])
        highest = np.array([60, x[1] + 12, high + 1, most_radial, 1, high + 1.5])

        def misfit(values: Array) -> Misfit:
            x[free] = values
            return Misfit.of_residuals(self.residuals(x, remedy))

        found = minimise_misfit(misfit, x[free], (lowest[free], highest[free]), most=20, done=0.1)
        x[free] = found.x
        return found.chi2, x


def explain_dispersions(fit: Search, kinematics: list[Tabulated]) -> Finding | None:
    """Return the cause of missed dispersions with its remedy, or None if nothing that qpfit can fit explains it."""
    parameters, assumptions = fit.objective.parameters, fit.objective.parameters.assumptions
    series = [table.series for table in kinematics]
    loosened = [
        replace(own, series=own.series.with_added_error(LEAST_ERROR * own.series.magnitude)) for own in kinematics
    ]
    jeans = _Jeans(fit, loosened, data_span(series))
    fits_scale, fits_beta = parameters.vary(ParameterKind.MASS_SCALE), parameters.vary(ParameterKind.ANISOTROPY)
    is_open = {
        What.DISPERSIONS_OFFSET: assumptions.self_gravity and not fits_scale,
        What.EXTERNAL_OFFSET: any(assumptions.external_laws) and not parameters.vary(ParameterKind.EXTERNAL),
    }
    trials = []
    for remedy, frees_beta in product(MASS_REMEDIES, {fits_beta, True}):
        if remedy is None or is_open.get(remedy, True):
            chi2, x = jeans.best(remedy, fits_scale or remedy == What.DISPERSIONS_OFFSET, frees_beta)
            trials.append((chi2, MASS_REMEDIES[remedy] + 2 * (frees_beta and not fits_beta), remedy, frees_beta, x))
    rows, least, before = sum(map(len, series)), min(trial[0] for trial in trials), trials[0][0]
    price = PRICE * max(least / rows, 1)
    chi2, _, remedy, frees_beta, x = min(trials, key=lambda trial: trial[0] + price * trial[1])
    if chi2 > max(EXPLAINED * before, 1.5 * rows) or (remedy is None and frees_beta == fits_beta):
        return None
    also = " --anisotropy fit" if frees_beta and not fits_beta else ""
    if remedy == What.DISPERSIONS_OFFSET:
        return _offset(fit, kinematics, also)
    details: dict[str, float | str] = {"mass": np.exp(x[1]), "scale": np.exp(x[2]), "also": also}
    return Finding(remedy or What.OTHER_ORBITS, size=np.exp(x[1]), details=details)


def _ratios(fit: Search, kinematics: list[Tabulated]) -> Array:
    """Return each dispersion over the model's."""
    speeds = [table for table in kinematics if table.series.is_dispersion]
    ratios = [table.series.value / table.predict(fit.trial.fast, fit.values)[0] for table in speeds]
    return np.maximum(np.concatenate(ratios or [np.ones(1)]), 1e-30)


def _offset(fit: Search, kinematics: list[Tabulated], also: str) -> Finding:
    """Return a finding with the ratio of the dispersions to the model's as it stands, or its range if that is wide."""
    ratios = _ratios(fit, kinematics)
    low, middle, high = np.quantile(ratios, [0.16, 0.5, 0.84])
    if not fit.objective.parameters.assumptions.units and abs(middle / GADGET_SPEED - 1) < NEAR_GADGET:
        return Finding(What.GADGET_UNITS, size=middle)
    ratio = f"{ratios.min():.2g} to {ratios.max():.2g}" if high > WIDE_RATIOS * low else f"{middle:.3g}"
    return Finding(What.DISPERSIONS_OFFSET, size=middle, details={"also": also, "ratio": ratio})
