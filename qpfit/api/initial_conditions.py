"""Sample several models straight into one file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from qpfit.aliases import RadialRange, Scalar, Seed
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.io.writers import ParticleStream, choose_format, write_particles
from qpfit.model.contents import Contents
from qpfit.model.draw import Draw, generator
from qpfit.model.model import Model, contents_of
from qpfit.model.particles import Kind, checked_kind, largest_radius, with_model_unit
from qpfit.units import G
from qpfit.version import __version__

SAME_POTENTIAL = 0.01  # in the enclosed mass


def write_initial_conditions(
    path: PathLike,
    components: Sequence[tuple[Model, int] | tuple[Model, int, Kind]],
    *,
    black_hole: bool = True,
    rng: Seed = None,
    r_range: RadialRange = None,
    quiet_start: bool = False,
    rotation: float = 0.0,
    format: str | None = None,
    box_size: Scalar | None = None,
    softening: Scalar | None = None,
    progress: bool = True,
) -> None:
    """Sample models straight into one file, in constant memory.

    `components` holds (model, n) or (model, n, kind), with kind "dark" or "star". With `black_hole`, a point mass in
    the models' potential becomes a particle at rest at the centre. The other options are those of `Model.sample` and
    `Particles.write`.
    """
    if not components or not all(
        isinstance(c, tuple | list) and len(c) in (2, 3) and isinstance(c[0], Model) for c in components
    ):
        raise InputError("components must be a list of (model, n) or (model, n, kind)")
    format = choose_format(Path(path), format)
    models = [contents_of(component[0]) for component in components]
    units = models[0].units
    if any((model.units is None) != (units is None) for model in models):
        raise InputError("some of the models have physical units and some have none")
    if rng is None:
        rng = np.random.SeedSequence().entropy  # so that the file can record it
    random, per_mass = generator(rng), G if units else 1.0
    provenance = {
        "generator": f"qpfit {__version__}",
        "seed": str(rng),
        "quiet_start": str(quiet_start),
        "rotation": str(rotation),
        "r_range": str(r_range),
    }
    streams = []
    for i, (model, component) in enumerate(zip(models, components, strict=True)):
        kind = checked_kind(component[2] if len(component) == 3 else "dark")
        draw = Draw(model.core, model.units, component[1], random, r_range, quiet_start, rotation)
        # A box must hold the particles drawn, not the far larger radius that a long tail allows; that costs a pass.
        reach = largest_radius(draw.chunks()) if format == "swift" or box_size is not None else draw.sampler.max_radius
        streams.append(ParticleStream(kind, draw.count, draw.particle_mass / per_mass, draw.chunks, reach))
        provenance[f"model_{i}"] = repr(component[0])
        if not model.record.ok:
            warnings.warn(f"sampling a model that is not a good fit: {model.record.message}", FitWarning, stacklevel=2)
    point_mass = sum(mass.total for mass in models[0].core.well.masses if mass.is_point) * black_hole
    if point_mass:
        at_rest = np.zeros((1, 3)), np.zeros((1, 3))
        streams.append(ParticleStream("black_hole", 1, point_mass / per_mass, lambda: iter([at_rest]), 0.0))
    _check_gravity(models, point_mass)
    write_particles(
        path,
        streams,
        physical=units is not None,
        format=format,
        provenance=provenance,
        box_size=with_model_unit(box_size, "box_size", units),
        softening=with_model_unit(softening, "softening", units),
        progress=progress,
    )


def _check_gravity(models: list[Contents], point_mass: float) -> None:
    for model in models:
        log_r = model.core.centre + np.linspace(-4, 2, 25)
        present = point_mass + sum(np.exp(other.core.mass(log_r)) for other in models)
        worst = np.abs(present / np.exp(model.core.well.log_vc2(log_r) + log_r) - 1).max()
        if worst > SAME_POTENTIAL:
            warnings.warn(
                f"the particles in the file do not make the potential of {model.record.source} (their enclosed "
                "mass is off "
                f"by up to {worst:.0%}), so they are in equilibrium only if the simulation supplies the difference",
                FitWarning,
                stacklevel=3,
            )
