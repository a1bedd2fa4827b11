"""The files of an output directory."""

import json
from contextlib import ExitStack
from io import StringIO
from pathlib import Path
from typing import Any

from astropy.table import Table

from qpfit.atomic import PathLike, replacing
from qpfit.errors import InputError
from qpfit.model.model import to_text
from qpfit.report.reported import Reported

FILES = ("model.json", "profiles.ecsv", "df.ecsv", "summary.json", "fit.png", "report.html")


def ecsv(table: Table) -> str:
    buffer = StringIO()
    table.write(buffer, format="ascii.ecsv")
    return buffer.getvalue()


def check_directory(directory: PathLike) -> None:
    blocker = next((path for path in (Path(directory), *Path(directory).parents) if path.exists()), Path())
    if not blocker.is_dir():
        raise InputError(f"cannot write to {directory}: {blocker} is a file, not a directory")


def save(reported: Reported, found: dict[str, Any], directory: PathLike, recipe: str, extra: dict[str, str]) -> None:
    """Everything is made, then written under temporary names, before any earlier file is replaced."""
    from qpfit.report.figure import png
    from qpfit.report.page import page

    check_directory(directory)
    figure = png(reported)
    texts = extra | {
        "model.json": to_text(reported.model),
        "profiles.ecsv": ecsv(reported.profile_table),
        "df.ecsv": ecsv(reported.df_table),
        "summary.json": json.dumps(found, indent=1, allow_nan=False) + "\n",
        "report.html": page(found, figure, recipe),
    }
    contents = {name: text.encode("utf-8", "replace") for name, text in texts.items()} | {"fit.png": figure}
    with ExitStack() as stack:
        for name, content in contents.items():
            stack.enter_context(replacing(Path(directory) / name)).write_bytes(content)
