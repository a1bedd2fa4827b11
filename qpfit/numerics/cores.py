"""How many cores to use, and how to share array work among them."""

import math
import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path, PurePosixPath

OWN_VARIABLE, THREAD_VARIABLES = "QPFIT_NUM_THREADS", ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
MEMBERSHIP, CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def core_count(*, for_batch: bool = False) -> int:
    """Return the number of cores to use: QPFIT_NUM_THREADS, or else what affinity and any CPU quota allow.

    Other libraries' limits on threads bind one fit too. They do not bind a batch: people set them in order to run many
    processes.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if asked := _setting(OWN_VARIABLE):
        return asked
    others = [] if for_batch else [_setting(name) for name in THREAD_VARIABLES]
    return min(filter(None, [allowed, _quota(), *others]))


def _setting(name: str) -> int | None:
    """Return the count in this environment variable, at least 1, or None if it holds no whole number."""
    text = os.environ.get(name, "").strip()
    return max(int(text), 1) if text.isdecimal() else None


@cache
def _quota() -> int | None:
    """Return the tightest CPU quota, in cores, of this process's control groups and their parents.

    Docker and systemd set such quotas. Without any, it is None.
    """
    folders = {CONTROL_GROUPS, CONTROL_GROUPS / "cpu"}
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "" or "cpu" in controllers.split(","):  # versions 2 and 1
            group = PurePosixPath(path.lstrip("/"))
            folders |= {CONTROL_GROUPS / controllers / level for level in (group, *group.parents)}
    return min(filter(None, map(_quota_of, folders)), default=None)


def _quota_of(folder: Path) -> int | None:
    """Return one control group's CPU quota, rounded up to whole cores, or None if it has none."""
    words = " ".join(_text(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")).split()
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None  # "max" or −1
    return math.ceil(int(words[0]) / int(words[1]))


def _text(path: Path) -> str:
    """Return a file's text, or "" if it cannot be read."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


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
    if len(slices) < 2 or (helpers := min(core_count(), len(slices)) - 1) < 1:
        return take_turns()
    with ThreadPoolExecutor(helpers) as pool:
        others = [pool.submit(take_turns) for _ in range(helpers)]
        take_turns()
    for other in others:
        other.result()


def _next_of(slices: deque[slice]) -> slice | None:
    try:
        return slices.popleft()
    except IndexError:
        return None
