"""What the checks return, and the one place that ranks it. `report/sentences.py` words each kind."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto, unique

import numpy as np

from qpfit.aliases import Verdict
from qpfit.anisotropy import Anisotropy
from qpfit.numerics.arrays import Array, Mask

Span = tuple[float, float]  # of internal radii
FIRST = np.inf  # the weight of a finding that makes every other meaningless


class Severity(IntEnum):
    """How grave a finding is, from the least to the worst. The worst sets the verdict."""

    NOTE = auto()
    SUMMARY = auto()  # heads the message if nothing worse does
    WARNING = auto()
    APPROXIMATE = auto()  # a significant but modest miss
    FAILURE = auto()  # nobody should use the model


@unique
class What(Enum):
    """The kinds of finding. Each value is a public code, listed in docs/findings.md, which may never change."""

    # The model against its input
    LAW_MATCHED = "law_matched"
    LAW_MISSED = "law_missed"
    CLOSEST_TO_LAW = "closest_to_law"
    BETA_MATCHED = "beta_matched"
    BETA_NEARLY = "beta_nearly_matched"
    BETA_MISSED = "beta_missed"
    DATA_MATCHED = "data_matched"
    STARS_MATCHED = "stars_matched"
    SYSTEMATIC_MISS = "systematic_miss"
    MODEST_MISS = "modest_miss"
    SCATTERED = "scatter_beyond_errors"
    WIDE_SCATTER = "wide_scatter"
    INNER_MASS = "inner_mass_off"
    ERRORS_ENLARGED = "errors_enlarged"
    MASS_COLUMN_OFFSET = "mass_column_offset"
    MASS_MISPLACED = "mass_misplaced"
    MISCOUNTED = "mass_miscounted"
    UNBOUND = "unbound_particles"
    FOREGROUND = "members_counted"
    NO_GALAXY = "no_galaxy"
    NOT_AT_HINT = "no_galaxy_at_velocity"
    TWO_ANSWERS = "two_sets_of_members"
    LIKE_THE_FIELD = "members_like_field"
    LISTS_DIFFER = "star_lists_differ"
    DENSITY_FROM_SPECTRA = "density_from_spectra"
    OFF_CENTRE = "off_centre"
    FAR_OUT = "members_far_out"
    PERSPECTIVE = "perspective_motion"
    STILL_FALLING = "members_still_falling"
    UNRESOLVED = "dispersion_unresolved"
    ROTATION = "velocity_gradient"
    ROTATES = "tabulated_rotation"
    RATIO_VARIES = "mass_to_light_varies"
    RATIO_OR_BETA = "mass_to_light_or_beta"
    RATIO_RISES = "mass_to_light_rises"
    RATIO_CONTINUED = "mass_to_light_extrapolated"
    HOST_CONFLICT = "host_columns_conflict"
    HOST_CONTINUED = "host_extrapolated"
    HOST_POINT_MASS = "host_point_mass"
    HOST_COLUMNS = "host_errors_unused"
    NOT_USED = "columns_unused"
    # Why dispersions are missed
    DISPERSIONS_OFFSET = "dispersions_offset"
    EXTERNAL_OFFSET = "external_mass_offset"
    UNSEEN_HALO = "unseen_halo"
    UNSEEN_HOLE = "unseen_central_mass"
    OTHER_ORBITS = "other_anisotropy"
    OUTSKIRT = "beyond_splashback"
    FLATTENED = "particles_flattened"
    SPINS = "particles_rotate"
    FLOWING = "radial_flow"
    # Why no F ≥ 0 exists
    IMPOSSIBLE = "impossible"
    SLOPE_LIMIT = "slope_anisotropy_limit"
    ABRUPT_END = "abrupt_end"
    NEGATIVE_F = "negative_df"
    NEGATIVE_F_AT_POINT_MASS = "negative_df_at_point_mass"
    BETA_UNREACHED = "beta_unreachable"
    # The model itself
    FLAT_TAIL = "flat_tail"
    TOO_FAST = "relativistic"
    NO_PROFILE = "not_a_profile"
    F_NOT_FIXED = "df_not_unique"
    INCONSISTENT = "not_self_consistent"
    UNSTABLE = "unstable"
    STABILITY = "no_bar"
    MODE_FROM_DATA = "mode_depends_on_beta"
    MASS_INSIDE = "mass_inside_first_row"
    MASS_OUTSIDE = "mass_beyond_last_row"
    HALF_LIGHT_UNSURE = "light_beyond_data"
    LAW_CONTINUED = "law_extrapolated"
    LAW_ENDS = "law_extrapolated_to_edge"
    DATA_CONTINUED = "data_extrapolated"
    # The method
    SOLVER_REPLACED = "solver_replaced"
    SIGNS_DROPPED = "signed_weights_dropped"
    CRITICAL_DENSITY = "critical_density"
    R200_BEYOND = "r200_beyond_data"
    FREE_FIT_FAILED = "free_fit_failed"
    ONE_LIBRARY = "free_fit_not_needed"
    FREE_RATIO = "mass_to_light_free"
    MONOTONIC_ERRORS = "errors_for_monotonic_beta"
    NOT_CONVERGED = "search_not_converged"
    BEST_ATYPICAL = "best_fit_atypical"
    WIDE_DEGENERACY = "mass_anisotropy_degeneracy"  # only in results of version 0.3
    CHAIN_UNSETTLED = "chain_not_converged"
    HELD_BACK = "limited_by_positivity"
    REFITS_FAILED = "refits_failed"
    UNCONSTRAINED = "unconstrained"
    PRIOR_DECIDES = "prior_decides"
    AT_PRIOR_BOUND = "at_prior_bound"
    AGAINST_PRIOR = "against_prior"
    POSITIVITY_DECIDES = "positivity_decides"
    # Systems, and star lists
    KIND_UNKNOWN = "kind_unknown"
    PARTS_DISAGREE = "parts_not_settled"
    STARS_SHARED = "stars_in_two_populations"
    SYSTEMIC_DIFFER = "systemic_velocities_differ"
    POTENTIALS_DIFFER = "potentials_differ"
    TWO_POPULATIONS = "two_populations"
    ERRORS_MISSTATED = "errors_misstated"
    FIELD_SEEN = "field_among_members"
    # Observed tables
    UNKNOWN_BAND = "unknown_band"
    DISTANCE_CONFLICT = "distance_conflicts_with_redshift"
    CURVE_IS_OWN = "rotation_curve_is_own"
    MASS_OR_BETA = "undetected_mass_or_beta"
    REDSHIFT_CONFLICT = "redshift_conflicts_with_members"
    # Simulated halos
    NO_OVERDENSITY = "overdensity_not_reached"
    DEBRIS = "unbound_debris"
    UNRELAXED = "not_relaxed"
    GADGET_UNITS = "gadget_default_units"
    BOUND_CUT = "bound_particles_cut"
    DISTURBED = "satellite_disturbed"
    SUBHALO = "inside_larger_halo"

    @classmethod
    def _missing_(cls, value: object) -> "What | None":
        """Return the kind at this place in the list, as pickles of version 0.3 hold it. So a new kind goes last."""
        return list(cls)[value - 1] if isinstance(value, int) else None


class Remedy(Enum):
    """The advice that goes with a finding."""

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
    LINE_SHAPE = auto()
    TOTAL_MASS = auto()
    LENS_CONFLICT = auto()


@dataclass(frozen=True)
class Finding:
    """One thing that a check found, with its numbers but not yet its words."""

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
    """A fit's findings in order of severity, with the verdict and the headline that follow from them."""

    verdict: Verdict
    ordered: list[Finding]  # all that hold, the worst first
    headline: Finding
    warnings: list[Finding]  # the worst first
    notes: list[Finding]


def rank(findings: Iterable[Finding]) -> Ranking:
    """Return the findings ranked, with their verdict. At least one must be other than a warning, to be the headline."""
    ordered = sorted(findings, key=lambda finding: (-finding.severity, -finding.weight))
    headline = next(finding for finding in ordered if finding.severity != Severity.WARNING)
    verdicts: dict[Severity, Verdict] = {Severity.FAILURE: "failed", Severity.APPROXIMATE: "approximate"}
    verdict = verdicts.get(headline.severity, "good")
    warnings = [finding for finding in ordered if finding.severity >= Severity.WARNING]
    notes = [finding for finding in ordered if finding.severity == Severity.NOTE]
    # "The model meets the data" is untrue beside a miss.
    ordered = [finding for finding in ordered if finding.severity != Severity.SUMMARY or finding is headline]
    return Ranking(verdict, ordered, headline, warnings[1:] if verdict == "failed" else warnings, notes)


def spans_where(r: Array, mask: Mask) -> tuple[Span, ...]:
    """Return the first three stretches of the radii r in which `mask` holds, joining any within a factor of two."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    spans: list[Span] = []
    for first, last in zip(r[changes[::2]], r[changes[1::2] - 1], strict=True):
        if spans and first < 2 * spans[-1][1]:
            first = spans.pop()[0]
        spans.append((float(first), float(last)))
    return tuple(spans[:3])
