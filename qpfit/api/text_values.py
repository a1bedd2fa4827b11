"""Quantities and density laws written as text, as flags and job files give them."""

import re
from dataclasses import fields
from inspect import signature
from typing import Any

from qpfit import profiles
from qpfit.errors import InputError
from qpfit.io.job_file import names_file, split_settings
from qpfit.profiles.external import Mass
from qpfit.profiles.matter import checked_kind

LAWS: dict[str, Any] = {name.lower(): getattr(profiles, name) for name in profiles.__all__ if name != "Profile"}
# A parameter that the class itself lacks selects its other constructor.
BUILDERS: dict[Any, Any] = {
    profiles.NFW: profiles.NFW.from_virial,
    profiles.TaperedNFW: profiles.TaperedNFW.from_virial,
    profiles.CoredNFW: profiles.CoredNFW.from_virial,
    profiles.King: profiles.King.from_tidal_radius,
    profiles.Isothermal: profiles.Isothermal.from_speed,
    profiles.Logarithmic: profiles.Logarithmic.from_speed,
    profiles.MultiGaussian: profiles.MultiGaussian.from_projected,
}
VIRIAL = {"mass": "virial_mass", "radius": "virial_radius"}
WORDS = ("overdensity", "cosmology")  # parameters that are not quantities


def quantity(text: Any, name: str) -> Any:
    """Parse "25" as a float, or "25 kpc" as a quantity. None, numbers, "fit" and "free" pass through."""
    if not isinstance(text, str):
        return text
    if (word := text.strip().lower()) in ("fit", "free"):
        return word
    try:
        return float(text)
    except ValueError:
        from astropy import units as u

    try:
        return u.Quantity(text)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a number, with or without a unit (25, 25kpc, 1e12Msun), not {text!r}"
        ) from error


def numbers(text: Any, name: str) -> Any:
    """Parse a number, or a list from "1,2,3", with a unit if the last has one. Other values and "auto" pass."""
    if not isinstance(text, str) or text == "auto":
        return text
    *leading, last = text.split(",")
    try:
        final = quantity(last, name)
        values = [*map(float, leading), float(getattr(final, "value", final))]
    except ValueError as error:
        raise InputError(
            f"{name} takes numbers separated by commas, with at most one unit at the end, not {text!r}"
        ) from error
    if hasattr(final, "unit"):
        return values * final.unit if leading else final
    return values if leading else int(final) if final.is_integer() else final


def quantities(text: Any, name: str) -> Any:
    """Parse one quantity, or a list from "80km/s,3.7mas/yr,-1.5mas/yr"."""
    return [quantity(part, name) for part in text.split(",")] if "," in str(text) else quantity(text, name)


def gaussians(text: Any, name: str) -> Any:
    """Parse a PSF from "0.3arcsec", from "0.3arcsec@0.8,1arcsec@0.2", or from "none"."""
    if not isinstance(text, str) or not set(text) & set("@,"):
        return None if text == "none" else quantity(text, name)
    parts = [part.partition("@") for part in text.split(",")]
    if not all(weight for _, _, weight in parts):
        raise InputError(f"{name} takes a weight with each Gaussian, as in 0.3arcsec@0.8,1arcsec@0.2, not {text!r}")
    return {key: [quantity(part[i], name) for part in parts] for key, i in (("sigma", 0), ("weight", 2))}


def pairs(text: str, name: str) -> dict[str, str]:
    """Parse KEY=VALUE,KEY=VALUE into a dict. A comma that no KEY= follows belongs to the value."""
    found = {}
    for item in re.split(r",(?=[^,=]*=)", text):
        key, equals, value = item.partition("=")
        if not (key.strip() and equals and value.strip()):
            raise InputError(f"{name} takes KEY=VALUE pairs separated by commas, not {text!r}")
        found[key.strip()] = value.strip()
    return found


def host(text: str) -> Any:
    """Parse an external mass: a law, or the path of a model or a table.

    Either may end in its kind, as in "stars.csv,kind=star".
    """
    source, ending = split_settings(text)
    found, settings = source if names_file(source) else law(source), pairs(ending, "external") if ending else {}
    kind = checked_kind(settings.pop("kind", None))
    units = {key.removesuffix("_unit"): settings.pop(key) for key in list(settings) if key.endswith("_unit")}
    return Mass(found, kind, columns=settings or None, units=units or None) if ending else found


def law(text: str) -> Any:
    """Build a profile from text such as "nfw:mass=1e12Msun,scale=20kpc,truncation=300kpc"."""
    name, _, rest = text.partition(":")
    kind = LAWS.get(re.sub(r"[-_ ]", "", name.lower()))
    if kind is None:
        raise InputError(f"there is no density law {name!r}; the laws are {', '.join(LAWS)}")
    parse = numbers if kind is profiles.MultiGaussian else quantity
    given = pairs(rest, name) if rest else {}
    values = {key: value if key in WORDS else parse(value, key) for key, value in given.items()}
    build, allowed = kind, {field.name: field.name for field in fields(kind)}
    if kind in BUILDERS and set(values) - set(allowed):
        build = BUILDERS[kind]
        spellings = VIRIAL if issubclass(kind, profiles.NFW) else {}
        allowed = {spellings.get(key, key): key for key in signature(build).parameters}
    if unknown := set(values) - set(allowed):
        raise InputError(f"{name} has no parameter {unknown.pop()!r} here; it takes {', '.join(allowed)}")
    try:
        return build(**{allowed[key]: value for key, value in values.items()})
    except TypeError as error:
        raise InputError(f"{name} lacks a parameter; it takes {', '.join(allowed)}") from error
