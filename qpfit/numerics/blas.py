"""Hold BLAS to one thread during a fit, and give the user's setting back afterwards."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

SET_ON_IMPORT = "KMP_DUPLICATE_LIB_OK"  # by threadpoolctl


class _Limit:
    """A limit of one thread on some BLAS libraries, which holds for as long as any call needs it."""

    def __init__(self, libraries: list[Any]) -> None:
        self.libraries, self.setters = libraries, list(map(_setter, libraries))
        self.calls, self.before = 0, [1] * len(libraries)

    def enter(self) -> None:
        """Count one more call. The first saves the libraries' thread counts and sets them to 1."""
        if not self.calls:
            self.before = [library.get_num_threads() or 1 for library in self.libraries]
            self._set([1] * len(self.libraries))
        self.calls += 1

    def leave(self) -> None:
        """Count one call fewer. The last restores the saved thread counts."""
        self.calls -= 1
        if not self.calls:
            self._set(self.before)

    def _set(self, counts: list[int]) -> None:
        for setter, count, before in zip(self.setters, counts, self.before, strict=True):
            if before != 1:
                setter(count)


def _is_per_thread(library: Any) -> bool:
    """Return whether this BLAS keeps a thread count for each calling thread, and not one for the process."""
    return library.internal_api == "mkl" or (library.internal_api, getattr(library, "threading_layer", "")) == (
        "openblas",
        "openmp",
    )


def _setter(library: Any) -> Callable[[int], Any]:
    """Return the function that sets this library's thread count.

    threadpoolctl lets only one thread set OpenBLAS's shared count, but the last fit to end may be in any.
    """
    if library.internal_api == "openblas" and not _is_per_thread(library):
        for name in (f"{a}openblas_set_num_threads{b}" for a in ("", "scipy_") for b in ("", "64_", "_64")):
            if hasattr(library.dynlib, name):
                return getattr(library.dynlib, name)
    return library.set_num_threads


@cache
def _libraries() -> tuple[_Limit, list[Any]]:
    """Return the limit on the libraries whose count is the process's, and a list of those with one for each thread."""
    import scipy.linalg  # noqa: F401  (the controller only sees libraries that are loaded)

    was_set = SET_ON_IMPORT in os.environ
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    if not was_set:
        os.environ.pop(SET_ON_IMPORT, None)
    return _Limit([library for library in found if not _is_per_thread(library)]), list(filter(_is_per_thread, found))


_lock = threading.Lock()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread within this context.

    A fit's matrices are too small for threaded BLAS to pay, and threads would change the last digits.
    """
    with _lock:
        shared, per_thread = _libraries()
        limits = shared, _Limit(per_thread)
        for limit in limits:
            limit.enter()
    try:
        yield
    finally:
        with _lock:
            for limit in limits:
                limit.leave()
