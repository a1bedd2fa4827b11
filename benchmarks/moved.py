"""Show which results differ between the working tree and a commit, in units of their errors.

    python benchmarks/moved.py [COMMIT] [--only NAME ...] [--threshold ERRORS]

The fits below take every route between them. Each side runs them in a process of its own, on the same input. The exit
status is 1 if anything moved.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

import qpfit
from qpfit import Anisotropy, profiles

ROOT = Path(__file__).resolve().parents[1]
DATA, CASES = ROOT / "data", ROOT / "tests" / "cases"
# What stands for the error of a number that has no interval: the accuracy promised for a law, and 1% for data.
LAW_ERROR, DATA_ERROR = 1e-4, 1e-2
ENDS = ("value", "low", "high", "upper_limit")
MARKS = ("constrained", "at_bound", "unit")

Plain = dict[str, Any]


def mock_tables() -> dict[str, Plain]:
    """Draw the tables that are not in data/. Both sides get those of the working tree."""
    rng, R = np.random.default_rng(0), np.geomspace(0.1, 10, 20)

    def observed(model: qpfit.Model, roles: tuple[str, ...], noise: float) -> Plain:
        table = {"radius": R}
        for role in roles:
            true = getattr(model, role)(R)
            table |= {role: true * rng.normal(1, noise, len(R)), f"{role}_error": noise * true}
        return table

    sky, radial = ("surface_density", "sigma_los"), qpfit.analytic.hernquist(0, 0.4)
    dwarf = qpfit.fit(profiles.Plummer(), Anisotropy(-0.3, 0.4, 1.5), external=profiles.NFW(50, 3), self_gravity=False)
    with_motions = observed(radial, (*sky, "sigma_pmr", "sigma_pmt"), 0.02)
    units = {"radius": 60 * u.arcsec, "surface": 1 / u.arcsec**2, "sigma_l": 30 * u.km / u.s, "sigma_p": u.mas / u.yr}
    r = np.geomspace(0.01, 100, 40)
    return {
        "halo": observed(radial, ("density", "sigma_r", "sigma_t"), 0.03),
        "galaxy": observed(radial, sky, 0.04),
        "dwarf": observed(dwarf.model, sky, 0.05),
        "cluster": {k: v * next(units[key] for key in units if k.startswith(key)) for k, v in with_motions.items()},
        "host": {"radius": r, "mass": profiles.NFW(9, 4).enclosed_mass(r) * rng.normal(1, 0.01, len(r))},
    }


def requests(mocks: dict[str, Plain]) -> dict[str, tuple[Any, Plain]]:
    """Return the source and the options of each fit, by a name that says which route it takes."""
    hernquist, halo = profiles.Hernquist(), DATA / "mock_nfw_halo.csv"
    tracer = {"self_gravity": False}
    cluster = [DATA / f"mock_cluster_{name}.csv" for name in ("counts", "dispersions")]
    stars = [DATA / f"mock_dwarf_{name}.csv" for name in ("photometry", "velocities")]
    at_80_kpc, fit_both = {"distance": 80 * u.kpc}, {"anisotropy": "fit", "mass_scale": "fit"}
    faint = [profiles.Plummer(scale=60 * u.pc), CASES / "stars" / "unresolved_0.csv"]
    subhalo = {"external": profiles.NFW(1e7 * u.Msun, 200 * u.pc), "fit_external": "mass", "center": (150, 0)}
    return {
        "law": (hernquist, {"anisotropy": Anisotropy(0, 0.5, 1, 0.5), "softening": 0.02}),
        "law-signed": (hernquist, {"anisotropy": Anisotropy(0, 1, 2), "basis": "analytic", "weights": "signed"}),
        "law-impossible": (hernquist, {"anisotropy": Anisotropy(0, 1, 0.15)}),
        "law-prescribed-beta": (hernquist, {"anisotropy": lambda r: 0.4 * np.exp(-(np.log(r) ** 2) / 2)}),
        "law-in-host-table": (hernquist, {"external": mocks["host"]} | tracer),
        "table-curvature": (halo, {}),
        "table-refits": (halo, {"bands": 20}),
        "table-approximate": (DATA / "collapse_halo.ecsv", {"bands": 10}),
        "table-given-prior": (mocks["halo"], fit_both | {"priors": {"r_a": (0.2, 8), "beta0": "0+-0.1"}}),
        "table-background": (cluster, fit_both | {"distance": 8 * u.kpc, "background": "fit"}),
        "table-free-beta": (mocks["halo"], {"anisotropy": "free", "mass_scale": "fit", "bands": 10}),
        "table-free-ratio-distance": (mocks["cluster"], {"anisotropy": "fit", "mass_scale": "free", "distance": "fit"}),
        "degenerate-profiles": (mocks["galaxy"], fit_both),
        "degenerate-sampled": (mocks["galaxy"], fit_both | {"bands": 20}),
        "black-hole-limit": (mocks["galaxy"], {"external": qpfit.PointMass(0.01), "fit_external": True}),
        "table-halo": (mocks["dwarf"], {"anisotropy": "fit", "halo": "fit"} | tracer),
        "particles-free": (DATA / "merger_particles.npy", {"anisotropy": "free", "r_range": (0.08, 3)}),
        "stars-curvature": (stars, {"mass_scale": "fit"} | at_80_kpc),
        "stars-halo-sampled": (stars, {"anisotropy": "fit", "halo": "fit", "bands": 20} | at_80_kpc | tracer),
        "stars-unresolved": (faint, subhalo | {"distance": 40 * u.kpc} | tracer),
    }


def numbers_of(result: qpfit.FitResult) -> dict[str, Plain]:
    """Return the estimates, and the model's dispersion, β and F at three radii, with any bands."""
    found, model = dict(result.as_dict()["estimates"]), result.model
    error = DATA_ERROR if result.as_dict()["inputs"] else LAW_ERROR
    for place, r in (("inner", 0.3), ("middle", 1), ("outer", 3)):
        r = r * model.half_mass_radius
        E = model.psi(r)
        for name, arguments in {"sigma_r": (r,), "beta": (r,), "df": (E, r * model.sigma_r(r) / 2)}.items():
            value = float(np.asarray(getattr(model, name)(*arguments)))
            entry = {"value": value, "error": error * (1 if name == "beta" else abs(value))}
            if result.refits:
                low, high = (float(np.asarray(end)) for end in result.band(name, *arguments))
                entry |= {"low": low, "high": high}
            found[f"model.{name}, {place}"] = entry
    return found


def fit_all(mocks: dict[str, Plain], names: list[str]) -> dict[str, Plain]:
    """Run the fits with whichever qpfit was imported. An earlier commit may refuse some."""
    warnings.simplefilter("ignore", qpfit.FitWarning)
    found = {}
    for name, (source, options) in requests(mocks).items():
        if name not in names:
            continue
        started = time.perf_counter()
        try:
            if name.startswith("stars"):
                source = [qpfit.read_stars(part) if isinstance(part, Path) else part for part in source]
            result = qpfit.fit(source, progress=False, **options)
            summary = result.as_dict()
            words = {key: summary.get(key) for key in ("verdict", "interval_method")}
            words["warnings"] = len(summary["warnings"])
            found[name] = {"words": words, "numbers": numbers_of(result)}
        except Exception as error:
            found[name] = {"words": {"error": f"{type(error).__name__}: {error}"}, "numbers": {}}
        found[name]["seconds"] = time.perf_counter() - started
    return found


def shifts(before: Plain, after: Plain) -> dict[str, float]:
    """Return how far the value and each limit moved, in half-widths of the earlier interval."""
    ends = {end: [np.nan if side.get(end) is None else float(side[end]) for side in (before, after)] for end in ENDS}
    half_width = (ends["high"][0] - ends["low"][0]) / 2
    error = half_width if 0 < half_width < np.inf else before.get("error") or DATA_ERROR * abs(ends["value"][0]) or 1
    differing = {end: pair for end, pair in ends.items() if not np.array_equal(*pair, equal_nan=True)}
    return {end: np.inf if np.isnan(new - old) else (new - old) / error for end, (old, new) in differing.items()}


def shown(entry: Plain | None) -> str:
    if entry is None:
        return "absent"
    value, low, high, limit = (None if entry.get(end) is None else f"{float(entry[end]):.4g}" for end in ENDS)
    text = f"{value}" + f" ({low} to {high})" * bool(low) + f", below {limit}" * bool(limit)
    return text + ", unconstrained" * (entry.get("constrained") is False) + ", at a bound" * bool(entry.get("at_bound"))


def changes(before: Plain, after: Plain, threshold: float) -> tuple[list[list[str]], float]:
    """Return the rows for what moved in one fit, and the largest shift of any number."""
    rows, largest = [], 0.0
    for key in before["words"] | after["words"]:
        if (old := before["words"].get(key)) != (new := after["words"].get(key)) or key == "error":
            rows.append([key, str(old), str(new), ""])
    for name in before["numbers"] | after["numbers"] if before["numbers"] and after["numbers"] else ():
        old, new = (side["numbers"].get(name) for side in (before, after))
        moved = shifts(old, new) if old and new else {}
        largest = max([largest, *map(abs, moved.values())])
        large = [f"{end} {shift:+.2f}" for end, shift in moved.items() if abs(shift) > threshold]
        if large or not (old and new) or any(old.get(key) != new.get(key) for key in MARKS):
            rows.append([name, shown(old), shown(new), ", ".join(large)])
    return rows, largest


def checked_out(commit: str) -> Path:
    """Return a folder with that commit's package. It is kept in out/, for the sake of Numba's cache."""
    from commands import install

    found = subprocess.run(["git", "rev-parse", f"{commit}^{{commit}}"], cwd=ROOT, capture_output=True, text=True)
    if found.returncode:
        sys.exit(f"there is no commit {commit!r}")
    if not (place := ROOT / "out" / "commits" / found.stdout.strip()).is_dir():
        install(commit, place.with_suffix(".part")).rename(place)
    return place


def run_side_by_side(places: list[Path], mocks: dict[str, Plain], names: list[str]) -> list[dict[str, Plain]]:
    one_core = os.environ | dict.fromkeys(("QPFIT_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        (task := Path(folder) / "task").write_bytes(pickle.dumps((mocks, names)))
        answers = [Path(folder) / f"{side}.json" for side in range(len(places))]
        command = [sys.executable, __file__, "--side", task]
        sides = [
            subprocess.Popen([*command, answer], env=one_core | {"PYTHONPATH": str(place)})
            for place, answer in zip(places, answers, strict=True)
        ]
        if max(abs(side.wait()) for side in sides):
            sys.exit("a side could not run")
        return [json.loads(answer.read_text()) for answer in answers]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="the fits whose names hold these words")
    parser.add_argument("--threshold", type=float, default=0.01, metavar="ERRORS", help="the least shift to show")
    parser.add_argument("--side", nargs=2, type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.side:
        assert Path(qpfit.__file__).is_relative_to(os.environ["PYTHONPATH"]), "another qpfit was imported"
        options.side[1].write_text(json.dumps(fit_all(*pickle.loads(options.side[0].read_bytes()))))
        return 0

    mocks = mock_tables()
    if not (names := [name for name in requests(mocks) if any(word in name for word in options.only)]):
        parser.error(f"the fits are {', '.join(requests(mocks))}")
    before, after = run_side_by_side([checked_out(options.commit), ROOT], mocks, names)
    print(f"| Fit | Numbers | Largest shift, in errors | Seconds at {options.commit} | Now |\n|---|---|---|---|---|")
    moved = []
    for name in names:
        rows, largest = changes(before[name], after[name], options.threshold)
        moved += [[name, *row] for row in rows]
        times = " | ".join(f"{side[name]['seconds']:.1f}" for side in (before, after))
        print(f"| {name} | {len(after[name]['numbers'])} | {largest:.2g} | {times} |")
    if not moved:
        print(f"\nNothing moved by more than {options.threshold:g} of its error.")
        return 0
    print(f"\n| Fit | What | At {options.commit} | Now | Shift, in errors |\n|---|---|---|---|---|")
    print(*(f"| {' | '.join(row)} |" for row in moved), sep="\n")
    return 1


if __name__ == "__main__":
    sys.exit(main())
