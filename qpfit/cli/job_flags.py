"""Collect the flags of `fit` and `batch` into a job."""

import re
from argparse import Namespace
from typing import Any

from qpfit.api.text_values import pairs
from qpfit.errors import InputError
from qpfit.io.job_file import OPTIONS, Job, read_job


def job_from(arguments: Namespace, paths: list[str]) -> Job:
    """Return the job that the command line describes: one job file or any tables, with the flags applied."""
    job: Job = {"table": [{"path": path} for path in paths]}
    if any(path.lower().endswith(".toml") for path in paths):
        if len(paths) > 1:
            raise InputError("give one job file, without other tables")
        job = read_job(paths[0])
    return with_flags(job, arguments)


def with_flags(job: Job, arguments: Namespace) -> Job:
    """Apply the flags to the job in place, and return it. A flag overrides the job's own value."""
    earlier_priors = job.get("prior", [])
    job |= {
        key: value for key, value in vars(arguments).items() if key in OPTIONS and key != "psf" and value is not None
    }
    if arguments.prior:  # of two for one name, the later counts
        job["prior"] = earlier_priors + arguments.prior
    tables = job.setdefault("table", [])
    tables += [{"path": path, "stars": True} for path in arguments.stars or []]
    for flag in ("columns", "units", "select", "group"):
        for text in getattr(arguments, flag) or []:
            chosen, text = _addressed(text, tables, flag)
            for table in chosen:
                table[flag] = _combined(flag, table.get(flag), text)
    for text in arguments.psf or []:
        if ":" in text:
            chosen, text = _addressed(text, tables, "psf")
            for table in chosen:
                table["psf"] = text
        else:
            job["psf"] = text
    for text in arguments.covariance or []:
        chosen, text = _addressed(text, tables, "covariance")
        _add_covariance([table for table in chosen if not table.get("stars")], text)
    for table in tables if arguments.projected else []:
        table["projected"] = True
    return job


def _add_covariance(tables: list[dict[str, Any]], text: str) -> None:
    """Attach a matrix, given as PATH or ROLE=PATH, to the one table in `tables`."""
    if len(tables) != 1:
        raise InputError("--covariance belongs to one table of profiles; give its number, as in --covariance 2:PATH")
    role, path = match.groups() if (match := re.fullmatch(r"(\w+)=(.+)", text, re.DOTALL)) else ("", text)
    earlier = tables[0].get("covariance")
    tables[0]["covariance"] = (earlier if isinstance(earlier, dict) else {}) | {role: path} if role else path


def _addressed(text: str, tables: list[dict[str, Any]], flag: str) -> tuple[list[dict[str, Any]], str]:
    """Return the tables that a prefix such as "2:" names, or all without one; and the rest of the text."""
    if not tables:
        raise InputError(f"--{flag} needs a table")
    match = re.match(r"(\d+):(.*)", text, re.DOTALL)
    if match is None:
        return tables, text
    if not 1 <= int(match[1]) <= len(tables):
        raise InputError(f"--{flag} names table {match[1]}, but the tables are numbered 1 to {len(tables)}")
    return [tables[int(match[1]) - 1]], match[2]


def _combined(flag: str, earlier: Any, text: str) -> Any:
    """Return a table's columns, units, select or group, with one more use of that flag merged in."""
    if flag == "group":
        return ([earlier] if isinstance(earlier, str) else earlier or []) + text.split(",")
    if flag != "select":
        return (earlier or {}) | pairs(text, f"--{flag}")
    if isinstance(earlier, str) or (earlier and "=" not in text):
        raise InputError("to use --select twice on one table, name the column each time, as in 0=NGC104")
    if "=" not in text:
        return text
    return (earlier or {}) | {column: values.split(",") for column, values in pairs(text, "--select").items()}
