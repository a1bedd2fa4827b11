"""Laws whose lengths were given as angles, as observers publish them."""

from dataclasses import replace
from typing import Any

from qpfit.profiles.base import Profile, as_seen_from, is_angular
from qpfit.profiles.external import Mass
from qpfit.units import has_unit


def at_distance(source: Any, distance: Any) -> Any:
    """Return a source or an external mass with any such law in lengths. Without a distance it stays as it is."""
    if type(source) in (list, tuple):
        return type(source)(at_distance(item, distance) for item in source)
    if isinstance(source, Mass):
        return replace(source, source=at_distance(source.source, distance))
    if isinstance(source, Profile) and is_angular(source) and has_unit(distance):
        return as_seen_from(source, distance)
    return source
