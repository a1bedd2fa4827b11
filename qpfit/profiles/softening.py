"""The pull of a spherical mass whose particles are softened.

Softening spreads each particle by a kernel W, so a sphere of radius r holds ∫ M(s) K(r, s) ds, where
K = 2πr² ∫ W(d) μ dμ over the cosine μ between r and s, and d is their distance. Lengths here are in units of ε.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import gauss, panel_rule, uniform_mesh
from qpfit.profiles.mass import TABLE_STEP

SPLINE_RADIUS = 2.8  # makes the spline's central potential that of Plummer's kernel
HARMONIC, NEWTONIAN = -10.0, 13.0  # ln(r/ε) inside which the pull is linear in r, and outside which it is unsoftened
LOG_RADII = uniform_mesh(HARMONIC, NEWTONIAN, TABLE_STEP)


def _plummer(r: Array, offset: Array) -> Array:
    """Return K(r, r + offset) for Plummer's kernel W = (3/4π)(1 + d²)^(−5/2), in a form that cancels nothing."""
    far, near = np.hypot(2 * r + offset, 1), np.hypot(offset, 1)
    return 8 * r**3 * (r + offset) * (far**2 + 3 * far * near + near**2) / (far * near * (far + near)) ** 3


def _spline(r: Array, offset: Array) -> Array:
    """Return K(r, r + offset) for the cubic spline kernel.

    By parts K = πr² ∫ (1 − μ²)(−dW/dd) dd, whose integrand is a polynomial on each of two pieces.
    """
    s, nearest = r + offset, np.abs(offset)
    width, total = 2 * np.minimum(r, s), np.zeros_like(offset)
    for piece in (0, 1):
        low, high = (np.clip(SPLINE_RADIUS * end / 2 - nearest, 0, width) for end in (piece, piece + 1))
        for node, weight in zip(*gauss(4), strict=True):
            beyond = low + node * (high - low)
            d = nearest + beyond
            sine2 = beyond * (d + nearest) * (width - beyond) * (r + s + d) / (2 * r * s) ** 2
            q = d / SPLINE_RADIUS
            total += weight * (high - low) * sine2 * (6 * (1 - q) ** 2 if piece else 12 * q - 18 * q**2)
    return 8 * r**2 * total / SPLINE_RADIUS**4


KERNELS = {"plummer": _plummer, "spline": _spline}


@cache
def kernel_rule(kernel: str) -> tuple[Array, Array, Array]:
    """Return the quadrature of ∫ M(s) K(r, s) ds: each node's index in LOG_RADII, its ln s, and its weight."""
    r = np.exp(LOG_RADII)[:, None]
    joints = SPLINE_RADIUS * np.array([0.5, 1])
    around = np.concatenate([[0, 0.5], joints, np.exp(np.arange(1.6, NEWTONIAN + 1))])
    around = np.broadcast_to(np.append(around, -around), (len(r), 2 * len(around)))
    graded = np.maximum(r, 1) * np.exp(np.arange(-12.0, 7)) - r
    edges = np.sort(np.maximum(np.hstack([-r, around, graded, joints - 2 * r]), -r), axis=1)
    offset, weights = (part.reshape(len(r), -1) for part in panel_rule(edges, 8))
    rows, columns = np.nonzero((weights > 0) & (r + offset > 0))
    radius, offset = r[rows, 0], offset[rows, columns]
    weights = weights[rows, columns] * KERNELS[kernel](radius, offset)
    used = weights > 0
    return rows[used], np.log(radius + offset)[used], weights[used]


@dataclass(frozen=True)
class Softening:
    """The softening of a simulation's particles: a length, and the name of one of KERNELS."""

    length: float  # ε, Plummer-equivalent
    kernel: str = "plummer"

    def __post_init__(self) -> None:
        if self.kernel not in KERNELS or not 0 < self.length < np.inf:
            raise ValueError(f"there is no softening of length {self.length} with the kernel {self.kernel!r}")

    @property
    def span(self) -> tuple[float, float]:
        """The range of ln r over which the pull changes from harmonic to Newtonian."""
        return float(np.log(self.length) + HARMONIC), float(np.log(self.length) + NEWTONIAN)

    def applied_to(self, log_mass: Function, outermost: float) -> Curve:
        """Return ln(r² × the softened pull) from ln M, both as functions of ln r.

        It is tabulated out to the ln r `outermost` at least.
        """
        rows, log_s, weights = kernel_rule(self.kernel)
        log_r = np.log(self.length) + LOG_RADII
        at_nodes = log_mass(np.log(self.length) + log_s)
        peak = at_nodes.max()
        felt = peak + np.log(np.bincount(rows, weights * np.exp(at_nodes - peak)))
        beyond = np.arange(log_r[-1], outermost + 1, TABLE_STEP)[1:]
        return Curve.through(np.append(log_r, beyond), np.append(felt, log_mass(beyond))).continued(left=3)


def of_pair(one: Softening | None, other: Softening | None) -> Softening | None:
    """Return the softening of the force between two particles: as in Gadget, the larger of their two."""
    return other if other and (one is None or other.length > one.length) else one
