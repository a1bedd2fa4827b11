"""Turn a job, from flags or from a file, into the arguments of `fit` or `fit_system`."""

from dataclasses import replace
from typing import Any

from qpfit.anisotropy import Anisotropy
from qpfit.api.parts import Population, about_part
from qpfit.api.sources import READER_OPTIONS, StarFile
from qpfit.api.text_values import gaussians, host, law, numbers, pairs, quantities, quantity
from qpfit.errors import InputError
from qpfit.io.job_file import Job
from qpfit.options import ANISOTROPY_WORDS, FLAGS, FLAGS_OF, FitExternal, names_beta_table
from qpfit.profiles.external import Mass

PARSERS = {"quantity": quantity, "quantities": quantities, "numbers": numbers, "gaussians": gaussians}


def fit_options(job: Job) -> dict[str, Any]:
    """The keywords of `fit` that do not belong to one table."""
    given = {
        key: PARSERS[flag.kind](job[key], key) if flag.kind in PARSERS else job[key]
        for key, flag in FLAGS.items()
        if key in job
    }
    options = {
        name: given[flags[0].key] for name, flags in FLAGS_OF.items() if len(flags) == 1 and flags[0].key in given
    }
    if fixed := {flag.key: given[flag.key] for flag in FLAGS_OF["fixed"] if flag.key in given}:
        options["fixed"] = fixed
    if options.get("anisotropy") == "given":
        options["anisotropy"] = Anisotropy(**options.pop("fixed", {}))
    elif (text := options.get("anisotropy", "fit")) not in ANISOTROPY_WORDS and not names_beta_table(text):
        options["anisotropy"] = float(text)
    if "rmin" in given or "rmax" in given:
        options["r_range"] = given.get("rmin"), given.get("rmax")
    if "external" in given:
        options["external"] = [host(text) for text in given["external"]]
    if "prior" in given:
        options["priors"] = {name: text for entry in given["prior"] for name, text in pairs(entry, "prior").items()}
    if "fit_external" in given:
        options["fit_external"] = _free_external(given["fit_external"]) or False
    return options


def _free_external(entries: list[str]) -> FitExternal:
    """Parse the flag's entries into `fit_external`: "mass,scale" for every external mass, "2:mass" for the second."""
    split = [entry.rpartition(":") for entry in entries]
    if not any(number for number, _, _ in split):
        return [name for _, _, names in split for name in names.split(",")]
    if not all(number.isdigit() for number, _, _ in split):
        raise InputError("fit_external takes names such as mass,scale; number all entries (1:mass) or none")
    free: dict[int, Any] = {}
    for number, _, names in split:
        free.setdefault(int(number) - 1, []).extend(names.split(","))
    return free


def table_options(table: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `fit` that one table of a job gives."""
    own = {key: table[key] for key in READER_OPTIONS if key in table}
    return own | ({"psf": gaussians(table["psf"], "psf")} if "psf" in table else {})


def fit_arguments(job: Job) -> tuple[Any, dict[str, Any]]:
    """Return the source and the keywords of `fit` for a job."""
    tables = job.get("table", [])
    if not tables and "profile" not in job:
        raise InputError("give either tables or --profile, or --stars")
    if not tables:
        return law(job["profile"]), fit_options(job)
    sources = [StarFile(table["path"]) if table.get("stars") else table["path"] for table in tables]
    if "profile" in job:
        sources, tables = [law(job["profile"]), *sources], [{}, *tables]
    reading = {name: [table.get(name) for table in tables] for name in READER_OPTIONS}
    options = fit_options(job) | reading
    if any("psf" in table for table in tables):
        options["psf"] = [table_options(table).get("psf", options.get("psf")) for table in tables]
    return sources, options


def is_system(job: Job) -> bool:
    """Return whether the job is for `fit_system`: it has parts, or asks for a snapshot as a system."""
    return bool("part" in job or job.get("system"))


def system_arguments(job: Job) -> tuple[Any, dict[str, Any]]:
    """Return the parts, or the path of a snapshot; and the keywords of `fit_system`."""
    tables = job.get("table", [])
    if "part" not in job:
        if len(tables) != 1 or "profile" in job:
            raise InputError("--system takes one snapshot; a system of other parts needs a job file")
        return tables[0]["path"], fit_options(job) | table_options(tables[0])
    if tables or "profile" in job:
        raise InputError("in a job with parts, every table and profile belongs to a part, as in [[part.stars.table]]")
    parts = {}
    for name, own in job["part"].items():
        with about_part(name):
            parts[name] = _mass(own) if "mass" in own else _population(own)
    return parts, fit_options(job)


def _mass(part: Job) -> Mass:
    """Return the `Mass` that one part of a job describes."""
    for key in (key for key in part if key not in ("mass", "kind", "fit", "softening")):
        raise InputError(f"a part with mass takes only kind, fit and softening, and not {key}")
    source = "fit" if part["mass"].strip().lower() == "fit" else host(part["mass"])
    mass, softening = source if isinstance(source, Mass) else Mass(source), quantity(part.get("softening"), "softening")
    return replace(mass, kind=part.get("kind", mass.kind), fit=part.get("fit", ()), softening=softening)


def _population(part: Job) -> Population:
    """Return the `Population` that one part of a job describes."""
    if "fit" in part or not ("profile" in part or part.get("table")):
        raise InputError("give a population its profile or tables; a part that only pulls has mass, and perhaps fit")
    source, options = fit_arguments(part)
    return Population(source, **options)
