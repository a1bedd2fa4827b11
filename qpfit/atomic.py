"""Write files so that a failure leaves no partial file and any earlier one intact."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qpfit.errors import InputError

PathLike = str | os.PathLike[str]


def _beside(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{suffix}")


def _cannot_write(path: Path, error: OSError) -> InputError:
    return InputError(f"cannot write {path}: {os.strerror(error.errno) if error.errno else error}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which replaces it if the block succeeds."""
    target = Path(path)
    temporary = _beside(target, "part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        os.replace(temporary, target)
    except OSError as error:
        raise _cannot_write(target, error) from error
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def write_together(contents: dict[Path, bytes]) -> None:
    """Write all of the files or none. Each earlier file is set aside until every new one is in place."""
    new, old = ({path: _beside(path, suffix) for path in contents} for suffix in ("part", "old"))
    begun = []
    try:
        for path, content in contents.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            new[path].write_bytes(content)
        for path in contents:
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "")
            begun.append(path)
            if os.path.lexists(path):
                os.replace(path, old[path])
            os.replace(new[path], path)
    except BaseException as error:
        for changed in begun:
            if os.path.lexists(old[changed]):
                os.replace(old[changed], changed)
            elif not new[changed].exists():
                changed.unlink()
        if isinstance(error, OSError):
            raise _cannot_write(path, error) from error
        raise
    finally:
        for temporary in filter(os.path.lexists, new.values()):
            temporary.unlink()
    for replaced in filter(os.path.lexists, old.values()):
        replaced.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
