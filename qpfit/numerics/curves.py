"""Piecewise quintics that continue as straight lines.

They are held in Bernstein form, so a curve with non-negative coefficients is non-negative in floating point too, and
the compiled loops read the same table as NumPy does.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import ArrayLike

from qpfit.numerics.arrays import Array
from qpfit.numerics.interpolation import interpolator
from qpfit.numerics.quadrature import subdivide

Packed = tuple[Array, Array]  # a curve as the compiled loops read it

DEGREE = 5  # of every polynomial piece; the evaluation is written out for it
FAR = 1e5  # beyond any logarithm of a float
CACHED_POINTS = 6000  # the temporary arrays for so many points stay in the processor's cache
GUIDED_POINTS = 2500  # fewer do not repay the making of a guide
BINOMIALS = np.array([1.0, 5.0, 10.0, 10.0, 5.0, 1.0])  # the factors of the six Bernstein polynomials
# From Bernstein coefficients to those of the slope, in falling powers.
TO_SLOPE = np.array([k * BINOMIALS[k] * np.diff(np.eye(DEGREE + 1), k, axis=0)[0] for k in range(DEGREE, 0, -1)])


@dataclass(frozen=True, eq=False)
class Curve:
    """A piecewise quintic between its breaks, and a straight line of a given slope beyond each end."""

    breaks: Array  # (n + 1,)
    control: Array  # (6, n) Bernstein coefficients
    left_slope: float
    right_slope: float

    @classmethod
    def through(cls, x: Array, y: Array) -> "Curve":
        """Return the quintic spline that interpolates the points (x, y)."""
        return cls.hermite(x, y, *interpolator(x).derivatives(y))

    @classmethod
    def hermite(cls, x: Array, y: Array, slope: Array, curvature: Array) -> "Curve":
        """Return the curve with these values y, slopes and curvatures at the breaks x."""
        width = x[1:] - x[:-1]
        left, right = width * slope[:-1] / 5, width * slope[1:] / 5
        bend = width**2 / 20
        control = [y[:-1], y[:-1] + left, y[:-1] + 2 * left + bend * curvature[:-1]]
        control += [y[1:] - 2 * right + bend * curvature[1:], y[1:] - right, y[1:]]
        return cls(x, np.array(control), float(slope[0]), float(slope[-1]))

    @classmethod
    def linear(cls, x: ArrayLike, y: ArrayLike) -> "Curve":
        """Return the broken line through the points (x, y), continued along its first and last pieces."""
        x, y = np.asarray(x, float), np.asarray(y, float)
        slopes = np.diff(y) / np.diff(x)
        return cls(x, np.linspace(y[:-1], y[1:], DEGREE + 1), float(slopes[0]), float(slopes[-1]))

    @classmethod
    def from_bspline(cls, knots: Array, coefficients: Array) -> "Curve":
        """Return a quintic B-spline as a curve that is constant beyond its ends.

        The conversion uses convex combinations only, so non-negative coefficients stay so.
        """
        breaks = knots[DEGREE:-DEGREE]
        first = np.arange(len(breaks) - 1)
        offsets = np.arange(DEGREE + 1)[:, None]
        points = np.broadcast_to(coefficients[first + offsets][:, None], (DEGREE + 1, DEGREE + 1, len(first)))
        for level in range(1, DEGREE + 1):
            # Bernstein coefficient j is the blossom at j right ends and 5 - j left ends.
            argument = np.where(offsets >= level, breaks[1:], breaks[:-1])
            index = (first + offsets[level:])[:, None]
            low, high = knots[index], knots[index + DEGREE + 1 - level]
            points = (points[:-1] * (high - argument) + points[1:] * (argument - low)) / (high - low)
        return cls(breaks, points[0], 0.0, 0.0)

    def continued(self, left: float | None = None, right: float | None = None) -> "Curve":
        """Return a copy with other slopes beyond its ends; None keeps the present slope."""
        return replace(
            self,
            left_slope=self.left_slope if left is None else float(left),
            right_slope=self.right_slope if right is None else float(right),
        )

    def plus(self, other: "Curve") -> "Curve":
        """Return the exact sum with a curve whose breaks are among this one's."""
        s = np.linspace(0, 1, DEGREE + 1)[:, None]
        bernstein = BINOMIALS * s ** np.arange(DEGREE + 1) * (1 - s) ** np.arange(DEGREE, -1, -1)
        added = np.linalg.solve(bernstein, other(self.breaks[:-1] + s * np.diff(self.breaks)))
        slopes = self.left_slope + other.left_slope, self.right_slope + other.right_slope
        return Curve(self.breaks, self.control + added, *slopes)

    @cached_property
    def _table(self) -> Array:
        """Return (8, pieces): each piece's start, its inverse width, and its coefficients times the binomials."""
        starts = self.breaks[None, :-1]
        return np.concatenate([starts, 1 / (self.breaks[1:] - starts), self.control * BINOMIALS[:, None]])

    def __call__(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        if x.size > CACHED_POINTS:
            parts = np.array_split(x.ravel(), x.size // CACHED_POINTS + 1)
            return np.concatenate([self(part) for part in parts]).reshape(x.shape)
        inside = np.minimum(np.maximum(x, self.breaks[0]), self.breaks[-1])
        start, scale, c0, c1, c2, c3, c4, c5 = self._table.take(self._pieces(inside), 1, mode="wrap")  # unchecked
        s = np.minimum((inside - start) * scale, 1.0)
        q, s2 = 1 - s, s * s
        value = (((c0 * q + c1 * s) * q + c2 * s2) * q + c3 * s2 * s) * (q * q) + (c4 * q + c5 * s) * (s2 * s2)
        beyond = x - inside
        if not np.count_nonzero(beyond):
            return value
        return value + beyond * np.where(beyond < 0, self.left_slope, self.right_slope)

    def _pieces(self, x: Array) -> Array:
        """Return the piece that holds each x. For many, the guide of the compiled loops saves most of the search."""
        joints = self.breaks[1:-1]
        if x.size < GUIDED_POINTS:
            return joints.searchsorted(x, "right")
        table, guide = self.packed
        with np.errstate(invalid="ignore"):  # a NaN may have any piece
            pieces = guide.take(((x - table[0, 0]) * table[-1, 1]).astype(int), mode="clip").astype(int)
        missed = (x < self.breaks.take(pieces)) | (x >= self.breaks.take(pieces + 1))
        pieces[missed] = joints.searchsorted(x[missed], "right")
        return pieces

    def roughly(self, x: Array) -> Array:
        """Return approximate values at x, from straight lines between four points of each piece.

        That is several times as fast as calling the curve.
        """
        return np.interp(x, *self._outline)

    @cached_property
    def _outline(self) -> tuple[Array, Array]:
        x = np.concatenate([self.breaks[:1] - FAR, subdivide(self.breaks, 4), self.breaks[-1:] + FAR])
        return x, self(x)

    def lowest_points(self) -> Array:
        """Return every x between the breaks at which the curve could have a negative minimum."""
        suspects = np.flatnonzero(self.control.min(axis=0) < 0)
        if not len(suspects):
            return np.empty(0)
        # The suspect pieces are laid end to end, each of unit width.
        slope = scipy.interpolate.PPoly(TO_SLOPE @ self.control[:, suspects], np.arange(len(suspects) + 1.0))
        roots = slope.roots(discontinuity=False, extrapolate=False)
        piece, within = np.divmod(roots[roots < len(suspects)], 1)
        starts, ends = self.breaks[suspects], self.breaks[suspects + 1]
        return np.concatenate([starts[piece.astype(int)] + within * (ends - starts)[piece.astype(int)], starts, ends])

    @cached_property
    def packed(self) -> Packed:
        """The table and the search guide that `compiled.evaluate` takes."""
        buckets = 4 * len(self.breaks)
        last = [self.breaks[-1], buckets / (self.breaks[-1] - self.breaks[0]), self.left_slope, self.right_slope]
        table = np.ascontiguousarray(np.vstack([self._table.T, last + [0.0] * 4]))
        starts = np.linspace(self.breaks[0], self.breaks[-1], buckets + 1)
        guide = self.breaks[1:-1].searchsorted(np.append(starts, np.inf), "right")
        return table, guide.astype(np.int32)
