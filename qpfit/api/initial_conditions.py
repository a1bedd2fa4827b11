"""`write_initial_conditions`: check what is wanted of each model or system."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from qpfit.aliases import RadialRange, Scalar, Seed
from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.model.initial_conditions import PLACEMENT, ParticleOrder, Settings, write_orders
from qpfit.model.model import Model
from qpfit.model.particles import ParticleKind, checked_particle_kind
from qpfit.model.system import System, orders_of

WantedComponent: TypeAlias = (
    tuple[Model, int]
    | tuple[Model, int, ParticleKind | Settings]
    | tuple[Model, int, ParticleKind, Settings]
    | tuple[System, Mapping[str, int]]
    | tuple[System, Mapping[str, int], Settings]
)


def write_initial_conditions(
    path: PathLike,
    components: Sequence[WantedComponent],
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

    `components` holds (model, n), which a kind, "dark" or "star", and a dict of settings may follow; or (system,
    counts), as in `System.write`, and any settings. The settings are position, velocity and spin_axis, as in
    `Particles.moved`, and the component's own r_range, quiet_start, rotation and refine. Components with the same
    position and velocity are one system. With `black_hole`, a point mass in a system's potential becomes a particle at
    its centre. The other options are those of `Model.sample` and `Particles.write`.

    >>> settings = qpfit.write_initial_conditions("plummer.hdf5", [(model, 1000, "star")], rng=1, progress=False)
    """
    shared: Settings = {"r_range": r_range, "quiet_start": quiet_start, "rotation": rotation, "refine": refine}
    orders = _orders(components, shared)
    return write_orders(path, orders, shared, black_hole, rng, format, box_size, softening, progress)


def _orders(components: Sequence[Any], shared: Settings) -> list[ParticleOrder]:
    """Check the user's `components`, and return an order of particles for each model or population."""
    malformed = InputError("components must be a list of (model, n), which a kind and a dict of settings may follow")
    if not components:
        raise malformed
    orders = []
    for component in components:
        if not (
            isinstance(component, tuple | list) and len(component) >= 2 and isinstance(component[0], Model | System)
        ):
            raise malformed
        source, n, *rest = component
        own = rest.pop() if rest and isinstance(rest[-1], Mapping) else {}
        if len(rest) > isinstance(source, Model):
            raise malformed
        if unknown := set(own) - {*PLACEMENT, *shared}:
            raise InputError(
                f"a component has no setting {unknown.pop()!r}; it takes {', '.join([*PLACEMENT, *shared])}"
            )
        if isinstance(source, System):
            orders += orders_of(source, n, own)
        else:
            orders.append(ParticleOrder(source, n, checked_particle_kind(rest[0] if rest else "dark"), own))
    return orders
