"""Time the calls that people repeat, each beside its yardstick. AGAMA is left out if it cannot be imported.

    python benchmarks/inner_loop.py

The two calls of a pair alternate, so that a busy machine slows both. Each gets input that it has not seen before.
"""

import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from peers import MILLION, R_A, integrals, phase_space

import qpfit
from qpfit import Anisotropy, profiles

Task = Callable[[np.random.Generator], Any]


def pair(title: str, task: Task, name: str, yardstick: Task, repeats: int) -> None:
    times = np.zeros((repeats + 1, 2))
    for seed, which in np.ndindex(times.shape):
        start = time.perf_counter()
        (task, yardstick)[which](np.random.default_rng(seed))
        times[seed, which] = time.perf_counter() - start
    (ours, theirs), ratios = 1000 * np.median(times[1:], axis=0), times[1:, 0] / times[1:, 1]
    spread = "{:.2g} to {:.2g}".format(*np.percentile(ratios, (10, 90)))
    print(f"| {title} | {ours:.0f} ms | {name}: {theirs:.0f} ms | {np.median(ratios):.2g} ({spread}) |", flush=True)


def general(rng: np.random.Generator, delta: float | None = None) -> qpfit.Model:
    beta0, beta_inf, r_a, sharpness = rng.uniform([-0.3, 0.3, 0.7, 0.4], [0.2, 0.7, 2, 0.9])
    return qpfit.fit(profiles.Hernquist(), Anisotropy(beta0, beta_inf, r_a, delta or sharpness)).model


def beside_agama(agama: Any) -> None:
    def build(_: Any) -> Any:
        potential = agama.Potential(type="Dehnen", gamma=1)
        return agama.DistributionFunction(
            type="QuasiSpherical", potential=potential, density=potential, beta0=0, r_a=R_A
        )

    points = phase_space(general(np.random.default_rng(0)).sample(MILLION, rng=1))
    (E, L), built = integrals(points), build(None)
    actions = agama.ActionFinder(agama.Potential(type="Dehnen", gamma=1))(points)
    pair("A fit to a law with a new general β", general, "AGAMA's DF", build, 100)
    its_df = "AGAMA's F from given actions", lambda _: built(actions)
    pair("That fit, and F at 1e6 points", lambda rng: general(rng).df(E, L), *its_df, 40)
    pair("The same with δ = 1", lambda rng: general(rng, 1).df(E, L), *its_df, 20)


def halo(rng: np.random.Generator, beta_inf: float, **options: Any) -> None:
    r = np.geomspace(0.01, 30, 30)
    law = profiles.Dehnen(gamma=rng.uniform(0.7, 1.3)) if rng.random() < 0.5 else profiles.NFW()
    table = {"radius": r, "density": law.density(r) * rng.normal(1, 0.05, 30)}
    qpfit.fit(table, Anisotropy(0, beta_inf, 1, 0.5), **options)


def osipkov_merritt(rng: np.random.Generator, possible: bool) -> None:
    r_a = rng.uniform(2, 4) if possible else rng.uniform(0.05, 0.18)
    assert qpfit.fit(profiles.Hernquist(), Anisotropy(0, 1, r_a)).ok == possible


def df_of_model(rng: np.random.Generator, possible: bool) -> np.ndarray:
    """Neither law allows a β∞ near 1 with a small r_a."""
    law, delta = (profiles.Plummer(), 1) if rng.random() < 0.5 else (profiles.Hernquist(), rng.uniform(0.7, 1))
    beta_inf, r_a = rng.uniform([0.2, 2], [0.3, 3]) if possible else rng.uniform([0.85, 0.02], [0.95, 0.08])
    result = qpfit.fit(law, Anisotropy(0, beta_inf, r_a, delta))
    assert result.ok == possible
    return result.model.df(*orbits())


@cache
def orbits() -> tuple[np.ndarray, np.ndarray]:
    return integrals(phase_space(general(np.random.default_rng(0)).sample(MILLION, rng=1)))


def main() -> None:
    warnings.simplefilter("ignore", qpfit.FitWarning)
    print("| Task | Time | Yardstick | Ratio of times (10% to 90%) |\n|---|---|---|---|")
    try:
        import agama
    except ImportError:
        print("AGAMA cannot be imported, so it is left out.")
    else:
        beside_agama(agama)
    for title, beta_inf in (("The paper's components, signed, on 30 rows", 0.4), ("The same with a falling β", -0.4)):
        pair(
            title,
            lambda rng, beta_inf=beta_inf: halo(rng, beta_inf, basis="analytic", weights="signed"),
            "The spline",
            lambda rng, beta_inf=beta_inf: halo(rng, beta_inf),
            20,
        )
    impossible, possible = (lambda rng, ok=ok: osipkov_merritt(rng, ok) for ok in (False, True))
    pair("An impossible request, explained", impossible, "A possible one", possible, 20)
    closest, smooth = (lambda rng, ok=ok: df_of_model(rng, ok) for ok in (False, True))
    pair("The closest model, and its F at 1e6 points", closest, "A smooth one", smooth, 12)


if __name__ == "__main__":
    main()
