"""Array types and a few elementary functions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
Mask = NDArray[np.bool_]
Function = Callable[[Array], Array]
Inverse = tuple[Array, Array, Array]  # rows of a cumulative distribution, their search guide, and the cells' edges

LOG_ZERO = -1e5  # stands for ln 0 where a table must stay finite


def softplus(x: ArrayLike) -> Array:
    """ln(1 + eˣ), several times faster than `np.logaddexp`."""
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def safe_log(x: ArrayLike) -> Array:
    """ln x for x ≥ 0, with LOG_ZERO for 0."""
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(x), LOG_ZERO)


def running_maximum(values: Array, reach: int) -> Array:
    """Return the largest value within `reach` places of each of `values`, (n,)."""
    return values.take(np.arange(len(values)) + np.arange(-reach, reach + 1)[:, None], mode="clip").max(axis=0)
