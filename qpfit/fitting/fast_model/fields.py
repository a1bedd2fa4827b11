"""Poisson, Jeans and the projection, on a fixed mesh and with derivatives.

Its state is y = ln ρ on the mesh. Given the spline coefficients c of ln W, y solves y = Φ(c, ψ(y)), where Φ is the
fractional integral of `components.spline`. tests/fitting/test_search.py holds it to the full model.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from qpfit.anisotropy import Anisotropy
from qpfit.components.fractional import FractionalRule, FractionalSum
from qpfit.components.kernel import mixture_exponent
from qpfit.fitting.fast_model.softening import SoftenedPull
from qpfit.model.projection import Sightlines
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.bsplines import design_matrix
from qpfit.numerics.interpolation import interpolation_matrix
from qpfit.numerics.quadrature import subdivide
from qpfit.profiles.mass import LOG_4PI
from qpfit.profiles.mass_ratio import MassRatio, RatioModes
from qpfit.profiles.softening import Softening
from qpfit.profiles.well import log_sum

GAUSS_POINTS = 6  # quadrature nodes in each panel of the mesh
FLATTEST_MASS = 0.05  # the slope of ln M inside the mesh, at least; it keeps a wild trial finite


def _solve_factored(factors: Array, pivots: Array, right: Array) -> Array:
    return dgetrs(factors, pivots, right)[0]


class KnotGrid:
    """The mesh in ln r, the quadrature nodes and the matrices between them: all that depends on the knots alone."""

    def __init__(self, breaks: Array) -> None:
        self.breaks, self.mesh = breaks, subdivide(breaks, 2)
        self.rule = FractionalRule(self.mesh, GAUSS_POINTS, breaks)
        self.nodes = self.rule.nodes
        self.points = np.append(self.nodes, self.mesh)  # one call of a function then serves both
        self._pulls: dict[Softening, SoftenedPull] = {}
        self._modes: dict[RatioModes, Array] = {}
        self.to_nodes = interpolation_matrix(self.mesh, self.nodes)  # (panels, points, mesh)
        self.design = design_matrix(breaks, self.nodes)
        self.beyond = np.maximum(self.nodes - breaks[-1], 0)
        # Panel means of a function on the mesh; the panels of the tail repeat its last value.
        panel, last = np.arange(len(self.nodes)), len(self.mesh) - 1
        self.to_panels = (np.eye(last + 1)[np.minimum(panel, last)] + np.eye(last + 1)[np.minimum(panel + 1, last)]) / 2

    def softened_pull(self, softening: Softening) -> SoftenedPull:
        """Return the operator for this softening on the mesh, which is built once."""
        if softening not in self._pulls:
            self._pulls[softening] = SoftenedPull(softening, self.mesh)
        return self._pulls[softening]

    def ratio_modes(self, modes: RatioModes) -> Array:
        """Return the modes of a varying mass-to-light ratio at the nodes within the mesh, which are found once."""
        if modes not in self._modes:
            self._modes[modes] = modes(self.nodes[: len(self.mesh) - 1])
        return self._modes[modes]

    def split(self, values: Array) -> tuple[Array, Array]:
        """Return values at `points` as those at the nodes and those on the mesh."""
        return values[: self.nodes.size].reshape(self.nodes.shape), values[self.nodes.size :]

    def at_nodes(self, values: Array) -> Array:
        """Interpolate values on the mesh to the quadrature nodes, (panels, points)."""
        return (self.to_nodes.reshape(-1, len(values)) @ values).reshape(self.nodes.shape)

    def panel_derivative(self, terms: Array) -> Array:
        """Return the derivative (panels, mesh) of each panel's sum of `terms` by a mesh function in their exponent."""
        return np.matmul(terms[:, None], self.to_nodes[: len(terms)])[:, 0]

    @cached_property
    def lines(self) -> tuple[Sightlines, Array]:
        """A line of sight at each radius of the mesh, and the matrix that interpolates from the mesh to their nodes."""
        lines = Sightlines.through(self.mesh, self.mesh[-1] + 4, step=0.3)
        return lines, interpolation_matrix(self.mesh, lines.log_r)


@dataclass(frozen=True, eq=False)
class Dynamics:
    """All that a fast model needs beside its density: the anisotropy and the sources of gravity."""

    anisotropy: Anisotropy
    log_mass_scale: float  # −∞ for a tracer
    external: tuple[Function, ...]  # ln M of ln r
    softening: Softening | None = None
    ratio: MassRatio | None = None
    softer: tuple[Function, ...] = ()  # ln(r² × the pull) of further masses, whose own softening is the larger

    @property
    def is_tracer(self) -> bool:
        """Whether the population has no gravity of its own."""
        return self.log_mass_scale == -np.inf

    @cached_property
    def order(self) -> float:
        """The order ν = 3/2 − b of the fractional integral that gives the density."""
        return 1.5 - mixture_exponent(self.anisotropy)


class FixedFields:
    """The parts of a model that do not depend on its density, at the grid's nodes."""

    def __init__(self, grid: KnotGrid, physics: Dynamics) -> None:
        self.grid, self.physics = grid, physics
        self.log_g, self.log_g_mesh = grid.split(physics.anisotropy.log_g(grid.points))
        has_mass = physics.external or not physics.is_tracer
        self.softened = grid.softened_pull(physics.softening) if physics.softening and has_mass else None
        self.log_softer = grid.split(log_sum(physics.softer, grid.points)) if physics.softer else None
        self.log_external, self.log_external_mesh = grid.split(self._log_external(grid.points))

    def _log_external(self, log_r: Array) -> Array:
        return log_sum(self.physics.external, log_r) if self.physics.external else np.full(log_r.shape, -np.inf)

    @cached_property
    def log_external_at_sources(self) -> Array:
        """The ln of the external mass, at the radii from which the softened pull is summed."""
        assert self.softened is not None
        return self._log_external(self.softened.sources)

    @cached_property
    def ratios(self) -> tuple[float, Array]:
        """The varying mass-to-light ratio inside the mesh, and at the nodes within it."""
        assert self.physics.ratio is not None
        ratios = np.exp(self.grid.ratio_modes(self.physics.ratio.modes) @ self.physics.ratio.amplitudes)
        return ratios[0, 0], ratios

    @cached_property
    def one_minus_beta(self) -> Array:
        """The value of 1 − β at the nodes of the lines of sight."""
        return self.physics.anisotropy.one_minus_beta(self.grid.lines[0].log_r)


class OwnMass:
    """The mass of a density y = ln ρ on the mesh. `shells` and `masses` share one arbitrary unit."""

    def __init__(self, grid: KnotGrid, y: Array, y_nodes: Array) -> None:
        self.grid, inner, log_unit = grid, len(y) - 1, float((y + 3 * grid.mesh).max())
        self.shells = grid.rule.weights[:inner] * np.exp((y_nodes + 3 * grid.nodes)[:inner] - log_unit)
        self.slope = max((y[1] - y[0]) / (grid.mesh[1] - grid.mesh[0]) + 3, FLATTEST_MASS)
        central = np.exp(y[0] + 3 * grid.mesh[0] - log_unit) / self.slope
        self.masses = np.concatenate([[central], self.shells.sum(axis=1)]).cumsum()
        self.log_mass = np.log(self.masses + 1e-300) + log_unit + LOG_4PI

    def derivative(self, central_ratio: float = 1.0, ratios: Array | float = 1.0) -> Array:
        """Return ∂masses/∂y, (mesh, mesh), with these factors on the central mass and on the shells."""
        grid, first, second = self.grid, *np.eye(2, len(self.masses))
        by_slope = (self.slope > FLATTEST_MASS) / self.slope / (grid.mesh[1] - grid.mesh[0])
        central = central_ratio * self.masses[0] * (first - by_slope * (second - first))
        return np.cumsum(np.vstack([central, grid.panel_derivative(ratios * self.shells)]), axis=0)


class FastModel:
    """The potential and the observable fields of one density, y = ln ρ. Each field is a logarithm on the mesh.

    Nothing is computed until it is asked for: a tracer needs no mass of its own, and stars need no pressure.
    """

    def __init__(self, environment: FixedFields, y: Array) -> None:
        self.environment, self.grid, self.y = environment, environment.grid, y
        self._values: dict[str, Array] = {"density": y}
        self._derivatives: dict[str, Array] = {}
        self._terms: dict[str, Array] = {}

    @cached_property
    def y_nodes(self) -> Array:
        """The value of ln ρ at the quadrature nodes, (panels, points)."""
        return self.grid.at_nodes(self.y)

    @cached_property
    def _own(self) -> "OwnMass":
        return OwnMass(self.grid, self.y, self.y_nodes)

    @property
    def log_mass(self) -> Array:
        """The density's own ln M(<r) on the mesh, before any mass scale or mass-to-light ratio."""
        return self._own.log_mass

    @cached_property
    def _weighted(self) -> Array:
        """The mass within each point of the mesh, with each shell weighted by the varying ratio."""
        (central, shells), own = self.environment.ratios, self._own
        return np.append(central * own.masses[0], (shells * own.shells).sum(axis=1)).cumsum() + 1e-300

    @cached_property
    def _log_weighted(self) -> Array:
        """ln M after any varying ratio has moved it about."""
        if self.environment.physics.ratio is None:
            return self.log_mass
        return np.log(self._weighted / self._weighted[-1]) + self.log_mass[-1]

    @property
    def log_own_gravity(self) -> Array:
        """The population's gravitating ln M(<r) on the mesh, with its mass scale and any varying ratio."""
        return self._log_weighted + self.environment.physics.log_mass_scale

    @cached_property
    def log_vc2(self) -> Array:
        """ln v_c² at the nodes."""
        pull, softer = self._log_pull_at_nodes(), self.environment.log_softer
        return (pull if softer is None else np.logaddexp(pull, softer[0])) - self.grid.nodes

    @cached_property
    def _own_gravity_derivative(self) -> Array:
        """The derivative of `log_own_gravity` by ln ρ, (mesh, mesh)."""
        if self.environment.physics.ratio is None:
            return self.derivative("mass")
        weighted = self._own.derivative(*self.environment.ratios) / self._weighted[:, None]
        return weighted - weighted[-1] + self.derivative("mass")[-1]

    def _log_pull_at_nodes(self) -> Array:
        """Return ln(r² |dψ/dr|) at the nodes, which without softening is ln of all the mass within r."""
        environment, grid = self.environment, self.grid
        if environment.physics.is_tracer:
            total = environment.log_external
        else:
            own = grid.at_nodes(self._log_weighted) + environment.physics.log_mass_scale
            total = np.logaddexp(own, environment.log_external) if environment.physics.external else own
        if environment.softened is None:
            return total
        return total + np.where(grid.beyond > 0, 0, grid.at_nodes(self._log_pull() - self._log_total_mass()))

    def _log_total_mass(self) -> Array:
        external = self.environment.log_external_mesh
        return external if self.environment.physics.is_tracer else np.logaddexp(self.log_own_gravity, external)

    def _log_mass_at_sources(self, softened: SoftenedPull) -> Array:
        own = softened.to_sources @ self._log_weighted + self.environment.physics.log_mass_scale
        return np.logaddexp(own, self.environment.log_external_at_sources)

    def _log_pull(self) -> Array:
        """Return ln(r² |dψ/dr|) on the mesh, without the external masses whose own softening is the larger."""
        softened, total = self.environment.softened, self._log_total_mass()
        return softened.log_pull(self._log_mass_at_sources(softened), total) if softened else total

    def _log_whole_pull(self) -> Array:
        """Return ln(r² |dψ/dr|) on the mesh, from all the masses."""
        pull, softer = self._log_pull(), self.environment.log_softer
        return pull if softer is None else np.logaddexp(pull, softer[1])

    def log_measure(self, c: Array, outer_slope: float) -> Array:
        """Return ln(h |dψ/dt|) at the nodes, for the energy function h that the coefficients c of ln W give."""
        log_w = (self.grid.design @ c).reshape(self.grid.nodes.shape) + outer_slope * self.grid.beyond
        return log_w - self.environment.log_g + (1 - self.environment.physics.order) * self.log_vc2

    def image(self, c: Array, outer_slope: float) -> tuple[Array, FractionalSum]:
        """Return Φ, the ln ρ on the mesh that the coefficients c of ln W give in this potential, and its terms."""
        order = self.environment.physics.order
        terms = FractionalSum(self.grid.rule, self.log_measure(c, outer_slope), self.log_vc2, order)
        return terms.log_scale + np.log(terms.total) + self.environment.log_g_mesh, terms

    @cached_property
    def _vc2_derivative(self) -> Array:
        """The derivative of ln v_c² by ln ρ, (mesh, mesh)."""
        log_scale, softened = self.environment.physics.log_mass_scale, self.environment.softened
        if log_scale == -np.inf:
            return np.zeros((len(self.y), len(self.y)))
        if softened is None:
            return np.exp(self.log_own_gravity - self._log_whole_pull())[:, None] * self._own_gravity_derivative
        own_share = np.exp(self.log_own_gravity - self._log_total_mass())
        by_mass = softened.derivative(self._log_mass_at_sources(softened), self.log_own_gravity, own_share)
        if self.environment.log_softer is not None:
            by_mass *= np.exp(self._log_pull() - self._log_whole_pull())[:, None]
        return by_mass @ self._own_gravity_derivative

    def relaxation(self, terms: FractionalSum) -> Function:
        """Return a function that applies (1 − ∂Φ/∂y)⁻¹, which turns a change of ln ρ into the self-consistent one."""
        factors, pivots, _ = dgetrf(np.eye(len(self.y)) - self._feedback(terms))
        return partial(_solve_factored, factors, pivots)

    def _feedback(self, terms: FractionalSum) -> Array:
        """Return ∂Φ/∂y through the potential, (mesh, mesh). It takes the change of v_c² as constant on each panel."""
        between, per_drop = terms.between, terms.over_drop() / terms.total
        response = -between * per_drop
        response[:-1] += (between[1:] - between[:-1]) * np.cumsum(per_drop[:0:-1], axis=0)[::-1]
        return (self.environment.physics.order - 1) * response.T @ self.grid.to_panels @ self._vc2_derivative

    def log_vc2_over_psi(self) -> Array:
        """Return ln(v_c²/ψ) on the mesh, which is ln |dln ψ/dln r|."""
        psi = self._from_outside((self.grid.rule.weights * np.exp(self.log_vc2)).sum(axis=1))
        return self._log_whole_pull() - self.grid.mesh - np.log(psi)

    def all_mass(self, log_r: Array, from_mesh: Array, derivative: bool) -> tuple[Array, Array | float]:
        """Return all that gravitates within each ln r, (n,), and if asked its derivative by y, (n, mesh).

        `from_mesh` (n, mesh) interpolates to these radii.
        """
        physics = self.environment.physics
        others = np.exp(log_sum(masses, log_r)) if (masses := physics.external + physics.softer) else 0.0
        if physics.is_tracer:
            return others + np.zeros(len(log_r)), np.zeros(from_mesh.shape) if derivative else 0.0
        own = np.exp(from_mesh @ self.log_own_gravity)
        return own + others, own[:, None] * (from_mesh @ self._own_gravity_derivative) if derivative else 0.0

    def field(self, name: str) -> Array:
        """Return the logarithm of a field on the mesh: density, mass, surface, or a pressure such as p_r or p_los."""
        if name not in self._values:
            self._values[name] = self._compute(name)
        return self._values[name]

    def _compute(self, name: str) -> Array:
        grid, environment = self.grid, self.environment
        if name == "mass":
            return self.log_mass
        if name == "p_r":
            logs = self.y_nodes - environment.log_g + self.log_vc2
            self._terms[name] = terms = grid.rule.weights * np.exp(logs - logs.max())
            return np.log(self._from_outside(terms.sum(axis=1)) + 1e-300) + logs.max() + environment.log_g_mesh
        if name == "p_t":
            return self.field("p_r") + np.log(2 * environment.physics.anisotropy.one_minus_beta(grid.mesh))
        lines, to_lines = grid.lines
        source = self.field("density" if name == "surface" else "p_r")
        logs = (to_lines.reshape(-1, len(source)) @ source).reshape(lines.log_r.shape) + lines.log_length
        peak = logs.max(axis=1)
        terms = np.exp(logs - peak[:, None])
        if name != "surface":
            terms *= lines.share(name.removeprefix("p_"), environment.one_minus_beta)
        self._terms[name] = terms / terms.sum(axis=1, keepdims=True)
        return peak + np.log(terms.sum(axis=1))

    def _from_outside(self, panels: Array) -> Array:
        """Return the sum of these panels' values from each point of the mesh outwards."""
        return np.cumsum(panels[::-1], axis=0)[::-1][: len(self.y)]

    def derivative(self, name: str) -> Array:
        """Return the derivative of a field's logarithm by ln ρ, (mesh, mesh)."""
        if name not in self._derivatives:
            self.field(name)
            self._derivatives[name] = self._differentiate(name)
        return self._derivatives[name]

    def _differentiate(self, name: str) -> Array:
        grid, identity = self.grid, np.eye(len(self.y))
        if name == "density":
            return identity
        if name == "mass":
            return self._own.derivative() / (self._own.masses[:, None] + 1e-300)
        if name == "p_t":
            return self.derivative("p_r")
        terms = self._terms[name]
        if name == "p_r":
            pressure = self._from_outside(terms.sum(axis=1))[:, None] + 1e-300
            shares = self._from_outside(grid.panel_derivative(terms)) / pressure
            return shares @ (identity + self._vc2_derivative)
        along = np.matmul(terms[:, None], grid.lines[1])[:, 0]
        return along if name == "surface" else along @ self.derivative("p_r")
