"""Numbers, names and a file's contents as they are written in messages."""

import re
from collections.abc import Iterable


def percent(share: float) -> str:
    """Return a share as a percentage with two digits; above 200%, as a factor of 1 + share."""
    if share > 2:
        return f"a factor of {1 + share:.2g}"
    rounded = float(f"{100 * share:.2g}")
    return f"{rounded:g}%"


def encodable(text: str) -> str:
    """Return the text with any bytes of a file's name that are not UTF-8 spelt out, as in caf\\xe9.csv."""
    return re.sub("[\ud800-\udfff]", lambda match: f"\\x{ord(match[0]) % 256:02x}", text)


def shorten(text: str, limit: int = 60) -> str:
    """Return the text on one line, cut with an ellipsis to at most `limit` characters."""
    text = " ".join(text.split())
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listing(items: Iterable[object], limit: int = 6) -> str:
    """Return the first `limit` items separated by commas, and the number of any others."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit} more"
