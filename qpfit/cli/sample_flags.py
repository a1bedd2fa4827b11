"""Collect the flags of `sample` into components."""

from argparse import Namespace
from typing import Any

from qpfit.api.text_values import numbers, quantity
from qpfit.errors import InputError
from qpfit.model.model import Model
from qpfit.units import has_unit


def components_from(arguments: Namespace, models: list[Model]) -> list[Any]:
    """A plain length is in the first model's own unit, and a plain velocity in km/s if that has units."""
    length, count = getattr(models[0].fitted_range, "unit", None), len(models)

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
            for i in _addressed(address, count, flag):
                settings[i][name] = _with_unit(numbers(vector, flag), unit)
    counts = [quantity(text, "-n") for text in _each(arguments.n, count, "-n")]
    return list(zip(models, counts, _each(arguments.kind, count, "--kind"), settings, strict=True))


def _each(text: str, count: int, flag: str) -> list[str]:
    values = text.split(",")
    if len(values) not in (1, count):
        raise InputError(f"{flag} has {len(values)} values for {count} model{'s' * (count > 1)}")
    return values * (count // len(values))


def _with_unit(value: Any, unit: Any) -> Any:
    if unit is None or has_unit(value) or isinstance(value, str):
        return value
    from astropy.units import Quantity

    return Quantity(value, unit)


def _addressed(address: str, count: int, flag: str) -> list[int]:
    """From "2" or "3,4"; without an address, all of the models."""
    chosen = address.split(",") if address else [str(number + 1) for number in range(count)]
    if not all(number.isdecimal() and 1 <= int(number) <= count for number in chosen):
        raise InputError(f"{flag} names the model {address!r}, but the models are numbered 1 to {count}")
    return [int(number) - 1 for number in chosen]
