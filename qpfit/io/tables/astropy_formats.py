"""The self-describing formats, read by Astropy."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.io.tables.column_names import COVARIANCE_WORD
from qpfit.io.tables.in_memory import from_table
from qpfit.io.tables.raw import RawColumn, RawTable, check_size
from qpfit.io.text_decoding import decode
from qpfit.io.text_header import squeeze
from qpfit.wording import listing

CDS_DESCRIPTION = re.compile(r"^Byte-by-byte Description of file:?(.*)$", re.IGNORECASE | re.MULTILINE)
_MAX_README_BYTES = 2_000_000  # a larger ReadMe is taken to describe nothing


def read_fits(content: bytes, source: str, groups: Sequence[str]) -> list[RawTable]:
    """Return the table extensions named in `groups`, or all. A file's only table also gets any covariance images."""
    from astropy.io import fits

    with fits.open(io.BytesIO(content)) as file:
        tables = {}
        for number, hdu in enumerate(file):
            if isinstance(hdu, fits.BinTableHDU | fits.TableHDU):
                tables[hdu.name if hdu.name and hdu.name not in tables else str(number)] = hdu
        images = [hdu for hdu in file if hdu.is_image and COVARIANCE_WORD.search(hdu.name) and hdu.data is not None]
        matrices = [RawColumn(hdu.name, hdu.data.astype(float), np.empty(0), hdu.header.get("BUNIT")) for hdu in images]
        raws = []
        for name in choose(list(tables), groups, source):
            hdu = tables[name]
            check_size(source, hdu.header["NAXIS2"])
            raw = _part(_unfold(Table.read(hdu, unit_parse_strict="silent")), source, name, len(tables))
            # The header's own spelling, since the FITS standard knows fewer units than people write.
            stated = {column.name: column.unit for column in hdu.columns}
            raw = replace(raw, matrices=(*raw.matrices, *matrices)) if len(tables) == 1 else raw
            raws.append(replace(raw, columns=tuple(replace(c, unit=stated.get(c.name) or None) for c in raw.columns)))
        return raws


def _unfold(table: Table) -> Table:
    """Return a table that is a single row of arrays, as IDL writes it, with those arrays as its columns."""
    if len(table) == 1 and any(column.ndim == 2 for column in table.itercols()):
        return Table({name: table[name][0] for name in table.colnames if table[name].ndim >= 2})
    return table


def read_votable(content: bytes, source: str, groups: Sequence[str]) -> list[RawTable]:
    """Return the tables of a VOTable that `groups` names, or all. One that only links to its data is refused."""
    from astropy.io import votable

    if re.search(rb"<(?:\w+:)?STREAM[^>]*\bhref", content):
        raise InputError(f"{source} only links to its data; save the VOTable with the data inside it")
    check_size(source, content.count(b"<TR>"))
    tables = {}
    for number, element in enumerate(votable.parse(io.BytesIO(content), verify="ignore").iter_tables()):
        tables[element.name if element.name and element.name not in tables else str(number)] = element
    names = choose(list(tables), groups, source)
    return [_part(tables[name].to_table(use_names_over_ids=True), source, name, len(tables)) for name in names]


def read_ascii(text: str, source: str, form: str, readme: Path | None = None, name: str = "") -> RawTable:
    """Return the table in ECSV, IPAC or CDS text. `readme` describes the CDS file `name` if the text does not."""
    from astropy.io import ascii

    lines = text.rstrip().split("\n")
    if readme is not None:
        lines = [*_cds_section(readme_text(readme), name), *lines]
    table = ascii.read(lines, format=form, guess=False)
    raw = from_table(table, source, keep_meta=form == "ecsv")
    if form == "cds" and not text.endswith("\n") and raw.columns[-1].empty[-1] and not raw.columns[-1].empty[:-1].any():
        raise InputError(f"{raw.where(-1)}: the last row is incomplete; the file seems to be cut short")
    return raw


def readme_text(readme: Path) -> str:
    """Return the text of a CDS ReadMe, or "" if it is absent or too large."""
    if not readme.is_file() or readme.stat().st_size > _MAX_README_BYTES:
        return ""
    return decode(readme.read_bytes(), str(readme))[0]


def described_files(readme: Path) -> list[Path]:
    """Return the files beside a CDS ReadMe that it describes."""
    patterns = " ".join(CDS_DESCRIPTION.findall(readme_text(readme)))
    return [path for path in sorted(readme.parent.iterdir()) if _is_among(path.name, patterns)] if patterns else []


def _is_among(name: str, patterns: str) -> bool:
    return any(Path(name.removesuffix(".gz")).match(pattern) for pattern in patterns.replace(",", " ").split())


def _cds_section(readme: str, name: str) -> list[str]:
    """Return a ReadMe's description of one file: its title, and the lines down to the third rule."""
    match = next(m for m in CDS_DESCRIPTION.finditer(readme) if _is_among(name, m[1]))
    lines = readme[match.start() :].split("\n")
    rules = [number for number, line in enumerate(lines) if line.startswith(("------", "======"))]
    return lines[: rules[2] + 1]


def choose(names: list[str], groups: Sequence[str], source: str) -> list[str]:
    """Return those `names` of a file's tables that `groups` asks for, or all of them if it is empty."""
    if not names:
        raise InputError(f"{source} holds no table")
    known = {squeeze(name): name for name in names}
    for group in groups:
        if squeeze(group) not in known:
            raise InputError(f"{source} has no table {group!r}; give --group one of {listing(names, 12)}")
    return [known[squeeze(group)] for group in groups] or names


def _part(table: Table, source: str, name: str, count: int) -> RawTable:
    """Return one of a file's `count` tables as raw columns, labelled with its name if there are several."""
    return replace(from_table(table, source if count == 1 else f"{source}:{name}", keep_meta=False), group=name)
