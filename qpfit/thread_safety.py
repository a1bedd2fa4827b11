"""Call other libraries without disturbing the warning filters, which all threads share.

`warnings.catch_warnings` swaps the process's filters and swaps them back. When two threads do so out of turn, one's
filters stay for ever. So qpfit never uses it, and lets only one thread at a time into the libraries that do.
"""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

PATIENCE = 60.0  # seconds that a thread waits for the lock; a stray filter is better than a hang

_lock = threading.RLock()


@contextmanager
def one_at_a_time() -> Iterator[None]:
    """Let one thread at a time into the block, for Astropy's parsers, CVXPY, Numba's compiler and the like.

    Nothing inside may wait for another thread.
    """
    lock = _lock
    is_held = lock.acquire(timeout=PATIENCE)
    try:
        yield
    finally:
        if is_held:
            lock.release()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # the user's program may fork while another of its threads holds the lock
    os.register_at_fork(after_in_child=_renew_lock)


class _InThread:
    """A stand-in for a warning filter's pattern, which matches every message of the thread that made it."""

    def __init__(self) -> None:
        self.thread: int | None = threading.get_ident()

    def match(self, _: str) -> bool:
        """Return whether the warning comes from that thread, whatever its text."""
        return threading.get_ident() == self.thread


@contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Ignore the warnings of this thread alone within the block."""
    pattern = _InThread()
    entry: Any = ("ignore", pattern, Warning, None, 0)
    with one_at_a_time():  # or the entry might go into a list that is about to be swapped out
        filters: Any = warnings.filters
        filters.insert(0, entry)
    try:
        yield
    finally:
        pattern.thread = None  # so that a copy of the entry, in the filters of the user's own thread, is harmless
        with suppress(ValueError):
            filters.remove(entry)
