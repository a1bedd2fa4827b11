"""Accelerated fixed-point iteration."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from qpfit.numerics.arrays import Array

State = TypeVar("State")
PROGRESS, PATIENCE = 0.5, 25  # the iteration has stalled if its error does not fall to this share in so many steps


def iterate(
    update: Callable[[Array], tuple[Array, State]],
    start: Array,
    tolerance: float,
    *,
    weights: Array | float = 1.0,
    damping: float = 1.0,
    memory: int = 12,
    most: int = 100,
) -> tuple[State, float]:
    """Solve x = update(x)[0] by Anderson mixing. Returns the state of the best x, and its largest weighted change.

    `scipy.optimize.anderson` would discard that state, which here costs a whole fit.
    """
    x, points, changes = start, [], []
    best: tuple[State, float] | None = None
    record, stalled = np.inf, 0
    for _ in range(most):
        new, state = update(x)
        error = float(np.max(np.abs(weights * (new - x))))
        if best is None or error < best[1]:
            best = state, error
        record, stalled = (error, 0) if error < PROGRESS * record else (record, stalled + 1)
        if error < tolerance or stalled == PATIENCE:
            break
        points.append(x)
        changes.append(new - x)
        step = damping * (new - x)
        if min(len(points), memory) > 1:
            moved, changed = np.diff(points[-memory:], axis=0), np.diff(changes[-memory:], axis=0)
            mix = np.linalg.lstsq((changed * weights).T, weights * (new - x), rcond=1e-10)[0]
            accelerated = step - mix @ (moved + damping * changed)
            if np.abs(accelerated).max() <= 3 * np.abs(new - x).max():
                step = accelerated
        x = x + step
    assert best is not None
    return best
