"""Let one writer at a time into a directory. The system ends a lock with its process, so a kill leaves none held."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LOCK_NAME = ".qpfit.lock"

if sys.platform == "win32":
    DENIALS = 100  # a file that is being deleted denies access for a moment; a read-only directory does for good

    @contextmanager
    def locked(directory: Path) -> Iterator[None]:
        """Wait for the directory, and hold it. The lock is a file that Windows deletes when it is closed."""
        denials = 0
        while True:
            try:
                descriptor = os.open(directory / LOCK_NAME, os.O_CREAT | os.O_EXCL | os.O_WRONLY | os.O_TEMPORARY)
                break
            except (FileExistsError, PermissionError) as error:
                if (denials := denials + isinstance(error, PermissionError)) > DENIALS:
                    raise
                time.sleep(0.02)
        try:
            yield
        finally:
            os.close(descriptor)

else:
    import fcntl

    @contextmanager
    def locked(directory: Path) -> Iterator[None]:
        """Wait for the directory, and hold it. On a file system that has no locks, go ahead at once."""
        path = directory / LOCK_NAME
        while True:
            with path.open("ab") as file:
                with suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_EX)
                try:
                    if not _is_still_at(path, file.fileno()):
                        continue  # the writer before removed it, and the next may have made another
                    try:
                        yield
                    finally:
                        path.unlink(missing_ok=True)
                    return
                finally:
                    with suppress(OSError):
                        fcntl.flock(file, fcntl.LOCK_UN)  # closing would not do, if the process had forked meanwhile

    def _is_still_at(path: Path, descriptor: int) -> bool:
        try:
            return os.path.samestat(path.stat(), os.fstat(descriptor))
        except FileNotFoundError:
            return False
