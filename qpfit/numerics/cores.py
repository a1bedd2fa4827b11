"""How many cores to use."""

import math
import os
from functools import cache
from pathlib import Path, PurePosixPath

OWN_VARIABLE, THREAD_VARIABLES = "QPFIT_NUM_THREADS", ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS")
MEMBERSHIP, CONTROL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def core_count(*, for_batch: bool = False) -> int:
    """What QPFIT_NUM_THREADS says, or else what affinity and any CPU quota allow.

    Other libraries' limits on threads bind one fit too. They do not bind a batch: people set them in order to run many
    processes.
    """
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if asked := _setting(OWN_VARIABLE):
        return asked
    others = [] if for_batch else [_setting(name) for name in THREAD_VARIABLES]
    return min(filter(None, [allowed, _quota(), *others]))


def _setting(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    return max(int(text), 1) if text.isdecimal() else None


@cache
def _quota() -> int | None:
    """The tightest quota of this process's control groups and their parents, as Docker or systemd set them."""
    folders = {CONTROL_GROUPS, CONTROL_GROUPS / "cpu"}
    for line in _text(MEMBERSHIP).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers == "" or "cpu" in controllers.split(","):  # versions 2 and 1
            group = PurePosixPath(path.lstrip("/"))
            folders |= {CONTROL_GROUPS / controllers / level for level in (group, *group.parents)}
    return min(filter(None, map(_quota_of, folders)), default=None)


def _quota_of(folder: Path) -> int | None:
    words = " ".join(_text(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")).split()
    if len(words) != 2 or not all(word.isdecimal() and int(word) for word in words):
        return None  # "max" or −1
    return math.ceil(int(words[0]) / int(words[1]))


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
