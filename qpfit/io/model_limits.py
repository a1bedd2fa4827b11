"""Limits on a model file, far above what any fit makes. Past them, opening it would take minutes or gigabytes."""

import math
from typing import Any

LARGEST = 20_000_000  # bytes; a model takes about 0.1 MB
MOST_PARTS, MOST_MASSES = 200, 200
MOST_FUNCTIONS, MOST_IN_ALL = 2000, 20_000  # breaks or components, in a part and in all parts
MOST_LOCAL_BREAKS = 200  # of the complete library: along either axis, and of its envelope
MOST_POINTS = 50_000  # in the table of one mass
FURTHEST = 500  # the largest |ln r|


class BeyondLimitError(Exception):
    """Says which limit."""


def check_limits(content: dict[str, Any]) -> None:
    """Of any format version. What is missing or of the wrong type is left for the loader to report."""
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
