"""The Fox H-function behind every power-law component, in float64.

K(y; a) = Σ_k C(β_δ, k) y^(kδ − β₀) / [Γ(1 − β₀ + kδ) Γ(a + β₀ − kδ)] for y < 1, and its continuation for y > 1.
The component ψ^p has F = (2π)^(−3/2) Γ(1 + p) E^(p − 3/2) K(y; p − ½), and the kernel is u μ(u) = u^(−b) K(1/u; −b).
"""

import numpy as np
from scipy.special import loggamma, rgamma

from qpfit.anisotropy import Anisotropy
from qpfit.numerics.arrays import Array

SERIES_TERMS = 48  # the terms fall by at least 1/e each where the series is used
BEND = 0.4  # radians from the vertical; enough to converge for δ = 1, little enough to avoid cancellation
CONTOUR_STEP = 0.06  # the trapezoid rule's error is about exp(−2π BEND/step)
NEAREST = 1e-8  # for δ = 1 the function is singular at y = 1; this is as close as the contour resolves


def break_width(anisotropy: Anisotropy) -> float:
    """Return the width in ln y of the feature that K(y; a) has at y = 1. It is 0 for δ = 1."""
    return np.pi * (1 / anisotropy.delta - 1)


def _series(anisotropy: Anisotropy, a: float, inner: bool, count: int) -> tuple[Array, Array]:
    """Poles s_k and coefficients c_k of the series Σ c_k y^(−s_k) for small (inner) or large y."""
    k = np.arange(count)
    # scipy.special.binom is NaN for a negative integer β_δ, the commonest case.
    binomials = np.cumprod(np.append(1.0, (anisotropy.beta_delta - k[:-1]) / k[1:]))
    poles = anisotropy.beta0 - k * anisotropy.delta if inner else anisotropy.beta_inf + k * anisotropy.delta
    return poles, binomials * rgamma(1 - poles) * rgamma(a + poles)


def _sum(poles: Array, coefficients: Array, log_y: Array, power: float) -> Array:
    """Return y^power Σ c_k y^(−s_k), for poles s_k and coefficients c_k."""
    used = coefficients != 0
    return np.exp(np.outer(log_y, power - poles[used])) @ coefficients[used]


def fox_h(anisotropy: Anisotropy, a: float, log_y: Array, power: float = 0.0) -> Array:
    """Return y^power K(y; a) at a one-dimensional array of ln y, where y = L²/(2 r_a² E) for a component's F."""
    values = np.empty_like(log_y)
    far = anisotropy.delta * np.abs(log_y) > 1 + np.log1p(abs(anisotropy.beta_delta))
    for inner in (True, False):
        side = (log_y < 0) == inner
        series = side if anisotropy.is_constant else side & far
        values[series] = _sum(*_series(anisotropy, a, inner, SERIES_TERMS), log_y[series], power)
        if np.any(side & ~series):
            values[side & ~series] = _contour(anisotropy, a, log_y[side & ~series], power, inner)
    return values


def _contour(anisotropy: Anisotropy, a: float, log_y: Array, power: float, inner: bool) -> Array:
    """The Mellin–Barnes integral along a hyperbola that opens towards the side where y^(−s) decays.

    It may cross the real axis anywhere, because the poles that it leaves on the wrong side are added as series terms.
    That covers falling β, which has no strip. Each y takes the crossing with the least cancellation.
    """
    beta0, beta_inf, delta = anisotropy.beta0, anisotropy.beta_inf, anisotropy.delta
    count = int(max(anisotropy.beta_delta, 0)) + 4
    (left, left_terms), (right, right_terms) = (_series(anisotropy, a, side, count) for side in (True, False))
    poles = np.sort(np.concatenate([left, right]))
    options_wanted = 4 + int(abs(anisotropy.beta_delta) / 2)
    trials = np.linspace(min(beta0, beta_inf) - delta, max(beta0, beta_inf) + delta, 20 * options_wanted)
    clearance = np.abs(trials[:, None] - poles).min(axis=1)
    picks = {part[np.argmax(clearance[part])] for part in np.array_split(np.arange(len(trials)), options_wanted)}
    picks = {i for i in picks if clearance[i] > delta / 8} or {int(np.argmax(clearance))}
    decay = break_width(anisotropy) * np.cos(BEND) + max(np.abs(log_y).min(), NEAREST) * np.sin(BEND)
    reach = (45 + 4 * abs(anisotropy.beta_delta) + 4 * abs(a)) / decay

    options, errors = [], []
    for i in sorted(picks):
        crossing, size = trials[i], min(clearance[i], 1.0) * 2
        tau = CONTOUR_STEP * (np.arange(np.arcsinh(reach / size) / CONTOUR_STEP + 8) + 0.5)
        lean = np.sin(BEND) * (-1 if inner else 1)
        s = crossing + size * (lean * (np.cosh(tau) - 1) + 1j * np.cos(BEND) * np.sinh(tau))
        ds = size * (lean * np.sinh(tau) + 1j * np.cos(BEND) * np.cosh(tau)) * CONTOUR_STEP
        logs = loggamma((s - beta0) / delta) + loggamma((beta_inf - s) / delta) - loggamma(1 - s) - loggamma(a + s)
        weights = np.exp(logs) * ds * rgamma(-anisotropy.beta_delta) / (np.pi * delta)
        missed = np.concatenate([left[left > crossing], right[right < crossing]])
        terms = np.concatenate([left_terms[left > crossing], right_terms[right < crossing]])
        options.append((s, weights, missed, terms))
        bulk = np.abs(weights[np.abs(s - crossing) < 10]).sum()
        errors.append(_sum(np.append(missed, crossing), np.append(np.abs(terms), bulk), log_y, power))

    values = np.empty_like(log_y)
    choice = np.argmin(errors, axis=0)
    for i, (s, weights, missed, terms) in enumerate(options):
        points = log_y[choice == i]
        values[choice == i] = _sum(s, weights, points, power).imag + _sum(missed, terms, points, power)
    return values
