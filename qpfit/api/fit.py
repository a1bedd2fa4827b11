"""`fit`: read the source, hand it to the fitter of its kind, and report."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from qpfit.aliases import RadialRange, Scalar, Seed, Values
from qpfit.api.call_text import call_text
from qpfit.api.gravity import (
    read_hosts,
)
from qpfit.api.observed_laws import at_distance
from qpfit.api.parts import holds_parts
from qpfit.api.populations import read_population
from qpfit.api.result import FitResult
from qpfit.api.sources import READER_OPTIONS, Source, with_particle_arrays_joined
from qpfit.errors import FitWarning, InputError
from qpfit.fitting.judgement.model_checks import check_stability
from qpfit.numerics.blas import serial_blas
from qpfit.options import (
    AnisotropyChoice,
    BasisName,
    FitExternal,
    FitOptions,
    KernelName,
    MassScale,
    PsfChoice,
    SolverName,
    WeightsName,
)
from qpfit.profiles.external import External, Mass, as_list
from qpfit.profiles.matter import Matter
from qpfit.report.reported import Reported
from qpfit.report.worded import report

if TYPE_CHECKING:
    from astropy.cosmology import FLRW

    from qpfit.io.tables import Columns, ColumnUnits, Covariance, Groups, Selection


def fit(
    source: Source,
    anisotropy: AnisotropyChoice = None,
    *,
    basis: BasisName = "auto",
    weights: WeightsName = "nonnegative",
    solver: SolverName = "auto",
    r_range: RadialRange = None,
    kind: Matter | None = None,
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
    overdensity: float | str | Sequence[float | str] | None = None,
    psf: PsfChoice = None,
    solar_magnitude: float | None = None,
    systemic_velocity: Scalar | Sequence[Scalar] | None = None,
    complete: bool = False,
    members: Literal["auto", "all"] = "auto",
    error_scale: float | Literal["fit"] = 1,
    particle_type: int | str | Sequence[int | str] | None = None,
    other_types: bool | None = None,
    bound: bool = False,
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
    covariance: Covariance | list[Covariance] = None,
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
        kind: What the source is made of: `"dark"`, `"star"` or `"gas"`. A J-factor counts what is dark.
        external: Other mass: a law, a `PointMass`, a model, a table of density, mass, potential or circular speed, the
            path of a model or a table, an object of galpy, gala or AGAMA, or a list of these. A `Mass` gives its kind.
        self_gravity: Whether the source's own mass counts.
        mass_scale: The mass per unit of the density column; `"fit"`; or `"free"` for a ratio that varies with radius.
        distance: The angular-diameter distance with its unit, which by default follows from any redshift; or `"fit"`
            to find it from proper motions and line-of-sight velocities.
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
        redshift: For the distance, the dimming of a surface brightness, and the critical density behind `m200` and
            `r200`. By default it is that of a snapshot or of a cluster's galaxies, or else 0.
        cosmology: One of Astropy's, or its name; by default a snapshot's, or else that of `profiles.NFW.from_virial`.
        overdensity: Further definitions of a halo's edge, such as `["vir", "200m", "500c"]`. Each adds its mass, radius
            and concentration to the estimates, as `mvir`, `rvir` and `cvir`.
        psf: A Gaussian's standard deviation, or a dict of `sigma` and `weight` for several. A list has one for each
            table.
        solar_magnitude: The Sun's absolute magnitude, for a surface brightness. By default it is that in the band
            that the column names, or in V.
        systemic_velocity: For stars, the v_los near which to seek the members, or that with pm_ra and pm_dec. What the
            stars do not measure of it is projected at each star's place too.
        complete: Whether the stars with velocities were chosen alike at every radius, so that they trace the density.
        members: `"all"` if every star is a member, and none belongs to the field.
        error_scale: A factor on the stars' stated errors, or `"fit"`.
        particle_type, center, bulk_velocity, bins, box_size: For a snapshot, as in `profile_particles`. The centre is
            also that of stars.
        other_types: Whether the snapshot's other particle types are added as external mass. By default they are,
            unless `external`, `halo` or a fitted `mass_scale` may stand for them.
        bound: Whether to use only the particles that are bound to the core of a snapshot, as for a satellite among its
            debris. `estimates["bound_mass"]` is their mass.
        bands, rng, progress: The number of models for uncertainty bands, their seed, and whether to show a bar.
        columns, units, projected, select, group, covariance: As in `read_table`; a list gives one for each source.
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
        kind=kind,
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
        overdensity=overdensity,
        psf=psf,
        solar_magnitude=solar_magnitude,
        systemic_velocity=systemic_velocity,
        complete=complete,
        members=members,
        error_scale=error_scale,
        particle_type=particle_type,
        other_types=other_types,
        bound=bound,
        center=center,
        bulk_velocity=bulk_velocity,
        bins=bins,
        box_size=box_size,
        bands=bands,
        rng=rng,
        progress=progress,
    )
    reading = dict(zip(READER_OPTIONS, (columns, units, projected, select, group, covariance), strict=True))
    if holds_parts(source):
        raise InputError("these are the parts of a system; use qpfit.fit_system")
    source = with_particle_arrays_joined(source)
    return FitResult(run_fit(source, options, reading), call_text(source, options, reading))


def run_fit(source: Source, options: FitOptions, reading: dict[str, Any]) -> Reported:
    """Read, fit and judge one population, and issue a `FitWarning` for a failure and for each warning."""
    with serial_blas():
        population = read_population(source, options, reading)
        external = [
            *as_list(at_distance(options.external, population.options.distance)),
            *population.own_hosts,
            *[Mass("fit")] * bool(options.halo),
        ]
        outcome = population.fit_in(read_hosts(external, population.units, population.options.softening_kernel))
        outcome.findings += check_stability(
            outcome.fit.core, outcome.assumptions, outcome.findings, not population.tables
        )
        reported = report(outcome, population.tables)
    record = reported.contents.record
    for text in ([] if record.ok else [record.message]) + reported.warnings:
        warnings.warn(text, FitWarning, stacklevel=3)
    return reported
