"""Give each stream a particle type, as far as the format has them."""

import warnings
from dataclasses import replace

from qpfit.errors import FitWarning
from qpfit.io.writers.streams import PARTICLE_TYPES, SPARE_TYPES, ParticleStream


def with_types(streams: list[ParticleStream], format: str) -> tuple[ParticleStream, ...]:
    """Return them in the order of their types. Streams of one kind, name and softening share a type."""
    # Tipsy has only its families, and SWIFT a softening for dark matter and one for baryons.
    spare = [] if format in ("tipsy", "swift") else list(SPARE_TYPES)
    types: dict[object, int] = {}
    typed = []
    for stream in streams:
        key, usual = (stream.kind, stream.name, stream.softening), PARTICLE_TYPES[stream.kind]
        if key not in types:
            types[key] = spare.pop(0) if usual in types.values() and spare and stream.kind != "black_hole" else usual
        # SWIFT drops type 5 in silence from a run with gravity alone.
        is_dropped = format == "swift" and stream.kind == "black_hole"
        typed.append(replace(stream, particle_type=PARTICLE_TYPES["dark"] if is_dropped else types[key]))
    typed.sort(key=lambda stream: stream.particle_type)
    if format != "tipsy":  # there each particle has its own softening
        _warn_of_shared_softening(typed)
    return tuple(typed)


def _warn_of_shared_softening(streams: list[ParticleStream]) -> None:
    first = {stream.particle_type: stream for stream in streams[::-1]}
    for stream in (stream for stream in streams if stream.softening != first[stream.particle_type].softening):
        warnings.warn(
            f"this format has no particle type left for {stream.name or stream.kind}, which was fitted for a softening "
            f"of {stream.softening:.4g}. It shares type {stream.particle_type}, with a softening of "
            f"{first[stream.particle_type].softening:.4g}, so the centre is not quite in equilibrium",
            FitWarning,
            stacklevel=5,
        )
