"""A first value for the anisotropy and the masses, from the Jeans equation in a fixed density."""

from functools import partial

import numpy as np
import scipy

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import InputError
from qpfit.fitting.search.gauss_newton import Search
from qpfit.fitting.search.objective import Objective
from qpfit.numerics.arrays import Array

WRONG_SCALE = 2.0  # dispersions off by this factor cannot be mended by any anisotropy


def kinematics_alone(joint: Objective, x: Array, density: Search, first: int) -> tuple[Array, Array]:
    """The parameters that the Jeans equation prefers in a fixed density, and the factor on each series' errors."""
    parameters, y, terms = joint.parameters, density.trial.light.y, joint.terms[first:]
    names, x = parameters.names, x.copy()
    speeds = [term for term in terms if term.series.role != "beta"]
    if speeds:
        light = joint.light(x, y)
        ratio = float(np.median(np.concatenate([t.series.value / t.predict(light, density.values)[0] for t in speeds])))
        if "mass_scale" in names:
            x[names.index("mass_scale")] += 2 * np.log(ratio)
        elif set(parameters.dynamical) <= set(ANISOTROPY_NAMES) and abs(np.log(ratio)) > np.log(WRONG_SCALE):
            raise InputError(
                f"the dispersions are {ratio:.3g} times the model's, which no anisotropy can mend: the units are not "
                'G = 1, or the density column is not the whole mass. Use mass_scale="fit" (--mass-scale fit)'
            )
    free = np.isin(names, parameters.dynamical)
    mean, width, low, high = (parameters.column(name)[free] for name in ("mean", "width", "low", "high"))
    sizes = [len(term.series) for term in terms]

    def given_at(values: Array) -> tuple[Array, dict[str, float]]:
        trial = x.copy()
        trial[free] = values
        return trial, parameters.values(trial)

    def parts(values: Array) -> list[Array]:
        trial, given = given_at(values)
        if speeds:
            light = joint.light(trial, y)
            return [term.residual(light, given)[0] for term in terms]
        anisotropy = parameters.anisotropy(given)
        return [term.series.residual(1 - anisotropy.one_minus_beta(np.log(term.series.radius)))[0] for term in terms]

    def beta_slopes(values: Array, scales: Array) -> Array:
        """The derivatives of the residuals, if β is all that was measured."""
        anisotropy, rows = parameters.anisotropy(given_at(values)[1]), []
        for term, scale in zip(terms, scales, strict=True):
            log_r = np.log(term.series.radius)
            change, slopes = (
                term.series.residual(1 - anisotropy.one_minus_beta(log_r))[1],
                _beta_slopes(anisotropy, log_r),
            )
            rows.append(np.array([slopes.get(name, 0 * log_r) for name in parameters.dynamical]) * change / scale)
        return np.concatenate([*rows, np.diag(1 / width)], axis=1).T

    def solve(guess: Array, scales: Array) -> tuple[float, Array]:
        def residuals(values: Array) -> Array:
            return np.append(np.concatenate(parts(values)) / np.repeat(scales, sizes), (values - mean) / width)

        slopes = "2-point" if speeds else partial(beta_slopes, scales=scales)
        found = scipy.optimize.least_squares(
            residuals,
            np.clip(guess, low + 1e-6, high - 1e-6),
            slopes,
            bounds=(low, high),
            ftol=1e-4,
            xtol=1e-5,
            max_nfev=40,
        )
        return found.cost, found.x

    # Errors that are only relative weights get their size from the misfit.
    misfits = np.array([np.sqrt(np.mean(r**2)) for r in parts(x[free])])
    scales = np.where([term.series.stated_errors for term in terms], 1.0, np.maximum(misfits / 5, 1))
    guesses = [x[free]]
    if "r_a" in names:
        place = list(np.array(names)[free]).index("r_a")
        guesses = [x[free] + shift * width[place] * np.eye(free.sum())[place] for shift in (-0.5, 0.6)]
    best = min((solve(guess, scales) for guess in guesses), key=lambda found: found[0])[1]
    found = error_scales(joint, parts(best))
    x[free] = best if np.array_equal(found, scales) else solve(best, found)[1]
    return x, found


def error_scales(joint: Objective, residuals: list[Array]) -> Array:
    """From the residuals of the kinematic terms, which come last."""
    first = len(joint.terms) - len(residuals)
    pooled = [
        np.concatenate([residuals[k - first] for k in joint.sharing_errors(t.index)]) for t in joint.terms[first:]
    ]
    return np.array([max(np.sqrt(np.mean(r**2)), 1.0) for r in pooled])


def _beta_slopes(anisotropy: Anisotropy, log_r: Array) -> dict[str, Array]:
    """Of β by each parameter; for r_a, by its logarithm."""
    log_x = anisotropy.log_x(log_r)
    outer = scipy.special.expit(anisotropy.delta * log_x)
    turn = (anisotropy.beta_inf - anisotropy.beta0) * outer * (1 - outer)
    return {"beta0": 1 - outer, "beta_inf": outer, "r_a": -2 * anisotropy.delta * turn, "delta": log_x * turn}
