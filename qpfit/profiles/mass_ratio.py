"""A mass-to-light ratio that varies smoothly with radius, and the mass that it gives to a tracer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import panel_rule
from qpfit.profiles.mass import MassCurve

MARGIN = 0.2  # e-folds beyond the dispersions over which the ratio still changes
SPACING, MOST_IN_A_HALF = 0.8, 5  # the steps' intended spacing in ln r, and the most in each half of the range
SOFTNESS = 0.4  # the width of each step, in spacings
MEMORY = 1.5  # e-folds over which the slope of the ratio's logarithm persists


@dataclass(frozen=True)
class RatioModes:
    """The modes of ln(M/L), made of soft steps in ln r from `low` to `high`.

    With unit Gaussian amplitudes, their sum has a slope of unit rms that changes slowly. The inner half of the modes is
    independent of the outer, so remnants at the centre do not loosen the outskirts.
    """

    low: float
    high: float

    @classmethod
    def over(cls, span: tuple[float, float]) -> "RatioModes":
        """Return the modes for dispersions that cover this span of ln r, with a margin at each end."""
        return cls(span[0] - MARGIN, span[1] + MARGIN)

    def __len__(self) -> int:
        return 2 * int(np.clip(round((self.high - self.low) / SPACING / 2), 1, MOST_IN_A_HALF))

    @cached_property
    def _steps(self) -> tuple[Array, float, Array]:
        """Return the steps' places in ln r, their width, and the matrix (steps, modes) of their heights."""
        places, spacing = np.linspace(self.low, self.high, len(self), retstep=True)
        half = places[: len(self) // 2]
        root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(half, half)) / MEMORY))
        return places, SOFTNESS * float(spacing), spacing * np.kron(np.eye(2), root)

    def __call__(self, log_r: Array) -> Array:
        """Return each mode's value at each ln r, (*log_r.shape, modes)."""
        places, width, heights = self._steps
        return (expit((log_r[..., None] - places) / width) - 0.5) @ heights

    def slopes(self, log_r: Array) -> Array:
        """Return each mode's derivative by ln r, (*log_r.shape, modes)."""
        places, width, heights = self._steps
        x = (log_r[..., None] - places) / width
        return expit(x) * expit(-x) / width @ heights


@dataclass(frozen=True, eq=False)
class MassRatio:
    """A mass-to-light ratio as a function of radius.

    Only its shape counts: it moves a tracer's mass about, and keeps the total.
    """

    modes: RatioModes
    amplitudes: Array

    def __call__(self, log_r: Array) -> Array:
        """Return ln(M/L) at each ln r, up to a constant."""
        return self.modes(log_r) @ self.amplitudes

    def applied_to(self, tracer: MassCurve) -> MassCurve:
        """Return the M(r) of a tracer's density times this ratio, with the tracer's total mass.

        It integrates by parts, which needs no density. The tracer must have no edge.
        """
        mesh, (nodes, weights) = tracer.mesh, panel_rule(tracer.mesh, 3)
        changes = weights * np.exp(tracer.at(nodes) + self(nodes)) * (self.modes.slopes(nodes) @ self.amplitudes)
        correction = np.append(0, np.cumsum(changes.sum(axis=1)))
        mass = np.maximum.accumulate(np.exp(tracer.log_mass + self(mesh)) - correction)
        total = mass[-1] + np.exp(self(mesh[-1:])[0]) * (tracer.total - np.exp(tracer.log_mass[-1]))
        return MassCurve(tracer.axis, mesh, np.log(mass * (tracer.total / total)), tracer.total)

    def roughly_applied_to(self, mesh: Array, log_mass: Array) -> tuple[Array, float]:
        """Return ln M as `applied_to` does, but from a tracer's ln M on a coarse mesh in ln r.

        The second result is ln of the ratio's mean, by which the mass was divided.
        """
        shells = np.diff(np.exp(log_mass - log_mass[-1]), prepend=0)
        mass = np.cumsum(shells * np.exp(self(mesh - np.diff(mesh, prepend=mesh[0]) / 2)))
        return np.log(mass / mass[-1] + 1e-300) + log_mass[-1], float(np.log(mass[-1]))
