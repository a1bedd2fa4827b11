"""What a snapshot's table says beside its rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from qpfit.measurements.cosmology import Universe


@dataclass(frozen=True)
class HaloFacts:
    universe: Universe
    shape: Mapping[str, tuple[float, float, float]] = field(
        default_factory=dict
    )  # value, low and high, by the estimate's name

    @classmethod
    def of(cls, meta: Mapping[str, Any], redshift: float | None, cosmology: Any) -> "HaloFacts":
        """A table of the user's own may hold anything under these keys, so only qpfit's are read."""
        is_ours = "counted" in meta
        universe = Universe.of(redshift, cosmology, meta.get("cosmology") if is_ours else None)
        return cls(universe, meta.get("shape", {}) if is_ours else {})
