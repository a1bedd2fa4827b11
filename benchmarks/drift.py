"""Evolve samples of the free fit to a merger, and measure how their Lagrangian radii drift.

    python benchmarks/drift.py SNAPSHOT [--particles N] [--seeds N] [--crossings N] [--steps N] [--unsoftened]

SNAPSHOT is the equal merger's. Times are in half-mass crossing times, and `--steps` are for each. One seed of the
defaults takes about three minutes.
"""

import argparse
import warnings

import numpy as np
from equilibrium import FRACTIONS, HALF_MASS_RADIUS, SOFTENING, measure
from nbody import evolve

import qpfit

R_RANGE, SPLINE_RADIUS = (0.05, 2.94), 2.8


def history(model: qpfit.Model, seed: int, softening: float, options: argparse.Namespace) -> np.ndarray:
    """(times, fractions): the Lagrangian radii."""
    particles, size = model.sample(int(options.particles), rng=seed), model.half_mass_radius
    x, v, stretch = particles.positions, particles.velocities, HALF_MASS_RADIUS / size
    step = size / model.circular_speed(size) / options.steps
    radii = [measure(x * stretch, v)[: len(FRACTIONS)]]
    for done in evolve(x, v, particles.masses, softening, step, options.crossings * options.steps):
        if done % (options.steps // 5) == 0:
            radii.append(measure(x * stretch, v)[: len(FRACTIONS)])
    return np.array(radii) / stretch


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("snapshot")
    for name, default in (("particles", 2e4), ("seeds", 3), ("crossings", 8), ("steps", 50)):
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--unsoftened", action="store_true", help="fit without the run's softening")
    options = parser.parse_args()
    model = qpfit.fit(options.snapshot, "free", r_range=R_RANGE).model
    softening = SOFTENING * model.half_mass_radius / HALF_MASS_RADIUS
    if not options.unsoftened:
        gravity = {"softening": softening / SPLINE_RADIUS, "softening_kernel": "spline"}
        model = qpfit.fit(options.snapshot, "free", r_range=R_RANGE, **gravity).model
    for seed in range(1, options.seeds + 1):
        radii = history(model, seed, softening, options)
        slope = 4 * np.pi * radii[0] ** 3 * model.density(radii[0]) / model.mass
        noise = np.sqrt(FRACTIONS * (1 - FRACTIONS) / options.particles) / slope
        print(f"seed {seed}, fractions {FRACTIONS}, noise in % {(100 * noise).round(1)}")
        grid = np.geomspace(1e-3, 100, 3000)
        own = np.interp(FRACTIONS, model.enclosed_mass(grid) / model.mass, grid)
        print(f"  against the model's radii: at the start {(100 * (radii[0] / own - 1)).round(1)}", end="")
        print(f", in the last half {(100 * (radii[len(radii) // 2 :].mean(axis=0) / own - 1)).round(1)}")
        for number, quarter in enumerate(np.array_split(radii[1:] / radii[0] - 1, 4), 1):
            print(f"  drift in quarter {number}: {(100 * quarter.mean(axis=0)).round(1)}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    main()
