"""Write files so that a failure leaves no partial file and any earlier one intact."""

import errno
import glob
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from qpfit.errors import InputError
from qpfit.locks import locked

PathLike = str | os.PathLike[str]

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
UNWINDING_SECONDS = 10.0  # well within the 30 s that batch schedulers commonly allow before SIGKILL

_partial_files: set[tuple[int, Path]] = set()  # with the process that writes each, which a forked worker is not


def _remove_partial_files() -> None:
    """Delete the unfinished files that this process is writing."""
    for path in [path for writer, path in list(_partial_files) if writer == os.getpid()]:
        with suppress(OSError):
            path.unlink()


def _die_if_unwinding_stalls(number: int) -> None:
    """Start a timer that ends the process with signal `number` after UNWINDING_SECONDS.

    A finaliser or Numba's compiler can swallow an exit, even with a lock still held.
    """
    import ctypes

    def die() -> None:
        _remove_partial_files()
        ctypes.pythonapi.PyOS_setsig(number, None)  # the default action; signal.signal is for the main thread alone
        signal.raise_signal(number)

    deadline = threading.Timer(UNWINDING_SECONDS, die)
    deadline.daemon = True
    deadline.start()


@contextmanager
def cleaning_up_if_killed(unwinding: bool = True) -> Iterator[None]:
    """Within the block, make a signal that would end the process at once remove partial files first.

    The process then ends all the same. With `unwinding` the block is unwound in between; that raises inside whatever is
    running, which compiled code may not survive. Python lets only the main thread do this. A handler of the user's own
    stays in charge.
    """
    is_main = threading.current_thread() is threading.main_thread()
    taken = [number for number in ENDING_SIGNALS if is_main and signal.getsignal(number) is signal.SIG_DFL]
    received: list[int] = []

    def restore() -> None:
        for number in taken:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])

    def clean_up(number: int, _: Any) -> None:
        received.append(number)
        if len(received) > 1:  # another must not interrupt the cleaning
            return
        _remove_partial_files()
        if not unwinding:
            restore()
        _die_if_unwinding_stalls(number)
        raise SystemExit(128 + number)

    try:
        for number in taken:
            signal.signal(number, clean_up)
        yield
    finally:
        restore()


def _destination(path: PathLike) -> Path:
    """Return the file behind any symbolic links. Refuse a device or a pipe, which a rename would destroy."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, "")
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "")
    if os.path.exists(path) and not target.is_file():
        raise OSError("it is a device or a pipe, not an ordinary file")
    return target


def _beside(path: Path, suffix: str) -> Path:
    """Return a hidden, random name in the directory of `path`."""
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def _keep_permissions(earlier: Path, new: Path) -> None:
    with suppress(OSError):  # there is no earlier file, or the file system has no permissions
        new.chmod(earlier.stat().st_mode & 0o777)


def _cannot_write(path: PathLike, error: OSError) -> InputError:
    """Return the error that tells the user why the path could not be written."""
    return InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if the block succeeds."""
    temporary = None
    with cleaning_up_if_killed(unwinding=False):
        try:
            target = _destination(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            _partial_files.add((os.getpid(), temporary := _beside(target, "part")))
            yield temporary
            _keep_permissions(target, temporary)
            os.replace(temporary, target)
        except OSError as error:
            raise _cannot_write(path, error) from error
        finally:
            if temporary:
                if os.path.lexists(temporary):
                    temporary.unlink()
                _partial_files.discard((os.getpid(), temporary))


@contextmanager
def replacing_with_companions(path: Path, companions: Callable[[Path], dict[Path, str]]) -> Iterator[Path]:
    """Yield a temporary path as `replacing` does, and replace the text files that describe `path` along with it.

    `companions` gives those files' texts for a given name. A link and its target both get them, since the file may be
    read by either name.
    """
    with ExitStack() as stack:
        for name in {path, Path(os.path.realpath(path)) if path.is_symlink() else path}:
            for companion, text in companions(name).items():
                stack.enter_context(replacing(companion)).write_text(text, encoding="utf-8", errors="replace")
        yield stack.enter_context(replacing(path))


@contextmanager
def sole_writer(directory: Path) -> Iterator[None]:
    """Make the directory, and keep qpfit's other threads and processes from writing there until the block ends."""
    with cleaning_up_if_killed(), ExitStack() as stack:
        try:
            directory.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(directory))
        except OSError as error:
            raise _cannot_write(f"to {directory}", error) from error
        yield


def write_together(contents: dict[Path, bytes | None]) -> None:
    """Write all of the files or none, as the `sole_writer` of their directory. A content of None removes the file.

    The earlier files all go, last first, before any new one comes. So even `kill -9` leaves no mixture, but only the
    leading files of one set.
    """
    new: dict[Path, Path] = {}  # each place, and the hidden file that is to take it
    old: dict[Path, Path] = {}  # each place, and where its earlier file is set aside
    places, arrived = [], []
    try:
        for named, content in contents.items():
            places.append(path := named if content is None else _destination(named))
            if content is not None:
                path.parent.mkdir(parents=True, exist_ok=True)
                new.setdefault(path, _beside(path, "part")).write_bytes(content)
                _keep_permissions(path, new[path])
        for named in filter(os.path.lexists, reversed(places)):
            os.replace(named, old.setdefault(named, _beside(named, "old")))
        for named, part in new.items():
            arrived.append(named)
            os.replace(part, named)
    except BaseException as error:
        for path in [*reversed(arrived), *new.values()]:
            path.unlink(missing_ok=True)
        for path in (path for path in reversed(old) if os.path.lexists(old[path])):
            os.replace(old[path], path)
        if isinstance(error, OSError):
            raise _cannot_write(named, error) from error
        raise
    for path in places:
        _remove_hidden_copies(path)


def _remove_hidden_copies(path: Path) -> None:
    """Remove the earlier file that was set aside, and whatever a writer that was killed left of this one."""
    for suffix in ("old", "part"):
        for copy in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.{suffix}"):
            copy.unlink(missing_ok=True)


def check_writable(directory: PathLike) -> None:
    """Refuse a directory that cannot be made or written to. Only a trial tells, on a network or a read-only disk."""
    nearest = next((path for path in (Path(directory), *Path(directory).parents) if os.path.exists(path)), Path())
    if not nearest.is_dir():
        raise InputError(f"cannot write to {directory}: {nearest} is a file, not a directory")
    try:
        with open(trial := _beside(nearest / "qpfit", "part"), "xb"):
            pass
        trial.unlink()
    except OSError as error:
        raise _cannot_write(f"to {directory}", error) from error


def write_text(path: PathLike, text: str) -> None:
    """Write the text as UTF-8, so that a failure leaves any earlier file intact."""
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")  # the same bytes on every system
