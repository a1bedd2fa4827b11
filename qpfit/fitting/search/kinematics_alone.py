"""A first value for the anisotropy and the masses, from the Jeans equation in a fixed density."""

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.optimiser import Minimum, Misfit, minimise_misfit
from qpfit.fitting.parameters import ParameterKind
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.objective import DIFFERENCE, Objective
from qpfit.numerics.arrays import Array

WRONG_SCALE = 2.0  # dispersions off by this factor cannot be mended by any anisotropy


def kinematics_alone(joint: Objective, x: Array, density: Search, first: int) -> tuple[Array, Array]:
    """Return the coordinates that the Jeans equation prefers in a fixed density, and a factor on each series' errors.

    The search starts from the coordinates x. `first` is the index of the first kinematic term.
    """
    parameters, y, terms = joint.parameters, density.trial.fast.y, joint.terms[first:]
    x = x.copy()
    speeds = [term for term in terms if term.series.is_dispersion]
    if speeds:
        fast = joint.fast(x, y)
        ratio = float(np.median(np.concatenate([t.series.value / t.predict(fast, density.values)[0] for t in speeds])))
        if parameters.vary(ParameterKind.MASS_SCALE):
            x[parameters.are(ParameterKind.MASS_SCALE)] += 2 * np.log(ratio)
            x = np.clip(x, *parameters.bounds)
        elif not parameters.vary(ParameterKind.DYNAMICAL & ~ParameterKind.ANISOTROPY) and abs(np.log(ratio)) > np.log(
            WRONG_SCALE
        ):
            raise InputError(
                f"the dispersions are {ratio:.3g} times the model's, which no anisotropy can mend: the units are not "
                'G = 1, or the density column is not the whole mass. Use mass_scale="fit" (--mass-scale fit)'
            )
    elif parameters.vary(ParameterKind.MASS_SCALE):  # rows of the total mass alone
        (term, *_), fast = [term for term in terms if term.dispersions], joint.fast(x, y)
        log_ratio = np.median(np.log(term.series.value / term.predict(fast, density.values)[0]))
        x[parameters.are(ParameterKind.MASS_SCALE)] += log_ratio * (2 if term.series.role == "v_circ" else 1)
        x = np.clip(x, *parameters.bounds)
    free, varied = parameters.are(ParameterKind.DYNAMICAL), parameters.holding(ParameterKind.DENSITY_NUISANCE, x)
    sizes = [len(term.series) for term in terms]

    def parts(values: Array) -> list[Array]:
        x[free], given = values, varied.values(values)
        if any(term.series.role != "beta" for term in terms):
            fast = joint.fast(x, y)
            return [term.residual(fast, given)[0] for term in terms]
        anisotropy = parameters.anisotropy(given)
        return [term.series.noise.whiten(1 - anisotropy.one_minus_beta(np.log(term.series.radius))) for term in terms]

    def solve(guess: Array, scales: Array) -> Minimum:
        def misfit(values: Array) -> Misfit:
            residuals = np.concatenate(parts(values)) / np.repeat(scales, sizes)
            return Misfit.of_residuals(np.append(residuals, varied.prior_residuals(values)))

        return minimise_misfit(misfit, guess, varied.bounds, difference=DIFFERENCE)

    # Errors that are only relative weights get their size from the misfit.
    misfits = np.array([np.sqrt(np.mean(r**2)) for r in parts(x[free])])
    scales = np.where([term.series.stated_errors for term in terms], 1.0, np.maximum(misfits / 5, 1))
    guesses = [x[free]]
    if parameters.vary(ParameterKind.BETA_RADIUS):
        widths = np.array(
            [parameter.prior.width * (parameter.kind is ParameterKind.BETA_RADIUS) for parameter in varied.free]
        )
        guesses = [x[free] + shift * widths for shift in (-0.5, 0.6)]
    best = min((solve(guess, scales) for guess in guesses), key=lambda found: found.chi2).x
    found = error_scales(joint, parts(best))
    x[free] = best if np.array_equal(found, scales) else solve(best, found).x
    return x, found


def error_scales(joint: Objective, residuals: list[Array]) -> Array:
    """Return a factor of at least 1 on the errors of each kinematic term, from its residuals. Those terms come last."""
    first = len(joint.terms) - len(residuals)
    pooled = [
        np.concatenate([residuals[other - first] for other in joint.sharing_errors(k)])
        for k in range(first, len(joint.terms))
    ]
    scales = [max(np.sqrt(np.mean(r**2)), 1.0) for r in pooled]
    return np.where([term.series.is_taken_as_stated for term in joint.terms[first:]], 1.0, scales)
