"""What the compiled loops share. Importing this module imports Numba."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from qpfit.numerics.arrays import Array
from qpfit.numerics.curves import Curve, Packed
from qpfit.thread_safety import one_at_a_time

# No fast-math flag that assumes finite values: infinite wells and L = 0 are ordinary input.
_OPTIONS: Any = {"error_model": "numpy", "fastmath": {"contract"}}
inline: Any = numba.njit(inline="always", **_OPTIONS)


def allocating(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a loop that may allocate arrays. It releases the GIL, and is cached on disk if possible."""
    loop: Any = numba.njit(nogil=True, **_OPTIONS, **options)(function)
    if hasattr(loop, "compile"):  # unless NUMBA_DISABLE_JIT is set
        with suppress(RuntimeError):  # there is nowhere to write a cache, so each process compiles for itself
            loop.enable_caching()
        loop.compile = one_at_a_time()(loop.compile)
    return loop


def jit(function: Callable[..., Any]) -> Any:
    """Compile a loop that allocates no arrays.

    It does without Numba's runtime, whose reference counting would cost more than the arithmetic.
    """
    return allocating(function, _nrt=False)


@inline
def evaluate(packed: Packed, x: float) -> float:
    """Return a curve's value at one point, as `Curve.__call__` does, from the table of `Curve.packed`."""
    table, guide = packed
    last = table.shape[0] - 1
    if not x > table[0, 0]:
        return table[0, 2] + table[last, 2] * (x - table[0, 0])
    if x >= table[last, 0]:
        return table[last - 1, 7] + table[last, 3] * (x - table[last, 0])
    bucket = int((x - table[0, 0]) * table[last, 1])
    i, high = guide[bucket], guide[bucket + 1]
    while high > i + 1:
        middle = (i + high) >> 1
        if table[middle, 0] <= x:
            i = middle
        else:
            high = middle
    i += table[i + 1, 0] <= x
    s = min(max((x - table[i, 0]) * table[i, 1], 0.0), 1.0)
    q, s2 = 1.0 - s, s * s
    head = ((table[i, 2] * q + table[i, 3] * s) * q + table[i, 4] * s2) * q + table[i, 5] * s2 * s
    return head * (q * q) + (table[i, 6] * q + table[i, 7] * s) * (s2 * s2)


@jit
def _fill_from_curve(curve: Packed, x: Array, out: Array) -> None:
    for n in range(len(x)):
        out[n] = evaluate(curve, x[n])


def curve_at(curve: Curve, x: Array) -> Array:
    """Return `curve(x)` from a compiled loop, which is three times as fast."""
    out = np.empty(x.shape)
    _fill_from_curve(curve.packed, x.ravel(), out.ravel())
    return out
