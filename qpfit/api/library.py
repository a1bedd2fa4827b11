"""The public Library: units in and out, around the components that fits use."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from qpfit import units as dim
from qpfit.aliases import Result, Values
from qpfit.anisotropy import Anisotropy
from qpfit.api.gravity import read_hosts, with_gravity
from qpfit.api.sources import is_law, read_law
from qpfit.components.paper import AnalyticBasis
from qpfit.errors import FitWarning, InputError
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.laws.libraries import complete_library, law_of_mass, spline_library, without_edge
from qpfit.fitting.weights.given import stray_density, with_weights
from qpfit.measurements.display import Display
from qpfit.model.columns import ComponentColumns
from qpfit.model.contents import Contents, Record
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.model import Model, contents_of
from qpfit.model.with_units import LIMIT_REACH, broadcast
from qpfit.numerics.arrays import Array
from qpfit.numerics.blas import serial_blas
from qpfit.options import is_number
from qpfit.profiles.base import Profile
from qpfit.profiles.external import External, as_list, is_foreign
from qpfit.profiles.mass import Law
from qpfit.units import Units, attach, non_negative, strip, units_like

# By name: the arguments, and for a projection the mean that Σ multiplies.
QUANTITIES = {
    "density": ("r", ""),
    "moment": ("n, m, r", ""),
    "enclosed_mass": ("r", ""),
    "surface_density": ("R", "surface"),
    "pressure_los": ("R", "los"),
    "pressure_pmr": ("R", "pmr"),
    "pressure_pmt": ("R", "pmt"),
    "fourth_moment_los": ("R", "fourth"),
    "df": ("E, L", ""),
    "energy_distribution": ("E", ""),
}


class Library:
    """Components with F ≥ 0 in one potential, for a problem of your own that is linear in their weights.

    Args:
        potential: Anything that `external` of `fit` takes: a law, a model, a table, an object of galpy, gala or
            AGAMA, or a list of these.
        anisotropy: The `Anisotropy` that all the components share, or a number for a constant β. `"free"` gives
            the complete library, which is local in both E and L.
        density: A law, a function ρ(r) or a model. Weights of 1 give roughly this density, and the components span its
            radii. By default it is that of the potential.

    >>> from scipy.optimize import nnls
    >>> law, r = qpfit.profiles.Hernquist(), np.geomspace(1e-6, 1e6, 400)
    >>> library = qpfit.Library(law, qpfit.Anisotropy(0, 0.5, 1, 0.5))
    >>> weights, _ = nnls(library.matrix("density", r) / law.density(r)[:, None], np.ones(400), maxiter=20_000)
    >>> library.model(weights).sigma_los([0.1, 1]).round(3)
    array([0.331, 0.275])
    """

    def __init__(
        self,
        potential: External,
        anisotropy: Anisotropy | float | Literal["free"] = 0.0,
        *,
        density: Profile | Callable[[Any], Values] | Model | None = None,
    ) -> None:
        is_free = isinstance(anisotropy, str) and anisotropy == "free"
        shared = Anisotropy() if is_free else Anisotropy(anisotropy) if is_number(anisotropy) else anisotropy  # type: ignore[arg-type]
        if not isinstance(shared, Anisotropy):
            raise InputError(f'anisotropy must be a qpfit.Anisotropy, a number or "free", not {anisotropy!r}')
        with serial_blas():
            law, assumptions = _read(as_list(potential), density, shared)
            if is_free:
                law = without_edge(law)
                core = complete_library(law, assumptions.well(law.mass))
            else:
                core = spline_library(law, assumptions.setting(law.mass))
        self._hold(core, assumptions.units, assumptions.external_names, core.weights)

    def _hold(self, reference: Equilibrium, units: Units | None, names: tuple[str, ...], unit_weights: Array) -> None:
        """Set the library's state, from a `reference` model whose weights are all positive.

        `unit_weights` are its components' own weights where the user's are 1.
        """
        self._reference, self._units, self._names, self._unit_weights = reference, units, names, unit_weights

    def __len__(self) -> int:
        return self._reference.size

    def __repr__(self) -> str:
        return f"<qpfit.Library of {len(self)} components in {' + '.join(self._names)}; {self._whole.anisotropy}>"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_columns", "_whole")}

    def _as_tracer(self, core: Equilibrium, positivity: str) -> Model:
        """Return the equilibrium as a `Model` without gravity of its own."""
        record = Record("weights of a library", positivity, self_gravity=False, external=self._names)
        return Model(Contents(core, self._units, record))

    @cached_property
    def _whole(self) -> Model:
        """The model with the reference weights."""
        return self._as_tracer(self._reference, "")

    @cached_property
    def _columns(self) -> ComponentColumns:
        return ComponentColumns(self._reference)

    def matrix(self, quantity: str, *arguments: Values) -> Array:
        """The plain array A for which `A @ weights` is a quantity of the model, in the units in which a model answers.

        It has the shape of the arguments, and then an axis of `len(library)`.

        - `("density", r)`, `("enclosed_mass", r)` and `("surface_density", R)` are those of `Model`.
        - So is `("moment", n, m, r)`: ρσ_r² has n, m = 1, 0, and ρσ_t² has 0, 1.
        - `("pressure_los", R)` is Σσ_los², and likewise `"pressure_pmr"` and `"pressure_pmt"`.
        - `("fourth_moment_los", R)` is Σ⟨v_los⁴⟩.
        - `("df", E, L)` is F, and `("energy_distribution", E)` is dM/dE.

        >>> library = qpfit.Library(qpfit.profiles.Plummer())
        >>> library.matrix("moment", 1, 0, [0.5, 1, 2]).shape == (3, len(library))
        True
        """
        if not isinstance(quantity, str) or quantity not in QUANTITIES:
            hint = " A dispersion is not linear in the weights, but its pressure is." * ("sigma" in str(quantity))
            raise InputError(f"quantity must be one of {', '.join(QUANTITIES)}, not {quantity!r}.{hint}")
        if len(arguments) != len(QUANTITIES[quantity][0].split()):
            raise InputError(f"matrix({quantity!r}, ...) takes {QUANTITIES[quantity][0]}")
        with serial_blas(), np.errstate(invalid="ignore"):
            found = (self._of_orbits if QUANTITIES[quantity][0].startswith("E") else self._of_radii)(
                quantity, *arguments
            )
        if not np.isfinite(found).all():
            raise InputError(
                f"the {quantity} cannot be given at every one of these places, such as the centre of a cusp"
            )
        return found * self._unit_weights

    def _of_orbits(self, quantity: str, E: Values, L: Values = 0.0) -> Array:
        """Return F or dM/dE of each component at binding energy E and angular momentum L, (*E.shape, components)."""
        E, L = broadcast(
            E=strip(E, dim.ENERGY, self._units, "E"), L=non_negative(L, "L", dim.ANGULAR_MOMENTUM, self._units)
        )
        if np.isnan(E + L).any():
            raise InputError("E and L must not be NaN")
        if quantity == "df":
            found, dimension = self._columns.df(E.flatten(), L.flatten()), dim.PHASE_DENSITY
        else:
            found, dimension = self._columns.energy_distribution(E.flatten()), dim.MASS_PER_ENERGY
        return np.asarray(attach(found, dimension, self._units)).reshape(*E.shape, len(self))

    def _of_radii(self, quantity: str, *arguments: Any) -> Array:
        """Return a radial quantity of each component, (*radii.shape, components). The last argument is the radii."""
        *orders, r = arguments
        radii, centre = non_negative(r, "the radius", dim.LENGTH, self._units), self._reference.centre
        if np.isnan(radii).any() or not radii.size:
            raise InputError("give at least one radius, and none that is NaN")
        log_r = np.log(np.clip(radii.ravel(), *np.exp([centre - LIMIT_REACH, centre + LIMIT_REACH])))
        if mean := QUANTITIES[quantity][1]:
            total, shares = self._projected(mean, r), self._columns.projected_shares(mean, log_r)
        elif quantity == "enclosed_mass":
            total, shares = self._whole.enclosed_mass(r), self._columns.mass_shares(log_r)
        else:
            n, m = orders or (0, 0)
            total, shares = self._whole.moment(n, m, r), self._columns.moment_shares(n, m, log_r)
        return np.asarray(total)[..., None] * shares.reshape(*radii.shape, -1) / self._reference.weights

    def _projected(self, mean: str, R: Values) -> Result:
        """Return the reference model's Σ at projected radius R, times the velocity moment that `mean` names, if any."""
        whole, surface = self._whole, np.asarray(self._whole.surface_density(R))
        if mean == "surface":
            return surface
        if mean == "fourth":
            return np.where(surface > 0, surface * np.asarray(whole.sigma_los(R)) ** 4 * whole.kurtosis_los(R), 0.0)
        return surface * np.asarray(getattr(whole, f"sigma_{mean}")(R)) ** 2

    def model(self, weights: Values) -> Model:
        """The `Model` with these weights, one for each component. It is a tracer in the library's potential.

        Negative weights are accepted only if F stays non-negative. A weight of zero, or within a solver's rounding of
        it, counts as 1e-10 of a typical one.

        >>> library = qpfit.Library(qpfit.profiles.Plummer(), "free")
        >>> print(f"{library.model(np.ones(len(library))).mass:.1f}")
        1.0
        """
        if weights is None:
            raise InputError("the weights are None; a CVXPY variable has no value if its problem was not solved")
        given = strip(weights, dim.NUMBER, None, "weights")
        if given.shape != (len(self),) or not np.isfinite(given).all():
            raise InputError(f"weights must be {len(self)} finite numbers, and these have the shape {given.shape}")
        with serial_blas():
            core, positivity = with_weights(self._reference, given * self._unit_weights)
            if spans := stray_density(core, self._reference):
                where = " and ".join(Display.of(dim.LENGTH, self._units).radii(*span) for span in spans)
                warnings.warn(
                    f"at {where} a few huge weights make the density far higher than that of the rest. If your rows do "
                    "not reach there, nothing holds them, and the mass, J and any sample are wrong: add rows, or bound "
                    "the weights",
                    FitWarning,
                    stacklevel=2,
                )
        return self._as_tracer(core, positivity)


def library_of(model: Model) -> Library:
    """The components of a fitted model, for weights as `FitResult.weights` gives them."""
    contents, library = contents_of(model), Library.__new__(Library)
    core, record, units = contents.core, contents.record, contents.units
    parts = [replace(part, weights=np.abs(part.weights) + 1e-6 * np.abs(part.weights).mean()) for part in core.parts]
    is_density = units and isinstance(core.parts[0].basis, AnalyticBasis)
    unit_weights = np.full(core.size, units.factor(dim.DENSITY) if units and is_density else 1.0)
    names = (f"the mass of {record.source}",) * record.self_gravity + record.external
    library._hold(Equilibrium(tuple(parts)), units, names, unit_weights)
    return library


def _read(potential: list[Any], density: Any, anisotropy: Anisotropy) -> tuple[Law, Assumptions]:
    """Return the density that the components follow, and the assumptions of a tracer in the potential."""
    if not potential:
        raise InputError("a library needs a potential")
    if density is None and len(potential) == 1 and not is_foreign(potential[0]):
        density = potential[0] if is_law(potential[0]) or isinstance(potential[0], Model) else None
    law, units = (None, None) if density is None else _law_of(density)
    hosts = read_hosts(potential, units if law else units_like(anisotropy.r_a))
    if law is None:
        law = law_of_mass(tuple(host.mass for host in hosts), "the potential's density")
        units = next(filter(None, (getattr(host.law, "_units", None) for host in hosts)), None)
        units = units or (Units() if hosts[0].physical else None)
    if law is None:
        raise InputError("a point mass has no density for the components to follow; give one as density=")
    tracer = Assumptions(anisotropy.in_internal(units), self_gravity=False)
    return law, with_gravity(tracer, hosts, units, max(law.scales))


def _law_of(density: Any) -> tuple[Law, Units | None]:
    """Return the density of a law, a function, a model or a result, and its units."""
    if isinstance(model := getattr(density, "model", density), Model):
        return contents_of(model).core.as_law(), contents_of(model).units
    if not is_law(density):
        raise InputError(f"density must be a law, a function of the radius or a model, not {density!r}")
    return read_law(density)
