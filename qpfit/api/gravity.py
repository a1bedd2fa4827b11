"""The options that make the potential: `external` and `softening`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, get_args

import numpy as np

from qpfit.aliases import Scalar
from qpfit.anisotropy import Anisotropy
from qpfit.errors import FitWarning, InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Remedy
from qpfit.fitting.outcome import Outcome
from qpfit.model.model import Model, contents_of
from qpfit.model.system import System, load, parts_of, units_of
from qpfit.options import FitOptions, KernelName
from qpfit.profiles.adjustable import Adjustable
from qpfit.profiles.external import Host, Mass, as_list, host_of, is_fitted_halo, is_gala
from qpfit.profiles.laws import AlphaBetaGamma
from qpfit.profiles.softening import SPLINE_RADIUS, Softening, of_pair
from qpfit.units import LENGTH, MASS, Units, attach, positive, show


def assumptions_of(options: FitOptions) -> Assumptions:
    """Return the assumptions of a fit that need neither units nor other masses."""
    signed, self_gravity = options.weights == "signed", bool(options.self_gravity)
    method: dict[str, Any] = {"basis": options.basis, "signed": signed, "solver": options.solver}
    return Assumptions(Anisotropy(), self_gravity=self_gravity, kind=options.kind, **method)


def read_hosts(external: Any, units: Units | None, kernel: KernelName = "plummer") -> list[Host]:
    """Return each external mass in internal numbers. `kernel` is that of any softening that a `Mass` gives."""
    hosts = []
    for source in as_list(external):
        hosts += _hosts_of_mass(source, units, kernel) if isinstance(source, Mass) else _hosts(source, units)
    return hosts


def _hosts_of_mass(mass: Mass, units: Units | None, kernel: KernelName) -> list[Host]:
    """Return the external masses of one `Mass`, with its kind, its softening and its free parameters."""
    source: Any = mass.source
    if mass.columns or mass.units:
        from qpfit.api.host_tables import with_roles_as_names

        source = with_roles_as_names(source, mass.columns or {}, mass.units or {})
    hosts = [_halo_to_fit(units)] if is_fitted_halo(mass) else read_hosts(source, units)
    for host in hosts:
        check_units(host, units)
    if is_softened(mass.softening):
        softening = Softening(positive(mass.softening, "softening", LENGTH, units), kernel)
        hosts = [replace(host, softening=softening) for host in hosts]
    if mass.fit:
        hosts = [replace(hosts[0], free=_free_parameters(mass, hosts, units))]
    return [replace(host, kind=mass.kind or host.kind) for host in hosts]


def _free_parameters(mass: Mass, hosts: list[Host], units: Units | None) -> tuple[str, ...]:
    """Return the names of the parameters that `mass.fit` frees, and refuse any that its law lacks."""
    if len(hosts) > 1 or hosts[0].law is None:
        raise InputError(f"only one of qpfit's profiles or a PointMass has parameters to fit, and not {hosts[0].name}")
    law = Adjustable(hosts[0].law, 1.0, units)
    if isinstance(mass.fit, bool):
        return tuple(law.usually_free)
    has = list(law.given)
    names = (mass.fit,) if isinstance(mass.fit, str) else tuple(mass.fit)
    for name in (name for name in names if name not in has):
        raise InputError(f"{hosts[0].name} has no {name!r} to fit; it has {', '.join(has)}")
    return names


def is_softened(length: Scalar | None) -> bool:
    """Return whether a softening length was given and is not zero."""
    return length is not None and not np.array_equal(getattr(length, "value", length), 0)


def check_units(host: Host, units: Units | None) -> None:
    """Refuse an external mass and a density of which only one has physical units."""
    if host.physical != (units is not None):
        names = f"the external {host.name}", "the density"
        has, lacks = names if host.physical else names[::-1]
        raise InputError(f"{has} has physical units but {lacks} has none; give units to both or to neither")


def with_host_checks(outcome: Outcome, hosts: list[Host]) -> Outcome:
    """Judge the hosts that are tables, and mark the model as an extrapolation beyond their rows."""
    for table in (host.table for host in hosts if hasattr(host, "table")):
        from qpfit.fitting.judgement.table_checks import check_alone  # it loads Astropy

        outcome.findings += check_alone(table, outcome.fit.core, Remedy.HOST_ROWS)
        low, high = max(outcome.fitted_range[0], table.covered[0]), min(outcome.fitted_range[1], table.covered[1])
        outcome.fitted_range = (low, high) if low < high else outcome.fitted_range
    return outcome


def with_gravity(assumptions: Assumptions, hosts: list[Host], units: Units | None, size: float) -> Assumptions:
    """Return the assumptions with these external masses and units.

    `size` is a radius that is typical of the system, or larger.
    """
    if not hosts and not assumptions.self_gravity:
        raise InputError('with self_gravity=False the potential must come from external=, or from halo="fit"')
    for host in hosts:
        check_units(host, units)
    laws = tuple(_adjustable(host, size, units) for host in hosts)
    hosts = [host.with_zero_at_infinity(size, units) for host in hosts]
    return replace(
        assumptions,
        units=units,
        hosts=tuple(hosts),
        external=tuple(host.mass for host in hosts),
        external_names=tuple(host.name for host in hosts),
        external_laws=laws,
    )


@lru_cache(maxsize=8)  # the populations of a joint fit then integrate each trial's law once between them
def _adjustable(host: Host, size: float, units: Units | None) -> Adjustable | None:
    """Return the host's law in a form whose parameters can be varied; None if it is not a law."""
    return Adjustable(host.law, size, units) if host.law else None


def _halo_to_fit(units: Units | None) -> Host:
    """The law of halo="fit". Its mass, scale and shape are all replaced by the fit."""
    law = AlphaBetaGamma(attach(1.0, MASS, units), attach(1.0, LENGTH, units), alpha=1, beta=3, gamma=1)
    return replace(host_of(law, units is not None), kind="dark", free=("mass", "scale", "gamma", "alpha"), is_halo=True)


def _hosts(source: Any, units: Units | None) -> list[Host]:
    """Return the external masses in one source: a law, a model, a system, a result, a table, or a path."""
    if isinstance(source, Host):
        return [source]
    is_path = isinstance(source, str | os.PathLike)
    if is_path and (Path(source).suffix == ".json" or (Path(source) / "model.json").is_file()):
        source, is_path = load(source), False
    if isinstance(model := getattr(source, "model", source), Model):
        return [_model_as_host(model)]
    if isinstance(system := getattr(source, "system", source), System):
        physical, parts = units_of(system) is not None, parts_of(system).items()
        return [Host(m, physical, name, None, part.kind, part.softening) for name, part in parts for m in part.masses]
    if is_path or hasattr(source, "columns") or (isinstance(source, Mapping) and not is_gala(source)):
        from qpfit.api.host_tables import read_host

        return [read_host(source)]
    return [host_of(source, units is not None)]


def _model_as_host(model: Model) -> Host:
    """Return a model's own mass as an external one, with a warning if it failed or was fitted as a tracer."""
    contents = contents_of(model)
    record = contents.record
    if not record.ok:
        warnings.warn(f"the external model is not a good fit: {record.message}", FitWarning, stacklevel=2)
    if not record.self_gravity:
        warnings.warn(
            f"the external model of {record.source} was fitted as a tracer, and only its own mass is used; "
            "for the potential that it moves in, give its own external masses",
            FitWarning,
            stacklevel=2,
        )
    alone = ", without its own external masses" if record.external else ""
    return Host(contents.own_gravity, contents.units is not None, f"model of {record.source}{alone}", kind=record.kind)


def with_own_softening(options: FitOptions, table: Any, notes: list[str]) -> FitOptions:
    """Return the options with the softening of the snapshot behind the table, unless the user gave one."""
    own = table.meta.get("softening") if "counted" in table.meta else None
    if options.softening is not None or not own:
        return options
    length = own["length"] * (table["radius"].unit or 1)
    if own["kernel"] not in get_args(KernelName):
        notes.append(
            f"The file states a softening of {length:.4g}, which was not used, as initial conditions are seldom made "
            "for theirs. If these were, give softening (--softening)."
        )
        return options
    notes.append("The softening is the snapshot's own; softening=0 (--softening 0) turns it off.")
    return replace(options, softening=length, softening_kernel=own["kernel"])


def softening_note(assumptions: Assumptions) -> list[str]:
    """Return what the report says of any softening."""
    own, units = assumptions.softening, assumptions.units
    softer = [(host.name, host.softening) for host in assumptions.hosts if of_pair(own, host.softening) != own]
    if not (any_softening := own or (softer[0][1] if softer else None)):
        return []
    radius = f"{SPLINE_RADIUS:g} times that" if softer else show(SPLINE_RADIUS * any_softening.length, LENGTH, units)
    kernel = "Plummer's kernel" if any_softening.kernel == "plummer" else f"a spline of radius {radius}"
    pulls = [f"The pull of {name} is softened by {show(s.length, LENGTH, units)}" for name, s in softer if s]
    if own:
        whose = "All the other gravity" if softer else "All the gravity, external masses included,"
        pulls.append(f"{whose} is softened by {show(own.length, LENGTH, units)}")
    return [f"{'. '.join(pulls)} with {kernel}. The model is in equilibrium only in a simulation with that softening."]
