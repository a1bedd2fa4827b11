"""Sample several models straight into one file."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from qpfit.aliases import Scalar, Seed
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.model.contents import Contents
from qpfit.model.draw import ParticleDraw, generator
from qpfit.model.model import Model, contents_of
from qpfit.model.particles import ParticleKind, largest_radius, with_model_unit
from qpfit.model.placement import Placement
from qpfit.model.simulation_checks import WrittenComponent, check_gravity, check_heating, warn_of_instability
from qpfit.numerics.arrays import Array
from qpfit.profiles.softening import of_pair
from qpfit.units import G
from qpfit.version import __version__

if TYPE_CHECKING:
    from qpfit.io.writers import ParticleStream

Settings: TypeAlias = Mapping[str, Any]
PLACEMENT = ("position", "velocity", "spin_axis")


@dataclass(frozen=True, eq=False)
class ParticleOrder:
    """The particles that are wanted of one model."""

    model: Model
    count: int
    kind: ParticleKind
    settings: Settings = field(default_factory=dict)  # its placement, and any of the shared ones that are its own
    name: str = ""  # in a system


def write_orders(
    path: PathLike,
    orders: list[ParticleOrder],
    shared: Settings,
    black_hole: bool,
    rng: Seed,
    format: str | None,
    box_size: Scalar | None,
    softening: Scalar | None,
    progress: bool,
) -> str:
    """Draw the particles of each order into one file, and return what the code's parameter file needs.

    `shared` holds r_range, quiet_start, rotation and refine.
    """
    from qpfit.io.writers import choose_format, write_particles  # they load Astropy

    format, models = choose_format(Path(path), format), [contents_of(order.model) for order in orders]
    units = models[0].units
    if any((model.units is None) != (units is None) for model in models):
        raise InputError("some of the models have physical units and some have none")
    if rng is None:
        rng = np.random.SeedSequence().entropy  # so that the file can record it
    random, per_mass = generator(rng), G if units else 1.0
    provenance = {"generator": f"qpfit {__version__}", "seed": str(rng)}
    for key, default in shared.items():
        values = [str(order.settings.get(key, default)) for order in orders]
        provenance[key] = values[0] if len(set(values)) == 1 else "; ".join(values)
    lengths, kernel = _softenings(models)
    provenance |= {"softening_kernel": kernel} if kernel else {}

    streams, systems = [], defaultdict(list)
    for i, (contents, order, length) in enumerate(zip(models, orders, lengths, strict=True)):
        own = order.settings
        placement = Placement.of(own.get("position"), own.get("velocity"), own.get("spin_axis"), contents.units)
        draw = ParticleDraw(contents, order.count, random, **{key: own.get(key, shared[key]) for key in shared})
        if placement.turn is not None and not draw.rotation:
            raise InputError("a spin axis needs a spin: give rotation (--rotation), the share of co-rotating orbits")
        member = WrittenComponent(
            order.name or f"component {i + 1} ({contents.record.source})", contents, draw, placement
        )
        systems[placement.centre].append(member)
        streams.append(_stream(member, order, length, per_mass, boxed=format == "swift" or box_size is not None))
        provenance[f"model_{i}"] = repr(order.model)
        provenance |= {f"{key}_{i}": str(own[key]) for key in PLACEMENT if key in own}
        if not contents.record.ok:
            warnings.warn(
                f"sampling a model that is not a good fit: {contents.record.message}", FitWarning, stacklevel=3
            )
    for members in systems.values():
        point_mass = sum(mass.total for mass in members[0].model.well.masses if mass.is_point) * black_hole
        if point_mass:
            streams.append(_black_hole(members, point_mass / per_mass, is_softened=bool(kernel)))
        check_gravity(members, point_mass)
        warn_of_instability([member.contents for member in members], stacklevel=4)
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


def _softenings(models: list[Contents]) -> tuple[list[float | None], str]:
    """Return the softening of each model's particles, and their kernel. Those fitted without any get the smallest."""
    fitted = [model.core.well.softening for model in models]
    given = list(filter(None, fitted))
    if not given:
        return [None] * len(models), ""
    smallest, kernel = min(softening.length for softening in given), given[0].kernel
    if len(given) < len(fitted) or any(softening.kernel != kernel for softening in given):
        warnings.warn(
            "the parts were not all fitted with a softening of one kernel, so their centres are not in equilibrium; "
            f"the file has the {kernel} kernel, and a softening of {smallest:.4g} for any part that had none",
            FitWarning,
            stacklevel=4,
        )
    return [softening.length if softening else smallest for softening in fitted], kernel


def _stream(
    member: WrittenComponent, order: ParticleOrder, softening: float | None, per_mass: float, boxed: bool
) -> ParticleStream:
    """Return one component's placed particles as a stream for the writers. Masses are divided by `per_mass`."""
    from qpfit.io.writers import ParticleStream

    draw, placement = member.draw, member.placement

    def chunks() -> Iterator[tuple[Array, Array, Array]]:
        return ((*placement.apply(x, v), masses / per_mass) for x, v, masses in draw.chunks())

    # A box must hold the particles drawn, not the far larger radius that a long tail allows; that costs a pass.
    reach = largest_radius(chunks()) if boxed else draw.sampler.max_radius + float(np.linalg.norm(placement.position))
    return ParticleStream(order.kind, draw.count, None, chunks, reach, order.name, softening)


def _black_hole(members: list[WrittenComponent], mass: float, is_softened: bool) -> ParticleStream:
    """Return the stream of the one particle at the centre of these members.

    Its softening is the least with which any of the members feels it, so that the larger of a pair is right.
    """
    from qpfit.io.writers import ParticleStream

    placement, wells = members[0].placement, [member.model.well for member in members]
    felt = (of_pair(well.softening, own) for well in wells for own in well.softenings_of_points)
    softening = min((pair.length for pair in felt if pair), default=0.0) if is_softened else None
    state, distance = (placement.position[None], placement.velocity[None]), float(np.linalg.norm(placement.position))
    return ParticleStream("black_hole", 1, mass, lambda: iter([state]), distance, softening=softening)
