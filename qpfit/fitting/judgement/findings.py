"""What the checks return, and the one place that ranks it. `report/sentences.py` words each kind."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto

import numpy as np

from qpfit.anisotropy import Anisotropy
from qpfit.numerics.arrays import Array, Mask

Span = tuple[float, float]  # of internal radii


class Severity(IntEnum):
    NOTE = auto()
    SUMMARY = auto()  # heads the message if nothing worse does
    WARNING = auto()
    FAILURE = auto()


class What(Enum):
    # The model against its input
    LAW_MATCHED = auto()
    LAW_MISSED = auto()
    CLOSEST_TO_LAW = auto()
    BETA_MATCHED = auto()
    BETA_MISSED = auto()
    DATA_MATCHED = auto()
    SYSTEMATIC_MISS = auto()
    SUBSTRUCTURE = auto()
    INNER_MASS = auto()
    KINEMATICS_MISSED = auto()
    ERRORS_ENLARGED = auto()
    DISPERSIONS_OFFSET = auto()
    MASS_COLUMN_OFFSET = auto()
    MASS_MISPLACED = auto()
    UNBOUND = auto()
    # Why no F ≥ 0 exists
    IMPOSSIBLE = auto()
    SLOPE_LIMIT = auto()
    ABRUPT_END = auto()
    NEGATIVE_F = auto()
    NEGATIVE_F_AT_POINT_MASS = auto()
    BETA_UNREACHED = auto()
    # The model itself
    F_NOT_FIXED = auto()
    INCONSISTENT = auto()
    UNSTABLE = auto()
    MASS_INSIDE = auto()
    MASS_OUTSIDE = auto()
    LAW_CONTINUED = auto()
    LAW_ENDS = auto()
    DATA_CONTINUED = auto()
    # The method
    SOLVER_REPLACED = auto()
    SIGNS_DROPPED = auto()
    ONE_LIBRARY = auto()
    MASSES_HELD = auto()
    NOT_CONVERGED = auto()
    HELD_BACK = auto()
    REFITS_FAILED = auto()
    UNCONSTRAINED = auto()


class Remedy(Enum):
    NONE = auto()
    SIGNED_WEIGHTS = auto()
    SPLINE_BASIS = auto()
    FIT_AS_TABLE = auto()
    CUT_RADII = auto()
    FIT_MASS = auto()
    OTHER_ANISOTROPY = auto()
    OTHER_DENSITY = auto()
    MILDER_BETA = auto()
    FREE_ANISOTROPY = auto()
    SETTLED_RADII = auto()


@dataclass(frozen=True)
class Finding:
    what: What
    severity: Severity = Severity.NOTE
    size: float = np.nan
    where: tuple[Span, ...] = ()
    remedy: Remedy = Remedy.NONE
    cause: "Finding | None" = None
    details: Mapping[str, float | str | Span | Anisotropy] = field(default_factory=dict)  # what else its sentence names


@dataclass(frozen=True)
class Ranking:
    ok: bool
    headline: list[Finding]
    warnings: list[Finding]
    notes: list[Finding]


def rank(findings: Iterable[Finding]) -> Ranking:
    by_severity: dict[Severity, list[Finding]] = {severity: [] for severity in Severity}
    for finding in findings:
        by_severity[finding.severity].append(finding)
    failures = by_severity[Severity.FAILURE]
    headline = failures or by_severity[Severity.SUMMARY]
    return Ranking(not failures, headline, by_severity[Severity.WARNING], by_severity[Severity.NOTE])


def spans_where(r: Array, mask: Mask) -> tuple[Span, ...]:
    """The first three stretches of r over which `mask` holds, joining any that lie within a factor of two."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    spans: list[Span] = []
    for first, last in zip(r[changes[::2]], r[changes[1::2] - 1], strict=True):
        if spans and first < 2 * spans[-1][1]:
            first = spans.pop()[0]
        spans.append((float(first), float(last)))
    return tuple(spans[:3])
