"""Run code in an interpreter of its own, as a script without a main guard."""

import os
import signal
import subprocess
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

import qpfit

PATH = os.pathsep.join(map(str, [Path(qpfit.__file__).parents[1], Path(__file__).parent]))


def start_script(code, directory, **environment):
    (directory / "script.py").write_text(textwrap.dedent(code), encoding="utf-8")
    given = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    return subprocess.Popen(
        [sys.executable, "script.py"],
        cwd=directory,
        env=given | {"PYTHONPATH": PATH} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def run_script(code, directory, seconds=150, **environment):
    """Its standard output. It must succeed in time."""
    with start_script(code, directory, **environment) as process:
        try:
            out, err = process.communicate(timeout=seconds)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 0, err
    return out
