"""A library over a density, with weights that roughly give that density."""

from dataclasses import replace

import numpy as np

from qpfit.components.basis import Setting
from qpfit.components.local import LocalBasis
from qpfit.fitting.complete.library import CompleteLibrary, energy_splines
from qpfit.fitting.laws.match import bulk_span
from qpfit.fitting.laws.spline_layout import lay_out
from qpfit.fitting.weights.envelope import factors_towards
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.numerics.arrays import Array, Function
from qpfit.numerics.curves import Curve
from qpfit.numerics.quadrature import graded_mesh, no_steeper, uniform_mesh
from qpfit.profiles.mass import TABLE_REACH, Law, MassCurve
from qpfit.profiles.well import Well

PANELS = 2  # quadrature panels between two breaks, as in a fit
STEEPEST = 10.0  # a density is continued as a power law from where −dln ρ/dln r reaches this
FAINT_SHELL = 1e-6  # dln M/dln r below which M(r) no longer shows the density


def spline_library(law: Law, setting: Setting) -> Equilibrium:
    """Return a model of splines laid over the law, with weights that roughly give its density."""
    basis = replace(lay_out(law, setting).basis, panels=PANELS)
    mesh = basis.mesh_with(PANELS)
    return Equilibrium.of(basis, factors_towards(basis, law.log_density_at, mesh))


def complete_library(law: Law, well: Well) -> Equilibrium:
    """Return a model of the complete library that roughly gives the law's density. The law must have no edge."""
    span = bulk_span(law, 1e-5, 1 - 1e-3, 300)
    t = uniform_mesh(span[0] - 5, span[1] + 5, 0.05)
    step = np.where((t > span[0]) & (t < span[1]), 0.3, 0.6)
    breaks = graded_mesh(t, no_steeper(t, step, 0.15))
    basis: LocalBasis = CompleteLibrary.over(
        well, breaks, law.log_density, energy_splines(breaks, law.log_density, span, span)
    ).basis
    return Equilibrium((LocalPart(basis, np.ones(basis.size)),))


def without_edge(law: Law) -> Law:
    """Return the law with its edge replaced by a power law, from where it starts to fall steeply."""
    log_r = np.arange(np.log(min(law.scales)) - TABLE_REACH / 2, np.log(max(law.scales)) + TABLE_REACH / 2, 0.05)
    log_r = log_r[log_r < np.log(law.axis.edge) - 0.05]
    return _continued(log_r, law.log_density(log_r), law.name, law.scales[0])


def law_of_mass(masses: tuple[MassCurve, ...], name: str) -> Law | None:
    """Return roughly the density of these masses as a law, or None if they are all points."""
    extended = [mass for mass in masses if not mass.is_point]
    if not extended:
        return None
    log_mass: Function = Well(tuple(extended)).log_mass
    log_r = np.arange(min(mass.mesh[0] for mass in extended) + 1, max(mass.mesh[-1] for mass in extended) - 1, 0.1)
    slope = (log_mass(log_r + 0.05) - log_mass(log_r - 0.05)) / 0.1
    seen = np.split(np.arange(len(slope)), np.flatnonzero(np.diff(slope > FAINT_SHELL)) + 1)
    rows = max(seen, key=lambda run: len(run) * (slope[run[0]] > FAINT_SHELL))
    log_r, log_shell = log_r[rows], log_mass(log_r[rows]) + np.log(slope[rows])
    scale = np.exp(
        log_r[np.argmax(log_shell + (log_mass(log_r) - log_r) / 2 - 0.05 * np.abs(log_r - np.median(log_r)))]
    )
    return _continued(log_r, log_shell - 3 * log_r - np.log(4 * np.pi), name, float(scale))


def _continued(log_r: Array, log_density: Array, name: str, scale: float) -> Law:
    """Return a law through these values up to where they fall faster than `STEEPEST`, and a power law beyond."""
    gentle = np.logical_and.accumulate(np.gradient(log_density, log_r) > -STEEPEST)
    return Law(Curve.through(log_r[gentle], log_density[gentle]), (scale,), name=name)
