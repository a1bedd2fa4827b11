"""Set `growth_rate` against published rates, a doubled resolution, N-body runs, and the screen that comes before it.

    python benchmarks/stability.py [published] [threshold] [nbody] [screen] [speed]

The N-body runs take about ten minutes, and write docs/stability.png.
"""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from multipole import quadrupoles

import qpfit
from qpfit import Anisotropy, profiles
from qpfit.model import stability
from qpfit.model.model import contents_of

PUBLISHED = {0.8: 0.0377, 0.9: 0.0204, 1.0: 0.0046, 1.05: 0.0}  # Plummer, by r_a: Petersen et al., LinearResponse.jl
PARTICLES, SEEDS = 400_000, (1, 2)
# The law, its anisotropy, the radius within which the bar is measured, the time step and the duration
RUNS = {
    "Hernquist, β from 0 to 0.4 at r = 0.05": (profiles.Hernquist(), Anisotropy(0, 0.4, 0.05), 0.8, 0.02, 50),
    "Plummer, Osipkov–Merritt r_a = 1.2": (profiles.Plummer(), Anisotropy(0, 1, 1.2), 3.0, 0.125, 300),
}


def osipkov_merritt(law: profiles.Profile, r_a: float) -> qpfit.Model:
    return qpfit.fit(law, Anisotropy(0, 1, r_a)).model


def published() -> None:
    for r_a, rate in PUBLISHED.items():
        print(f"Plummer, r_a = {r_a}: {osipkov_merritt(profiles.Plummer(), r_a).growth_rate():.4f}, published {rate}")


def threshold() -> None:
    for factor in (1, 2):
        stable, unstable = 2.0, 0.5
        while stable - unstable > 0.004:
            r_a = (stable + unstable) / 2
            search = stability.ModeSearch([contents_of(osipkov_merritt(profiles.Hernquist(), r_a)).core])
            grows = search.modes(search.response(stability.USUAL.times(factor))).rate > 0
            stable, unstable = (stable, r_a) if grows else (r_a, unstable)
        print(f"Hernquist is stable above r_a = {stable:.2f}, at {factor} times the usual resolution")


def nbody() -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for ax, (name, (law, anisotropy, radius, step, duration)) in zip(
        figure.subplots(1, 2, sharey=True), RUNS.items(), strict=True
    ):
        model, t = qpfit.fit(law, anisotropy).model, step * np.arange(round(duration / step))
        rate = model.growth_rate()
        print(f"{name}: 2T_r/T_t = {model.radial_orbit_ratio:.2f}, predicted rate {rate:.3f}")
        for seed in SEEDS:
            p = model.sample(PARTICLES, rng=seed)
            run = quadrupoles(p.positions, p.velocities, p.masses[0], 0.02, step, len(t), radius)
            bar = np.linalg.norm(list(run), axis=1)
            ax.semilogy(t, bar, lw=1, label=f"seed {seed}")
            # Above the noise, and before the bar saturates
            linear = (bar > 0.012) & (np.maximum.accumulate(bar) < 0.05)
            slope, offset = np.polyfit(t[linear], np.log(bar[linear]), 1) if bar.max() > 0.05 else (0.0, 0.0)
            print(f"  seed {seed}: rate {slope:.3f}; the quadrupole reaches {bar.max():.3f}", flush=True)
        if rate:
            shown = t[linear][[0, -1]] + [-5, 5]
            ax.plot(
                shown,
                2 * np.exp(offset + slope * shown.mean() + rate * (shown - shown.mean())),
                "k--",
                label="predicted slope",
            )
        ax.set(title=name, xlabel="Time [G = 1]", ylim=(5e-4, 0.4))
        ax.legend(frameon=False, loc="lower right" if rate else "upper right")
    figure.axes[0].set_ylabel("Quadrupole of the inner particles")
    figure.savefig(Path(__file__).parent.parent / "docs" / "stability.png", dpi=100)


def screen() -> None:
    rng, rows = np.random.default_rng(1), []
    laws = [profiles.Plummer(), profiles.Hernquist(), profiles.Jaffe(), profiles.King(w0=5), profiles.NFW()]
    laws += [profiles.Einasto(), profiles.Sersic(n=2), profiles.Dehnen(gamma=0.5)]
    while len(rows) < 300:
        beta0, beta_inf = rng.choice([0, rng.uniform(-0.5, 0.4)]), rng.choice([1, *rng.uniform(0, 0.8, 2)])
        anisotropy = Anisotropy(beta0, beta_inf, np.exp(rng.uniform(-3, 2)), rng.choice([1, rng.uniform(0.4, 1)]))
        try:
            result = qpfit.fit(laws[rng.integers(len(laws))], anisotropy)
        except qpfit.InputError:
            continue
        if result.ok:
            bar = stability.stability_of(core := contents_of(result.model).core).bar
            rows.append(
                (bar.e_folds_per_crossing if bar else 0, stability.may_be_unstable(core), core.radial_orbit_ratio)
            )
    growth, screened, ratio = np.transpose(rows)
    missed = growth[(growth > 0) & (screened == 0)]
    print(
        f"Of {len(rows)} models {np.sum(growth > 0)} are unstable. The screen misses {len(missed)}: {missed.round(3)}"
    )
    print(f"2T_r/T_t > 1.7 misses {np.sum(growth[ratio <= 1.7] > 0)}, and accuses {np.sum(growth[ratio > 1.7] == 0)}")


def speed() -> None:
    rng, r = np.random.default_rng(0), np.geomspace(0.01, 100, 100)

    def general() -> Anisotropy:
        return Anisotropy(-0.1, 0.25, rng.uniform(0.7, 2), rng.uniform(0.4, 0.9))

    def family(beta_inf: float, r_a: float) -> qpfit.Model:  # no fit has screened it
        return qpfit.analytic.hernquist(0, beta_inf, scale=r_a)

    tasks: dict[str, Callable[[], object]] = {
        "A fit to a law": lambda: qpfit.fit(profiles.Hernquist(), general()),
        "A library and its density matrix": lambda: qpfit.Library(profiles.Hernquist(), general()).matrix("density", r),
        "The complete library and its density matrix": lambda: qpfit.Library(profiles.Hernquist(), "free").matrix(
            "density", r
        ),
        "The growth rate of a stable model": lambda: family(0.5, 1).growth_rate(),
        "A fit and the growth rate of unstable Osipkov–Merritt": lambda: osipkov_merritt(
            profiles.Plummer(), rng.uniform(0.8, 0.9)
        ).growth_rate(),
        "The same with a general β": lambda: qpfit.fit(
            profiles.Hernquist(), Anisotropy(0, 0.8, 0.5, rng.uniform(0.6, 0.9))
        ).model.growth_rate(),
    }
    times = np.zeros((16, len(tasks)))
    for repeat, k in np.ndindex(times.shape):
        start = time.perf_counter()
        list(tasks.values())[k]()
        times[repeat, k] = time.perf_counter() - start
    for name, own in zip(tasks, times[1:].T, strict=True):
        print(f"{name}: {1000 * np.median(own):.0f} ms, {np.median(own / times[1:, 0]):.2g} fits")


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    sections = {section.__name__: section for section in (published, threshold, nbody, screen, speed)}
    for name in sys.argv[1:] or sections:
        sections[name]()
