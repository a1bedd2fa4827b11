"""The options that make the potential: `external` and `softening`."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

from qpfit.errors import FitWarning, InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Remedy
from qpfit.fitting.outcome import Outcome
from qpfit.model.model import Model, contents_of, load
from qpfit.options import FitOptions, KernelName
from qpfit.profiles.adjustable import Adjustable
from qpfit.profiles.base import Profile
from qpfit.profiles.external import Host, as_list, host_of, is_gala
from qpfit.profiles.laws import AlphaBetaGamma
from qpfit.profiles.softening import SPLINE_RADIUS, Softening
from qpfit.units import LENGTH, MASS, Units, attach, show


def read_hosts(external: Any, units: Units | None) -> list[Host]:
    return [_host(source, units) for source in as_list(external)]


def with_host_checks(outcome: Outcome, hosts: list[Host]) -> Outcome:
    """Judge the hosts that are tables, and mark the model as an extrapolation beyond their rows."""
    for table in (host.table for host in hosts if hasattr(host, "table")):
        from qpfit.fitting.judgement.table_checks import check_alone  # it loads Astropy

        outcome.findings += check_alone(table, outcome.fit.core, Remedy.HOST_ROWS)
        low, high = max(outcome.fitted_range[0], table.covered[0]), min(outcome.fitted_range[1], table.covered[1])
        outcome.fitted_range = (low, high) if low < high else outcome.fitted_range
    return outcome


def with_gravity(assumptions: Assumptions, hosts: list[Host], units: Units | None, size: float) -> Assumptions:
    """`size` is a radius that is typical of the system, or larger."""
    if not hosts and not assumptions.self_gravity:
        raise InputError('with self_gravity=False the potential must come from external=, or from halo="fit"')
    for host in hosts:
        if host.physical != (units is not None):
            names = f"the external {host.name}", "the density"
            has, lacks = names if host.physical else names[::-1]
            raise InputError(f"{has} has physical units but {lacks} has none; give units to both or to neither")
    hosts = [host.with_zero_at_infinity(size, units) for host in hosts]
    return replace(
        assumptions,
        units=units,
        external=tuple(host.mass for host in hosts),
        external_names=tuple(host.name for host in hosts),
        external_laws=tuple(Adjustable(host.law, size, units) if host.law else None for host in hosts),
    )


def halo_to_fit(units: Units | None) -> Profile:
    """The law of halo="fit". Its mass, scale and inner slope are all replaced by the fit."""
    return AlphaBetaGamma(attach(1.0, MASS, units), attach(1.0, LENGTH, units), alpha=1, beta=3, gamma=1)


def _host(source: Any, units: Units | None) -> Host:
    if isinstance(source, Host):
        return source
    is_path = isinstance(source, str | os.PathLike)
    if is_path and (Path(source).suffix == ".json" or (Path(source) / "model.json").is_file()):
        source, is_path = load(source), False
    if isinstance(model := getattr(source, "model", source), Model):
        return _model_as_host(model)
    if is_path or hasattr(source, "columns") or (isinstance(source, Mapping) and not is_gala(source)):
        from qpfit.api.host_tables import read_host

        return read_host(source)
    return host_of(source, units is not None)


def _model_as_host(model: Model) -> Host:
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
    return Host(contents.own_gravity, contents.units is not None, f"model of {record.source}{alone}")


def with_own_softening(options: FitOptions, table: Any, notes: list[str]) -> FitOptions:
    """With that of the snapshot behind the table, unless the user gave one."""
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


def softening_note(softening: Softening, units: Units | None) -> str:
    radius = show(SPLINE_RADIUS * softening.length, LENGTH, units)
    kernel = "Plummer's kernel" if softening.kernel == "plummer" else f"a spline of radius {radius}"
    return (
        f"All the gravity, external masses included, is softened by {show(softening.length, LENGTH, units)} with "
        f"{kernel}. The model is in equilibrium only in a simulation with that softening."
    )
