"""What each kind of kinematic measurement says about a trial model."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qpfit.fitting.dynamics.line_profiles import LineProfiles
from qpfit.fitting.dynamics.star_table import StarTable
from qpfit.fitting.dynamics.tracer import Solved
from qpfit.fitting.search.light_twin import Grid
from qpfit.fitting.search.objective import HUBER, Term
from qpfit.measurements.stars.sample import StarSample
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Cost:
    """−ln L, and a vector whose derivatives J make JᵀJ its curvature: residuals, or the ln L of each star."""

    value: float
    vector: Array

    @classmethod
    def of_residuals(cls, residuals: Array) -> "Cost":
        return cls(float(residuals @ residuals / 2), residuals)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(self.value + other.value, np.append(self.vector, other.vector))


class Kinematics(Protocol):
    def cost(self, solved: Solved, foreground: float) -> Cost:
        """`foreground` moves the ln odds that a star is no member."""


@dataclass(frozen=True, eq=False)
class Binned:
    term: Term
    scale: float = 1.0  # on its errors

    def cost(self, solved: Solved, foreground: float) -> Cost:
        residuals = self.term.residual(solved.light, {})[0] / self.scale
        size = np.maximum(np.abs(residuals), HUBER)
        return Cost.of_residuals(residuals * np.sqrt(2 * HUBER / size - (HUBER / size) ** 2))


class StarTables:
    """Each star's p(v given R). Its components count as independent: their joint distribution is not used."""

    def __init__(self, sample: StarSample) -> None:
        self.sample = sample
        self.tables = [StarTable(sample.R[m.stars], m.v, m.error, sample.spread(m)) for m in sample.motions]

    def log_likelihoods(self, histograms: list[Array], foreground: float = 0.0) -> Array:
        member = np.ones(len(self.sample.R))
        for motion, table, shares in zip(self.sample.motions, self.tables, histograms, strict=True):
            member[motion.stars] *= table.probabilities(shares)
        return self.sample.mixture.log_likelihoods(member, foreground)

    def of_model(self, core: Equilibrium) -> float:
        """ln L, by the direct line profiles."""
        pairs = zip(self.tables, self.sample.motions, strict=True)
        return float(self.log_likelihoods([table.histograms_of(core, m.direction) for table, m in pairs]).sum())


class SingleStars:
    def __init__(self, sample: StarSample, grid: Grid) -> None:
        self.stars = StarTables(sample)
        pairs = zip(sample.motions, self.stars.tables, strict=True)
        self.profiles = [LineProfiles(grid, motion.direction, table) for motion, table in pairs]

    def cost(self, solved: Solved, foreground: float) -> Cost:
        logs = self.stars.log_likelihoods([profiles.histograms(solved) for profiles in self.profiles], foreground)
        return Cost(-float(logs.sum()), logs)
