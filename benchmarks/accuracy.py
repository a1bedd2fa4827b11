"""Measure the figures in docs/accuracy.md against closed forms, mpmath, brute force and mocks.

    python benchmarks/accuracy.py [SECTION ...]

It needs the `test` extra, whose oracles it shares, and about ten minutes for all sections.
"""

import csv
import itertools
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import kstest

import qpfit
from qpfit import Anisotropy, analytic, profiles

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "fitting"), str(TESTS / "components")]

import mocks  # noqa: E402
import oracles  # noqa: E402
import test_component  # noqa: E402
import test_law_fits  # noqa: E402
from oracles import relative_error  # noqa: E402

E = np.linspace(0.01, 0.99, 99)


def report(name: str, value: Any) -> None:
    print(f"{name}: {value:.2g}" if np.ndim(value) == 0 else f"{name}: {np.round(value, 4).tolist()}", flush=True)


def components() -> None:
    rows = [[float(value) for value in row[1:]] for row in list(csv.reader(test_component.REFERENCE.open()))[1:]]
    report("132 reference values", max(relative_error(test_component.df(*row[:-1]), row[-1]) for row in rows))
    points = map(test_component.random_point, range(100))
    report(
        "100 random components", max(relative_error(test_component.df(*p), oracles.paper_series(*p)) for p in points)
    )
    families = [(2, 0, 0.5), (2, -2, 1), (2, -0.5, -1.5), (1, 0, 0.5), (1, 0.5, -1), (1, -1, 1), (0.5, 0.75, 0.2)]
    radii, orders = np.geomspace(1e-3, 1e3, 25), [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    sigma, moments = [], []
    for family in families:
        model = analytic.veltmann(*family)
        sigma.append(relative_error(model.sigma_r(radii), [oracles.veltmann_sigma_r(*family, r) for r in radii]))
        for r in (0.02, 1, 30):
            brute = oracles.velocity_moments(model, r, orders)
            moments.append(relative_error(brute, [model.moment(n, m, r) for n, m in orders]))
    report("families, sigma_r", max(sigma))
    report("families, moments by brute force", max(moments))


def laws() -> None:
    pairs = itertools.product(test_law_fits.LAWS, test_law_fits.ANISOTROPIES)
    errors = np.max([test_law_fits.errors_by_brute_force(*pair, step=0.06) for pair in pairs], axis=0)
    report("all laws by brute force, density", errors[0])
    report("all laws by brute force, beta", errors[1])
    for name, (found, exact) in test_law_fits.closed_forms():
        report(f"F of {name}", relative_error(found, exact))
    report("composite system, Jeans", max(test_law_fits.jeans_errors()))
    for law, beta0, _ in test_law_fits.CRITICAL_RADII:
        print(
            f"critical radius of {getattr(law, '__name__', law)}, beta0 = {beta0}: "
            f"{qpfit.critical_radius(law, beta0):.4f}"
        )


def tables_of_f() -> None:
    """Random laws and noisy tables, at their own particles and at points crowded around the kernel's edge."""
    shapes, r = (
        (profiles.Hernquist(), profiles.Plummer(), profiles.Jaffe(), profiles.Einasto()),
        np.geomspace(0.01, 30, 40),
    )
    errors = []
    for seed in range(100):
        rng, law = np.random.default_rng(seed), shapes[seed % 4]
        beta_inf, delta = rng.uniform(rng.choice([-1, 0.8]), 1), min(rng.uniform(0.3, 1.7), 1)
        anisotropy = Anisotropy(rng.uniform(-1, 0), beta_inf, rng.uniform(0.7, 4), delta)
        source = law if seed % 3 else {"radius": r, "density": law.density(r) * rng.normal(1, 0.04, 40)}
        model = qpfit.fit(source, anisotropy).model
        drawn = model.sample(200_000, rng=rng)
        energy = model.psi(np.linalg.norm(drawn.positions, axis=1)) - np.sum(drawn.velocities**2, axis=1) / 2
        L = np.linalg.norm(np.cross(drawn.positions, drawn.velocities), axis=1)
        y = np.exp(rng.normal(size=10_000) * 10 ** rng.uniform(-6, -0.5, 10_000))
        L[:10_000] = anisotropy.r_a * np.sqrt(2 * energy[:10_000] * y)
        errors.append(relative_error(model.df(energy, L)[:30_000], model.df(energy[:30_000], L[:30_000], exact=True)))
    report("the table of F against the direct quadrature", np.max(errors))


def bases() -> None:
    r = np.geomspace(1e-3, 1e3, 200)
    print("| β₀ | β∞ | Analytic, non-negative | Analytic, signed | Spline |\n|---|---|---|---|---|")
    for beta0, beta_inf in test_law_fits.DEHNEN_MCLAUGHLIN:
        eta, cells = (4 - 2 * beta0) / 9, []
        exact = np.sqrt((r**eta / (1 + r**eta)) ** 4 / (r * (4 + eta - 2 * beta_inf)))
        for options in ({"basis": "analytic"}, {"basis": "analytic", "weights": "signed"}, {}):
            result = qpfit.fit(
                profiles.DehnenMcLaughlin(beta0=beta0), Anisotropy(beta0, beta_inf, 1, eta / 2), **options
            )
            cells.append(f"{relative_error(result.model.sigma_r(r), exact):.0e} ({len(result.weights)})")
        print(f"| {beta0} | {beta_inf} | {' | '.join(cells)} |")


def noise() -> None:
    energies = np.linspace(0.05, 0.9, 18)
    cases = [(profiles.Hernquist(), mocks.RADII), (profiles.Einasto(alpha=0.25), mocks.RADII)]
    for (law, radii), level in itertools.product([*cases, (profiles.King(), np.geomspace(0.05, 15, 40))], (0.01, 0.05)):
        true = qpfit.fit(law).model
        edge = true.psi(law._law.axis.edge)
        E = edge + energies * (true.psi(0) - edge)
        models = (qpfit.fit(mocks.noisy_halo(level, seed, law.density, radii)).model for seed in range(100))
        errors = np.abs([model.df(E, 0) / true.df(E, 0) - 1 for model in models])
        medians = np.median(errors), *np.median(errors[:, [9, 15, 17]], axis=0)
        report(f"{law}, {level}: median error of F overall, and at 0.5, 0.8 and 0.9 of the depth", medians)


def coverage() -> None:
    true, r, energies = analytic.hernquist(0, 0.5), np.geomspace(0.02, 50, 12), np.linspace(0.05, 0.9, 12)
    places = dict.fromkeys(("density", "sigma_r", "sigma_t", "beta"), (r,))
    places["df"] = energies, 0.5 * true.circular_angular_momentum(energies)
    hits = []
    for seed in range(100):
        beta = np.random.default_rng([seed, 1]).normal(true.beta(mocks.RADII), 0.05)
        result = qpfit.fit(mocks.noisy_halo(0.05, seed) | {"beta": beta}, bands=40, rng=seed, progress=False)
        bands = {name: result.band(name, *place) for name, place in places.items()}
        truth = {name: getattr(true, name)(*place) for name, place in places.items()}
        hits.append([np.mean((low < truth[name]) & (truth[name] < high)) for name, (low, high) in bands.items()])
    report(f"coverage of {list(places)}", np.mean(hits, axis=0))


def observations() -> None:
    for name, model, df in (
        ("Hernquist", analytic.hernquist(), oracles.hernquist_df),
        ("Plummer", analytic.plummer(), oracles.plummer_df),
    ):
        fitted = qpfit.fit({"radius": mocks.RADII, "surface_density": model.surface_density(mocks.RADII)}).model
        report(f"F from 40 exact values of Sigma, {name}", relative_error(fitted.df(E[4:90], 0), df(E[4:90])))
    R, roles = np.geomspace(0.05, 10, 25), ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt")
    for law, anisotropy in (
        (profiles.Hernquist(3), Anisotropy(0, 0.5, 1, 0.5)),
        (profiles.Plummer(3), Anisotropy(0, 0.6, 1.5)),
    ):
        true, hits, errors = qpfit.fit(law, anisotropy).model, [], []
        truth = dict(zip(("mass", "beta_inner", "beta_middle", "beta_outer"), (3, *true.beta(R[4::8])), strict=True))
        for seed in range(100):
            found = qpfit.fit(mocks.observe(true, R, roles, seed=seed, mass_scale=3), "fit", mass_scale="fit").estimates
            hits.append([found[name].low < value < found[name].high for name, value in truth.items()])
            errors.append([found[name].value - value for name, value in truth.items()])
        report(f"{law}: coverage of {list(truth)}", np.mean(hits, axis=0))
        report("  rms error", np.sqrt(np.mean(np.square(errors), axis=0)))
    worst = 0.0
    x, weights = np.polynomial.legendre.leggauss(400)
    for family, radius in itertools.product(
        [(1, 0, 0.5), (1, 0.5, -1), (2, 0, 1), (2, -2, 0.5), (0.5, 0.7, 0.2)], (0.05, 1, 20)
    ):
        model = analytic.veltmann(*family)
        escape, variance = np.sqrt(2 * model.psi(radius)), model.sigma_los(radius) ** 2
        v, dv = escape * ((x + 1) / 2) ** 3, 3 * escape * ((x + 1) / 2) ** 2 * weights
        moments = [(model.losvd(v, radius) * v**k) @ dv for k in (0, 2, 4)]
        worst = max(worst, relative_error(moments, [1, variance, model.kurtosis_los(radius) * variance**2]))
    report("line profiles, moments 0, 2 and 4", worst)


def particles() -> None:
    for anisotropy in (Anisotropy(0, 0.5, 1, 0.5), Anisotropy(0.3, -1, 1, 0.8), Anisotropy(0, 1, 1.5)):
        model = qpfit.fit(profiles.Hernquist(), anisotropy).model
        drawn = model.sample(10**7, rng=1)
        x, v = drawn.positions, drawn.velocities
        r, speed2 = np.linalg.norm(x, axis=1), np.sum(v**2, axis=1)
        radial2, shell = (np.sum(x * v, axis=1) / r) ** 2, (20 * (r / (1 + r)) ** 2).astype(int)
        print(anisotropy)
        for name, values in (("r", radial2 / model.sigma_r(r) ** 2), ("t", (speed2 - radial2) / model.sigma_t(r) ** 2)):
            parts = [values[shell == k] for k in range(20)]
            worst = max(abs(part.mean() - 1) / part.std() * np.sqrt(len(part)) for part in parts)
            print(f"  sigma_{name}: bias {np.sqrt(values.mean()) - 1:+.1e}, worst of 20 shells {worst:.1f} sigma")
        energy, grid = 1 / (1 + r) - speed2 / 2, np.linspace(0, 1, 2001) ** 2
        cumulative = np.append(0, np.cumsum(model.energy_distribution((grid[1:] + grid[:-1]) / 2) * np.diff(grid)))
        test = kstest(energy, lambda e, grid=grid, cumulative=cumulative: np.interp(e, grid, cumulative))
        print(f"  unbound {np.sum(energy <= 0)}; energies against dM/dE: p = {test.pvalue:.2f}")
        print(f"  L at fixed r and speed, against F: p = {_angle_test(model, r, speed2, radial2):.2f}")


def _angle_test(model: qpfit.Model, r: np.ndarray, speed2: np.ndarray, radial2: np.ndarray) -> float:
    """At fixed r and E, cos θ = v_r/v is distributed as F(E, r v sin θ), so each particle's quantile is uniform."""
    r, speed2, cosine = r[:50_000, None], speed2[:50_000, None], np.sqrt(radial2 / speed2)[:50_000, None]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    energy, cuddeford = model.psi(r) - speed2 / 2, model.anisotropy.beta_inf == 1
    widest = (
        np.arcsin(np.minimum(model.anisotropy.r_a * np.sqrt(2 * energy / speed2) / r, 1)) if cuddeford else np.pi / 2
    )

    def mass(top: Any) -> np.ndarray:
        angle = top * ((nodes + 1) / 2) ** 2
        return (model.df(energy, r * np.sqrt(speed2) * np.sin(angle)) * np.sin(angle) * top * (nodes + 1)) @ weights

    return kstest(mass(np.arccos(cosine)) / mass(widest), "uniform").pvalue


if __name__ == "__main__":
    warnings.simplefilter("ignore", qpfit.FitWarning)
    for section in (components, laws, tables_of_f, bases, noise, coverage, observations, particles):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n{section.__name__}")
            section()
