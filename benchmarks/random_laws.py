"""Fit random legal laws and anisotropies, and count those that raise or are slow.

python benchmarks/random_laws.py [COUNT [FIRST_SEED]]
"""

import sys
import time
import warnings
from collections import Counter
from typing import Any

import numpy as np

import qpfit
from qpfit import profiles
from qpfit.errors import SolverError

SLOW = 5.0  # seconds


def random_law(rng: np.random.Generator) -> profiles.Profile:
    shapes: dict[type[profiles.Profile], dict[str, float]] = {
        profiles.Plummer: {},
        profiles.Hernquist: {},
        profiles.Jaffe: {},
        profiles.NFW: {},
        profiles.Isochrone: {},
        profiles.Dehnen: {"gamma": rng.uniform(0, 2.8)},
        profiles.Veltmann: {"lam": rng.uniform(0.2, 2)},
        profiles.AlphaBetaGamma: {
            "alpha": rng.uniform(0.4, 3),
            "beta": rng.uniform(2.5, 7),
            "gamma": rng.uniform(0, 2),
        },
        profiles.Einasto: {"alpha": rng.uniform(0.1, 1)},
        profiles.DehnenMcLaughlin: {"beta0": rng.uniform(-0.5, 0.5)},
        profiles.Sersic: {"n": rng.uniform(0.5, 8)},
        profiles.King: {"w0": rng.uniform(1, 12)},
    }
    kind = list(shapes)[rng.integers(len(shapes))]
    taper = {"truncation": 10 ** rng.uniform(0.3, 2), "truncation_power": rng.uniform(1, 4)}
    return kind(**shapes[kind], **(taper if rng.random() < 0.3 else {}))


def random_request(seed: int) -> dict[str, Any]:
    """The arguments of one call to `fit`."""
    rng = np.random.default_rng(seed)
    beta0, beta_inf = rng.uniform(-1.5, 0.6), rng.uniform(-2.5, 1)
    return {
        "source": random_law(rng),
        "anisotropy": qpfit.Anisotropy(beta0, beta_inf, 10 ** rng.uniform(-1, 1), rng.uniform(0.2, 1)),
        "weights": "signed" if rng.random() < 0.3 else "nonnegative",
        "external": [qpfit.PointMass(10 ** rng.uniform(-4, -1))] if rng.random() < 0.25 else [],
    }


def outcome(request: dict[str, Any]) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qpfit.FitWarning)
        try:
            return "ok" if qpfit.fit(**request).ok else "closest model"
        except SolverError as error:
            return f"SolverError: {error}"
        except qpfit.InputError as error:
            return f"InputError: {error}"


def main() -> None:
    count, first = (int(word) for word in [*sys.argv[1:], *("500", "0")[len(sys.argv) - 1 :]])
    outcome({"source": profiles.Hernquist(), "anisotropy": qpfit.Anisotropy(0.3, -1), "weights": "signed"})  # compiles
    outcomes, times = Counter[str](), []
    for seed in range(first, first + count):
        request, start = random_request(seed), time.process_time()
        found = outcome(request)
        times.append(time.process_time() - start)
        outcomes[found.partition(":")[0]] += 1
        if "Error" in found or times[-1] > SLOW:
            print(f"seed {seed}, {times[-1]:.1f} s, {found}\n    {', '.join(map(str, request.values()))}", flush=True)
    print(dict(outcomes))
    print(
        f"median {np.median(times):.2f} s, slowest {max(times):.1f} s, {np.sum(np.array(times) > SLOW)} over {SLOW} s"
    )


if __name__ == "__main__":
    main()
