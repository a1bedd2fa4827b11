"""The `qpfit` command. Nothing heavy is imported until the flags have been read."""

import gc
import os
import sys
import warnings
from typing import Any

from qpfit.atomic import cleaning_up_if_killed
from qpfit.cli.parser import build_parser
from qpfit.errors import FitWarning, InputError
from qpfit.numerics.forks import owns_process

BAD_INPUT, INTERRUPTED = 2, 130  # exit statuses; the second is the shell's for Ctrl-C
NEW_OBJECTS_PER_COLLECTION = 100_000  # the garbage collector's first threshold; see `main`


def main(argv: list[str] | None = None) -> int:
    """Run the command and return its exit status.

    Without `argv` it takes the process for its own, and also sets up its garbage collection, threads and streams.
    """
    if argv is not None:
        return _run(argv)
    # In a process of its own, most objects come from imports and never die. Searching them for garbage is wasted.
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")  # a fit uses one, and idle ones spin
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a column name may not fit the terminal's encoding
    owned = owns_process.set(True)
    try:
        # Unwinding ends any workers. `sample` has none, and spends its time in compiled code, which may not unwind.
        with cleaning_up_if_killed(unwinding=sys.argv[1:2] != ["sample"]):
            return _run(sys.argv[1:])
    finally:
        owns_process.reset(owned)
        gc.freeze()


def _run(argv: list[str]) -> int:
    """Run the subcommand, and turn bad input, an interrupt or a closed pipe into an exit status."""
    arguments = build_parser().parse_args(argv)
    arguments.argv = argv

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"qpfit: warning: {message}", file=sys.stderr)

    try:
        from qpfit.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show
            status = getattr(commands, arguments.command.replace("-", "_"))(arguments)
        print(end="", flush=True)  # a closed pipe shows now; and unlike flush(), this allows for pythonw's None
        return int(status)
    except InputError as error:
        print(f"qpfit: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("qpfit: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as in `qpfit fit ... | head`; the files are already written
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
