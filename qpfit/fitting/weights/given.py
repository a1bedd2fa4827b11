"""A model from weights that a user found, which may be zero, spiky or negative."""

from dataclasses import replace

import numpy as np

from qpfit.components.local import LocalBasis, Splines
from qpfit.components.spline import MOST_PANELS, SplineBasis
from qpfit.errors import InputError
from qpfit.fitting.judgement.findings import Span, spans_where
from qpfit.fitting.weights.solve import SPLINE_FLOOR, OrbitPlane, is_non_negative_on_the_line
from qpfit.fitting.weights.weighted import LOCAL, NON_NEGATIVE, ON_THE_LINE
from qpfit.io.model_format import MOST_LOCAL_BREAKS
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import subdivide

ROUNDING = 1e-8  # of the typical weight: a solver's zero may come out so far below it
STRAY = np.log(30)  # a jump between neighbouring weights, or an excess of density, that counts as stray; in the ln
SMOOTH = 3.0  # the largest ratio of neighbouring weights for which a fit's own mesh will do


def with_weights(reference: Equilibrium, weights: Array) -> tuple[Equilibrium, str]:
    """Return a model of the reference's components with other weights, and what was established about F ≥ 0."""
    if not weights.max() > 0:
        raise InputError("no weight is positive, so there is no model")
    ends = np.cumsum([part.basis.size for part in reference.parts])[:-1]
    relative = weights / reference.weights
    typical = np.quantile(relative[relative > 0], 0.75)
    found = [_part(part, own, typical) for part, own in zip(reference.parts, np.split(weights, ends), strict=True)]
    proofs = [proof for _, proof in found]
    return Equilibrium(tuple(part for part, _ in found)), next((p for p in proofs if p != NON_NEGATIVE), proofs[0])


def stray_density(model: Equilibrium, reference: Equilibrium) -> tuple[Span, ...]:
    """Return the ranges of radius in which single weights, which no row of the user's held, raised the density."""
    if not _has_huge_jump(model, reference):  # a density of another shape has weights that change smoothly
        return ()
    t = reference.mesh
    excess = model.log_density(t) - reference.log_density(t)
    excess -= np.interp(reference.centre, t, excess)
    return spans_where(np.exp(model.well.axis.log_r(t)), excess > STRAY)


def _has_huge_jump(model: Equilibrium, reference: Equilibrium) -> bool:
    """Return whether the weights, over the reference's, jump by more than `STRAY` between neighbouring energies."""
    for part, known in zip(model.parts, reference.parts, strict=True):
        if part.weights.shape == known.weights.shape:
            relative = part.weights / known.weights
            sums = relative.reshape(part.basis.shape).mean(axis=1) if isinstance(part, LocalPart) else relative
            if np.any(np.abs(np.diff(np.log(np.maximum(sums, np.median(sums[sums > 0]))))) > STRAY):
                return True
    return False


def _part(reference: AnyPart, weights: Array, typical: float) -> tuple[AnyPart, str]:
    """Return one part with other weights, and what was established about its F ≥ 0."""
    basis, size = reference.basis, typical * reference.weights
    if isinstance(basis, SplineBasis | LocalBasis):  # the model holds ln ρ, which must be finite everywhere
        weights = np.where((weights <= 0) & (weights > -ROUNDING * size), SPLINE_FLOOR * size, weights)
    if isinstance(basis, LocalBasis):
        return _local_part(basis, weights.reshape(basis.shape)), LOCAL
    if isinstance(basis, SplineBasis):
        basis = replace(basis, panels=0 if _is_smooth(weights) else MOST_PANELS)
    part = Part(basis, weights)
    return part, NON_NEGATIVE if weights.min() >= 0 else _proof(part, size)


def _is_smooth(weights: Array) -> bool:
    return bool(weights.min() > 0 and np.abs(np.diff(np.log(weights), axis=0)).max() < np.log(SMOOTH))


def _proof(part: Part, expected: Array) -> str:
    """Return how F ≥ 0 is established, by the checks of a fit with signed weights; or raise an `InputError`."""
    knots = part.basis.breaks if isinstance(part.basis, SplineBasis) else part.mesh[::12]
    if is_non_negative_on_the_line(part, knots):
        return ON_THE_LINE
    if part.anisotropy.is_falling:
        plane = OrbitPlane(part.basis, knots, expected)
        if not (len(plane.negative_tails(part.h)) or len(plane.violations(part.h)[0])):
            return plane.proof
    raise _negative(part.weights)


def _local_part(basis: LocalBasis, weights: Array) -> LocalPart:
    """Return a part of the complete library with non-negative weights, halving its breaks until it has them.

    On finer breaks the same F has weights that are closer to its values, so a positive F gets positive ones.
    """
    if not _is_smooth(weights):
        basis = replace(basis, isotropic=replace(basis.isotropic, panels=MOST_PANELS))
    given = weights
    while weights.min() < 0:
        if 2 * len(basis.energies.breaks) > MOST_LOCAL_BREAKS:
            raise _negative(given.ravel(), ", or too close to zero for the opposite to be shown")
        (energies, along), (circularities, across) = map(_halved, (basis.energies, basis.circularities))
        basis, weights = replace(basis, energies=energies, circularities=circularities), along @ weights @ across.T
    return LocalPart(basis, weights.ravel())


def _halved(splines: Splines) -> tuple[Splines, Array]:
    """Return splines on twice as many breaks, and the matrix that takes coefficients to theirs."""
    finer = replace(splines, breaks=tuple(subdivide(np.array(splines.breaks), 2)))
    matrix = np.linalg.solve(finer(finer.centres), splines(finer.centres))
    return finer, np.where(matrix > 1e-12, matrix, 0)


def _negative(weights: Array, doubt: str = "") -> InputError:
    return InputError(
        f"with these weights F is negative on some orbits{doubt}; the lowest is weights[{weights.argmin()}] = "
        f"{weights.min():.3g}. Constrain them to be non-negative. If they are, and this is the solver's tolerance, "
        "pass numpy.maximum(weights, 0)"
    )
