"""Progress bars."""

import sys
import threading
from functools import cache
from typing import Any

QUIET_SECONDS = 0.5  # work that is over by then needs no bar


@cache
def _bar_type() -> Any:
    """Return a subclass of tqdm that leaves the user's process as it was.

    tqdm's own class leaves a thread running, and its lock fixes the start method of `multiprocessing`.
    """
    from tqdm import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


def progress_bar(total: int, label: str, show: bool) -> Any:
    """A tqdm bar on standard error: a context manager with `update(n)`."""
    try:
        pause = 0.1 if sys.stderr.isatty() else 2.0  # a log file keeps every redraw
    except (AttributeError, ValueError):  # it is None, as under pythonw, or is closed, or has only `write`
        pause, show = 2.0, show and sys.stderr is not None and not getattr(sys.stderr, "closed", False)
    options = {"delay": QUIET_SECONDS, "mininterval": pause, "leave": False, "unit_scale": total > 9999}
    return _bar_type()(total=total, desc=label, disable=not show, miniters=1, **options)
