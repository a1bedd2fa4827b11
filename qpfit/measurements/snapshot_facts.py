"""What is known of a halo beside the rows of its table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from astropy import units as u
from astropy.table import Table

from qpfit.cosmology import Universe
from qpfit.measurements.particles.phase_space import SpeedSample
from qpfit.measurements.particles.profile import BinnedParticles
from qpfit.options import FitOptions
from qpfit.overdensity import Overdensity
from qpfit.profiles.mass import CountedMass
from qpfit.units import G


@dataclass(frozen=True)
class HaloFacts:
    """The cosmology in which a halo is judged, and what its particles show that its rows do not."""

    universe: Universe
    overdensities: tuple[Overdensity, ...] = ()  # that were asked for
    # The value, low and high of the axis ratio and the rotation, by the estimate's name
    shape: Mapping[str, tuple[float, float, float]] = field(default_factory=dict)
    bound_mass: float | None = None  # in internal numbers, as are the next two
    counted: CountedMass | None = None  # the mass of the particles, unless that is fitted
    speeds: SpeedSample | None = None

    @classmethod
    def of(cls, table: Table, options: FitOptions, binned: BinnedParticles | None) -> "HaloFacts":
        """Collect the facts from a table's meta, the fit's options and any particles.

        A user's own table may hold anything in its meta, so only qpfit's is read.
        """
        meta = table.meta if "counted" in table.meta else {}
        universe = Universe.of(options.redshift, options.cosmology, meta.get("cosmology"))
        gravity, counted = 1.0 if table["radius"].unit is None else G, None
        if binned and not isinstance(options.mass_scale, str):
            counted = binned.counted.times(gravity * _number(options.mass_scale))
        bound_mass = gravity * meta["bound_mass"] if "bound_mass" in meta else None
        asked = Overdensity.read_all(options.overdensity)
        return cls(universe, asked, meta.get("shape", {}), bound_mass, counted, binned.speeds if binned else None)


def _number(mass_scale: Any) -> float:
    """Return `mass_scale` as a float: a pure number, or the mass of one particle in Msun.

    Anything else gives 1 here, and is refused when the problem is posed.
    """
    try:
        scale = u.Quantity(mass_scale)
        return float(scale.to_value(u.Msun if scale.unit.is_equivalent(u.Msun) else u.one))
    except (TypeError, ValueError):
        return 1.0
