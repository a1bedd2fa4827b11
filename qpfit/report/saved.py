"""A reported fit as plain data, and back from the directory that any release saved."""

import json
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from qpfit.errors import InputError
from qpfit.fitting.complete.bounds import Bounds, Limit
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.priors import Prior
from qpfit.io import model_format, result_file
from qpfit.io.model_format import PlainData
from qpfit.measurements.comparison import Comparison
from qpfit.measurements.display import Display
from qpfit.model import system
from qpfit.model.contents import Contents, units_from_dict
from qpfit.model.model import Model, contents_of
from qpfit.model.system import System, load, mass_part_from_plain, population_part
from qpfit.numerics.arrays import Array
from qpfit.report.earlier_findings import with_findings
from qpfit.report.findings import ReportedFinding
from qpfit.report.reported import TABLES, Details, Reported
from qpfit.report.system import ReportedSystem
from qpfit.report.tables import TableColumns
from qpfit.report.views import OrbitMaps, StarView
from qpfit.thread_safety import one_at_a_time
from qpfit.units import LENGTH

Kind = TypeVar("Kind")

SYSTEM_FIELDS = ("lead", "of_masses", "own_warnings", "notes", "self_consistency")
LACKS = (
    "it has no result.npz, which qpfit writes from version 0.3 on. So it lacks the refits and their posterior, the "
    "data that were fitted, and any bounds and membership; fit again for those. Its bands are in profiles()"
)
# What the summaries of earlier releases do not have.
LATER_ENTRIES: PlainData = {
    "advice": "",
    "members": None,
    "priors": {},
    "orbits": None,
    "kurtosis_los_bounds": None,
    "free_mass_scale": False,
}


def to_plain(reported: Reported, recipe: str) -> PlainData:
    """Return a fit as plain data for result.npz. The names of the fields of the classes here are part of the format."""
    details, bounds = reported.details, reported.bounds
    return {
        "recipe": recipe,
        "summary": json.dumps(details.summary),
        "model_version": model_format.VERSION,
        "models": [contents_of(model).to_plain() for model in (reported.model, *reported.refits)],
        "estimates": {name: asdict(estimate) for name, estimate in reported.estimates.items()},
        "priors": {name: asdict(prior) for name, prior in reported.priors.items()},
        "comparisons": list(map(asdict, reported.comparisons)),
        "radius_display": asdict(reported.radius_display),
        "orbits": details.orbits and asdict(details.orbits),
        "stars": list(map(asdict, reported.stars)),
        "members": details.members,
        "bounds": bounds and {"limits": list(map(asdict, bounds.limits)), "breaks": bounds.breaks, "span": bounds.span},
    }


def system_to_plain(reported: ReportedSystem, recipe: str) -> PlainData:
    """Return a system's fit as plain data. Its populations' models are in their own entries, and so are stored once."""
    whole = system.to_plain(reported.system)
    for entry in whole["system"]:
        if entry.pop("model", None):
            entry["fit"] = to_plain(reported.populations[entry["name"]], "")
    own = {name: getattr(reported, name) for name in SYSTEM_FIELDS}
    findings = list(map(asdict, reported.own_findings))
    return whole | own | {"recipe": recipe, "summary": json.dumps(reported.summary), "own_findings": findings}


def _system_from_plain(saved: PlainData) -> tuple[ReportedSystem, str]:
    """Rebuild a system's fit and its recipe from what `system_to_plain` gave."""
    fits = {entry["name"]: _from_plain(entry["fit"])[0] for entry in saved["system"] if "fit" in entry}
    parts = {
        entry["name"]: population_part(fits[entry["name"]].model) if "fit" in entry else mass_part_from_plain(entry)
        for entry in saved["system"]
    }
    own = {name: saved[name] for name in SYSTEM_FIELDS}
    findings = [ReportedFinding(**finding) for finding in saved["own_findings"]]
    reported = ReportedSystem(System(parts, units_from_dict(saved)), fits, own_findings=findings, **own)
    reported.summary = json.loads(saved["summary"])
    return reported, saved["recipe"]


def _built(kind: type[Kind], saved: PlainData) -> Kind:
    """Rebuild a dataclass from its saved fields, of which those that end in _display are `Display`s."""
    return kind(**{name: Display(**value) if name.endswith("_display") else value for name, value in saved.items()})


def _from_plain(saved: PlainData) -> tuple[Reported, str]:
    """Rebuild a fit and its recipe from what `to_plain` gave."""
    model, *refits = (
        Model(Contents.from_plain(model_format.migrated(own, saved["model_version"]))) for own in saved["models"]
    )
    summary, bounds = with_findings(json.loads(saved["summary"])), saved["bounds"]
    if bounds:
        limits = [Limit(**limit) for limit in bounds["limits"]]
        bounds = Bounds(contents_of(model).core, limits, bounds["breaks"], tuple(bounds["span"]))
    reported = Reported(
        model,
        summary["warnings"],
        [ReportedFinding(**finding) for finding in summary["findings"]],
        _number(summary["density_rms"]),
        _number(summary["mass_scale"]),
        {name: Estimate(**estimate) for name, estimate in saved["estimates"].items()},
        {name: Prior(**prior) for name, prior in saved["priors"].items()},
        [_built(Comparison, comparison) for comparison in saved["comparisons"]],
        Display(**saved["radius_display"]),
        partial(Details, summary, saved["orbits"] and OrbitMaps(**saved["orbits"]), saved["members"]),
        refits,
        [_built(StarView, view) for view in saved["stars"]],
        bounds,
    )
    return reported, saved["recipe"]


def _number(saved: float | str | None) -> float:
    """Return a summary's JSON value as a float: None is NaN, and "inf" is infinite."""
    return np.nan if saved is None else float(saved)


def _any_from_plain(saved: PlainData) -> tuple[Reported | ReportedSystem, str]:
    return _system_from_plain(saved) if "system" in saved else _from_plain(saved)


def reopen(path: Path) -> tuple[Reported | ReportedSystem, str]:
    """Return a saved fit, and how to reproduce it. `path` is its directory, or a file in that."""
    if not path.exists():
        raise InputError(f"there is no directory {path}")
    file = path if path.suffix == ".npz" else (path if path.is_dir() else path.parent) / result_file.NAME
    summary_file = file.with_name("summary.json")
    if file.exists():
        reported, recipe = result_file.read(file, _any_from_plain)
        if file != path and (stranger := _file_of_another_fit(reported, file.parent)):
            raise InputError(
                f"{stranger} is not that of the fit in {file}: it was edited, or another fit was written over the "
                f"directory. For the fit in {file.name}, give that file's path; for the other, remove it"
            )
        return reported, recipe
    if not summary_file.exists() and (earlier := next(file.parent.glob(f".{file.name}.*.old"), None)):
        raise InputError(
            f"{file.parent} holds no saved fit, as a save there was interrupted. Save again; or, for the fit that it "
            f"was to replace, rename {earlier.name} to {file.name}"
        )
    if not summary_file.exists():
        raise InputError(
            f"{file.parent} holds no saved fit: it has neither {file.name} nor summary.json. qpfit.load opens a model "
            "alone, such as those of a batch"
        )
    summary, model = _summary(summary_file), load(file.parent)
    if isinstance(model, System):
        raise InputError(f"the fit in {file.parent} has lost its {file.name}; qpfit.load opens its system alone")
    try:
        return _from_earlier_release(summary, model, file.parent), ""
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the fit in {file.parent} is damaged: {type(error).__name__}: {error}") from error


def _file_of_another_fit(reported: Reported | ReportedSystem, directory: Path) -> Path | None:
    """Return the directory's summary or model, if it is not that of this fit."""
    summary_file, model_path = directory / "summary.json", directory / "model.json"
    if summary_file.exists() and not is_summary_of(reported.summary, _summary(summary_file)):
        return summary_file
    with suppress(InputError):  # the result is whole without that file
        own = reported.system if isinstance(reported, ReportedSystem) else reported.model
        if not np.array_equal(_weights(load(model_path)), _weights(own)):
            return model_path
    return None


def _weights(found: Model | System) -> Array:
    """Return all the weights of a model or a system in one array, by which to tell it from another."""
    models = found.populations.values() if isinstance(found, System) else [found]
    return np.concatenate([contents_of(model).core.weights for model in models])


def is_summary_of(own: PlainData, summary: Any) -> bool:
    """Whether the contents of a summary.json are a fit's own. Those from before version 0.4 list no findings."""
    return isinstance(summary, dict) and {"findings": own["findings"]} | summary == own


def _summary(path: Path) -> PlainData:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


def _estimate_of_summary(saved: PlainData) -> Estimate:
    """Rebuild an estimate from its entry in summary.json. It has no draws, and so no median."""
    kept: PlainData = saved | {name: _number(saved[name]) for name in ("value", "low", "high")}
    kept.pop("median", None)
    return Estimate(**kept)


def _from_earlier_release(summary: PlainData, model: Model, directory: Path) -> Reported:
    """Rebuild what can be had of a fit without a result.npz, from its summary, its model and its tables."""
    summary = with_findings(LATER_ENTRIES | {"verdict": model.verdict} | summary)
    for table in summary["inputs"]:
        table.setdefault("kind", "table")
    for saved in summary["estimates"].values():
        saved |= {"upper_limit": None, "at_bound": False} | saved
    estimates = {name: _estimate_of_summary(saved) for name, saved in summary["estimates"].items()}
    priors = {
        name: Prior(saved["description"], _number(saved["low"]), _number(saved["high"]), saved["unit"], saved["given"])
        for name, saved in summary["priors"].items()
    }
    reported = Reported(
        model,
        summary["warnings"],
        [ReportedFinding(**finding) for finding in summary["findings"]],
        _number(summary["density_rms"]),
        _number(summary["mass_scale"]),
        estimates,
        priors,
        [],
        Display.of(LENGTH, contents_of(model).units),
        partial(Details, summary),
        lacks=LACKS,
    )
    for name, attribute in TABLES.items():
        if (directory / name).exists():  # they hold the bands
            setattr(reported, attribute, _columns(directory / name))
    return reported


@one_at_a_time()
def _columns(path: Path) -> TableColumns:
    """Read a saved ECSV table back as columns."""
    from astropy.table import QTable

    table = QTable.read(path, format="ascii.ecsv")
    return TableColumns({name: c if c.unit else np.asarray(c) for name, c in table.columns.items()}, dict(table.meta))
