"""Bytes to lines of text."""

import codecs
import re

from qpfit.errors import InputError

# UTF-32 comes first because its little-endian mark starts like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u2060"


def decode(content: bytes, source: str) -> tuple[str, list[str]]:
    """Return the text, with every line ending as a newline, and a note if the encoding had to be guessed."""
    notes = []
    encoding = find_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{source} starts as {encoding.upper()} text but is damaged; save it again") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
        notes.append("The file is not UTF-8, so it was read as Windows-1252; numbers are the same in either.")
    text = text.rstrip("\x1a")
    if "\x00" in text or _CONTROL.search(text, 0, 100_000):
        raise InputError(f"{source} is a binary file of no known table format; save it as CSV, ECSV, FITS or HDF5")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


def find_encoding(content: bytes) -> str:
    """Return the encoding that a byte-order mark or the pattern of zero bytes shows, or else UTF-8."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    # Digits in UTF-16 have a zero in every other byte.
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"
