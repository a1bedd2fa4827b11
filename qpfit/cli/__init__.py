"""The `qpfit` command. Nothing heavy is imported until the flags have been read."""

import gc
import os
import sys
import warnings
from typing import Any

from qpfit.cli.parser import build_parser
from qpfit.errors import FitWarning, InputError

BAD_INPUT, INTERRUPTED = 2, 130
NEW_OBJECTS_PER_COLLECTION = 100_000


def main(argv: list[str] | None = None) -> int:
    if argv is not None:
        return _run(argv)
    # In a process of its own, most objects come from imports and never die. Searching them for garbage is wasted.
    gc.set_threshold(NEW_OBJECTS_PER_COLLECTION)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # a fit uses one, and idle ones spin
    try:
        return _run(sys.argv[1:])
    finally:
        gc.freeze()


def _run(argv: list[str]) -> int:
    arguments = build_parser().parse_args(argv)
    arguments.argv = argv
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # a column name may not fit the terminal's encoding

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"qpfit: warning: {message}", file=sys.stderr)

    try:
        from qpfit.cli import commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", FitWarning)
            warnings.showwarning = show
            status = getattr(commands, arguments.command.replace("-", "_"))(arguments)
        sys.stdout.flush()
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
