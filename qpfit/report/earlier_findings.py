"""The findings of a summary from before version 0.4, which holds only their sentences."""

import re
from dataclasses import asdict
from typing import Any, get_args

from qpfit.report.findings import ReportedFinding, SeverityName

UNKNOWN = "unknown"  # the code of a warning in the words of a still earlier release
HEADLINE_SEVERITY: dict[str, SeverityName] = {"good": "note", "approximate": "approximate", "failed": "failure"}
FAILURES = {
    "systematic_miss", "inner_mass_off", "flat_tail", "not_a_profile", "relativistic", "not_self_consistent",
    "no_galaxy", "no_galaxy_at_velocity", "two_sets_of_members",
}  # fmt: skip
MISSES = {
    "modest_miss", "scatter_beyond_errors", "wide_scatter", "mass_column_offset", "mass_misplaced", "radial_flow",
    "particles_flattened", "particles_rotate", "beyond_splashback", "members_like_field", "members_far_out",
    "members_still_falling", "velocity_gradient", "free_fit_failed",
}  # fmt: skip

# Words that version 0.3.0 used for each code and for no other. They must not follow later changes to the sentences.
PHRASES = {
    "law_matched": r"The model matches the density to \S+ over",
    "law_missed": "The model misses the density by",
    "closest_to_law": "closest physical model misses the density by",
    "beta_matched": r"The model matches the density to \S+ and beta",
    "beta_nearly_matched": "The model misses at",
    "beta_missed": "The closest physical model misses at",
    "data_matched": "meets all that was given within",
    "stars_matched": "the stars' velocities within their noise",
    "systematic_miss": "misses systematically",
    "modest_miss": "a fit fails only if it is clearly off",
    "scatter_beyond_errors": "times their errors, which is too much for noise",
    "wide_scatter": "scatter about the model by a factor of",
    "inner_mass_off": "times the inner mass of a smooth continuation",
    "errors_enlarged": "is fitted worse than its errors allow",
    "mass_column_offset": "times the integral of the density column",
    "mass_misplaced": "on the wrong orbits, where noise alone",
    "mass_miscounted": "times that of the particles",
    "unbound_particles": "is unbound in the model's potential",
    "members_counted": "the others count as foreground",
    "no_galaxy": "No galaxy stands out",
    "no_galaxy_at_velocity": "No system stands out",
    "two_sets_of_members": "Two answers are about as likely",
    "members_like_field": "are as hot as the Milky Way's own stars",
    "star_lists_differ": "Unless the lists are in different frames",
    "density_from_spectra": "Nothing else gave the tracer's density",
    "off_centre": "gather at --center",
    "members_far_out": "half-light radii of the tracer, which has few",
    "perspective_motion": "Seen in different directions",
    "members_still_falling": "They are still falling in",
    "dispersion_unresolved": "The stars' dispersion is unresolved",
    "velocity_gradient": "rise across the sky by",
    "tabulated_rotation": "Rotation makes up",
    "mass_to_light_varies": "The dispersions depart smoothly",
    "mass_to_light_or_beta": "cannot tell a varying mass-to-light ratio",
    "mass_to_light_rises": "The mass-to-light ratio rises outwards",
    "mass_to_light_extrapolated": "of the mass lies beyond the dispersions",
    "host_columns_conflict": "If that one describes the host",
    "host_extrapolated": "The dispersions there depend on that extrapolation",
    "host_point_mass": "so it was given a point mass",
    "host_errors_unused": "was fitted without errors, but",
    "columns_unused": "Not used, although it could change the result",
    "dispersions_offset": "The tabulated dispersions are",
    "external_mass_offset": "times as large would explain that",
    "unseen_halo": "Unseen mass, such as a dark halo",
    "unseen_central_mass": "Unseen mass at the centre",
    "other_anisotropy": "Another anisotropy would explain that",
    "beyond_splashback": "that is its splashback radius",
    "particles_flattened": "The particles are not spherical",
    "particles_rotate": "The particles rotate",
    "radial_flow": "flow in or out",
    "impossible": "No model with F >= 0 has this density",
    "slope_anisotropy_limit": "the slope-anisotropy limit",
    "abrupt_end": "the density ends too abruptly",
    "negative_df": "F would have to be negative(?!.*Around a point mass)",
    "negative_df_at_point_mass": "F would have to be negative(?=.*Around a point mass)",
    "beta_unreachable": "beta is too radial, or changes too fast",
    "flat_tail": "and that flat tail",
    "relativistic": "where Newton's gravity does not hold",
    "not_a_profile": "is not a profile: it scatters",
    "df_not_unique": "A density and beta do not fix F",
    "not_self_consistent": "The potential and the density agree only",
    "unstable": "The radial orbits are unstable",
    "no_bar": "The model should form no bar",
    "mode_depends_on_beta": "That is the model's mode",
    "mass_inside_first_row": "of the mass lies inside the first row",
    "mass_beyond_last_row": "of the mass lies beyond the last row",
    "light_beyond_data": "of the light lies beyond the data",
    "law_extrapolated": r"continues as a power law\.",
    "law_extrapolated_to_edge": "continues as a power law, and ends at",
    "data_extrapolated": "Inwards the density slope tends to",
    "solver_replaced": "failed the optimality check",
    "signed_weights_dropped": "No self-consistent model with signed weights",
    "critical_density": "r200 holds 200 times the critical density",
    "r200_beyond_data": "the data end inside R200",
    "free_fit_failed": "The free fit did not converge",
    "free_fit_not_needed": "so the free fit kept it",
    "mass_to_light_free": "The mass-to-light ratio is free over",
    "errors_for_monotonic_beta": "as wide as a monotonic beta",
    "search_not_converged": "The search stopped before it converged",
    "best_fit_atypical": "The best model is not typical",
    "mass_anisotropy_degeneracy": "cannot tell mass from anisotropy",
    "chain_not_converged": "The posterior's chain did not converge",
    "limited_by_positivity": "The kinematics prefer an anisotropy for which F",
    "refits_failed": "refits failed, so the bands",
    "unconstrained": "The data leave these unconstrained",
    "prior_decides": "more than the data do",
    "at_prior_bound": "lies on a bound of its prior",
    "against_prior": "standard deviations from its prior",
}


def _codes_in(text: str) -> list[str]:
    """Return the codes whose PHRASES occur in the text, in its order, so that a cause follows what it explains."""
    places = {code: match.start() for code, phrase in PHRASES.items() if (match := re.search(phrase, text))}
    return sorted(places, key=places.__getitem__)


def _findings_in(text: str, severity: SeverityName) -> list[ReportedFinding]:
    """Return a finding for each code in the text, or one whose code is UNKNOWN."""
    return [ReportedFinding(code, severity, text) for code in _codes_in(text) or [UNKNOWN]]


def _severity_of(warning: str, verdict: str) -> SeverityName:
    """Infer the severity of a warning, which was not saved.

    Where a code can have several, this is the least that the verdict leaves possible.
    """
    codes = _codes_in(warning)[:1]
    if verdict == "failed" and FAILURES.intersection(codes):
        return "failure"
    return "approximate" if verdict != "good" and MISSES.intersection(codes) else "warning"


def with_findings(summary: dict[str, Any]) -> dict[str, Any]:
    """Return the summary with its findings, which are told from its sentences if it does not list them."""
    if "findings" in summary:
        return summary
    message, verdict = summary["message"], summary["verdict"]
    found = _findings_in(message, HEADLINE_SEVERITY[verdict])
    for text in (text for text in summary["warnings"] if text != message):
        found += _findings_in(text, _severity_of(text, verdict))
    for text in (*summary["notes"], summary["extrapolation"]):
        found += _findings_in(text, "note") if _codes_in(text) else []  # others only tell how the input was read
    found.sort(key=lambda finding: -get_args(SeverityName).index(finding.severity))
    return summary | {"findings": list(map(asdict, found))}
