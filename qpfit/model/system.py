"""The public System: named parts in one potential."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from qpfit import units as dim
from qpfit.aliases import RadialRange, Result, Scalar, Seed, Values, Verdict
from qpfit.atomic import PathLike, write_text
from qpfit.errors import FitWarning, InputError
from qpfit.io import model_format
from qpfit.io.model_format import PlainData
from qpfit.model import stability
from qpfit.model.contents import (
    Contents,
    mass_from_dict,
    mass_to_dict,
    softening_from_dict,
    softening_to_dict,
    units_from_dict,
)
from qpfit.model.dark_matter import Aperture, density_of
from qpfit.model.initial_conditions import ParticleOrder, Settings, write_orders
from qpfit.model.model import Model, contents_of
from qpfit.model.with_units import LIMIT_REACH
from qpfit.numerics.arrays import Array, Function
from qpfit.profiles.base import radial
from qpfit.profiles.mass import MassCurve
from qpfit.profiles.matter import KINDS, DarkParts, Matter, checked_kind
from qpfit.profiles.softening import Softening
from qpfit.profiles.well import Well, log_sum
from qpfit.units import Dimension, Units, attach, non_negative
from qpfit.wording import listing

VERDICTS: tuple[Verdict, ...] = ("good", "approximate", "failed")


@dataclass(frozen=True, eq=False)
class Constituent:
    """One named part of a system, in internal numbers."""

    kind: Matter | None
    description: str
    masses: tuple[MassCurve, ...]  # none for a massless tracer
    softening: Softening | None = None
    model: Model | None = None  # of a population

    def density(self, log_r: Array) -> Array:
        """Return the part's density at each ln r: its model's if that is its mass, or else from its M(r)."""
        if self.model and self.masses == (contents_of(self.model).core.mass,):
            return contents_of(self.model).core.moment(0, 0, log_r)
        return density_of(self.masses, log_r)


class System:
    """Named parts in one potential. Get one from `fit_system` or `load`.

    `system[name]` is a population's `Model`, in the potential of all. The methods count every part that has gravity, or
    those of the name or kind given as `of`. Units are as in `Model`.

    >>> system["stars"].sigma_r([0.5, 2]).round(3)
    array([0.403, 0.408])
    """

    def __init__(self, parts: dict[str, Constituent], units: Units | None) -> None:
        self._parts, self._units = parts, units

    def __reduce__(self) -> tuple[Callable[[str], "Model | System"], tuple[str]]:
        return from_text, (to_text(self),)

    @property
    def kinds(self) -> dict[str, Matter | None]:
        """The kind of every part, by its name; None where that is unknown.

        >>> system.kinds
        {'stars': 'star', 'halo': 'dark'}
        """
        return {name: part.kind for name, part in self._parts.items()}

    @property
    def populations(self) -> dict[str, Model]:
        """The model of every part that has an F, by its name.

        >>> list(system.populations)
        ['stars', 'halo']
        """
        return {name: part.model for name, part in self._parts.items() if part.model}

    def __getitem__(self, name: str) -> Model:
        return self.populations[population_named(name, self)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    @property
    def verdict(self) -> Verdict:
        """The worst of the populations' verdicts.

        >>> system.verdict
        'good'
        """
        return max((model.verdict for model in self.populations.values()), key=VERDICTS.index, default="good")

    def _chosen(self, of: str | None) -> list[Constituent]:
        """Return the parts with gravity that have the name or kind `of`, or all of them for None."""
        if of is not None and not (isinstance(of, str) and of in (*self._parts, *KINDS)):
            raise InputError(f"of must be a part, {listing(map(repr, self._parts))}, or a kind, not {of!r}")
        chosen = [part for name, part in self._parts.items() if of in (None, name, part.kind) and part.masses]
        if not chosen:
            advice = f"; ask system[{of!r}] for its own profile" if of in self.populations else ""
            raise InputError(f"nothing of the name or kind {of!r} has gravity in this system{advice}")
        return chosen

    def _masses(self, of: str | None) -> list[MassCurve]:
        return [mass for part in self._chosen(of) for mass in part.masses]

    @cached_property
    def _centre(self) -> float:
        """ln of a typical radius."""
        return float(np.mean([mass.mesh[len(mass.mesh) // 2] for mass in self._masses(None)]))

    def _radial(self, function: Function, r: Values, dimension: Dimension, at_infinity: float = 0.0) -> Result:
        radii = non_negative(r, "the radius", dim.LENGTH, self._units)
        values = radial(function, radii, self._centre, LIMIT_REACH)
        return attach(np.where(radii == np.inf, at_infinity, values), dimension, self._units)

    def dynamical_mass(self, r: Values, of: str | None = None) -> Result:
        """The mass within r.

        >>> system.dynamical_mass([1, 10], of="halo").round(3)
        array([0.165, 5.   ])
        """
        masses = self._masses(of)
        return self._radial(lambda log_r: np.exp(log_sum(masses, log_r)), r, dim.MASS, sum(m.total for m in masses))

    def density(self, r: Values, of: str | None = None) -> Result:
        """The mass per volume at r. A point mass has none.

        >>> system.density([1, 10], of="dark").round(4)
        array([0.0239, 0.0004])
        """
        parts = self._chosen(of)
        return self._radial(lambda log_r: np.sum([part.density(log_r) for part in parts], axis=0), r, dim.DENSITY)

    def circular_speed(self, r: Values, of: str | None = None) -> Result:
        """√(−r dψ/dr). Each part pulls with its own softening.

        >>> system.circular_speed([1, 10]).round(3)
        array([0.644, 0.763])
        """
        softenings = tuple(part.softening for part in self._chosen(of) for _ in part.masses)
        well = Well(tuple(self._masses(of)), softenings=softenings)
        return self._radial(lambda log_r: np.exp(well.log_vc2(log_r) / 2), r, dim.VELOCITY)

    def projected_mass(self, R: Values, of: str | None = None) -> Result:
        """The mass within a cylinder of radius R, as a lens measures it.

        >>> system.projected_mass([1, 10]).round(3)
        array([0.739, 7.527])
        """
        masses = self._masses(of)
        total = sum(mass.total for mass in masses)
        return self._radial(lambda log_R: np.sum([m.in_cylinder(log_R) for m in masses], axis=0), R, dim.MASS, total)

    def _dark(self) -> tuple[list[MassCurve], DarkParts, list[str]]:
        """Return all the masses, which of them are dark, and the name of each."""
        rows = [(mass, part.kind, repr(name)) for name, part in self._parts.items() for mass in part.masses]
        masses, kinds, names = map(list, zip(*rows, strict=True))
        if not (dark := DarkParts.among(masses, kinds)).counted:
            raise InputError('this system has no part of kind "dark", or none with a density')
        return masses, dark, names

    def j_factor(self, angle: Values, distance: Scalar, *, velocity_power: float = 0) -> Result:
        """J = ∫∫ ρ² dl dΩ of the dark parts, as in `Model.j_factor`. A warning says if a kind had to be guessed.

        >>> system.j_factor([0.001, 0.1], distance=500).round(8)
        array([3.e-08, 1.e-07])
        """
        cores = {
            part.masses[0]: contents_of(part.model).core for part in self._parts.values() if part.model and part.masses
        }
        return (
            Aperture.checked(angle, distance, 2, self._units, velocity_power).with_orbits(cores).of_dark(*self._dark())
        )

    def d_factor(self, angle: Values, distance: Scalar) -> Result:
        """D = ∫∫ ρ dl dΩ of the dark parts, as in `Model.d_factor`.

        >>> system.d_factor([0.01, 0.1], distance=500).round(6)
        array([1.4e-05, 6.0e-05])
        """
        return Aperture.checked(angle, distance, 1, self._units).of_dark(*self._dark())

    @cached_property
    def _stability(self) -> stability.Stability:
        return stability.joint_stability([model.core for model in live_populations(self)])

    def growth_rate(self) -> Scalar:
        """That of `Model.growth_rate`, with every population that has gravity responding. Each `Mass` stays fixed.

        >>> system.growth_rate()
        0.0
        """
        if self._stability.doubt(self._units):
            warnings.warn(self._stability.in_words(self._units, fastest=True), FitWarning, stacklevel=2)
        if any(model.own_gravity is not model.core.mass for model in live_populations(self)):
            warnings.warn(stability.VARYING_RATIO, FitWarning, stacklevel=2)
        return dim.per_megayear(self._stability.rate) if self._units else self._stability.rate

    def write(
        self,
        path: PathLike,
        counts: Mapping[str, int],
        *,
        black_hole: bool = True,
        rng: Seed = None,
        r_range: RadialRange = None,
        quiet_start: bool = False,
        rotation: float = 0.0,
        refine: Scalar | None = None,
        format: str | None = None,
        box_size: Scalar | None = None,
        progress: bool = True,
    ) -> str:
        """Write initial conditions with so many particles of each population, and return what the code must be told.

        Each population has its own particle type and softening, as far as the format allows. The other options are
        those of `write_initial_conditions`, which also places several systems in one file.

        >>> settings = system.write("galaxy.hdf5", {"stars": 1000, "halo": 20_000}, rng=1, progress=False)
        """
        shared = {"r_range": r_range, "quiet_start": quiet_start, "rotation": rotation, "refine": refine}
        return write_orders(
            path, orders_of(self, counts, {}), shared, black_hole, rng, format, box_size, None, progress
        )

    def save(self, path: PathLike) -> None:
        """Write the system as versioned JSON, which `qpfit.load` reads.

        >>> system.save("galaxy.json")
        """
        write_text(path, to_text(self))

    def __repr__(self) -> str:
        return f"<qpfit.System of {', '.join(self._parts)}>"

    def _repr_html_(self) -> str:
        cells = ([name, part.kind or "", part.description] for name, part in self._parts.items())
        rows = ("".join(f'<td style="text-align:left">{escape(text)}</td>' for text in row) for row in cells)
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def parts_of(system: System) -> dict[str, Constituent]:
    """Return a system's internal parts by name, for the calls that are handed a user's system."""
    return system._parts


def units_of(system: System) -> Units | None:
    """Return a system's units, or None if it is in plain numbers."""
    return system._units


def live_populations(system: System) -> list[Contents]:
    """Return the contents of the system's populations that have gravity."""
    return [contents_of(part.model) for part in system._parts.values() if part.model and part.masses]


def population_named(name: Any, system: System) -> str:
    """Return the name, if it is that of a population."""
    if not (isinstance(name, str) and name in system.populations):
        fault = f"{name!r} is a Mass, which has no F" if name in list(system) else f"there is no part {name!r}"
        raise InputError(f"{fault}; the populations are {listing(map(repr, system.populations))}")
    return name


def orders_of(system: System, counts: Mapping[str, int], settings: Settings) -> list[ParticleOrder]:
    """Return a `ParticleOrder` for each population in `counts`, in the system's order. Warn of a massless tracer."""
    if not isinstance(counts, Mapping) or not counts:
        example = dict.fromkeys(system.populations, 1000)
        raise InputError(f"a system needs the number of particles of each population, as in {example}")
    for name in counts:
        if not system._parts[population_named(name, system)].masses:
            warnings.warn(
                f"{name} was fitted as a massless tracer, but its particles have the masses of its density",
                FitWarning,
                stacklevel=3,
            )
    return [
        ParticleOrder(model, counts[name], "star" if system.kinds[name] == "star" else "dark", settings, name)
        for name, model in system.populations.items()
        if name in counts
    ]


def to_plain(system: System) -> PlainData:
    """Return the system as plain data for a model file."""

    def entry(name: str, part: Constituent) -> PlainData:
        if part.model:
            return {"name": name, "model": contents_of(part.model).to_plain()}
        found = {"name": name, "kind": part.kind, "description": part.description} | softening_to_dict(part.softening)
        return found | {"gravity": list(map(mass_to_dict, part.masses))}

    return {
        "length_unit": system._units and system._units.length,
        "system": [entry(*item) for item in system._parts.items()],
    }


def population_part(model: Model) -> Constituent:
    """Return a model as a part of a system. A tracer's part has no masses."""
    contents = contents_of(model)
    masses = (contents.own_gravity,) * contents.record.self_gravity
    return Constituent(contents.record.kind, contents.record.source, masses, contents.core.well.softening, model)


def mass_part_from_plain(saved: PlainData) -> Constituent:
    """Return a saved part that has gravity but no F."""
    masses = tuple(map(mass_from_dict, saved["gravity"]))
    return Constituent(checked_kind(saved["kind"]), str(saved["description"]), masses, softening_from_dict(saved))


def from_plain(saved: PlainData) -> "Model | System":
    """Return the `System` or the single `Model` that this plain data holds."""
    if "system" not in saved:
        return Model(Contents.from_plain(saved))
    parts = {
        str(entry["name"]): (
            population_part(Model(Contents.from_plain(entry["model"])))
            if "model" in entry
            else mass_part_from_plain(entry)
        )
        for entry in saved["system"]
    }
    return System(parts, units_from_dict(saved))


def to_text(system: System) -> str:
    """Return the system as the JSON text of a model file."""
    return model_format.encode(to_plain(system))


def from_text(text: str | bytes) -> "Model | System":
    """Return the system or the model in a model file's text. Pickles call this by name."""
    return model_format.decode(text, from_plain)


def load(path: PathLike) -> "Model | System":
    """Read a model or a system that `save` wrote, in any release. `path` may also be the output directory of a fit.

    >>> model.save("plummer.json")
    >>> qpfit.load("plummer.json").sigma_r([0.5, 2]).round(3)
    array([0.423, 0.299])
    """
    return model_format.read(path, from_plain)
