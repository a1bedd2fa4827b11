"""What programs can rely on, read off the package as plain data. A copy from each release is in saved/."""

import argparse
import dataclasses
import inspect
import tempfile
import warnings
from pathlib import Path

import numpy as np
from mocks import RADII, noisy_halo

import qpfit
from qpfit.cli.parser import build_parser
from qpfit.io import tables

TABLE_CALLS = ("list_groups", "read_raw", "read_table", "read_tables", "split_table")


def _parameters(function):
    """[name, kind, default] of each parameter, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_objects():
    found = {name: getattr(qpfit, name) for name in qpfit.__all__ if name != "__version__"}
    for module in (qpfit.analytic, qpfit.profiles):
        found |= {f"{module.__name__[6:]}.{name}": getattr(module, name) for name in module.__all__}
    return found | {f"io.tables.{name}": getattr(tables, name) for name in TABLE_CALLS}


def _members(owner):
    names = {name for name in dir(owner) if not name.startswith("_")} | ({"__call__"} & set(dir(owner)))
    return names | ({field.name for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else set())


def calls():
    """The parameters of every public function, class and method; None for any other public name."""
    found = {}
    for name, thing in public_objects().items():
        is_class = inspect.isclass(thing) and not issubclass(thing, Exception)
        made_by_users = is_class and thing not in (qpfit.Model, qpfit.FitResult, qpfit.System, qpfit.SystemResult)
        found[name] = _parameters(thing) if made_by_users or inspect.isfunction(thing) else None
        members = _members(thing) if is_class else ()
        if thing is qpfit.Anisotropy:  # its other members were never documented
            members = ("beta0", "beta_inf", "r_a", "delta", "beta", "g")
        for member in sorted(members):
            value = getattr(thing, member, None)
            found[f"{name}.{member}"] = _parameters(value) if callable(value) else None
    return found


def flags():
    """For each command, its flags and positional arguments, with the kind, choices and default of each."""
    commands = next(a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    return {
        command: {
            flag: {"action": type(a).__name__, "nargs": a.nargs, "default": a.default, "choices": [*(a.choices or ())]}
            for a in parser._actions
            for flag in a.option_strings or [a.metavar]
        }
        for command, parser in commands.items()
    }


def _keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in _keys(item, prefix)}
    if not isinstance(value, dict):
        return set()
    return {key for name, item in value.items() for key in {prefix + name} | _keys(item, f"{prefix}{name}.")}


def outputs():
    """The keys and columns that a fit and a batch write."""
    table = noisy_halo() | {"beta": 0.4 * RADII / (1 + RADII) + 0.03 * np.random.default_rng(1).normal(size=40)}
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as directory:
        warnings.simplefilter("ignore", qpfit.FitWarning)
        result = qpfit.fit(table, bands=10, progress=False)
        paper = qpfit.fit(qpfit.profiles.Plummer(), basis="analytic")
        result.save(directory)
        files = sorted(path.name for path in Path(directory).iterdir())
        df_columns = next(line for line in (Path(directory) / "df.ecsv").read_text().splitlines() if line[0] != "#")
        batch = qpfit.fit_many({"halo": table}, Path(directory) / "batch", workers=1, progress=False)
    return {
        "summary": sorted(_keys(result.as_dict()) | _keys(paper.as_dict())),
        "profiles": result.profiles().colnames,
        "df": df_columns.split(),
        "batch": batch.colnames,
        "files": files,
    }


def current_surface():
    return {"calls": calls(), "flags": flags(), "outputs": outputs()}


def readings(model):
    """A few numbers from a model, to tell whether a saved one still means the same."""
    r = model.half_mass_radius * np.array([0.1, 1, 3])
    E = model.psi(r)
    found = {name: getattr(model, name)(r) for name in ("density", "psi", "sigma_r", "beta", "sigma_los", "h4")}
    found |= {"df": model.df(E, model.circular_angular_momentum(E) / 4), "fitted_range": model.fitted_range}
    found["particle"] = model.sample(3, rng=1).velocities[0]
    return {name: np.asarray(values).tolist() for name, values in found.items()}
