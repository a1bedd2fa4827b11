"""Run Python-bound work on several cores, in fresh interpreters that end with the call."""

import gc
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Generic, TypeVar

from qpfit.numerics.arrays import Array
from qpfit.numerics.blas import serial_blas
from qpfit.numerics.cores import OWN_VARIABLE, core_count
from qpfit.numerics.forks import Made, beside, follow_parent, may_fork, recording_warnings, with_warnings

Item = TypeVar("Item")

STARTING_SECONDS = 1.5  # that an interpreter needs to import qpfit; each must be left as much work again
CHUNK_SECONDS = 0.15  # of work in one message
FEWEST_ITEMS = 4  # for each fork; fewer do not repay it
NEW_OBJECTS_PER_COLLECTION = 5000  # the threshold of a worker's garbage collector
# The last is for Apple's Accelerate, which threadpoolctl cannot limit once it is loaded.
BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ONE_THREAD = dict.fromkeys((OWN_VARIABLE, "OMP_NUM_THREADS", *BLAS_VARIABLES), "1")


def may_start_processes() -> bool:
    """Return whether this process can start worker processes.

    A daemon, such as a worker of `multiprocessing.Pool` or of Dask, may not; and loky needs the standard streams.
    """
    if any(stream is None or getattr(stream, "closed", False) for stream in (sys.stdout, sys.stderr)):
        return False
    multiprocessing = sys.modules.get("multiprocessing")
    return not (multiprocessing and multiprocessing.current_process().daemon) and not getattr(sys, "frozen", False)


@contextmanager
def interpreters(count: int, pickled_work: bytes) -> Iterator[Executor]:
    """A pool whose workers each use one core. Any work that is left at the end is abandoned.

    Each worker first unpickles `pickled_work`, and so imports all that it needs.
    """
    from loky import ProcessPoolExecutor  # unlike the standard one, it needs no __main__ guard in the user's script

    pool = ProcessPoolExecutor(count, initializer=_start_worker, initargs=(os.getpid(), pickled_work), env=ONE_THREAD)
    try:
        yield pool
    finally:
        tasks = getattr(pool, "_call_queue", None)
        pool.shutdown(kill_workers=True)
        with suppress(AttributeError, OSError):  # these parts are private to loky
            _drain(tasks)


def _drain(tasks: Any) -> None:
    """Empty the pool's queue of tasks after its workers were killed.

    loky's thread would wait for ever to send a task to the dead workers. Closing the pipe would raise SIGPIPE.
    """
    while tasks._thread.is_alive():
        if tasks._reader.poll(0.002):
            os.read(tasks._reader.fileno(), 2**16)


_work_of_this_helper: list[Any] = []


def _start_worker(parent: int, pickled_work: bytes) -> None:
    follow_parent(parent)
    _work_of_this_helper.append(pickle.loads(pickled_work))
    gc.freeze()  # the pool collects garbage every second, and would search all that was imported
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)


def on_all_cores(
    work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any] = lambda _: None
) -> list[Made]:
    """Return `work(item)` for each item, in order, using other cores where that pays.

    The results are the same wherever the work is done. `advance` is told of progress, in items.
    """
    with serial_blas():
        if may_fork():
            return _in_forks(work, items, advance)
        with Workers(work, len(items)) as workers:
            return workers.map(items, advance)


def _in_forks(work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any]) -> list[Made]:
    """Return `work(item)` for each item, with the items dealt in turn to this process and its forked copies."""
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
        for first, result in others.items():
            made[first::shares] = result()
    return made


class Workers(ExitStack, Generic[Item, Made]):
    """A runner of one kind of work on batches of items: here, and in helper processes once they will repay it.

    This process takes items from the front of a batch, and sends chunks from the back. It does again whatever is late,
    so a helper that is slow, fails or dies costs nothing, and an error is raised here.
    """

    def __init__(self, work: Callable[[Item], Made], expected: int) -> None:
        """Prepare for about `expected` items in all batches together. No helper starts yet."""
        super().__init__()
        self.work, self.expected = work, expected
        self.seconds, self.timed = 0.0, -1  # the first item may compile or import something, and is not timed
        self.pool: Executor | None = None
        self.helpers: int | None = None  # until it is decided
        self.sent: list[tuple[int, range, Future]] = []  # the batch, its items, and their results
        self.batch = 0

    def map(self, items: Sequence[Item] | Array, advance: Callable[[int], Any] = lambda _: None) -> list[Made]:
        """Return the work's result for each item of one batch, in order. `advance` is told of progress, in items."""
        made: dict[int, Made] = {}
        self.batch, unsent = self.batch + 1, len(items)
        for index, item in enumerate(items):
            before = len(made)
            if self.helpers:
                unsent = self._send(items, index, unsent)
                made = self._collect(index) | made
            if index not in made:
                made[index] = self._timed(item)
            advance(len(made) - before)
        return [made[index] for index in range(len(items))]

    def _timed(self, item: Item) -> Made:
        """Do one item here, and start helpers if the time so far shows that they will repay it."""
        started = time.perf_counter()
        found = self.work(item)
        self.seconds, self.timed = self.seconds + (time.perf_counter() - started) * (self.timed >= 0), self.timed + 1
        if self.helpers is None and self.timed:
            repaid = int(self.seconds / self.timed * (self.expected - self.timed - 1) / (2 * STARTING_SECONDS))
            if repaid > 0:
                self._start(min(core_count() - 1, repaid) * may_start_processes())
        return found

    def _start(self, count: int) -> None:
        self.helpers = 0
        with suppress(Exception):  # such as a limit on processes, or a user's object that cannot be pickled
            if count:
                from loky.backend.reduction import dumps

                self.pool, self.helpers = self.enter_context(interpreters(count, bytes(dumps(self.work)))), count

    def _send(self, items: Sequence[Item] | Array, reached: int, unsent: int) -> int:
        """Give the helpers up to their share of what is left. Returns the first item that has been sent."""
        assert self.pool is not None and self.helpers
        longest = max(round(CHUNK_SECONDS * self.timed / self.seconds), 1)
        while len(self.sent) < 2 * self.helpers:
            backlog = sum(len(indices) for _, indices, _ in self.sent)
            share = (unsent - reached + backlog) // (self.helpers + 1)
            if (size := min(longest, share, share * self.helpers - backlog, unsent - reached - 1)) < 1:
                break
            indices, unsent = range(unsent - size, unsent), unsent - size
            try:
                self.sent.append((self.batch, indices, self.pool.submit(_help, [items[i] for i in indices])))
            except Exception:
                self.helpers = 0
                break
            time.sleep(5e-4)  # lets the pool's threads pass it on
        return unsent

    def _collect(self, needed: int) -> dict[int, Made]:
        """Return the results that the helpers have finished, by the item's index.

        For the chunk that is `needed` now, it waits as long as that would take here.
        """
        found: dict[int, Made] = {}
        for entry in list(self.sent):
            batch, indices, future = entry
            if batch == self.batch and needed == indices[0]:
                wait([future], len(indices) * self.seconds / self.timed)
            if future.done():
                self.sent.remove(entry)
                if future.exception():
                    self.helpers = 0
                elif batch == self.batch:
                    found |= zip(indices, with_warnings(*future.result()), strict=True)
        return found


def _each(work: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
    return [work(item) for item in items]


def _help(items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """Do a chunk of items in a helper process, and return the results and the warnings."""
    return recording_warnings(partial(_each, _work_of_this_helper[0], items))
