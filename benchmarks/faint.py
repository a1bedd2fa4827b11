"""Measure the figures on faint galaxies in docs/accuracy.md and docs/speed.md.

    python benchmarks/faint.py DIRECTORY [SECTION ...]

DIRECTORY holds stars/ with the published catalogues, which are not part of qpfit.
"""

import sys
import time
import warnings
from collections import Counter
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u
from masses import each
from satellites import CENTRE, DISTANCE, HALF_LIGHT, satellite

import qpfit
from qpfit.measurements.gathered import StarOptions, gather
from qpfit.measurements.stars.sample import StarSample
from qpfit.measurements.unit_system import unit_system_of

SIZES, FIRST_SEED = (120, 300, 600), 1000  # the search was tuned on seeds below that
# The distance in kpc, the centre, R_half in pc, and the published velocity and dispersion.
CATALOGUES = {
    "hydrus1_koposov2018.csv": (27.5, (37.389, -79.309), 52, "80.4, 2.7 +- 0.5"),
    "segue1_simon2011.csv": (22.9, (151.750, 16.076), 20, "208.5, 3.7 +1.4 -1.1"),
    "eridanus2_li2017.txt": (370, (56.093, -43.533), 179, "75.6, 6.9 +- 1"),
}


def members_of(stars: dict[str, np.ndarray]) -> StarSample:
    """As a fit finds them."""
    table = qpfit.read_stars(stars, center=CENTRE)
    return gather([table], unit_system_of([table], DISTANCE * u.kpc, 4.83), StarOptions(), False).stars[0]


def _searched(seed: int, members: int, total: int) -> str:
    mock = satellite(seed, members, total)
    sample = members_of(mock.stars)
    if sample.found.doubt:
        return "in doubt"
    return "found" if members and abs(sample.mixture.systemic[0] - mock.systemic) < 5 else "wrong"


def search() -> None:
    for members, total in product((30, 10, 0), SIZES):
        found = each(_searched, [(FIRST_SEED + seed, members, total) for seed in range(100)])
        print(f"{members} of {total}: {dict(Counter(found))}", flush=True)


def _fitted(seed: int, members: int, total: int) -> tuple[str, bool, bool, float]:
    mock = satellite(seed, members, total)
    result = mock.fit()
    mass, true = result.estimates["dynamical_mass"], mock.mass(result.model.half_light_radius.to_value(u.pc))
    is_found = result.ok and abs(result.estimates["systemic_v_los"].value - mock.systemic) < 5
    return result.verdict, is_found, mass.low < true < mass.high, np.log(mass.value / true)


def masses() -> None:
    rows = each(_fitted, [(FIRST_SEED + seed, 30, SIZES[seed % 3]) for seed in range(60)])
    verdicts, found, covered, errors = zip(*rows, strict=True)
    print(f"{dict(Counter(verdicts))}; found in {sum(found)} of 60; the 68% interval holds M in {np.mean(covered):.0%}")
    print(f"ln(M/true): median {np.median(errors):+.2f}, rms {np.std(errors):.2f}")


def empty() -> None:
    print(dict(Counter(row[0] for row in each(_fitted, [(FIRST_SEED + k, 0, SIZES[k % 3]) for k in range(40)]))))


def _limit(seed: int, floor: float | None) -> tuple[float, float]:
    mock = satellite(seed, 20 + seed % 21, 60, sigma=0.3 + seed % 5 / 4, error=2.5)
    result = mock.fit(priors=floor and {"halo_mass": f"log:{floor}:1e12"})
    mass = result.estimates["dynamical_mass"]
    return mass.upper_limit or np.nan, mock.mass(HALF_LIGHT)


def limits() -> None:
    limit, true = np.transpose(each(_limit, [(FIRST_SEED + seed, None) for seed in range(40)]))
    print(f"{np.isfinite(limit).sum()} of 40 have a limit, and {np.sum(limit > true)} of those hold the truth")
    low, high = np.array(each(_limit, product(range(FIRST_SEED, FIRST_SEED + 8), (1, 100))))[:, 0].reshape(-1, 2).T
    print(f"with a floor of 100 Msun in place of 1, limits change by {(high / low - 1).round(2)}")


def _shown(result: qpfit.FitResult, *names: str) -> str:
    found = {name: result.estimates[name] for name in names if name in result.estimates}
    numbers = ", ".join(f"{name} {e.median or e.value:.4g} ({e.low:.4g}, {e.high:.4g})" for name, e in found.items())
    return f"{result.verdict}, {result.membership.sum():.0f} members; {numbers}\n    {result.warnings}"


def _catalogue(name: str) -> str:
    distance, center, half, published = CATALOGUES[name]
    stars = qpfit.read_stars(Path(sys.argv[1]) / "stars" / name, {"membership": None}, center=center)
    options: dict[str, Any] = {"halo": "fit", "self_gravity": False, "bands": 200, "progress": False}
    result = qpfit.fit([qpfit.profiles.Plummer(scale=half * u.pc), stars], "fit", distance=distance * u.kpc, **options)
    return f"{name} ({published}): {_shown(result, 'systemic_v_los', 'sigma_los', 'dynamical_mass', 'log10_j_factor')}"


def _coma(r_max: float | None) -> str:
    columns = {"radius": "dproj", "v_los": "vlos", "v_los_error": 30.0}
    stars = qpfit.read_stars(Path(sys.argv[1]) / "stars" / "coma_sdss.txt", columns, {"radius": "Mpc"})
    result = qpfit.fit(stars, "fit", halo="fit", self_gravity=False, complete=True, r_range=(None, r_max))
    return f"Coma within {r_max} Mpc: {_shown(result, 'sigma_los', 'm200', 'r200')}"


def real() -> None:
    print(*each(_catalogue, product(CATALOGUES)), *each(_coma, product((None, 3.0))), sep="\n")


def speed() -> None:
    satellite(0, 30, 120).fit()
    for members, total in ((30, 300), (100, 1000), (1000, 10_000)):
        mock, times = satellite(0, members, total), []
        for work in (lambda mock=mock: members_of(mock.stars), mock.fit):
            begun = time.perf_counter()
            work()
            times.append(time.perf_counter() - begun)
        print(f"{members} of {total}: the members {times[0]:.2f} s, within a fit of {times[1]:.1f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (search, masses, empty, limits, real, speed):
        if section.__name__ in sys.argv[2:] or len(sys.argv) == 2:
            print(f"\n{section.__name__}", flush=True)
            section()
