"""Evolve a sample of F under its own gravity, beside a Gaussian sample with the same Jeans dispersions.

    python benchmarks/equilibrium.py [PARTICLES] [MODEL]

It prints the drifts. Without a saved MODEL in G = 1 units, it takes a Hernquist sphere and writes
docs/equilibrium.png. With 1e5 particles it takes about half an hour on two cores.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from nbody import evolve

import qpfit

FRACTIONS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
SHELLS = np.array([0.02, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9])  # mass fractions between which β is measured
CROSSINGS, STEPS_PER_CROSSING, SOFTENING = 20, 50, 0.12
HALF_MASS_RADIUS = 1 + np.sqrt(2)  # every model is measured and softened as if it had Hernquist's
MODEL = (0.0, 0.5)  # β₀ and β∞ of the Hernquist family; 2T_r/T_t = 1.37, which is stable


def chosen_model() -> qpfit.Model:
    return qpfit.load(sys.argv[2]) if len(sys.argv) > 2 else qpfit.analytic.hernquist(*MODEL)


def initial_conditions(gaussian: bool, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    model = chosen_model()
    particles = model.sample(count, rng=1, quiet_start=True)
    x, v = particles.positions, particles.velocities
    if gaussian:
        r = np.linalg.norm(x, axis=1, keepdims=True)
        normal = np.random.default_rng(2).standard_normal(x.shape)
        radial = np.sum(normal * x, axis=1, keepdims=True) * x / r**2
        v = radial * model.sigma_r(r) + (normal - radial) * model.sigma_t(r) / np.sqrt(2)
        v -= v.mean(axis=0)
    stretch = HALF_MASS_RADIUS / model.half_mass_radius
    return x * stretch, v / np.sqrt(stretch * model.mass), particles.masses / model.mass


def measure(x: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The Lagrangian radii, then the median radius and β of each shell."""
    centre = np.median(x, axis=0)
    for radius in (2.0, 1.0, 0.5, 0.5):
        centre = x[np.linalg.norm(x - centre, axis=1) < radius].mean(axis=0)
    r = np.linalg.norm(x - centre, axis=1)
    v = v - v[r < 2].mean(axis=0)
    radial2 = (np.sum((x - centre) * v, axis=1) / r) ** 2
    shells = np.split(np.argsort(r), (SHELLS * len(r)).astype(int))[1:-1]
    beta = [1 - (np.sum(v[shell] ** 2) - radial2[shell].sum()) / (2 * radial2[shell].sum()) for shell in shells]
    return np.concatenate([np.quantile(r, FRACTIONS), [np.median(r[shell]) for shell in shells], beta])


def run(gaussian: bool, count: int) -> np.ndarray:
    x, v, masses = initial_conditions(gaussian, count)
    crossing = HALF_MASS_RADIUS / np.sqrt(0.5 / HALF_MASS_RADIUS)  # the half-mass radius over the circular speed there
    history = [measure(x, v)]
    for done in evolve(x, v, masses, SOFTENING, crossing / STEPS_PER_CROSSING, CROSSINGS * STEPS_PER_CROSSING):
        if done % 10 == 0:
            history.append(measure(x, v))
    return np.array(history)


def main() -> None:
    count = int(float(sys.argv[1])) if len(sys.argv) > 1 else 100_000
    kinds = (False,) if len(sys.argv) > 2 else (False, True)
    with ProcessPoolExecutor(2) as pool:
        histories = list(pool.map(run, kinds, (count, count)))
    model, figure = chosen_model(), Figure(figsize=(10, 7), layout="constrained")
    axes = figure.subplots(2, 2, sharey="row")
    for (top, bottom), name, history in zip(axes.T, ("Drawn from F", "Gaussian velocities"), histories, strict=False):
        radii, places, beta = np.split(history, [len(FRACTIONS), len(FRACTIONS) + len(SHELLS) - 1], axis=1)
        drift, late = radii / radii[0] - 1, slice(-len(history) // 4, None)
        print(f"{name}: Lagrangian radii {FRACTIONS}")
        print(f"  largest drift at any time {np.abs(drift).max(axis=0).round(4)}")
        print(f"  mean drift in the last quarter {drift[late].mean(axis=0).round(4)}")
        change = np.abs(
            beta[late].mean(axis=0) - model.beta(places[0] * model.half_mass_radius / HALF_MASS_RADIUS)
        ).max()
        print(
            f"  beta: last quarter against the model {change:.3f}; "
            f"end against start {np.abs(beta[-1] - beta[0]).max():.3f}"
        )
        top.plot(np.linspace(0, CROSSINGS, len(history)), 100 * drift, lw=1, label=[f"{f:.0%}" for f in FRACTIONS])
        top.set(title=name, xlabel="Time [half-mass crossing times]")
        r = np.geomspace(0.2, 20, 100)
        bottom.plot(r, model.beta(r), "k", lw=1, label="model")
        bottom.plot(places[0], beta[0], "o", color="#0072B2", mfc="none", label="start")
        bottom.plot(
            places[late].mean(axis=0), beta[late].mean(axis=0), "s", color="#D55E00", ms=4, label="last quarter"
        )
        bottom.set(xscale="log", xlabel="Radius [scale radii]")
    axes[0, 0].set_ylabel("Change of Lagrangian radius [%]")
    axes[0, 0].legend(title="Mass fraction", ncols=3, frameon=False)
    axes[1, 0].set_ylabel(r"Anisotropy $\beta$")
    axes[1, 0].legend(frameon=False)
    if len(sys.argv) <= 2:
        figure.savefig(Path(__file__).resolve().parents[1] / "docs" / "equilibrium.png", dpi=100)


if __name__ == "__main__":
    main()
