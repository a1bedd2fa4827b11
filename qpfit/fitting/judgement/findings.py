"""What the checks return, and the one place that ranks it. `report/sentences.py` words each kind."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto

import numpy as np

from qpfit.aliases import Verdict
from qpfit.anisotropy import Anisotropy
from qpfit.numerics.arrays import Array, Mask

Span = tuple[float, float]  # of internal radii
FIRST = np.inf  # the weight of a finding that makes every other meaningless


class Severity(IntEnum):
    NOTE = auto()
    SUMMARY = auto()  # heads the message if nothing worse does
    WARNING = auto()
    APPROXIMATE = auto()  # a significant but modest miss
    FAILURE = auto()  # nobody should use the model


class What(Enum):
    # The model against its input
    LAW_MATCHED = auto()
    LAW_MISSED = auto()
    CLOSEST_TO_LAW = auto()
    BETA_MATCHED = auto()
    BETA_NEARLY = auto()
    BETA_MISSED = auto()
    DATA_MATCHED = auto()
    STARS_MATCHED = auto()
    SYSTEMATIC_MISS = auto()
    MODEST_MISS = auto()
    SCATTERED = auto()
    WIDE_SCATTER = auto()
    INNER_MASS = auto()
    ERRORS_ENLARGED = auto()
    MASS_COLUMN_OFFSET = auto()
    MASS_MISPLACED = auto()
    MISCOUNTED = auto()
    UNBOUND = auto()
    FOREGROUND = auto()
    NO_GALAXY = auto()
    NOT_AT_HINT = auto()
    TWO_ANSWERS = auto()
    LIKE_THE_FIELD = auto()
    LISTS_DIFFER = auto()
    DENSITY_FROM_SPECTRA = auto()
    OFF_CENTRE = auto()
    FAR_OUT = auto()
    PERSPECTIVE = auto()
    STILL_FALLING = auto()
    UNRESOLVED = auto()
    ROTATION = auto()
    ROTATES = auto()
    RATIO_VARIES = auto()
    RATIO_OR_BETA = auto()
    RATIO_RISES = auto()
    RATIO_CONTINUED = auto()
    HOST_CONFLICT = auto()
    HOST_CONTINUED = auto()
    HOST_POINT_MASS = auto()
    HOST_COLUMNS = auto()
    NOT_USED = auto()
    # Why dispersions are missed
    DISPERSIONS_OFFSET = auto()
    EXTERNAL_OFFSET = auto()
    UNSEEN_HALO = auto()
    UNSEEN_HOLE = auto()
    OTHER_ORBITS = auto()
    OUTSKIRT = auto()
    FLATTENED = auto()
    SPINS = auto()
    FLOWING = auto()
    # Why no F ≥ 0 exists
    IMPOSSIBLE = auto()
    SLOPE_LIMIT = auto()
    ABRUPT_END = auto()
    NEGATIVE_F = auto()
    NEGATIVE_F_AT_POINT_MASS = auto()
    BETA_UNREACHED = auto()
    # The model itself
    FLAT_TAIL = auto()
    TOO_FAST = auto()
    NO_PROFILE = auto()
    F_NOT_FIXED = auto()
    INCONSISTENT = auto()
    UNSTABLE = auto()
    STABILITY = auto()
    MODE_FROM_DATA = auto()
    MASS_INSIDE = auto()
    MASS_OUTSIDE = auto()
    HALF_LIGHT_UNSURE = auto()
    LAW_CONTINUED = auto()
    LAW_ENDS = auto()
    DATA_CONTINUED = auto()
    # The method
    SOLVER_REPLACED = auto()
    SIGNS_DROPPED = auto()
    CRITICAL_DENSITY = auto()
    R200_BEYOND = auto()
    FREE_FIT_FAILED = auto()
    ONE_LIBRARY = auto()
    FREE_RATIO = auto()
    MONOTONIC_ERRORS = auto()
    NOT_CONVERGED = auto()
    BEST_ATYPICAL = auto()
    WIDE_VALLEY = auto()
    CHAIN_UNSETTLED = auto()
    HELD_BACK = auto()
    REFITS_FAILED = auto()
    UNCONSTRAINED = auto()
    PRIOR_DECIDES = auto()
    AT_PRIOR_BOUND = auto()
    AGAINST_PRIOR = auto()


class Remedy(Enum):
    NONE = auto()
    SIGNED_WEIGHTS = auto()
    SPLINE_BASIS = auto()
    FIT_AS_TABLE = auto()
    CUT_RADII = auto()
    RIPPLES = auto()
    HOST_ROWS = auto()
    WIDER_PRIOR = auto()
    TANGENTIAL_CORE = auto()
    FIT_ANISOTROPY = auto()
    OTHER_ANISOTROPY = auto()
    OTHER_DENSITY = auto()
    MILDER_BETA = auto()
    FREE_ANISOTROPY = auto()
    SETTLED_RADII = auto()
    OTHER_TYPES = auto()
    FREE_RATIO = auto()


@dataclass(frozen=True)
class Finding:
    what: What
    severity: Severity = Severity.NOTE
    size: float = np.nan
    where: tuple[Span, ...] = ()
    remedy: Remedy = Remedy.NONE
    cause: "Finding | None" = None
    weight: float = 1.0  # ranks findings of one severity: a miss over the largest that is modest
    details: Mapping[str, float | str | Span | Anisotropy] = field(default_factory=dict)  # what else its sentence names


@dataclass(frozen=True)
class Ranking:
    verdict: Verdict
    headline: Finding
    warnings: list[Finding]  # the worst first
    notes: list[Finding]


def rank(findings: Iterable[Finding]) -> Ranking:
    ordered = sorted(findings, key=lambda finding: (-finding.severity, -finding.weight))
    headline = next(finding for finding in ordered if finding.severity != Severity.WARNING)
    verdicts: dict[Severity, Verdict] = {Severity.FAILURE: "failed", Severity.APPROXIMATE: "approximate"}
    verdict = verdicts.get(headline.severity, "good")
    warnings = [finding for finding in ordered if finding.severity >= Severity.WARNING]
    notes = [finding for finding in ordered if finding.severity == Severity.NOTE]
    return Ranking(verdict, headline, warnings[1:] if verdict == "failed" else warnings, notes)


def spans_where(r: Array, mask: Mask) -> tuple[Span, ...]:
    """The first three stretches of r over which `mask` holds, joining any that lie within a factor of two."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    spans: list[Span] = []
    for first, last in zip(r[changes[::2]], r[changes[1::2] - 1], strict=True):
        if spans and first < 2 * spans[-1][1]:
            first = spans.pop()[0]
        spans.append((float(first), float(last)))
    return tuple(spans[:3])
