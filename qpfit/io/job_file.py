"""The job file: a fit's tables and options as TOML, with the names of the command's flags."""

import json
import os
import re
import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.io.text_decoding import find_encoding
from qpfit.options import ANISOTROPY_WORDS, FLAGS, HOST_ROLES, names_beta_table
from qpfit.wording import encodable

VERSION = 1  # of the job file's format
HEADING = "# Written by qpfit, which replaces this file when it saves another fit here.\n"
FOREIGN_NAME = "# A ? in a path stands for a byte that is not UTF-8. To run this job, rename that file.\n"
DEEPEST = 8  # the longest legal path, a value in a list in a table's select, has five levels
LARGEST, MOST_TABLES, MOST_EXTERNALS = 250_000, 200, 100  # bytes, tables, external masses
# tomllib needs time and memory as the square of the parts of a dotted key.
LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){50}""")
Job = dict[str, Any]

NUMBER, TEXT = (int, float), (str,)
TYPES: dict[str, tuple[type, ...]] = {
    "text": TEXT,
    "number": NUMBER,
    "integer": (int,),
    "quantity": NUMBER + TEXT,
    "quantities": NUMBER + TEXT,
    "gaussians": NUMBER + TEXT,
    "switch": (bool,),
    "list": (list,),
    "numbers": (*NUMBER, *TEXT, list),
    "names": (int, *TEXT, list),
}
TYPE_NAMES = {
    int: "a whole number",
    float: "a decimal number",
    str: "text in quotes",
    bool: "true or false",
    list: "a list in brackets",
    dict: "pairs in braces",
}
WORDS = (*ANISOTROPY_WORDS, "auto")  # which some options take in place of a number
LONGEST_SHOWN = 200  # characters of a line that an error suggests
OPTIONS = {"profile": TEXT} | {key: TYPES[flag.kind] for key, flag in FLAGS.items()} | {"table": TYPES["list"]}
OPTIONS |= {"system": TYPES["switch"]}
PART_OPTIONS = {key: types for key, types in OPTIONS.items() if key != "system"} | {"mass": TEXT, "fit": (list, bool)}
TABLE_OPTIONS: dict[str, tuple[type, ...]] = {
    "path": TEXT,
    "columns": (dict,),
    "units": (dict,),
    "select": (dict, str),
    "group": (str, list),
    "projected": (bool,),
    "stars": (bool,),
    "psf": TYPES["gaussians"],
    "covariance": (str, dict),
}


def _check(entries: Any, allowed: dict[str, tuple[type, ...]], where: str) -> None:
    """Refuse a section with an unknown key, or with a value of the wrong type."""
    if not isinstance(entries, dict):
        raise InputError(f"{where} must be a section, such as [[table]] or [part.stars]")
    for key, value in entries.items():
        if key not in allowed:
            raise InputError(f"{where} has an unknown key {key!r}; the keys are {', '.join(allowed)}")
        if type(value) not in allowed[key]:
            types = " or ".join(TYPE_NAMES[kind] for kind in allowed[key])
            raise InputError(f"{where}: {key} must be {types}, not {value!r}{_remedy(key, value, allowed[key])}")


def _remedy(key: str, value: Any, types: tuple[type, ...]) -> str:
    """Return the line to write, if the value lacks only quotes or brackets, or has quotes that it should not."""
    spellings = [json.dumps(str(value))] if type(value) in NUMBER else []
    if isinstance(value, str):
        spellings += [value.strip().lower(), json.dumps([value])]
    for spelling in spellings:
        with suppress(ValueError, RecursionError):
            if len(spelling) < LONGEST_SHOWN and type(tomllib.loads(f"x = {spelling}")["x"]) in types:
                return f"; write {key} = {spelling}"
    return ""


def _with_plain_words(job: Job) -> Job:
    """Return the job with words such as "FIT" or "Spline" in lower case. Paths and units keep theirs."""
    words = {key: value.strip().lower() for key, value in job.items() if key in FLAGS and isinstance(value, str)}
    return job | {key: word for key, word in words.items() if word in (FLAGS[key].choices or WORDS)}


def names_file(external: str) -> bool:
    """Return whether an external mass is a path, and not a law: it has a dot or a slash before any parameters."""
    return not re.fullmatch(r"[\w -]*(:(?![\\/]).*)?", external, re.DOTALL)


def split_settings(external: str) -> tuple[str, str]:
    """Return an external mass, and any settings at its end: its kind, and the columns and units of a table."""
    match = re.fullmatch(r"(.*)[,:](kind=\w+)", external, re.DOTALL)
    source, kind = match.groups() if match else (external, "")
    if match := re.fullmatch(rf"(.*?),((?:{'|'.join(HOST_ROLES)})(?:_error|_unit)?=.*)", source, re.DOTALL):
        source, kind = (match[1], f"{match[2]},{kind}".rstrip(",")) if names_file(match[1]) else (source, kind)
    return source, kind


def _depth(job: Job) -> int:
    """Return how deeply the job's lists and sections are nested.

    It goes level by level, since recursion would fail on the files that this is to refuse.
    """
    depth, level = 0, list(job.values())
    while level:
        nested = [item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list)]
        depth, level = depth + 1, [part for item in nested for part in item]
    return depth


def _text(path: PathLike) -> str:
    try:
        with open(path, "rb") as file:
            content = file.read(LARGEST + 1)
        if len(content) > LARGEST:
            raise InputError(f"{path} is too large to be a job file: the limit is {LARGEST // 1000} kB")
        return content.decode(find_encoding(content)).removeprefix("\ufeff")
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        raise InputError(f"the job file {path} is not text in UTF-8 or UTF-16; save it as UTF-8") from error


def _parse(path: PathLike) -> Job:
    """Return the TOML of a job file, or refuse it if it is invalid or nested too deeply."""
    text = _text(path)
    too_deep = InputError(
        f"{path} is not a job: its keys or brackets are nested too deeply; the limit is {DEEPEST} levels"
    )
    if LONG_KEY.search(text):
        raise too_deep
    try:
        job = tomllib.loads(text)
    except RecursionError as error:
        raise too_deep from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    if _depth(job) > DEEPEST:
        raise too_deep
    return job


def read_job(path: PathLike) -> Job:
    """Read and check a job file, and take its paths from the file's own folder.

    A system has a job for each part under "part".
    """
    job = _parse(path)
    if (version := job.pop("version", VERSION)) not in (VERSION, str(VERSION), str(float(VERSION))):
        raise InputError(f"{path} has format version {version!r}, and this qpfit reads version {VERSION}")
    job = _checked(job, OPTIONS | {"part": (dict,)}, str(path))
    if "part" in job:
        job["part"] = {
            name: _checked(own, PART_OPTIONS, f"part {name!r} of {path}") for name, own in job["part"].items()
        }
    return with_paths(job, lambda text: os.path.join(Path(path).parent, text))


def _checked(job: Any, allowed: dict[str, tuple[type, ...]], where: str) -> Job:
    """Check the keys, types and tables of a job or of one part, and return it with its words in lower case."""
    _check(job, allowed, where)
    for key in (key for key, types in allowed.items() if key != "table" and types[0] is list):
        if isinstance(job.get(key), list) and not all(isinstance(item, str) for item in job[key]):
            raise InputError(f"{where}: {key} must be a list of strings")
    for key, name, most in (("table", "tables", MOST_TABLES), ("external", "external masses", MOST_EXTERNALS)):
        if (count := len(job.get(key, []))) > most:
            raise InputError(
                f"{where} has {count:,} {name}, and the limit is {most}; for many objects, use qpfit batch"
            )
    for number, table in enumerate(job.get("table", []), 1):
        _check(table, TABLE_OPTIONS, f"table {number} of {where}")
        if "path" not in table:
            raise InputError(f"table {number} of {where} has no path")
        if isinstance(paths := table.get("covariance"), dict) and not all(isinstance(p, str) for p in paths.values()):
            raise InputError(f"table {number} of {where}: covariance takes the path of a file for each role")
    return _with_plain_words(job)


def with_paths(job: Job, change: Callable[[str], str]) -> Job:
    """Return the job with every path in it changed."""

    def of_mass(text: str) -> str:
        source, settings = split_settings(text)
        return os.path.join(".", change(source)) + f",{settings}" * bool(settings) if names_file(source) else text

    def of_covariance(given: Any) -> Any:
        is_by_role = isinstance(given, dict)
        return {role: of_covariance(given[role]) for role in given} if is_by_role else Path(change(given)).as_posix()

    def of_table(table: dict[str, Any]) -> dict[str, Any]:
        covariance = {"covariance": of_covariance(table["covariance"])} if "covariance" in table else {}
        return table | {"path": Path(change(table["path"])).as_posix()} | covariance

    changes: dict[str, Callable[[Any], Any]] = {
        "table": lambda tables: list(map(of_table, tables)),
        "external": lambda texts: list(map(of_mass, texts)),
        "mass": of_mass,
        "anisotropy": lambda text: change(text) if names_beta_table(text) else text,
        "part": lambda parts: {name: with_paths(own, change) for name, own in parts.items()},
    }
    return job | {key: changed(job[key]) for key, changed in changes.items() if key in job}


def job_text(job: Job, directory: PathLike) -> str:
    """Return the job as the text of a file in `directory`.

    Paths are relative, so that the results can move together with the data.
    """
    import tomli_w

    def relative(path: str) -> str:
        try:
            return Path(os.path.relpath(Path(path).resolve(), Path(directory).resolve())).as_posix()
        except ValueError:  # another drive
            return os.path.abspath(path)

    job = with_paths(job, relative)
    tables = "".join("\n[[table]]\n" + _inline(table) for table in job.get("table", []))
    options = {key: value for key, value in job.items() if key != "table"}
    text = tomli_w.dumps({"version": VERSION} | options) + tables
    return HEADING + FOREIGN_NAME * (encodable(text) != text) + text


def _inline(table: dict[str, Any]) -> str:
    """Return the entries of one table as TOML, without a heading."""
    import tomli_w

    return tomli_w.dumps({"table": table}).removeprefix("[table]\n")
