"""What the complete library is fitted to: the tables, smoothed about the search's model, or the particles' orbits."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from qpfit.fitting.complete.fields import LinearFields
from qpfit.fitting.complete.library import CompleteLibrary
from qpfit.fitting.complete.orbit_counts import orbit_counts
from qpfit.fitting.complete.smooth_weights import WeightTerm
from qpfit.fitting.search.full_model import FullModel
from qpfit.fitting.weights.rows import LeastSquaresRows, beta_rows, density_rows
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.residual_process import ResidualProcess
from qpfit.measurements.series import OF_ALL_MASS
from qpfit.numerics.arrays import Array

DENSITY_ANCHOR, BETA_ANCHOR = 0.1, 0.3  # errors that hold the library to the search's model where no data do
# Factors on the errors of the tables and of the anchors, beside orbits that hold the same information.
TABLE_SLACK, ANCHOR_SLACK = 2.0, 3.0

Processes = list[ResidualProcess | None]  # one for each fitted series, but for the total mass and the outside counts


def residual_processes(base: FullModel, like: Processes | None = None) -> Processes:
    """Return a Gaussian process for each series' residuals about the search's model.

    They take their noise, size and length from `like`, if that is given.
    """
    fit = base.fit
    found = [
        None
        if term.series.is_outside or term.series.role in OF_ALL_MASS
        else ResidualProcess.about(term.series, term.predict(fit.trial.fast, fit.values)[0])
        for term in fit.objective.terms
    ]
    if like is None:
        return found
    return [
        replace(new, noise=old.noise, size=old.size, length=old.length) if new and old else None
        for new, old in zip(found, like, strict=True)
    ]


def table_rows(
    library: CompleteLibrary,
    base: FullModel,
    processes: Processes,
    rng: np.random.Generator | None = None,
    slack: float = 1.0,
) -> tuple[LeastSquaresRows, Array]:
    """Return the rows of all series, and the matrix (rows, rows) that takes a change of their values to those rows."""
    fit, fields, measured, whitening = base.fit, LinearFields(library), [], []
    for k, (term, process) in enumerate(zip(fit.objective.terms, processes, strict=True)):
        predicted = term.predict(fit.trial.fast, fit.values)[0]
        if process:
            change, covariance = process.smoothed(rng, fit.spread_of(k))
            covariance = covariance * slack**2
        else:
            residual, slope = term.series.residual(predicted)
            correlation = np.eye(len(slope)) if term.series.correlation is None else term.series.correlation
            noise = 0.0 if rng is None else np.linalg.cholesky(correlation) @ rng.standard_normal(len(residual))
            change = np.maximum((noise - residual) / slope, -predicted)
            covariance = correlation / np.outer(slope, slope)
        gain, background = term.gain_and_background(base.values)
        target = (predicted + change - background) / gain
        whitening.append(np.linalg.inv(np.linalg.cholesky(covariance)))
        if term.series.role in OF_ALL_MASS:  # the weights do not change it, but it holds the masses
            measured.append(LeastSquaresRows(np.zeros((len(change), len(library.isotropic))), whitening[-1] @ change))
        else:
            measured.append(fields.rows(term.series, target, covariance / gain**2, library.isotropic))
    return LeastSquaresRows.stacked(measured), block_diag(*whitening)


def anchor_rows(library: CompleteLibrary, base: FullModel) -> LeastSquaresRows:
    """Return loose rows that hold the library to the search's ρ and β, where no data do."""
    mesh, (low, high) = library.mesh, base.fit.objective.smoothing.span
    beyond = np.maximum(np.maximum(low - mesh, mesh - high), 0)
    beta = 1 - base.assumptions.anisotropy.one_minus_beta(mesh)
    anchors = [
        density_rows(library, base.log_density(mesh), DENSITY_ANCHOR * np.where(beyond > 0, 1 + beyond / 2, 3)),
        beta_rows(library, beta, BETA_ANCHOR * (1 + beyond), library.pressures[0] @ library.isotropic),
    ]
    return LeastSquaresRows.stacked(anchors)


def all_terms(
    library: CompleteLibrary,
    base: FullModel,
    processes: Processes,
    particles: PhaseSpace | None,
    rng: np.random.Generator | None = None,
    orbit_spread: float = 1.0,
) -> list[WeightTerm]:
    """Return the terms of −ln L: the data first, and then what else the library is held to.

    With `rng`, the data are moved by their uncertainty.
    """
    anchors = anchor_rows(library, base)
    if particles is None:
        return [table_rows(library, base, processes, rng)[0], anchors]
    measured, counts = table_rows(library, base, processes, rng, TABLE_SLACK)[0], orbit_counts(library, particles)
    if rng is not None:
        counts = replace(counts, counts=orbit_spread**2 * rng.gamma(counts.counts / orbit_spread**2))
    return [counts, LeastSquaresRows.stacked([measured, anchors.loosened(ANCHOR_SLACK)])]
