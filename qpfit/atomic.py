"""Write files so that a failure leaves no partial file and any earlier one intact."""

import errno
import os
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from qpfit.errors import InputError

PathLike = str | os.PathLike[str]

ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

_partial_files: set[tuple[int, Path]] = set()  # with the process that writes each, which a forked worker is not


@contextmanager
def cleaning_up_if_killed(unwinding: bool = True) -> Iterator[None]:
    """A signal that would end the process at once first removes partial files, and then ends it all the same.

    In between it may unwind this block; that raises inside whatever is running, which compiled code may not survive.
    Python lets only the main thread do this. A handler of the user's own stays in charge.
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
        for path in [path for writer, path in list(_partial_files) if writer == os.getpid()]:
            with suppress(OSError):
                path.unlink()
        if not unwinding:
            restore()
        raise SystemExit(128 + number)

    try:
        for number in taken:
            signal.signal(number, clean_up)
        yield
    finally:
        restore()


def _destination(path: PathLike) -> Path:
    """The file behind any symbolic links. Renaming onto a device or a pipe would destroy it."""
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, "")
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "")
    if os.path.exists(path) and not target.is_file():
        raise OSError("it is a device or a pipe, not an ordinary file")
    return target


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def _keep_permissions(earlier: Path, new: Path) -> None:
    with suppress(OSError):  # there is no earlier file, or the file system has no permissions
        new.chmod(earlier.stat().st_mode & 0o777)


def _cannot_write(path: PathLike, error: OSError) -> InputError:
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
    """`replacing`, with the texts of the files that describe one of a given name.

    A link and its target both get them, since the file may be read by either name.
    """
    with ExitStack() as stack:
        for name in {path, Path(os.path.realpath(path)) if path.is_symlink() else path}:
            for companion, text in companions(name).items():
                stack.enter_context(replacing(companion)).write_text(text, encoding="utf-8", errors="replace")
        yield stack.enter_context(replacing(path))


@cleaning_up_if_killed()
def write_together(contents: dict[Path, bytes]) -> None:
    """Write all of the files or none. Each earlier file is set aside until every new one is in place."""
    new: dict[Path, Path] = {}
    old: dict[Path, Path] = {}
    is_complete = False
    try:
        for named, content in contents.items():
            path = _destination(named)
            path.parent.mkdir(parents=True, exist_ok=True)
            new.setdefault(path, _beside(path, "part")).write_bytes(content)
        for path in new:
            named, old[path] = path, _beside(path, "old")
            _keep_permissions(path, new[path])
            if path.exists():
                os.replace(path, old[path])
            os.replace(new[path], path)
        is_complete = True
    except OSError as error:
        raise _cannot_write(named, error) from error
    finally:
        for path in () if is_complete else old:
            if old[path].exists():
                os.replace(old[path], path)
            elif not new[path].exists():
                path.unlink()
        for temporary in filter(os.path.lexists, [*new.values(), *old.values()]):
            temporary.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
