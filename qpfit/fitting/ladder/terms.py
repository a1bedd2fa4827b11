"""What a ladder is fitted to: the tables, smoothed about the search's model, or the particles' orbits."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from qpfit.fitting.ladder import rows
from qpfit.fitting.ladder.entropy import Counts, Divergence, Rows
from qpfit.fitting.ladder.libraries import Ladder
from qpfit.fitting.search.full_model import FullModel
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.residual_process import ResidualProcess, correlation
from qpfit.numerics.arrays import Array

DENSITY_ANCHOR, BETA_ANCHOR = 0.1, 0.3  # errors that hold the ladder to the search's model where no data do
TABLE_SLACK, ANCHOR_SLACK = 2.0, 3.0  # on the errors of both, beside orbits that hold the same information
UNKNOWN_SHAPE = 0.5  # the rms of ln F₀ about the isotropic model, in the refits of a table


def residual_processes(base: FullModel, like: list[ResidualProcess] | None = None) -> list[ResidualProcess]:
    """Of each fitted series about the search's model. They take their noise, size and length from `like`."""
    fit = base.fit
    found = [ResidualProcess.about(t.series, t.predict(fit.trial.light, fit.values)[0]) for t in fit.objective.terms]
    if like is None:
        return found
    return [
        replace(new, noise=old.noise, size=old.size, length=old.length) for new, old in zip(found, like, strict=True)
    ]


def table_rows(
    ladder: Ladder, base: FullModel, processes: list[ResidualProcess], rng: np.random.Generator | None = None
) -> tuple[Rows, Array]:
    """The rows of all series, and the matrix (rows, rows) that takes a change of their values to those rows."""
    fit, fields, measured, whitening = base.fit, rows.Fields(ladder), [], []
    for k, (term, process) in enumerate(zip(fit.objective.terms, processes, strict=True)):
        change, covariance = process.smoothed(rng, fit.spread_of(k))
        gain, background = term.gain_and_background(base.values)
        target = (term.predict(fit.trial.light, fit.values)[0] + change - background) / gain
        measured.append(fields.rows(term.series, target, covariance / gain**2, ladder.isotropic))
        whitening.append(np.linalg.inv(np.linalg.cholesky(covariance)))
    return Rows.stacked(measured), block_diag(*whitening)


def anchor_rows(ladder: Ladder, base: FullModel) -> Rows:
    mesh, (low, high) = ladder.mesh, base.fit.objective.smoothing.span
    beyond = np.maximum(np.maximum(low - mesh, mesh - high), 0)
    beta = 1 - base.assumptions.anisotropy.one_minus_beta(mesh)
    anchors = [
        rows.density_rows(ladder, base.log_density(mesh), DENSITY_ANCHOR * np.where(beyond > 0, 1 + beyond / 2, 3)),
        rows.beta_rows(ladder, beta, BETA_ANCHOR * (1 + beyond), ladder.pressures[0] @ ladder.isotropic),
    ]
    return Rows.stacked(anchors)


def all_terms(
    ladder: Ladder,
    base: FullModel,
    processes: list[ResidualProcess],
    particles: PhaseSpace | None,
    rng: np.random.Generator | None = None,
    orbit_spread: float = 1.0,
) -> tuple[Rows | Counts, Rows, Divergence]:
    """The data, what else the ladder is held to, and the entropy. With `rng`, each is moved by its uncertainty."""
    measured, anchors = table_rows(ladder, base, processes, rng)[0], anchor_rows(ladder, base)
    if particles is None:
        tilt = None if rng is None else partial(_random_tilt, rng)
        return measured, anchors, rows.divergence(ladder, by_mass=True, log_tilt=tilt)
    counts = rows.orbit_counts(ladder, particles)
    if rng is not None:
        counts = replace(counts, counts=orbit_spread**2 * rng.gamma(counts.counts / orbit_spread**2))
    held = [measured.loosened(TABLE_SLACK), anchors.loosened(ANCHOR_SLACK)]
    return counts, Rows.stacked(held), rows.divergence(ladder, by_mass=True)


def _random_tilt(rng: np.random.Generator, t: Array, circularity: Array) -> Array:
    """A smooth random ln(F₀/F_isotropic), which stands for all that ρ and β leave open."""
    along, across = (
        np.linalg.cholesky(correlation(x, length) + 1e-9 * np.eye(len(x)))
        for x, length in ((t, 1.0), (circularity, 0.4))
    )
    return UNKNOWN_SHAPE * along @ rng.standard_normal((len(t), len(circularity))) @ across.T
