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
    from qpfit.api.initial_conditions import write_initial_conditions
    from qpfit.api.library import Library
    from qpfit.api.likelihood import Likelihood
    from qpfit.api.result import FitResult, load_fit
    from qpfit.batch import fit_many
    from qpfit.components.paper import Component
    from qpfit.io.snapshots import profile_particles
    from qpfit.io.tables import read_table, read_tables
    from qpfit.io.tables.stars import read_stars
    from qpfit.model.model import Model, load
    from qpfit.model.particles import Particles
    from qpfit.profiles import PointMass

# Imported on first use, so that `qpfit --help` does not wait for SciPy and Astropy.
_HOMES = {
    "Anisotropy": "anisotropy",
    "Component": "components.paper",
    "FitResult": "api.result",
    "Library": "api.library",
    "Likelihood": "api.likelihood",
    "Model": "model.model",
    "Particles": "model.particles",
    "PointMass": "profiles",
    "critical_radius": "api.critical_radius",
    "fit": "api.fit",
    "fit_many": "batch",
    "load": "model.model",
    "load_fit": "api.result",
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
    "Model",
    "Particles",
    "PointMass",
    "__version__",
    "analytic",
    "critical_radius",
    "fit",
    "fit_many",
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
