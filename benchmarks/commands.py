"""Time the command beside that of another commit, each as freshly installed.

    python benchmarks/commands.py COMMIT [law table batch]

Both get their bytecode, as pip would give them, and start without Numba's or Matplotlib's caches. Their runs alternate.
"""

import compileall
import io
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np
from catalogue import write_catalogue

ROOT = Path(__file__).resolve().parents[1]
LATER_RUNS = 11


def install(commit: str | None, place: Path) -> Path:
    """Without a commit, the working tree."""
    if commit is None:
        shutil.copytree(ROOT / "qpfit", place / "qpfit", ignore=shutil.ignore_patterns("__pycache__"))
    else:
        archive = subprocess.run(["git", "archive", commit, "qpfit"], cwd=ROOT, check=True, capture_output=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(place, filter="data")
    compileall.compile_dir(place, quiet=1)
    return place


def seconds(place: Path, words: list[str]) -> float:
    shutil.rmtree(place / "out", ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(place), "MPLCONFIGDIR": str(place / "matplotlib")}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "qpfit", *words, "-o", "out"], cwd=place, env=environment, capture_output=True
    )
    assert done.returncode in (0, 3), done.stderr.decode()
    return time.perf_counter() - start


def compare(title: str, commit: str, words: list[str], later_runs: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        places = install(None, Path(name) / "tree"), install(commit, Path(name) / "commit")
        times = np.array([[seconds(place, words) for place in places] for _ in range(1 + later_runs)])
    for label, runs in (("first run", times[:1]), ("later runs", times[1:])):
        if len(runs):
            (ours, theirs), ratios = np.median(runs, axis=0), runs[:, 1] / runs[:, 0]
            spread = " ({:.2f} to {:.2f})".format(*np.percentile(ratios, (10, 90))) * (len(runs) > 1)
            print(f"| {title}, {label} | {ours:.1f} s | {theirs:.1f} s | {np.median(ratios):.2f}{spread} |", flush=True)


def main(commit: str, *wanted: str) -> None:
    wanted = wanted or ("law", "table", "batch")
    print(f"| Command | Working tree | {commit} | Ratio |\n|---|---|---|---|")
    if "law" in wanted:
        compare("A law", commit, ["fit", "--profile", "hernquist"], LATER_RUNS)
    if "table" in wanted:
        compare("A table with bands", commit, ["fit", str(ROOT / "data" / "collapse_halo.ecsv")], LATER_RUNS)
    if "batch" in wanted:
        with tempfile.TemporaryDirectory() as name:
            catalogue = write_catalogue(Path(name) / "halos.csv", 1000)
            compare("1,000 halos", commit, ["batch", str(catalogue), "--by", "halo"], 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
