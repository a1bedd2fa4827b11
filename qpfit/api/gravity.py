"""The `external` option."""

from dataclasses import replace

from qpfit.errors import InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.profiles.external import External, as_list, describe, external_mass, free_sizes
from qpfit.units import Units


def with_gravity(assumptions: Assumptions, external: External, units: Units | None) -> Assumptions:
    masses = as_list(external)
    if not masses and not assumptions.self_gravity:
        raise InputError("with self_gravity=False the potential must come from external=")
    return replace(
        assumptions,
        units=units,
        external=tuple(external_mass(mass, units) for mass in masses),
        external_names=tuple(map(describe, masses)),
        external_sizes=tuple(free_sizes(mass, units) for mass in masses),
    )
