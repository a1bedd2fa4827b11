"""A call to `fit`, written out for the report."""

import os
from dataclasses import fields
from typing import Any

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.api.parts import Population
from qpfit.options import FitOptions
from qpfit.profiles.base import PointMass, Profile, Unstated
from qpfit.profiles.external import Mass
from qpfit.units import has_unit

LONGEST_LIST = 20  # a longer one is data, not an option


def _text(value: Any) -> str:
    """Python source for an option. Data in memory appear by their type."""
    if isinstance(value, list | tuple) and len(value) < LONGEST_LIST:
        return f"[{', '.join(map(_text, value))}]"
    if isinstance(value, dict) and not any(isinstance(part, np.ndarray) and part.ndim for part in value.values()):
        return "{" + ", ".join(f"{key!r}: {_text(part)}" for key, part in value.items()) + "}"
    if isinstance(value, Anisotropy):
        return f"qpfit.Anisotropy({', '.join(_text(getattr(value, name)) for name in ANISOTROPY_NAMES)})"
    if isinstance(value, Profile | PointMass):
        given = (
            f"{f.name}={_text(getattr(value, f.name))}"
            for f in fields(value)
            if not isinstance(getattr(value, f.name), Unstated | None)
        )
        return f"qpfit.profiles.{type(value).__name__}({', '.join(given)})"
    if isinstance(value, Mass):
        own = {f.name: getattr(value, f.name) for f in fields(value)[1:] if getattr(value, f.name) is not f.default}
        return f"qpfit.Mass({_arguments(value.source, own)})"
    if isinstance(value, Population):
        return f"qpfit.Population({_arguments(value.source, value.options)})"
    if has_unit(value) and np.ndim(value) == 0:
        return f"Quantity({str(value)!r})"
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    if isinstance(value, np.generic):
        return repr(value.item())
    return repr(value) if value is None or isinstance(value, str | int | float) else f"<{type(value).__name__}>"


def call_text(source: object, options: FitOptions, reading: dict[str, Any]) -> str:
    """Return the call to `fit` as Python source, with the options that differ from their defaults."""
    given = {field.name: (getattr(options, field.name), field.default) for field in fields(options)}
    given |= {name: (value, None) for name, value in reading.items()}
    texts = {name: (_text(value), _text(default)) for name, (value, default) in given.items() if value is not default}
    changed = [f"{name}={text}" for name, (text, default) in texts.items() if text != default]
    return f"qpfit.fit({', '.join([_text(source), *changed])})"


def system_call_text(parts: object, shared: dict[str, Any], options: dict[str, Any]) -> str:
    """Return the call to `fit_system` as Python source, without the shared options that are at their defaults."""
    defaults = {field.name: field.default for field in fields(FitOptions)}
    given = {name: value for name, value in shared.items() if _text(value) != _text(defaults[name])} | options
    return f"qpfit.fit_system({_arguments(parts, given)})"


def _arguments(first: object, keywords: dict[str, Any]) -> str:
    """Return one positional argument and the keywords as the source of an argument list."""
    return ", ".join([_text(first), *(f"{name}={_text(value)}" for name, value in keywords.items())])
