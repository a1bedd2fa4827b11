"""Collect the flags of `sample` into components."""

from argparse import Namespace
from typing import Any

from qpfit.api.text_values import numbers, pairs, quantity
from qpfit.errors import InputError
from qpfit.model.model import Model
from qpfit.model.system import System
from qpfit.units import has_unit


def components_from(arguments: Namespace, sources: list[Model | System]) -> list[Any]:
    """Return the components for `write_initial_conditions`, from the flags of `sample`.

    A system counts as one model for each of its populations, but as one in an address such as "2:". A plain length is
    in the first model's own unit, and a plain velocity in km/s if that has units.
    """
    members = [
        (i, name)
        for i, source in enumerate(sources)
        for name in (source.populations if isinstance(source, System) else [""])
    ]
    first = sources[0][members[0][1]] if isinstance(sources[0], System) else sources[0]
    length, count = getattr(first.fitted_range, "unit", None), len(members)

    def each(flag: str, unit: Any = None) -> list[Any]:
        given = getattr(arguments, flag)
        texts = _each("none" if given is None else str(given), count, f"--{flag}")
        return [None if text == "none" else _with_unit(quantity(text, f"--{flag}"), unit) for text in texts]

    settings: list[dict[str, Any]] = [
        {"r_range": (low, high), "rotation": rotation or 0.0, "refine": refine}
        for low, high, rotation, refine in zip(
            each("rmin", length), each("rmax", length), each("rotation"), each("refine", length), strict=True
        )
    ]
    for name, unit in (("position", length), ("velocity", length and "km/s"), ("spin_axis", None)):
        flag = f"--{name.replace('_', '-')}"
        for text in getattr(arguments, name) or []:
            address, _, vector = text.rpartition(":")
            chosen = _addressed(address, len(sources), flag)
            for (i, _), own in zip(members, settings, strict=True):
                own |= {name: _with_unit(numbers(vector, flag), unit)} if i in chosen else {}
    counts, kinds = _counts(arguments.n, [name for _, name in members]), _each(arguments.kind, count, "--kind")
    return [
        (sources[i], {name: n}, own) if name else (sources[i], n, kind, own)
        for (i, name), n, kind, own in zip(members, counts, kinds, settings, strict=True)
        if n is not None
    ]


def _counts(text: str, names: list[str]) -> list[Any]:
    """Return each component's number of particles, from a list in the models' order or from NAME=N pairs.

    A population that the pairs leave out gets None.
    """
    if "=" not in text:
        return [quantity(own, "-n") for own in _each(text, len(names), "-n")]
    given = pairs(text, "-n")
    if "" in names or not set(given) <= set(names):
        known = f"those are {', '.join(dict.fromkeys(names))}" if all(names) else "a single model has none"
        raise InputError(f"-n names {', '.join(given)} as the populations of systems, but {known}")
    return [quantity(given.get(name), "-n") for name in names]


def _each(text: str, count: int, flag: str) -> list[str]:
    """Split a flag's text at its commas into `count` values. A single value stands for all."""
    values = text.split(",")
    if len(values) not in (1, count):
        raise InputError(f"{flag} has {len(values)} values for {count} model{'s' * (count > 1)}")
    return values * (count // len(values))


def _with_unit(value: Any, unit: Any) -> Any:
    """Return a plain number as a quantity in `unit`, if there is one, and anything else as it is."""
    if unit is None or has_unit(value) or isinstance(value, str):
        return value
    from astropy.units import Quantity

    return Quantity(value, unit)


def _addressed(address: str, count: int, flag: str) -> list[int]:
    """Return the models, counted from 0, that an address such as "2" or "3,4" names; all if it is empty."""
    chosen = address.split(",") if address else [str(number + 1) for number in range(count)]
    if not all(number.isdecimal() and 1 <= int(number) <= count for number in chosen):
        raise InputError(f"{flag} names the model {address!r}, but the models are numbered 1 to {count}")
    return [int(number) - 1 for number in chosen]
