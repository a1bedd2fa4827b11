"""Whether the star lists of two populations can be independent tracers of one system."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
from astropy.table import Table

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.outcome import Outcome
from qpfit.measurements.stars.sky import VELOCITIES, has_velocities, is_star_list

# Stars in two lists that deserve a warning: their number, and their share of the shorter list. Rounded places may
# coincide.
FEWEST_SHARED, LEAST_SHARED = 3, 0.01
CLEARLY, FAR_APART = 5.0, 0.5  # between two systemic velocities: in their errors, and in the members' dispersion


def check_list_pairs(tables: dict[str, list[Table]], outcomes: dict[str, Outcome]) -> Iterator[Finding]:
    """Yield a finding for each two populations that share stars, or whose systemic velocities differ.

    `tables` and `outcomes` are both by the population's name.
    """
    stars = {name: _identities(own) for name, own in tables.items()}
    for first, second in combinations(tables, 2):
        details: dict[str, float | str] = {"first": first, "second": second}
        shared, shorter = len(stars[first] & stars[second]), min(len(stars[first]), len(stars[second]))
        if shared >= max(FEWEST_SHARED, LEAST_SHARED * shorter):
            yield Finding(What.STARS_SHARED, Severity.WARNING, shared, details=details)
        if apart := _systemic_offset(outcomes[first], outcomes[second]):
            yield Finding(What.SYSTEMIC_DIFFER, Severity.APPROXIMATE, apart, details=details)


def _identities(tables: list[Table]) -> set[tuple[float, ...]]:
    """Return the place of each star with a velocity; if it has only a radius, that and its velocity."""
    found: set[tuple[float, ...]] = set()
    for table in (table for table in tables if is_star_list(table) and has_velocities(table)):
        velocity = next(role for role in VELOCITIES if role in table.colnames)
        roles = next(pair for pair in (("ra", "dec"), ("x", "y"), ("radius", velocity)) if pair[0] in table.colnames)
        found |= set(zip(*(np.array(table[role]).tolist() for role in roles), strict=True))
    return found


def _systemic_offset(*outcomes: Outcome) -> float:
    """Return the difference of their v_los in dispersions, or 0 if it is small or could be chance."""
    if not all({"systemic_v_los", "sigma_los"} <= outcome.estimates.keys() for outcome in outcomes):
        return 0.0
    first, second = (outcome.estimates["systemic_v_los"] for outcome in outcomes)
    if first.unit != second.unit:
        return 0.0
    offset, error = abs(first.value - second.value), np.hypot(first.high - first.low, second.high - second.low) / 2
    dispersion = max(outcome.estimates["sigma_los"].high for outcome in outcomes)
    return offset / dispersion if offset > max(CLEARLY * error, FAR_APART * dispersion) else 0.0
