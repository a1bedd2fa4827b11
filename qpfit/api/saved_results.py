"""Save either kind of result with further files, and open it again."""

import os
import warnings
from pathlib import Path

from qpfit.api.result import FitResult
from qpfit.api.system_result import SystemResult
from qpfit.atomic import PathLike
from qpfit.errors import FitWarning, InputError
from qpfit.report.files import save
from qpfit.report.saved import reopen
from qpfit.report.system import ReportedSystem


def save_result(result: FitResult | SystemResult, directory: PathLike, recipe: str, extra: dict[str, str]) -> None:
    """Write a result's directory. `recipe` tells how to reproduce the fit, and `extra` holds more files by name."""
    save(result._reported, directory, recipe, extra)


def load_fit(directory: PathLike) -> FitResult | SystemResult:
    """Reopen what a result's `save` or the command wrote, with its estimates, bands, posterior and plots.

    A directory from before version 0.3 opens with what it holds, and a warning says what it lacks.

    >>> result.save("halo")
    >>> qpfit.load_fit("halo").estimates == result.estimates
    True
    """
    if not isinstance(directory, str | os.PathLike):
        raise InputError(f"load_fit takes the path of a directory, not a {type(directory).__name__}")
    reported, recipe = reopen(Path(directory))
    if isinstance(reported, ReportedSystem):
        return SystemResult(reported, recipe)
    if reported.lacks:
        warnings.warn(f"the fit in {directory} is not whole: {reported.lacks}", FitWarning, stacklevel=2)
    return FitResult(reported, recipe)
