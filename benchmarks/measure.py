"""Measure the figures of docs/accuracy.md again, section by section.

    python benchmarks/measure.py [SECTION ...] [--shared DIRECTORY] [--again]

A SECTION is the anchor of a heading of that page, such as `noisy-tables`. Without any, all run, which takes about five
hours on two cores. What each step prints is kept in out/accuracy, so an interrupted run goes on where it stopped.
DIRECTORY holds the published data, which are not part of qpfit.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
KEPT = ROOT / "out" / "accuracy"


def parts(command: str, names: str) -> list[str]:
    """One step for each named part of a script."""
    return [f"{command} {name}" for name in names.split()]


STEPS = {
    "components-and-families": ["accuracy.py components"],
    "density-laws": [*parts("accuracy.py", "laws tables_of_f bases"), "random_laws.py 1000"],
    "noisy-tables": parts("accuracy.py", "noise coverage"),
    "projected-data": ["accuracy.py observations"],
    "simulated-halos": [
        *parts("free_fits.py {shared}/data", "remnants hosts noise prescribed"),
        *parts("halos.py {shared}", "counts cosmological known_f"),
    ],
    "satellites-and-orbits": parts("orbits_and_satellites.py", "stripping kroupa free_bands definitions"),
    "hosts-from-tables": ["hosts.py"],
    "silent-errors": ["recovery.py 300 41000"],
    "the-posterior": ["posterior.py", *parts("masses.py {shared}", "ranks star_ranks")],
    "systems": parts("galaxies.py", "snapshots bar evolution"),
    "several-tracers": parts("tracers.py {shared}", "dwarfs random_dwarfs ellipticals two_halos fornax"),
    "verdicts-and-masses": parts("masses.py {shared}", "verdicts degeneracy holes"),
    "mass-that-does-not-follow-light": parts("observed.py {shared}", "ratio clusters psf"),
    "survey-tables": parts("survey_tables.py {shared}", "table line_profiles covariances lens"),
    "single-stars": parts("masses.py {shared}", "mocks samples foreground motions real"),
    "faint-galaxies": parts("faint.py {shared}", "search masses empty limits real"),
    "particles": ["accuracy.py particles", "equilibrium.py", "drift.py {shared}/data/snap_nbody_merger.npy"],
    "stability": parts("stability.py", "published threshold screen nbody"),
    "published-profiles": ["published.py {shared}/data"],
}


def measure(step: str, shared: Path, kept: Path) -> bool:
    """Run one step, and keep what it prints if it ends well. Returns whether it did."""
    script, *arguments = (word.format(shared=shared) for word in step.split())
    commit = subprocess.run(["git", "describe", "--always", "--dirty"], cwd=ROOT, capture_output=True, text=True).stdout
    start = time.perf_counter()
    run = subprocess.run([sys.executable, ROOT / "benchmarks" / script, *arguments], capture_output=True, text=True)
    if run.returncode:
        print(f"{step} failed:\n{run.stdout}{run.stderr}", flush=True)
        return False
    heading = f"{step}, at {commit.strip() or 'an unknown commit'}, in {time.perf_counter() - start:.0f} s"
    kept.write_text(f"{heading}\n{run.stdout.strip()}\n", encoding="utf-8")
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(STEPS))
    parser.add_argument("--shared", type=Path, default=ROOT.parent / "shared", metavar="DIRECTORY")
    parser.add_argument("--again", action="store_true", help="run the steps whose output is kept, too")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(STEPS):
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    KEPT.mkdir(parents=True, exist_ok=True)
    failures = 0
    for section in options.sections or STEPS:
        print(f"\n## {section}\n", flush=True)
        for step in STEPS[section]:
            words = step.replace(".py", "").split()
            kept = KEPT / ("_".join(word for word in words if "{shared}" not in word) + ".txt")
            if (kept.exists() and not options.again) or measure(step, options.shared.resolve(), kept):
                print(kept.read_text(encoding="utf-8"), flush=True)
            else:
                failures += 1
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
