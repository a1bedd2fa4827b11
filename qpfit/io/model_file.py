"""The model file: plain data in versioned JSON, with a checksum. docs/model-file.md describes it."""

import hashlib
import json
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.io.model_limits import LARGEST, BeyondLimitError, check_limits
from qpfit.version import __version__

FORMAT, VERSION = "qpfit-model", 4

PlainData = dict[str, Any]
Built = TypeVar("Built")


def _from_version_1(saved: PlainData) -> PlainData:
    """It held its single part's entries at the top, and `ok` in place of a verdict."""
    part = {key: saved[key] for key in ("anisotropy", "basis", "weights")}
    record = dict(saved["record"])
    record["verdict"] = "good" if record.pop("ok") else "failed"
    return {key: value for key, value in saved.items() if key not in part} | {"parts": [part], "record": record}


# Each takes that version to the next. Version 3 only adds the local basis, and 4 kinds, softenings and systems.
MIGRATIONS: dict[int, Callable[[PlainData], PlainData]] = {1: _from_version_1, 2: dict, 3: dict}


def migrated(content: PlainData, version: int) -> PlainData:
    if version > VERSION:
        raise InputError(f"the model has format version {version}, and this qpfit reads up to {VERSION}; upgrade qpfit")
    for older in range(int(version), VERSION):
        content = MIGRATIONS[older](content)
    return content


def _plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [value + 0.0 if type(value) is float else _plain(value) for value in item]
    return float(item) + 0.0 if isinstance(item, int | float) and not isinstance(item, bool) else item


def _canonical(content: Any, allow_nan: bool = True) -> tuple[str, str]:
    """One text for these values, whatever their layout, and its checksum. So the file may be reformatted."""
    text = json.dumps(_plain(content), sort_keys=True, allow_nan=allow_nan)
    return text, hashlib.sha256(text.encode()).hexdigest()


def encode(content: PlainData) -> str:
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


def from_text(text: str | bytes) -> Any:
    """The first release's pickles of a Model call this. Nothing in qpfit does, as the model is a layer above."""
    return import_module("qpfit.model.model").from_text(text)


def read(path: PathLike, build: Callable[[PlainData], Built]) -> Built:
    """`path` may also be the output directory of a fit."""
    try:
        file = Path(path) / "model.json" if Path(path).is_dir() else Path(path)
        with file.open("rb") as stream:
            content = stream.read(LARGEST + 1)
        if len(content) > LARGEST:
            raise InputError(f"{file} is too large to be a model file: the limit is {LARGEST // 10**6} MB")
        return decode(content, build, str(file))
    except (OSError, TypeError) as error:
        raise InputError(f"cannot read the model file {path}: {getattr(error, 'strerror', error)}") from error
