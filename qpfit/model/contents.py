"""Everything that a model holds, and the same as plain data."""

from dataclasses import asdict, dataclass
from itertools import zip_longest
from typing import Any

import numpy as np

from qpfit.aliases import Verdict
from qpfit.anisotropy import Anisotropy
from qpfit.components.basis import Setting
from qpfit.components.local import LocalBasis
from qpfit.components.paper import AnalyticBasis
from qpfit.components.spline import SplineBasis
from qpfit.io.model_format import PlainData
from qpfit.model.equilibrium import AnyPart, Equilibrium
from qpfit.model.local_part import LocalPart
from qpfit.model.part import Part
from qpfit.profiles.mass import Axis, MassCurve
from qpfit.profiles.matter import Matter
from qpfit.profiles.softening import Softening
from qpfit.profiles.well import Well
from qpfit.units import LENGTH, Units

SAME_MASS = 1e-3  # a larger difference in ln M between a model's gravity and its density shows a varying M/L
BASES: dict[str, type[AnalyticBasis | SplineBasis]] = {"analytic": AnalyticBasis, "spline": SplineBasis}


@dataclass(frozen=True)
class Record:
    """What a model remembers of how it was made."""

    source: str
    positivity: str
    verdict: Verdict = "good"
    message: str = ""
    fitted_range: tuple[float, float] | None = None  # internal radii; the model is an extrapolation outside
    self_gravity: bool = True
    external: tuple[str, ...] = ()
    kind: Matter | None = None
    external_kinds: tuple[Matter | None, ...] = ()  # empty if none is known

    @property
    def ok(self) -> bool:
        """Return whether the fit was good or approximate, and did not fail."""
        return self.verdict != "failed"


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything behind a public `Model`: its equilibrium, its units, and the record of its fit."""

    core: Equilibrium
    units: Units | None
    record: Record

    @property
    def external(self) -> tuple[MassCurve, ...]:
        """The well's masses other than the model's own."""
        return self.core.well.masses[1 if self.record.self_gravity else 0 :]

    @property
    def own_gravity(self) -> MassCurve:
        """The model's own M(r), or what a mass-to-light ratio that varies has made of it."""
        own, first = self.core.mass, self.core.well.masses[0]
        log_r = self.core.centre + np.arange(-3.0, 3.0)
        has_ratio = self.record.self_gravity and np.abs(first(log_r) - own(log_r)).max() > SAME_MASS
        return first if has_ratio and self.record.ok else own

    @property
    def gravitating(self) -> list[tuple[MassCurve, Matter | None, str]]:
        """Each mass of the potential, with its kind and its name."""
        record = self.record
        own = [(self.own_gravity, record.kind, record.source)] * record.self_gravity
        return own + list(zip_longest(self.external, record.external_kinds, record.external))

    def to_plain(self) -> PlainData:
        """Return the contents as plain data for a model file."""
        core, well = self.core, self.core.well
        return {
            "length_unit": self.units and self.units.length,
            "record": asdict(self.record),
            "parts": [_part_to_dict(part) for part in core.parts],
            "edge": _finite_or_none(well.axis.edge),
            "cover": [float(t) for t in well.cover],
            "gravity": [mass_to_dict(mass, own) for mass, own in zip_longest(well.masses, well.softenings)],
            "own_mass": None if core.mass is well.masses[0] else mass_to_dict(core.mass),
        } | softening_to_dict(well.softening)

    @classmethod
    def from_plain(cls, saved: PlainData) -> "Contents":
        """Return the contents that `to_plain` saved."""
        masses = tuple(map(mass_from_dict, saved["gravity"]))
        softenings = tuple(map(softening_from_dict, saved["gravity"]))
        axis, softening = Axis(_or_infinite(saved["edge"])), softening_from_dict(saved)
        well = Well(masses, axis, tuple(saved["cover"]), softening, softenings if any(softenings) else ())
        parts = tuple(_part_from_dict(part, well) for part in saved["parts"])
        own_mass = masses[0] if saved["own_mass"] is None else mass_from_dict(saved["own_mass"])
        record: dict[str, Any] = {
            key: tuple(value) if isinstance(value, list) else value for key, value in saved["record"].items()
        }
        return cls(Equilibrium(parts, own_mass), units_from_dict(saved), Record(**record))


def units_from_dict(saved: PlainData) -> Units | None:
    """Return the units of a saved model or system, or None if it is in plain numbers."""
    units = None if saved["length_unit"] is None else Units(saved["length_unit"])
    if units:
        units.factor(LENGTH)  # refuses anything but a length
    return units


def _part_to_dict(part: AnyPart) -> PlainData:
    if isinstance(part, LocalPart):
        return {"basis": {"name": part.basis.name} | part.basis.to_dict(), "weights": part.weights.tolist()}
    return {
        "anisotropy": asdict(part.anisotropy),
        "basis": {"name": part.basis.name, "b": part.setting.b} | part.basis.to_dict(),
        "weights": part.weights.tolist(),
    }


def _part_from_dict(saved: PlainData, well: Well) -> AnyPart:
    weights = np.array(saved["weights"], float)
    if saved["basis"]["name"] == LocalBasis.name:
        local = LocalBasis.from_dict(well, saved["basis"])
        if weights.shape != (local.size,) or not weights.min() >= 0 or well.axis.edge < np.inf:
            raise ValueError("the weights do not match the basis, or are negative")
        return LocalPart(local, weights)
    setting = Setting(well, Anisotropy(**saved["anisotropy"]), float(saved["basis"]["b"]))
    basis = BASES[saved["basis"]["name"]].from_dict(setting, saved["basis"])
    if weights.shape != (basis.size,):
        raise ValueError("the weights do not match the basis")
    return Part(basis, weights)


def _finite_or_none(value: float) -> float | None:
    return None if value == np.inf else float(value)


def _or_infinite(value: float | None) -> float:
    return np.inf if value is None else float(value)


def softening_to_dict(softening: Softening | None) -> PlainData:
    """Return a model file's entry for a softening, which is empty if there is none."""
    return {"softening": asdict(softening)} if softening else {}


def softening_from_dict(saved: PlainData) -> Softening | None:
    """Return the softening in a saved entry, or None if it has none."""
    return Softening(**saved["softening"]) if "softening" in saved else None


def mass_to_dict(mass: MassCurve, softening: Softening | None = None) -> PlainData:
    """Return a table of M(r), and any softening of its particles, as plain data. Infinities become None."""
    ends = {"edge": _finite_or_none(mass.axis.edge), "total": _finite_or_none(mass.total)}
    return ends | {"t": mass.mesh.tolist(), "log_mass": mass.log_mass.tolist()} | softening_to_dict(softening)


def mass_from_dict(saved: dict[str, Any]) -> MassCurve:
    """Return the M(r) that `mass_to_dict` saved, without its softening."""
    arrays = np.array(saved["t"], float), np.array(saved["log_mass"], float)
    return MassCurve(Axis(_or_infinite(saved["edge"])), *arrays, _or_infinite(saved["total"]))
