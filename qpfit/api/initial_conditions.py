"""Sample several models straight into one file."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qpfit.aliases import RadialRange, Scalar, Seed
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.io.writers import ParticleStream, choose_format, write_particles
from qpfit.model.draw import Draw, generator
from qpfit.model.model import Model, contents_of
from qpfit.model.particles import (
    Kind,
    checked_kind,
    largest_radius,
    shared_softening,
    softening_entries,
    with_model_unit,
)
from qpfit.model.placement import Placement
from qpfit.model.simulation_checks import Member, check_gravity, check_heating
from qpfit.numerics.arrays import Array
from qpfit.units import G
from qpfit.version import __version__

Settings: TypeAlias = Mapping[str, Any]
Component: TypeAlias = tuple[Model, int] | tuple[Model, int, Kind | Settings] | tuple[Model, int, Kind, Settings]
PLACEMENT = ("position", "velocity", "spin_axis")


def write_initial_conditions(
    path: PathLike,
    components: Sequence[Component],
    *,
    black_hole: bool = True,
    rng: Seed = None,
    r_range: RadialRange = None,
    quiet_start: bool = False,
    rotation: float = 0.0,
    refine: Scalar | None = None,
    format: str | None = None,
    box_size: Scalar | None = None,
    softening: Scalar | None = None,
    progress: bool = True,
) -> str:
    """Sample models straight into one file, in constant memory. Returns what the code's parameter file needs.

    `components` holds (model, n), which a kind, "dark" or "star", and a dict of settings may follow. The settings are
    position, velocity and spin_axis, as in `Particles.moved`, and the component's own r_range, quiet_start, rotation
    and refine. Components with the same position and velocity are one system. With `black_hole`, a point mass in a
    system's potential becomes a particle at its centre. The other options are those of `Model.sample` and
    `Particles.write`.

    >>> settings = qpfit.write_initial_conditions("plummer.hdf5", [(model, 1000, "star")], rng=1, progress=False)
    """
    shared: Settings = {"r_range": r_range, "quiet_start": quiet_start, "rotation": rotation, "refine": refine}
    requests = _requests(components, shared)
    format = choose_format(Path(path), format)
    models = [contents_of(model) for model, *_ in requests]
    units = models[0].units
    if any((model.units is None) != (units is None) for model in models):
        raise InputError("some of the models have physical units and some have none")
    if rng is None:
        rng = np.random.SeedSequence().entropy  # so that the file can record it
    random, per_mass = generator(rng), G if units else 1.0
    provenance = {"generator": f"qpfit {__version__}", "seed": str(rng)}
    for key, default in shared.items():
        values = [str(own.get(key, default)) for *_, own in requests]
        provenance[key] = values[0] if len(set(values)) == 1 else "; ".join(values)
    provenance |= shared_softening([softening_entries(model.core.well.softening) for model in models])

    streams, systems = [], defaultdict(list)
    for i, (contents, (model, n, kind, own)) in enumerate(zip(models, requests, strict=True)):
        placement = Placement.of(own.get("position"), own.get("velocity"), own.get("spin_axis"), contents.units)
        draw = Draw(contents, n, random, **{key: own.get(key, shared[key]) for key in shared})
        if placement.turn is not None and not draw.rotation:
            raise InputError("a spin axis needs a spin: give rotation (--rotation), the share of co-rotating orbits")
        member = Member(f"component {i + 1} ({contents.record.source})", draw, placement)
        systems[placement.centre].append(member)
        streams.append(_stream(member, kind, per_mass, boxed=format == "swift" or box_size is not None))
        provenance |= {f"model_{i}": repr(model)} | {f"{key}_{i}": str(own[key]) for key in PLACEMENT if key in own}
        if not contents.record.ok:
            warnings.warn(
                f"sampling a model that is not a good fit: {contents.record.message}", FitWarning, stacklevel=2
            )
    for members in systems.values():
        point_mass = sum(mass.total for mass in members[0].model.well.masses if mass.is_point) * black_hole
        if point_mass:
            streams.append(_black_hole(members[0].placement, point_mass / per_mass))
        check_gravity(members, point_mass)
    check_heating([member for members in systems.values() for member in members])
    return write_particles(
        path,
        streams,
        physical=units is not None,
        format=format,
        provenance=provenance,
        box_size=with_model_unit(box_size, "box_size", units),
        softening=with_model_unit(softening, "softening", units),
        progress=progress,
    )


def _requests(components: Sequence[Any], shared: Settings) -> list[tuple[Model, int, Kind, Settings]]:
    malformed = InputError("components must be a list of (model, n), which a kind and a dict of settings may follow")
    if not components:
        raise malformed
    requests = []
    for component in components:
        if not (isinstance(component, tuple | list) and len(component) >= 2 and isinstance(component[0], Model)):
            raise malformed
        model, n, *rest = component
        own = rest.pop() if rest and isinstance(rest[-1], Mapping) else {}
        if len(rest) > 1:
            raise malformed
        if unknown := set(own) - {*PLACEMENT, *shared}:
            raise InputError(
                f"a component has no setting {unknown.pop()!r}; it takes {', '.join([*PLACEMENT, *shared])}"
            )
        requests.append((model, n, checked_kind(rest[0] if rest else "dark"), own))
    return requests


def _stream(member: Member, kind: Kind, per_mass: float, boxed: bool) -> ParticleStream:
    draw, placement = member.draw, member.placement

    def chunks() -> Iterator[tuple[Array, Array, Array]]:
        return ((*placement.apply(x, v), masses / per_mass) for x, v, masses in draw.chunks())

    # A box must hold the particles drawn, not the far larger radius that a long tail allows; that costs a pass.
    reach = largest_radius(chunks()) if boxed else draw.sampler.max_radius + float(np.linalg.norm(placement.position))
    return ParticleStream(kind, draw.count, None, chunks, reach)


def _black_hole(placement: Placement, mass: float) -> ParticleStream:
    state = placement.position[None], placement.velocity[None]
    return ParticleStream("black_hole", 1, mass, lambda: iter([state]), float(np.linalg.norm(placement.position)))
