"""What each component of a model adds to its moments, projections and F, in internal numbers.

A radial quantity is given as each component's share of the model's own value, (*places, components). Shares are smooth
and bounded, whereas the values span hundreds of e-folds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from qpfit.components.energy import distribution
from qpfit.components.local_moments import MomentRule
from qpfit.model import orbits
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.model.part import Part
from qpfit.model.projection import Projector
from qpfit.numerics.arrays import LOG_ZERO, Array, Function
from qpfit.numerics.interpolation import interpolated
from qpfit.numerics.quadrature import log_tail, panel_rule

LINES_AT_ONCE = 32  # lines of sight, which bounds the memory


@dataclass(frozen=True, eq=False)
class ComponentShares:
    """Each component's share of a quantity, (mesh, components), on a mesh in t. Beyond it they are constant."""

    mesh: Array
    values: Array

    @classmethod
    def of_terms(cls, mesh: Array, terms: Array) -> "ComponentShares":
        """Return the shares of the terms (mesh, components) in each row's sum."""
        return cls(mesh, terms / terms.sum(axis=1, keepdims=True))

    @classmethod
    def of_integral(cls, shares: Function, log_integrand: Function, mesh: Array, from_right: bool) -> "ComponentShares":
        """Return the components' shares of a running integral over t, from their `shares` of its integrand."""
        nodes, weights = panel_rule(mesh, 4)
        logs, order = np.maximum(log_integrand(nodes), LOG_ZERO) + np.log(weights), -1 if from_right else 1
        log_panels = np.logaddexp.reduce(logs, axis=1)
        in_panels = np.einsum("pk,pkc->pc", np.exp(logs - log_panels[:, None]), shares(nodes))[::order]
        end = mesh[::order][0]
        log_panels = np.append(min(log_tail(log_integrand, end, -order), -LOG_ZERO), log_panels[::order])
        running = np.tril(np.exp(np.clip(log_panels - np.logaddexp.accumulate(log_panels)[:, None], -200, 0)))
        return cls(mesh, (running @ np.vstack([shares(np.array([end])), in_panels]))[::order])

    def __call__(self, t: Array) -> Array:
        # No component adds less than nothing, but a spline may undershoot where one ends.
        return np.maximum(interpolated(self.mesh, self.values, np.clip(t, self.mesh[0], self.mesh[-1])), 0)


class ComponentColumns:
    """The contribution of each component to a model, whose weights must be positive."""

    def __init__(self, model: Equilibrium) -> None:
        self.model, self.axis = model, model.well.axis
        self._of_part = cache(self._tabulate)

    def _tabulate(self, part: AnyPart, n: int, m: int) -> ComponentShares:
        """Return each component's share of one part's moment μ_{2n,2m}."""
        if isinstance(part, LocalPart):
            columns = MomentRule(part.basis, part.mesh).columns(n, m).reshape(len(part.mesh), -1)
            return ComponentShares.of_terms(part.mesh, (columns + 1e-300) * part.weights)
        if m:  # the components share one β(r)
            return self._of_part(part, n + m, 0)
        if not n:
            return ComponentShares.of_terms(part.mesh, part.basis.density_columns(part.mesh)[1] * part.weights)

        def log_integrand(t: Array) -> Array:
            return part.log_pressure(n - 1)(t) - part.setting.log_g(t) + part.well.log_slope(t)

        return ComponentShares.of_integral(
            self._of_part(part, n - 1, 0), log_integrand, part.wide_mesh, from_right=True
        )

    def _moment_at(self, n: int, m: int, t: Array) -> Array:
        shares = [self._of_part(part, n, m)(t) for part in self.model.parts]
        if not self.model.is_sum:
            return shares[0]
        logs = np.array([part.log_moment(n, m, t) for part in self.model.parts])
        of_parts = np.exp(logs - np.logaddexp.reduce(logs))
        return np.concatenate([own * size[..., None] for own, size in zip(shares, of_parts, strict=True)], axis=-1)

    def moment_shares(self, n: int, m: int, log_r: Array) -> Array:
        """Return each component's share of the moment μ_{2n,2m}, (*log_r.shape, components)."""
        return self._moment_at(n, m, self.axis.t(log_r))

    def mass_shares(self, log_r: Array) -> Array:
        """Return each component's share of the mass within r, (*log_r.shape, components)."""

        def log_shell(t: Array) -> Array:
            return self.model.log_density(t) + self.axis.log_volume(t)

        shares = ComponentShares.of_integral(lambda t: self._moment_at(0, 0, t), log_shell, self.model.wide_mesh, False)
        return shares(self.axis.t(log_r))

    def projected_shares(self, name: str, log_R: Array) -> Array:
        """Return each component's share of Σ, or of Σ times a mean of `Projector.mean`, (radii, components).

        `log_R` is one-dimensional.
        """
        projector, found = Projector(self.model), []
        for some in np.array_split(log_R, len(log_R) // LINES_AT_ONCE + 1):
            lines = projector.sightlines(some)
            weights, terms = projector.column_weights(lines)[1], np.zeros((len(some), self.model.size))
            for (n, m), factor in lines.factors(name).items():
                along = weights * factor * self.model.moment(n, m, lines.log_r, per_mass=True)
                terms += np.einsum("ln,lnc->lc", along, self.moment_shares(n, m, lines.log_r))
            found.append(terms / (terms.sum(axis=1, keepdims=True) + 1e-300))
        return np.vstack(found)

    def df(self, E: Array, L: Array) -> Array:
        """Return each component's F for a weight of 1, (orbits, components)."""
        height, depth = self.model.locate(E)
        return np.hstack([_df_columns(part)(height, depth, L) for part in self.model.parts])

    def energy_distribution(self, E: Array) -> Array:
        """Return each component's dM/dE for a weight of 1, (energies, components)."""
        values = np.zeros((len(E), self.model.size))
        columns = {part: _df_columns(part) for part in self.model.parts}
        for rows, rules in orbits.rules_over_momentum(self.model, E):
            values[rows] = np.hstack([rule.summed(columns[rule.part](*rule.orbits)) for rule in rules])
        return values


def _df_columns(part: AnyPart) -> Callable[[Array, Array, Array], Array]:
    """Return the function that takes a height, a depth and L, each (orbits,), to F as (orbits, components)."""
    if not isinstance(part, Part):
        return part.df_columns
    functions = [part.basis.energy_function(unit) for unit in np.eye(part.basis.size)]
    return lambda *orbits: np.transpose(
        [distribution(h, part.setting.kernel, part.anisotropy, *orbits) for h in functions]
    )
