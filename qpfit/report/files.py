"""The files of an output directory."""

import json
import re
from base64 import b64encode
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from qpfit.atomic import PathLike, check_writable, sole_writer, write_together
from qpfit.errors import InputError
from qpfit.io import result_file
from qpfit.io.job_file import HEADING
from qpfit.model import system
from qpfit.model.model import to_text
from qpfit.numerics.forks import beside
from qpfit.report.page import page
from qpfit.report.reported import TABLES, Reported
from qpfit.report.saved import is_summary_of, system_to_plain, to_plain
from qpfit.report.system import ReportedSystem
from qpfit.report.system_tables import display_radii, stacked, system_columns
from qpfit.report.system_text import system_page
from qpfit.report.tables import TableColumns, ecsv
from qpfit.thread_safety import one_at_a_time

FILES = ("model.json", "profiles.ecsv", "df.ecsv", "summary.json", result_file.NAME, "fit.png", "report.html")
BATCH_FILES = ("summary.csv", "summary.ecsv")
JOB, MEMBERS = "job.toml", "members.ecsv"
# Every file of a fit, in the order of writing. Whatever a kill leaves of them can then be recognised as ours: the page
# vouches for the figure. And a summary, by which `load_fit` takes the others on trust, never stands without them.
WRITING_ORDER = (*TABLES, "model.json", MEMBERS, "report.html", "fit.png", result_file.NAME, "summary.json", JOB)
LARGEST = 500_000_000  # bytes; qpfit writes no larger file here
SIGNATURES = {
    "model.json": rb'"format":\s*"qpfit-model"',
    "profiles.ecsv": rb"psi > 0; sigma_t has two components",
    "df.ecsv": rb"E > 0 is bound; circularity",
    MEMBERS: rb"membership is the probability under the best fit",
    "summary.json": rb'"qpfit_version":',
    result_file.NAME: rb'"format": "qpfit-result"',
    "report.html": rb"<footer>Made by qpfit ",
    "summary.csv": rb"\Aname,status,ok,",
    "summary.ecsv": rb"\nname status ok ",
}


def refuse_foreign_files(directory: PathLike, names: Iterable[str], like: str = "") -> None:
    """Refuse a directory in which one of these names is a file that qpfit did not write, as that or `like` another."""
    for path in (Path(directory) / name for name in names):
        if path.exists() and not _is_ours(path, like):
            raise InputError(
                f"{path} was not written by qpfit, and will not be overwritten: move it, or choose another directory"
            )


def _is_ours(path: Path, like: str = "") -> bool:
    """Return whether qpfit wrote the file. That is told by content, so that the output of any release is recognised."""
    content = _content(path)
    if signature := SIGNATURES.get(like or path.name):
        return re.search(signature, content) is not None
    beside_a_fit = _is_ours(path.with_name("summary.json"))
    if path.name == JOB:  # the first release wrote no heading
        unmarked = beside_a_fit and re.match(rb"version = 1\r?\n", content) and not re.search(rb"(^|\s)#", content)
        return _has_heading(content) or bool(unmarked)
    if _is_ours(page := path.with_name("report.html")):  # it holds a copy of the figure
        return b"base64," + b64encode(content) + b'"' in _content(page)
    return beside_a_fit and b"Matplotlib" in content


def _has_heading(job: bytes) -> bool:
    """Return whether a job file begins with the heading that qpfit writes."""
    return job.startswith(HEADING.strip().encode())


def _is_outdated(path: Path, summary: dict[str, Any]) -> bool:
    """Whether qpfit surely wrote this file, and for another fit than the one that is being saved."""
    if path.name != JOB:
        return _is_ours(path)
    with suppress(ValueError, RecursionError):  # a reopened fit that is saved in its own place keeps its job
        if is_summary_of(summary, json.loads(_content(path.with_name("summary.json")))):
            return False
    return _has_heading(_content(path))


def _content(path: Path) -> bytes:
    """Return a file's bytes; they are empty if it cannot be read, or is too large to be qpfit's."""
    try:
        return path.read_bytes() if path.is_file() and path.stat().st_size < LARGEST else b""
    except OSError:
        return b""


def _tables(reported: Reported, names: list[str]) -> dict[str, tuple[TableColumns, str]]:
    """Return the columns and the ECSV text of each of these files in TABLES."""
    columns = {name: getattr(reported, TABLES[name]) for name in names}
    return {name: (own, ecsv(own.table())) for name, own in columns.items()}


def save(reported: Reported | ReportedSystem, directory: PathLike, recipe: str, extra: dict[str, str]) -> None:
    """Write every file, and remove those left from another fit; or leave the directory as it was."""
    found, directory = reported.summary, Path(directory)
    check_writable(directory)
    texts, figure = _of_system(reported, recipe) if isinstance(reported, ReportedSystem) else _of_one(reported, recipe)
    texts |= extra | {"summary.json": json.dumps(found, indent=1, allow_nan=False) + "\n"}
    contents = {name: text.encode("utf-8", "replace") for name, text in texts.items()} | {"fit.png": figure}
    if isinstance(reported, ReportedSystem):
        contents[result_file.NAME] = result_file.encode(system_to_plain(reported, recipe))
    elif not reported.lacks:
        contents[result_file.NAME] = result_file.encode(to_plain(reported, recipe))
    with sole_writer(directory):
        refuse_foreign_files(directory, contents)
        names = [name for name in WRITING_ORDER if name in contents or _is_outdated(directory / name, found)]
        write_together({directory / name: contents.get(name) for name in names})


def _of_one(reported: Reported, recipe: str) -> tuple[dict[str, str], bytes]:
    """Return the files that are text, but for the summary; and the figure."""
    # While this core loads Matplotlib, the others load Astropy; or, if a fit to data has done so, share its bands.
    here = ["profiles.ecsv"] if reported.refits else []
    with beside(lambda: _tables(reported, [name for name in TABLES if name not in here])) as others:
        with one_at_a_time():
            from qpfit.report.figure import png

        tables = _tables(reported, here) | others()
    for name, (columns, _) in tables.items():
        setattr(reported, TABLES[name], columns)
    figure, texts = png(reported), {name: text for name, (_, text) in tables.items()}
    texts |= {"model.json": to_text(reported.model), "report.html": page(reported.summary, figure, recipe)}
    return texts | ({MEMBERS: reported.details.members} if reported.details.members else {}), figure


def _of_system(reported: ReportedSystem, recipe: str) -> tuple[dict[str, str], bytes]:
    """Return a system's files that are text, but for the summary; and its figure."""
    with one_at_a_time():
        from astropy.table import Table

        from qpfit.report.figure import png
        from qpfit.report.system_figure import system_png

    fits, columns = reported.populations, system_columns(reported, display_radii(reported))
    figure, figures = system_png(reported, columns), {name: png(fit) for name, fit in fits.items()}
    texts = {
        "profiles.ecsv": ecsv(columns.table()),
        "df.ecsv": ecsv(stacked({name: fit.df_columns.table() for name, fit in fits.items()})),
        "model.json": system.to_text(reported.system),
        "report.html": system_page(reported.summary, figure, figures, recipe),
    }
    with one_at_a_time():
        members = {
            name: Table.read(fit.details.members, format="ascii.ecsv") for name, fit in fits.items() if fit.stars
        }
    return texts | ({MEMBERS: ecsv(stacked(members))} if members else {}), figure
