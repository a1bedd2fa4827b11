"""The exceptions and warnings that qpfit raises."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """The input cannot be used; the message names the cause.

    >>> qpfit.Anisotropy(beta0=2)
    Traceback (most recent call last):
    qpfit.errors.InputError: beta0 must be below 1, not 2
    """


class SolverError(InputError):
    """A problem could not be solved to the accuracy that qpfit checks for."""


class FitWarning(UserWarning):
    """A result needs the user's attention.

    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     result = qpfit.fit(qpfit.profiles.Plummer(), 0.3)
    >>> caught[0].category.__name__, result.ok
    ('FitWarning', False)
    """


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. "
            f'In a clone of qpfit, run: pip install ".[{extra}]" (or: pip install {module})'
        ) from error
