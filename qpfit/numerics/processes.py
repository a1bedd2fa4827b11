"""Run Python-bound work on several cores, in fresh interpreters that end with the call."""

import gc
import os
import pickle
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from importlib import import_module
from typing import Any, TypeVar

from qpfit.numerics.blas import serial_blas
from qpfit.numerics.cores import OWN_VARIABLE, core_count
from qpfit.numerics.forks import beside, follow_parent, may_fork, recording_warnings, with_warnings

Item = TypeVar("Item")
Made = TypeVar("Made")

STARTING_SECONDS = 1.5  # that an interpreter needs to import qpfit; each must be left as much work again
CHUNK_SECONDS = 0.15  # of work in one message
FEWEST_ITEMS = 4  # for each fork; fewer do not repay it
NEW_OBJECTS_PER_COLLECTION = 5000
ONE_THREAD = dict.fromkeys((OWN_VARIABLE, "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def may_start_processes() -> bool:
    """A daemon, such as a worker of `multiprocessing.Pool` or of Dask, may not."""
    multiprocessing = sys.modules.get("multiprocessing")
    return not (multiprocessing and multiprocessing.current_process().daemon) and not getattr(sys, "frozen", False)


@contextmanager
def interpreters(count: int) -> Iterator[Executor]:
    """A pool whose workers each use one core. Any work that is left at the end is abandoned."""
    from loky import ProcessPoolExecutor  # unlike the standard one, it needs no __main__ guard in the user's script

    pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD)
    try:
        yield pool
    finally:
        tasks = getattr(pool, "_call_queue", None)
        pool.shutdown(kill_workers=True)
        with suppress(AttributeError, OSError):  # these parts are private to loky
            _drain(tasks)


def _drain(tasks: Any) -> None:
    """loky's thread would wait for ever to send a task to the dead workers. Closing the pipe would raise SIGPIPE."""
    while tasks._thread.is_alive():
        if tasks._reader.poll(0.002):
            os.read(tasks._reader.fileno(), 2**16)


def _start_worker(parent: int) -> None:
    follow_parent(parent)
    import_module("qpfit.api.fit")
    gc.freeze()  # the pool collects garbage every second, and would search all that was imported
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)


def on_all_cores(
    work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any] = lambda _: None
) -> list[Made]:
    """`work` of each item, in order, and the same wherever it is done. `advance` is told of progress, in items."""
    with serial_blas():
        return (_in_forks if may_fork() else _in_interpreters)(work, items, advance)


def _in_forks(work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any]) -> list[Made]:
    shares = max(min(core_count(), len(items) // FEWEST_ITEMS), 1)
    made: list[Any] = [None] * len(items)
    with ExitStack() as stack:
        others = {
            first: stack.enter_context(beside(partial(_each, work, items[first::shares]), 1))
            for first in range(1, shares)
        }
        for index in range(0, len(items), shares):
            made[index] = work(items[index])
            advance(min(shares, len(items) - index))
        for first, wait in others.items():
            made[first::shares] = wait()
    return made


def _in_interpreters(work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any]) -> list[Made]:
    """This process takes items from the front, and once it is clear that they will repay it, helpers from the back.

    It never waits for them: it does again whatever they have not returned when it gets there. So a helper that is slow,
    fails or dies costs nothing, and an error is raised here.
    """
    made: dict[int, Made] = {}
    seconds: list[float] = []
    helpers = None
    with ExitStack() as stack:
        for index, item in enumerate(items):
            if helpers:
                found = {i: value for i, value in helpers.exchange(index).items() if i not in made}
                made |= found
                advance(len(found))
            if index in made:
                continue
            started = time.perf_counter()
            made[index] = work(item)
            seconds.append(time.perf_counter() - started)
            advance(1)
            if helpers is None and len(seconds) > 1:  # the first item may have compiled or imported something
                each = sum(seconds[1:]) / len(seconds[1:])
                count = min(core_count() - 1, int(each * (len(items) - index - 1) / (2 * STARTING_SECONDS)))
                if count and may_start_processes():
                    helpers = _Helpers(work, items, max(round(CHUNK_SECONDS / each), 1))
                    helpers.start(count, stack)
    return [made[index] for index in range(len(items))]


class _Helpers:
    def __init__(self, work: Callable[[Any], Any], items: Sequence[Any], chunk: int) -> None:
        self.work, self.items, self.chunk = work, items, chunk
        self.unsent = len(items)  # the items from here on have been sent
        self.sent: deque[tuple[range, Future]] = deque()
        self.most_sent = 0

    def start(self, count: int, stack: ExitStack) -> None:
        with suppress(Exception):  # such as a limit on processes, or a user's object that cannot be pickled
            from loky.backend.reduction import dumps

            self.pickled = bytes(dumps(self.work))
            self.pool, self.most_sent = stack.enter_context(interpreters(count)), 3 * count

    def exchange(self, reached: int) -> dict[int, Any]:
        """Collect what is finished, by index, and send more of the items beyond `reached`."""
        found: dict[int, Any] = {}
        try:
            while self.sent and self.sent[0][1].done():
                indices, future = self.sent.popleft()
                found |= zip(indices, with_warnings(*future.result()), strict=True)
            while len(self.sent) < self.most_sent and self.unsent > reached + 1:
                indices = range(max(self.unsent - self.chunk, reached + 1), self.unsent)
                self.sent.append((indices, self.pool.submit(_help, self.pickled, [self.items[i] for i in indices])))
                self.unsent = indices[0]
        except Exception:
            self.most_sent = 0
        return found


def _each(work: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
    return [work(item) for item in items]


_unpickled = lru_cache(maxsize=1)(pickle.loads)  # so that a helper keeps whatever the work caches


def _help(work: bytes, items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    return recording_warnings(partial(_each, _unpickled(work), items))
