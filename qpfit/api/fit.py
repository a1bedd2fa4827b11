"""`fit`: read the source, hand it to the fitter of its kind, and report."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from qpfit.aliases import RadialRange, Scalar, Seed, Values
from qpfit.anisotropy import Anisotropy
from qpfit.api.call_text import call_text
from qpfit.api.combinations import Request, refuse_impossible
from qpfit.api.gravity import (
    halo_to_fit,
    read_hosts,
    softening_note,
    with_gravity,
    with_host_checks,
    with_own_softening,
)
from qpfit.api.prescribed_beta import read_beta
from qpfit.api.result import FitResult
from qpfit.api.sources import Input, Source, is_law, read_law, read_sources, with_pair_joined
from qpfit.errors import FitWarning, InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.fit_law import fit_law, fit_law_and_beta
from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.fitting.judgement.model_checks import check_stability
from qpfit.fitting.outcome import Outcome
from qpfit.io.quoting import listing
from qpfit.numerics.blas import serial_blas
from qpfit.options import (
    SOLAR_MAGNITUDE,
    AnisotropyChoice,
    BasisName,
    FitExternal,
    FitOptions,
    KernelName,
    MassScale,
    PsfChoice,
    SolverName,
    WeightsName,
    wants_fit,
)
from qpfit.profiles.base import Profile, require_mass
from qpfit.profiles.external import External, as_list
from qpfit.profiles.softening import Softening
from qpfit.profiles.steep_tracer import with_finite_centre
from qpfit.ranges import model_range
from qpfit.report.reported import Reported
from qpfit.report.worded import report
from qpfit.units import LENGTH, positive

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

    from qpfit.io.tables import Columns, ColumnUnits, Groups, Selection


def fit(
    source: Source,
    anisotropy: AnisotropyChoice = None,
    *,
    basis: BasisName = "auto",
    weights: WeightsName = "nonnegative",
    solver: SolverName = "auto",
    r_range: RadialRange = None,
    external: External = (),
    self_gravity: bool = True,
    mass_scale: MassScale = 1,
    distance: Scalar | Literal["fit"] | None = None,
    background: Scalar | Literal["fit"] | None = None,
    fixed: dict[str, Scalar] | None = None,
    fit_external: FitExternal = False,
    halo: Literal["fit"] | None = None,
    priors: Mapping[str, Any] | None = None,
    softening: Scalar | None = None,
    softening_kernel: KernelName = "plummer",
    redshift: float | None = None,
    cosmology: str | FLRW | None = None,
    psf: PsfChoice = None,
    solar_magnitude: float = SOLAR_MAGNITUDE,
    systemic_velocity: Scalar | Sequence[Scalar] | None = None,
    complete: bool = False,
    particle_type: int | str | Sequence[int | str] | None = None,
    other_types: bool = False,
    center: Literal["auto"] | Values = "auto",
    bulk_velocity: Literal["auto"] | Values = "auto",
    bins: int | Values | None = None,
    box_size: Values | None = None,
    bands: int = 0,
    rng: Seed = 0,
    progress: bool = True,
    columns: Columns | list[Columns | None] | None = None,
    units: ColumnUnits | list[ColumnUnits | None] | None = None,
    projected: bool | list[bool | None] | None = None,
    select: Selection | list[Selection | None] | None = None,
    group: Groups | list[Groups | None] | None = None,
) -> FitResult:
    """Find a non-negative F(E, L) for a density and an anisotropy.

    Args:
        source: A law, a function ρ(r), a potential of galpy, gala or AGAMA, a path, a table, dict or data frame of
            columns, particles, stars from `read_stars`, or a list of the tables and stars of one object. Particles may
            be `Particles`, an (N, 6) array, or a tuple of positions, velocities and any masses. In a list, a law is
            the tracer of the others' kinematics.
        anisotropy: An `Anisotropy`, or a number for a constant β. `None` fits a tabulated β, or else is isotropic.
            `"fit"` uses any kinematics, and `"constant"` fits one β to them. `"free"` fits a β(r) of any shape, to
            tables or to the orbits of particles. With a law, it may be a function β(r), or a table of β.
        basis: `"spline"`, `"analytic"` for the paper's components, or `"auto"`, which is the spline.
        weights: `"nonnegative"`, or `"signed"` for any sign under the constraint F ≥ 0.
        solver: `"auto"`, `"nnls"`, `"osqp"` or `"clarabel"`.
        r_range: (r_min, r_max) of the data to use; either may be `None`.
        external: Other mass: a law, a `PointMass`, a model, a table of density, mass, potential or circular speed, the
            path of a model or a table, an object of galpy, gala or AGAMA, or a list of these.
        self_gravity: Whether the source's own mass counts.
        mass_scale: The mass per unit of the density column; `"fit"`; or `"free"` for a ratio that varies with radius.
        distance: With its unit, or `"fit"` to find it from proper motions and line-of-sight velocities.
        background: Of projected data, in the unit of their surface density, or `"fit"`.
        fixed: Parameters of the anisotropy to hold while the others are fitted, such as `{"beta0": 0}`.
        fit_external: The external laws' parameters to fit to the kinematics: `True` for mass and scale, any names such
            as `"gamma"`, or a dict from an index, from 0, to names. The estimates count from 1: `external1_mass`.
        halo: `"fit"` adds a dark halo of free mass, scale and inner slope.
        priors: For fitted parameters, by their names in `estimates`: a pair (low, high), a frozen distribution of
            SciPy, or text such as `"log:1:100"` or `"0+-0.2"`. Numbers without a unit are in that of the estimate.
        softening: The Plummer-equivalent length ε by which all gravity is softened. A snapshot's own is the default,
            and 0 turns it off.
        softening_kernel: `"plummer"`, with ψ = Gm/√(r² + ε²), or Gadget's `"spline"` of radius 2.8ε.
        redshift: For the critical density behind `m200` and `r200`; by default a snapshot's, or else 0.
        cosmology: One of Astropy's, or its name; by default a snapshot's, or else that of `profiles.NFW.from_virial`.
        psf: A Gaussian's standard deviation, or a dict of `sigma` and `weight` for several. A list has one for each
            table.
        solar_magnitude: The Sun's absolute magnitude, for a surface brightness.
        systemic_velocity: For stars, the v_los near which to seek the members, or that with pm_ra and pm_dec. What the
            stars do not measure of it is projected at each star's place too.
        complete: Whether the stars with velocities were chosen alike at every radius, so that they trace the density.
        particle_type, center, bulk_velocity, bins, box_size: For a snapshot, as in `profile_particles`. The centre is
            also that of stars.
        other_types: Whether the snapshot's other particle types are added as external mass.
        bands, rng, progress: The number of models for uncertainty bands, their seed, and whether to show a bar.
        columns, units, projected, select, group: As in `read_table`; a list gives one for each source.
            `projected=True` makes a function a Σ(R).

    >>> result = qpfit.fit(qpfit.profiles.Hernquist(), qpfit.Anisotropy(0, 0.5, r_a=1, delta=0.5))
    >>> result.verdict, result.model.sigma_los([0.1, 1]).round(3)
    ('good', array([0.331, 0.275]))
    """
    options = FitOptions(
        anisotropy=anisotropy,
        basis=basis,
        weights=weights,
        solver=solver,
        r_range=r_range,
        external=external,
        self_gravity=self_gravity,
        mass_scale=mass_scale,
        distance=distance,
        background=background,
        fixed=fixed,
        fit_external=fit_external,
        halo=halo,
        priors=priors,
        softening=softening,
        softening_kernel=softening_kernel,
        redshift=redshift,
        cosmology=cosmology,
        psf=psf,
        solar_magnitude=solar_magnitude,
        systemic_velocity=systemic_velocity,
        complete=complete,
        particle_type=particle_type,
        other_types=other_types,
        center=center,
        bulk_velocity=bulk_velocity,
        bins=bins,
        box_size=box_size,
        bands=bands,
        rng=rng,
        progress=progress,
    )
    reading = {"columns": columns, "units": units, "projected": projected, "select": select, "group": group}
    source = with_pair_joined(source)
    return FitResult(run_fit(source, options, reading), call_text(source, options, reading))


def run_fit(source: Source, options: FitOptions, reading: dict[str, Any]) -> Reported:
    fits_law = is_law(source) and not reading.get("projected")
    refuse_impossible(Request(options, fits_law))
    signed, self_gravity = options.weights == "signed", bool(options.self_gravity)
    method = Assumptions(
        Anisotropy(), basis=options.basis, signed=signed, solver=options.solver, self_gravity=self_gravity
    )
    inputs: list[Input]
    with serial_blas():
        if fits_law:
            outcome, inputs = _from_law(source, options, reading, method), []
        else:
            outcome, inputs = _from_data(source, options, reading, method)
        if outcome.assumptions.softening:
            outcome.notes.append(softening_note(outcome.assumptions.softening, outcome.assumptions.units))
        outcome.findings += check_stability(outcome.fit.core, outcome.assumptions, outcome.findings, fits_law)
        reported = report(outcome, [found.table for found in inputs])
    record = reported.contents.record
    for text in ([] if record.ok else [record.message]) + reported.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return reported


def _softened(assumptions: Assumptions, options: FitOptions, to_length: Callable[[Scalar], float]) -> Assumptions:
    if options.softening is None or np.array_equal(getattr(options.softening, "value", options.softening), 0):
        return assumptions
    return replace(assumptions, softening=Softening(to_length(options.softening), options.softening_kernel))


def _from_law(source: Source, options: FitOptions, reading: dict[str, Any], method: Assumptions) -> Outcome:
    for name in (name for name, value in reading.items() if value is not None and value is not False):
        raise InputError(f"{name} needs a table of data; it has no meaning for a density law")
    for name in options.binning:
        raise InputError(f"{name} needs a snapshot; it has no meaning for a density law")
    if isinstance(source, Profile) and method.self_gravity:
        require_mass(source)
    law, units = read_law(source, options.mass_scale)
    r_range = model_range(options.r_range, units)
    if not method.self_gravity and r_range[0] > 0:
        law = with_finite_centre(law, r_range[0], units)
    hosts = read_hosts(options.external, units)
    assumptions = with_gravity(method, hosts, units, max(law.scales))
    assumptions = _softened(assumptions, options, lambda length: positive(length, "softening", LENGTH, units))
    if options.prescribes_beta:
        return with_host_checks(
            fit_law_and_beta(law, read_beta(options.anisotropy, units), assumptions, r_range), hosts
        )
    anisotropy = options.anisotropy if isinstance(options.anisotropy, Anisotropy) else Anisotropy(**options.fixed or {})
    return with_host_checks(
        fit_law(law, replace(assumptions, anisotropy=anisotropy.in_internal(units)), r_range), hosts
    )


def _from_data(
    source: Source, options: FitOptions, reading: dict[str, Any], method: Assumptions
) -> tuple[Outcome, list[Input]]:
    # These import Astropy, which a fit to a law in plain numbers does without.
    from qpfit.fitting.distance import solve_with_distance
    from qpfit.fitting.fit_tables import fit_tables
    from qpfit.fitting.likelihood.contract import Measurement
    from qpfit.fitting.problem import FitProblem, pose_problem
    from qpfit.fitting.solution import solve
    from qpfit.measurements.gathered import StarOptions, gather
    from qpfit.measurements.snapshot_facts import HaloFacts
    from qpfit.measurements.stars.sky import has_velocities, is_star_list
    from qpfit.measurements.unit_system import unit_system_of

    ready = [item for item in source if isinstance(item, Measurement)] if isinstance(source, list) else []
    source = [item for item in source if not isinstance(item, Measurement)] if ready else source  # type: ignore[union-attr]
    distance = None if wants_fit(options.distance) else options.distance
    reading = reading | {"psf": options.psf}
    inputs = read_sources(source, reading, options.r_range, distance, options.progress, options.binning)
    tables = [found.table for found in inputs]
    has_stars = any(is_star_list(table) and has_velocities(table) for table in tables)
    refuse_impossible(Request(options, is_law=False, has_stars=has_stars))
    if options.self_gravity and not options.fits_mass_scale and isinstance(source, list | tuple):
        for profile in (item for item in source if isinstance(item, Profile)):
            require_mass(profile)
    star_options = StarOptions(options.systemic_velocity, options.complete, options.background is not None)
    first = unit_system_of(tables, options.distance, options.solar_magnitude)
    facts = HaloFacts.of(tables[0].meta, options.redshift, options.cosmology)
    options = with_own_softening(options, tables[0], first.notes)
    external: list[Any] = [*as_list(options.external), *(host for given in inputs for host in given.hosts)]
    hosts = read_hosts(external + ([halo_to_fit(first.units)] if options.halo else []), first.units)

    def pose(kpc: float | None) -> FitProblem:
        system = replace(first, distance=kpc, notes=list(first.notes))
        measured = gather(tables, system, star_options)
        size = max((series.radius.max(initial=0) for series in measured.series), default=1.0)
        assumptions = with_gravity(method, hosts, system.units, size)
        assumptions = _softened(assumptions, options, lambda length: system.radius(length, "softening"))
        return pose_problem(measured, ready, system, assumptions, options)

    problem = pose(first.distance)
    solution = solve_with_distance(pose, problem) if wants_fit(options.distance) else solve(problem)
    outcome = fit_tables(solution, inputs[0].particles if len(inputs) == 1 else None, facts, options)
    if inputs[0].is_binned and tables[0].meta["other_types"] and not (options.other_types or external):
        from qpfit.api.other_types import advising_other_types

        outcome.findings = list(map(advising_other_types, outcome.findings))
    for table in (table for table in tables if table.meta.get("unused")):
        details = {"names": listing(map(repr, table.meta["unused"])), "source": str(table.meta["source"])}
        outcome.findings.append(Finding(What.NOT_USED, Severity.WARNING, details=details))
    return with_host_checks(outcome, hosts), inputs
