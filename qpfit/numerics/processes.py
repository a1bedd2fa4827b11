"""Run Python-bound work on several cores, in forked copies of this process.

A fork starts at once and inherits all that is loaded, whereas a new interpreter would cost more than most of this work.
It is safe only on Linux. Elsewhere, and whenever a copy fails, the work is done here, with the same result.
"""

import os
import pickle
import select
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, BinaryIO, NoReturn, TypeVar

from qpfit.numerics.threads import thread_count

Item = TypeVar("Item")
Made = TypeVar("Made")

# A copy may inherit a lock that another thread held, and hang. It gets these seconds, and this many times our own.
PATIENCE, SLOWEST = 20.0, 4.0
FEWEST_ITEMS = 4  # for each process; fewer do not repay the fork


def _usable_cores() -> int:
    can_fork = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    return thread_count() if can_fork else 1


def follow_parent(parent: int) -> None:
    """Make this process exit if the one that started it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve(work: Callable[[], Any], pipe: int, cores: int, parent: int) -> NoReturn:
    try:
        follow_parent(parent)
        os.environ["QPFIT_NUM_THREADS"] = str(cores)
        with warnings.catch_warnings(record=True) as raised:
            made = work()
        with open(pipe, "wb") as stream:
            pickle.dump((made, [warning.message for warning in raised]), stream)
    finally:
        os._exit(0)  # without the parent's exit handlers and buffered output


def _collect(stream: BinaryIO, started: float, work: Callable[[], Made]) -> Made:
    waiting = select.poll()
    waiting.register(stream)
    answer = None
    if waiting.poll(1000 * (PATIENCE + SLOWEST * (time.monotonic() - started))):
        with suppress(EOFError, pickle.UnpicklingError):
            answer = pickle.load(stream)
    if answer is None:
        return work()  # which raises the copy's error, if it had one
    for message in answer[1]:
        warnings.warn(message, stacklevel=1)
    return answer[0]


@contextmanager
def beside(work: Callable[[], Made], cores: int | None = None) -> Iterator[Callable[[], Made]]:
    """Start `work` on the other cores, or so many, and yield what waits for its result. That must be picklable."""
    if _usable_cores() == 1:
        yield work
        return
    reading, writing = os.pipe()
    parent, copy = os.getpid(), None
    with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        copy = os.fork()
    if copy == 0:
        os.close(reading)
        _serve(work, writing, cores or _usable_cores() - 1, parent)
    os.close(writing)
    try:
        with open(reading, "rb") as stream:
            yield partial(_collect, stream, time.monotonic(), work)
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            if copy and os.waitpid(copy, os.WNOHANG)[0] == 0:
                os.kill(copy, signal.SIGKILL)
                os.waitpid(copy, 0)


def on_all_cores(
    work: Callable[[Item], Made], items: Sequence[Item], advance: Callable[[int], Any] = lambda _: None
) -> list[Made]:
    """`work` of each item, in order. `advance` is told of progress, in items."""
    shares = max(min(_usable_cores(), len(items) // FEWEST_ITEMS), 1)
    made: list[Any] = [None] * len(items)

    def share(first: int) -> list[Made]:
        return [work(item) for item in items[first::shares]]

    with ExitStack() as stack:
        others = {first: stack.enter_context(beside(partial(share, first), 1)) for first in range(1, shares)}
        for index in range(0, len(items), shares):
            made[index] = work(items[index])
            advance(min(shares, len(items) - index))
        for first, wait in others.items():
            made[first::shares] = wait()
    return made
