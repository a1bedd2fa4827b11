"""Run array work on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

THREAD_VARIABLES = ("QPFIT_NUM_THREADS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS")


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    for name in THREAD_VARIABLES:
        if os.environ.get(name, "").isdigit():
            return max(int(os.environ[name]), 1)
    return core_count()


def for_chunks(work: Callable[[slice], None], size: int, chunk: int) -> None:
    """Call `work` on consecutive slices. The slices do not depend on the thread count, so nor does the result."""
    slices = deque(slice(start, min(start + chunk, size)) for start in range(0, size, chunk))

    def take_turns() -> None:
        try:
            while part := _next_of(slices):
                work(part)
        finally:
            slices.clear()  # so that an error or an interrupt stops the others

    # This thread works too. If it only waited, the scheduler would often put all the new ones on one core.
    helpers = min(thread_count(), len(slices)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        others = [pool.submit(take_turns) for _ in range(helpers)]
        take_turns()
    for other in others:
        other.result()


def _next_of(slices: deque[slice]) -> slice | None:
    try:
        return slices.popleft()
    except IndexError:
        return None


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (the controller only sees libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """A fit's matrices are too small for threaded BLAS to pay, and threads would change the last digits."""
    with _blas_controller().limit(limits=1, user_api="blas"):
        yield
