"""Measure the figures on hosts that are given as tables of counted mass, in docs/accuracy.md.

    python benchmarks/hosts.py [COUNT [FIRST_SEED]]

The truth is the Jeans integral in the host's closed-form mass. The counts' own noise in that integral is estimated from
more draws of the same particles, without any fit.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
from scipy.special import gammainc

import qpfit

SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {  # M(<r), with a scale radius of 1
    "Hernquist": lambda r: (r / (1 + r)) ** 2,
    "Plummer": lambda r: (r**2 / (1 + r**2)) ** 1.5,
    "NFW": lambda r: np.log1p(r) - r / (1 + r),
    "Jaffe": lambda r: r / (1 + r),
    "Einasto": lambda r: gammainc(3 / 0.2, 10 * r**0.2),
    "bulge and halo": lambda r: (r / (0.1 + r)) ** 2 + 20 * (r / (5 + r)) ** 2,
}
RADII = np.array([0.03, 0.1, 0.3, 1.0, 3.0])
FINE = np.geomspace(1e-6, 1e4, 4001)
QUIET = 0.01  # the counts allow 3% where their own noise in σ_r is below this


def sigma_r(mass: np.ndarray) -> np.ndarray:
    """Of an isotropic Hernquist tracer of scale 1/2, in M(<FINE)."""
    density = 1 / (FINE * (0.5 + FINE) ** 3)
    terms = density * mass / FINE
    pressure = (np.cumsum(terms[::-1])[::-1] - terms / 2) * np.log(FINE[1] / FINE[0])
    return np.interp(np.log(RADII), np.log(FINE), np.sqrt(pressure / density))


def trial(seed: int) -> tuple[bool, np.ndarray, np.ndarray, str]:
    """Whether the mass never falls, the errors of σ_r, the counts' own noise there, and the verdict."""
    rng, shape = np.random.default_rng(seed), list(SHAPES.values())[seed % len(SHAPES)]
    last, count, rows = rng.uniform(30, 200), 10 ** rng.uniform(3, 6), rng.integers(20, 80)
    particle, edges = shape(last) / count, np.geomspace(10 ** rng.uniform(-3, -1.5), last, rows)

    def counted(radii: np.ndarray) -> np.ndarray:
        return particle * np.cumsum(rng.poisson(np.maximum(np.diff(shape(radii), prepend=0), 0) / particle))

    host = {"r": edges, "mass": counted(edges)}
    result = qpfit.fit(qpfit.profiles.Hernquist(1, 0.5), external=host, self_gravity=False)
    true, mass = sigma_r(shape(FINE)), result.model.dynamical_mass(FINE)
    noise = np.std([sigma_r(counted(FINE)) for _ in range(30)], axis=0) / true
    return (
        bool(np.all(np.diff(mass) >= -1e-9 * mass[1:])),
        result.model.sigma_r(RADII) / true - 1,
        noise,
        result.verdict,
    )


def main(count: int = 200, first: int = 0) -> None:
    warnings.simplefilter("ignore", qpfit.FitWarning)
    found, refused = [], 0
    for seed in range(first, first + count):
        try:
            found.append(trial(seed))
        except qpfit.InputError as error:
            refused += 1
            print(f"seed {seed}: {error}")
    rising, errors, noise, verdicts = map(np.array, zip(*found, strict=True))
    quiet = noise < QUIET
    print(f"{refused} refused; {np.sum(~rising)} lose mass outwards; {np.sum(verdicts == 'good')} good")
    print(f"where the noise is below {QUIET:.0%}: {np.sum(np.abs(errors[quiet]) < 0.03)} of {quiet.sum()} within 3%")
    print(f"  rms {np.sqrt(np.mean(errors[quiet] ** 2)):.2%}, worst {np.abs(errors[quiet]).max():.1%}")
    scores = np.abs(errors / noise)[~quiet]
    print(f"elsewhere, error over noise: rms {np.sqrt(np.mean(scores**2)):.2f}, worst {scores.max():.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
