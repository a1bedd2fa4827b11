"""Non-negative distribution functions F(E, L) for spherical systems with a general anisotropy profile."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qpfit.errors import FitWarning, InputError
from qpfit.version import __version__

if TYPE_CHECKING:
    from qpfit import analytic, profiles
    from qpfit.anisotropy import Anisotropy
    from qpfit.api.critical_radius import critical_radius
    from qpfit.api.fit import fit
    from qpfit.api.fit_system import fit_system
    from qpfit.api.initial_conditions import write_initial_conditions
    from qpfit.api.library import Library
    from qpfit.api.likelihood import Likelihood
    from qpfit.api.parts import Population
    from qpfit.api.result import FitResult
    from qpfit.api.saved_results import load_fit
    from qpfit.api.system_result import SystemResult
    from qpfit.batch import fit_many
    from qpfit.components.paper import Component
    from qpfit.io.snapshots import profile_particles
    from qpfit.io.tables import read_table, read_tables
    from qpfit.io.tables.stars import read_stars
    from qpfit.model.model import Model
    from qpfit.model.particles import Particles
    from qpfit.model.system import System, load
    from qpfit.profiles import PointMass
    from qpfit.profiles.external import Mass

# Imported on first use, so that `qpfit --help` does not wait for SciPy and Astropy.
_HOMES = {
    "Anisotropy": "anisotropy",
    "Component": "components.paper",
    "FitResult": "api.result",
    "Library": "api.library",
    "Likelihood": "api.likelihood",
    "Mass": "profiles.external",
    "Model": "model.model",
    "Particles": "model.particles",
    "PointMass": "profiles",
    "Population": "api.parts",
    "System": "model.system",
    "SystemResult": "api.system_result",
    "critical_radius": "api.critical_radius",
    "fit": "api.fit",
    "fit_many": "batch",
    "fit_system": "api.fit_system",
    "load": "model.system",
    "load_fit": "api.saved_results",
    "profile_particles": "io.snapshots",
    "read_stars": "io.tables.stars",
    "read_table": "io.tables",
    "read_tables": "io.tables",
    "write_initial_conditions": "api.initial_conditions",
}

__all__ = [
    "Anisotropy",
    "Component",
    "FitResult",
    "FitWarning",
    "InputError",
    "Library",
    "Likelihood",
    "Mass",
    "Model",
    "Particles",
    "PointMass",
    "Population",
    "System",
    "SystemResult",
    "__version__",
    "analytic",
    "critical_radius",
    "fit",
    "fit_many",
    "fit_system",
    "load",
    "load_fit",
    "profile_particles",
    "profiles",
    "read_stars",
    "read_table",
    "read_tables",
    "write_initial_conditions",
]


def __getattr__(name: str) -> Any:
    if name in ("analytic", "profiles"):
        return import_module(f"qpfit.{name}")
    if name in _HOMES:
        return getattr(import_module(f"qpfit.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'qpfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
