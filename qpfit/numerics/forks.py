"""For the command alone: work in forked copies of its process, which start at once and inherit all that is loaded.

A fork is safe only on Linux, in a process with one thread. OpenBLAS's threads count: after a fork they can hang the
parent. Whenever a copy is not allowed, or fails, the work is done here, with the same result.
"""

import os
import pickle
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, BinaryIO, NoReturn, TypeVar

from qpfit.numerics.cores import OWN_VARIABLE, core_count

Made = TypeVar("Made")

owns_process = ContextVar("owns_process", default=False)  # only the command sets it


def may_fork() -> bool:
    """Return whether to fork: only the command does, on Linux, with several cores and a single thread."""
    if not (owns_process.get() and sys.platform == "linux" and core_count() > 1):
        return False
    try:
        return len(os.listdir("/proc/self/task")) == 1
    except OSError:
        return False


def follow_parent(parent: int) -> None:
    """Make this process exit if the one that started it is killed."""

    def watch() -> None:
        wait_for_death(parent)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def wait_for_death(parent: int) -> None:
    """Block until the parent process, which has this id, has ended."""
    if sys.platform == "win32":  # there an orphan keeps its parent's number
        import psutil

        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
    else:
        while os.getppid() == parent:
            time.sleep(0.5)


def recording_warnings(work: Callable[[], Made]) -> tuple[Made, list[Any]]:
    """Run `work`, and return its result and its warnings, for `with_warnings` to raise in the parent.

    Use it only in a process of qpfit's own, since it swaps the warning filters.
    """
    with warnings.catch_warnings(record=True, action="always") as raised:
        return work(), [warning.message for warning in raised]


def with_warnings(made: Made, messages: list[Any]) -> Made:
    """Raise again the warnings that another process recorded, and return its result `made`."""
    for message in messages:
        warnings.warn(message, stacklevel=1)
    return made


def _serve(work: Callable[[], Any], pipe: int, cores: int, parent: int) -> NoReturn:
    """Do the work in the forked copy, pickle its result and warnings into the pipe, and exit."""
    try:
        follow_parent(parent)
        os.environ[OWN_VARIABLE] = str(cores)
        answer = recording_warnings(work)
        with open(pipe, "wb") as stream:
            pickle.dump(answer, stream)
    finally:
        os._exit(0)  # without the parent's exit handlers and buffered output


def _collect(stream: BinaryIO, work: Callable[[], Made]) -> Made:
    """Return the result that the copy sent, or do the work here if it sent none."""
    try:
        answer = pickle.load(stream)
    except (EOFError, pickle.UnpicklingError):
        return work()  # which raises the copy's error, if it had one
    return with_warnings(*answer)


@contextmanager
def beside(work: Callable[[], Made], cores: int | None = None) -> Iterator[Callable[[], Made]]:
    """Start `work` in a forked copy, and yield a function that waits for its result, which must be picklable.

    The copy uses all the other cores, or `cores` of them. If no fork is allowed, that function does the work itself.
    """
    if not may_fork():
        yield work
        return
    reading, writing = os.pipe()
    parent, copy = os.getpid(), None
    with suppress(OSError):
        copy = os.fork()
    if copy == 0:
        os.close(reading)
        _serve(work, writing, cores or core_count() - 1, parent)
    os.close(writing)
    try:
        with open(reading, "rb") as stream:
            yield partial(_collect, stream, work)
    finally:
        with suppress(ProcessLookupError, ChildProcessError):
            if copy and os.waitpid(copy, os.WNOHANG)[0] == 0:
                os.kill(copy, signal.SIGKILL)
                os.waitpid(copy, 0)
