"""The model file: plain data in versioned JSON, with a checksum. docs/model-file.md describes it."""

import hashlib
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.version import __version__

LARGEST = 20_000_000  # bytes; a model takes about 0.1 MB
MOST_PARTS, MOST_MASSES = 200, 200  # in one model; the second also limits the parts of a system
MOST_FUNCTIONS, MOST_IN_ALL = 2000, 20_000  # breaks or components, in a part and in all parts
MOST_LOCAL_BREAKS = 200  # of the complete library: along either axis, and of its envelope
MOST_POINTS = 50_000  # in the table of one mass
FURTHEST = 500  # the largest |ln r|
FORMAT, VERSION = "qpfit-model", 4

PlainData = dict[str, Any]
Built = TypeVar("Built")


class BeyondLimitError(Exception):
    """A model file exceeds a limit on its size. The message says which."""


def check_limits(content: dict[str, Any]) -> None:
    """Raise `BeyondLimitError` if a model's plain data, of any format version, exceed a limit.

    What is missing or of the wrong type is left for the loader to report.
    """
    _at_most(len(content.get("system", [])), MOST_MASSES, "parts of a system")
    for constituent in content.get("system", []):
        check_limits(constituent | {"system": []})
        check_limits(constituent.get("model", {}) | {"system": []})
    parts = content.get("parts", [content])
    masses = [*content.get("gravity", []), *filter(None, [content.get("own_mass")])]
    _at_most(len(parts), MOST_PARTS, "parts")
    _at_most(len(content.get("gravity", [])), MOST_MASSES, "masses")
    bases = [part.get("basis", {}) for part in parts]
    sizes = [len(basis.get("breaks", basis.get("components", []))) for basis in bases]
    _at_most(max(sizes, default=0), MOST_FUNCTIONS, "breaks or components in one part")
    _at_most(sum(sizes), MOST_IN_ALL, "breaks or components in all")
    local = [basis for basis in bases if basis.get("name") == "local"]
    axes = [basis.get(name, []) for basis in local for name in ("breaks", "energy_breaks", "circularity_breaks")]
    _at_most(max(map(len, axes), default=0), MOST_LOCAL_BREAKS, "breaks along one axis of a complete library")
    _at_most(len(local), 1, "complete libraries")
    _at_most(max((len(mass.get("t", [])) for mass in masses), default=0), MOST_POINTS, "points in the table of a mass")

    meshes = [content.get("cover", []), *(m.get("t", []) for m in masses), *(b.get("breaks", []) for b in bases)]
    meshes += axes
    lengths = [content.get("edge"), content.get("softening", {}).get("length"), *(m.get("edge") for m in masses)]
    lengths += [mass.get("softening", {}).get("length") for mass in masses]
    meshes.append([math.log(length) for length in lengths if length and length > 0])
    if (reach := max((abs(t) for mesh in meshes for t in mesh), default=0)) > FURTHEST:
        raise BeyondLimitError(f"its radii reach |ln r| = {reach:.4g}, and the limit is {FURTHEST}")


def _at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise BeyondLimitError(f"it has {count:,} {what}, and the limit is {limit:,}")


def _from_version_1(saved: PlainData) -> PlainData:
    """Convert a model from format version 1 to 2.

    Version 1 held its single part's entries at the top, and `ok` in place of a verdict.
    """
    part = {key: saved[key] for key in ("anisotropy", "basis", "weights")}
    record = dict(saved["record"])
    record["verdict"] = "good" if record.pop("ok") else "failed"
    return {key: value for key, value in saved.items() if key not in part} | {"parts": [part], "record": record}


# Each takes that version to the next. Version 3 only adds the local basis, and 4 kinds, softenings and systems.
MIGRATIONS: dict[int, Callable[[PlainData], PlainData]] = {1: _from_version_1, 2: dict, 3: dict}


def migrated(content: PlainData, version: int) -> PlainData:
    """Return a model's plain data, brought from format `version` to the present one."""
    if version > VERSION:
        raise InputError(f"the model has format version {version}, and this qpfit reads up to {VERSION}; upgrade qpfit")
    for older in range(int(version), VERSION):
        content = MIGRATIONS[older](content)
    return content


def _plain(item: Any) -> Any:
    """Return the data with every number as a float, and −0.0 as 0.0, so that equal values print alike."""
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [value + 0.0 if type(value) is float else _plain(value) for value in item]
    return float(item) + 0.0 if isinstance(item, int | float) and not isinstance(item, bool) else item


def _canonical(content: Any, allow_nan: bool = True) -> tuple[str, str]:
    """Return one text for these values, whatever their layout, and its checksum. So the file may be reformatted."""
    text = json.dumps(_plain(content), sort_keys=True, allow_nan=allow_nan)
    return text, hashlib.sha256(text.encode()).hexdigest()


def encode(content: PlainData) -> str:
    """Return the text of a model file: the format, its version, a checksum and the content."""
    text, checksum = _canonical(content, allow_nan=False)
    head = {"format": FORMAT, "version": VERSION, "written_by": f"qpfit {__version__}", "sha256": checksum}
    return json.dumps(head).removesuffix("}") + f', "model": {text}}}\n'


def decode(text: str | bytes, build: Callable[[PlainData], Built], name: str = "the model") -> Built:
    """Check the text, bring it to the present version, and `build` from it. Whatever fails there is damage."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is damaged, or is not a model file: it is not valid JSON ({error})") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f'{name} is not a qpfit model file: it lacks "format": "{FORMAT}"')
    version: Any = document.get("version")
    if isinstance(version, bool) or version not in range(1, VERSION + 1):
        newer = "; upgrade qpfit" if isinstance(version, int) and version > VERSION else ""
        raise InputError(f"{name} has format version {version!r}, and this qpfit reads versions 1 to {VERSION}{newer}")
    try:
        content = document["model"]
        check_limits(content)
        if _canonical(content)[1] != document["sha256"]:
            raise ValueError("its contents do not match its checksum")
        return build(migrated(content, version))
    except BeyondLimitError as error:
        raise InputError(f"{name} is too large to be a model: {error}") from error
    except (AttributeError, KeyError, TypeError, ValueError, IndexError, OverflowError, RecursionError) as error:
        reason = f"it has no entry {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{name} is damaged: {reason}") from error


def read(path: PathLike, build: Callable[[PlainData], Built]) -> Built:
    """Read a model file, and `build` from its content. `path` may also be the output directory of a fit."""
    try:
        file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
        with file.open("rb") as stream:
            content = stream.read(LARGEST + 1)
        if len(content) > LARGEST:
            raise InputError(f"{file} is too large to be a model file: the limit is {LARGEST // 10**6} MB")
        return decode(content, build, str(file))
    except (OSError, TypeError) as error:
        raise InputError(f"cannot read the model file {path}: {getattr(error, 'strerror', error)}") from error
