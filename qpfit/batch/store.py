"""The output directory of a batch. Each finished fit is on disk at once, so that a rerun can resume."""

import csv
import hashlib
import json
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.atomic import PathLike, check_writable, sole_writer, write_text, write_together
from qpfit.batch.items import BatchItem
from qpfit.batch.work import FinishedFit
from qpfit.report.files import BATCH_FILES, refuse_foreign_files
from qpfit.report.tables import ecsv
from qpfit.thread_safety import one_at_a_time
from qpfit.version import code_version
from qpfit.wording import encodable

TEXT_COLUMNS = (
    "name",
    "status",
    "verdict",
    "message",
    "warnings",
    "model",
    "length_unit",
    "mass_unit",
    "qpfit_version",
    "findings",
)


class BatchDirectory:
    """The output of a batch: a model and a record for each object, and the summary tables."""

    def __init__(self, directory: PathLike) -> None:
        self.directory = Path(directory)
        for folder in (self.directory, self.directory / "models", self.directory / "records"):
            check_writable(folder)
        refuse_foreign_files(directory, BATCH_FILES)

    def _paths(self, item: BatchItem) -> tuple[Path, Path]:
        """Return the paths of an object's model and of its record."""
        return self.directory / "models" / f"{item.stem}.json", self.directory / "records" / f"{item.stem}.json"

    def refuse_foreign_model(self, item: BatchItem) -> None:
        """Refuse to overwrite a file that qpfit did not write with this object's model.

        A model with a record beside it is ours, even if it is damaged.
        """
        model, record = self._paths(item)
        if model.exists() and not record.exists():
            refuse_foreign_files(model.parent, [model.name], like="model.json")

    def finished(self, item: BatchItem, fingerprint: str) -> dict[str, Any] | None:
        """Return the row of an earlier fit of the same input with the same options and code, if its model is whole."""
        model, record = self._paths(item)
        try:
            saved = json.loads(record.read_bytes())
            whole = (
                saved["model_sha256"] is None or saved["model_sha256"] == hashlib.sha256(model.read_bytes()).hexdigest()
            )
            is_same = saved["fingerprint"] == fingerprint and saved["row"]["qpfit_version"] == code_version()
            return dict(saved["row"]) if whole and is_same else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def keep(self, item: BatchItem, fingerprint: str, done: FinishedFit) -> dict[str, Any]:
        """Write a fit's model and record, and return its row of the summary."""
        model, record = self._paths(item)
        row = {"name": item.name} | done.row | {"model": f"models/{model.name}" if done.model else ""}
        row["qpfit_version"] = done.made_by
        if done.model:
            write_text(model, done.model)
        else:
            model.unlink(missing_ok=True)  # it belongs to other input or options
        checksum = hashlib.sha256(done.model.encode()).hexdigest() if done.model else None
        saved = {
            "fingerprint": fingerprint if done.final else None,
            "model_sha256": checksum,
            "row": row,
            "summary": done.summary,
        }
        write_text(record, json.dumps(saved) + "\n")
        return row

    @one_at_a_time()
    def summarise(self, rows: list[dict[str, Any]]) -> Table:
        """Write the rows as summary.csv and summary.ecsv, and return them as a table."""
        names = dict.fromkeys(
            ["name", "status", "ok"] + [key for row in rows for key in row if key not in TEXT_COLUMNS] + [*TEXT_COLUMNS]
        )
        table = Table()
        for name in names:
            cells = [row.get(name) for row in rows]
            if name in TEXT_COLUMNS or name.endswith("_unit"):
                table[name] = [" ".join(encodable(cell or "").split()) for cell in cells]
            elif name == "ok" or name.endswith("relaxed"):
                table[name] = list(map(bool, cells))
            else:
                table[name] = [np.nan if cell is None else float(cell) for cell in cells]
        buffer = StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerows([table.colnames, *([_as_text(cell) for cell in row] for row in table.iterrows())])
        texts = zip(BATCH_FILES, (buffer.getvalue(), ecsv(table)), strict=True)
        with sole_writer(self.directory):
            write_together({self.directory / name: text.encode() for name, text in texts})
        return table


def _as_text(cell: Any) -> Any:
    """Put a quote before text that starts like a formula, which a spreadsheet would run."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@")) else cell
