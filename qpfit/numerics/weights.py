"""Importance weights: how many draws they are worth, and how to tame the largest."""

import numpy as np
from scipy.special import softmax

from qpfit.numerics.arrays import Array

RELIABLE = 0.7  # the largest Pareto shape k at which the weights are smoothed (Vehtari et al. 2024)
PRIOR_COUNT, PRIOR_SHAPE = 10, 0.5  # a short tail's shape is drawn towards this, as by so many more weights


def effective_number(weights: Array) -> float:
    """Return the number of independent draws that would give a mean as precisely."""
    return float(weights.sum() ** 2 / (weights @ weights))


def tempered(log_weights: Array, fewest: float) -> Array:
    """Return the weights to the highest power, up to 1, at which they are worth `fewest` draws."""
    log_weights = np.maximum(log_weights, -1e300)
    for power in 0.85 ** np.arange(100):
        if effective_number(weights := softmax(power * log_weights)) >= fewest:
            break
    return weights


def pareto_smoothed(log_weights: Array) -> tuple[Array, float]:
    """Return weights that sum to 1, with the largest on a fitted Pareto tail, and that tail's shape k.

    The weights' variance is finite for k < ½, and estimates are reliable up to 0.7 (Vehtari et al. 2024, JMLR 25, 72).
    """
    weights = softmax(np.maximum(log_weights, -1e300))
    order, count = np.argsort(weights), int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    threshold, tail = weights[order[-count - 1]], order[-count:]
    excess = weights[tail] - threshold
    if excess[count // 4] <= 1e-12 * excess[-1]:  # a few draws hold everything
        return weights, np.inf
    shape, scale = _fitted_pareto(excess)
    if shape > RELIABLE:  # they may be two groups and no tail, as from two peaks
        return weights, shape
    smooth = scale * np.expm1(-shape * np.log1p(-(np.arange(count) + 0.5) / count)) / shape
    weights[tail] = threshold + np.minimum(smooth, excess[-1])
    return weights / weights.sum(), shape


def _fitted_pareto(excess: Array) -> tuple[float, float]:
    """Return the shape and the scale for rising values, by Zhang & Stephens (2009, Technometrics 51, 316)."""
    count = len(excess)
    trials = 30 + int(np.sqrt(count))
    rates = 1 / excess[-1] + (1 - np.sqrt(trials / (np.arange(trials) + 0.5))) / (3 * excess[count // 4])
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(count * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excess).mean())
    return (count * shape + PRIOR_COUNT * PRIOR_SHAPE) / (count + PRIOR_COUNT), float(-shape / rate)
