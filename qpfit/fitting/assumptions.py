"""What a fit is told, in internal numbers: the anisotropy, the gravity, and the method."""

from dataclasses import dataclass
from functools import lru_cache

from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.measurements.display import Display
from qpfit.model.contents import Record
from qpfit.model.equilibrium import Equilibrium
from qpfit.profiles.adjustable import Adjustable
from qpfit.profiles.external import Host
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.mass_ratio import MassRatio
from qpfit.profiles.matter import DarkParts, Matter
from qpfit.profiles.softening import Softening
from qpfit.profiles.well import Well
from qpfit.units import LENGTH, Units

_well = lru_cache(maxsize=4)(Well)


@dataclass(frozen=True, eq=False)
class Assumptions:
    """What a fit takes as given, in internal units: the anisotropy, the sources of gravity, and the method."""

    anisotropy: Anisotropy
    units: Units | None = None
    basis: str = "auto"
    signed: bool = False
    solver: str = "auto"
    external: tuple[MassCurve, ...] = ()
    external_names: tuple[str, ...] = ()
    external_laws: tuple[Adjustable | None, ...] = ()
    self_gravity: bool = True
    table_radii: Display | None = None  # the unit of the table's radii, if there is a table
    softening: Softening | None = None
    ratio: MassRatio | None = None  # if mass does not follow light
    kind: Matter | None = None
    part: str = ""  # its name in a system
    hosts: tuple[Host, ...] = ()  # the external masses as they were given, with their kinds, softenings and errors

    @property
    def radius_display(self) -> Display:
        """The unit in which radii are shown: the table's, or else the fit's own unit of length."""
        return self.table_radii or Display.of(LENGTH, self.units)

    def gravitating(self, own: MassCurve) -> MassCurve:
        """Return the gravitating mass of a model whose own M(r) is `own`, after any varying mass-to-light ratio."""
        return self.ratio.applied_to(own) if self.ratio else own

    def well(self, own: MassCurve) -> Well:
        """Return the potential that a model lives in, given its own M(r)."""
        masses = (self.gravitating(own), *self.external) if self.self_gravity else self.external
        softenings = (None,) * self.self_gravity + tuple(host.softening for host in self.hosts)
        cover = own.mesh[0], own.mesh[-1]
        return _well(masses, own.axis, cover, self.softening, softenings if any(softenings) else ())

    def dark_parts(self, model: Equilibrium) -> DarkParts:
        """Return which of the masses in the potential of a model with these assumptions are dark."""
        kinds = [self.kind] * self.self_gravity + [host.kind for host in self.hosts]
        return DarkParts.among(model.well.masses, kinds, model.centre if self.self_gravity else None)

    def record(self, source: str, positivity: str) -> Record:
        """Return what a model remembers of these assumptions."""
        kinds = tuple(host.kind for host in self.hosts)
        gravity = self.self_gravity, self.external_names, self.kind, kinds if any(kinds) else ()
        return Record(source, positivity, "good", "", None, *gravity)

    def setting(self, own: MassCurve) -> Setting:
        """Return the potential and the anisotropy in which to build components, given the model's own M(r)."""
        return Setting.of(self.well(own), self.anisotropy)
