"""Write data/merger_particles.npy from an N-body run of a merger.

Two Hernquist spheres drawn by qpfit, with masses of 2/3 and 1/3, fall together on a bound, eccentric orbit. It needs
the `benchmarks` extra, and about eight minutes.
"""

import sys
from pathlib import Path

import numpy as np

import qpfit

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "benchmarks"))

COUNT, SOFTENING, STEP, STEPS = 21_000, 0.08, 0.04, 2000
SEPARATION, SPEED = np.array([4.0, 0, 0]), np.array([-0.25, 0.22, 0])


def sphere(mass: float, scale: float, side: float, seed: int) -> np.ndarray:
    shape = {"scale": scale, "truncation": 12 * scale}
    law = qpfit.profiles.Hernquist(mass / qpfit.profiles.Hernquist(**shape).total_mass, **shape)
    particles = qpfit.fit(law).model.sample(round(mass * COUNT), rng=seed)
    share = side * (1 - mass)
    return np.hstack([particles.positions + share * SEPARATION, particles.velocities + share * SPEED])


def main() -> None:
    from nbody import evolve

    points = np.vstack([sphere(2 / 3, 0.5, -1, seed=1), sphere(1 / 3, 0.4, 1, seed=2)])
    x, v = points[:, :3].copy(), points[:, 3:].copy()
    for _ in evolve(x, v, np.full(COUNT, 1 / COUNT), SOFTENING, STEP, STEPS):
        pass
    found = qpfit.profile_particles(x, v).meta
    shuffled = np.random.default_rng(3).permutation(np.hstack([x - found["center"], v - found["bulk_velocity"]]))
    np.save(HERE / "merger_particles.npy", shuffled.astype(np.float32))


if __name__ == "__main__":
    main()
