"""Time qpfit beside AGAMA, galpy and jampy (each if it can be imported), and check each against closed forms.

The model is Hernquist with G = M = b = 1 and Osipkov–Merritt r_a = 1.5. Every repeat starts from a new model, so no
table or result carries over, except in the one row that says so. Run it on an idle machine: python benchmarks/peers.py
"""

import importlib
import platform
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.integrate import quad

import qpfit
from qpfit.numerics.cores import core_count

R_A, MILLION = 1.5, 10**6
RADII = np.geomspace(0.01, 100, 100)
VELOCITIES = np.linspace(-1, 1, 101)


def exact_df(E: np.ndarray, L: np.ndarray) -> np.ndarray:
    Q = E - L**2 / (2 * R_A**2)
    q = np.sqrt(Q)
    isotropic = (3 * np.arcsin(q) + q * np.sqrt(1 - Q) * (1 - 2 * Q) * (8 * Q**2 - 8 * Q - 3)) / (1 - Q) ** 2.5
    return (isotropic + 8 * q * (1 - 2 * Q) / R_A**2) / (8 * np.sqrt(2) * np.pi**3)


def density(r: Any) -> Any:
    return 1 / (2 * np.pi * r * (1 + r) ** 3)


def pressure(r: float) -> float:
    """ρσ_r², from the Jeans equation."""
    integral = quad(
        lambda u: (R_A**2 + (r / u) ** 2) * density(r / u) / (1 + r / u) ** 2 * r / u**2, 0, 1, epsrel=1e-11, epsabs=0
    )
    return integral[0] / (R_A**2 + r**2)


def exact_sigma_los(R: float) -> float:
    def line(function: Callable[[float], float]) -> float:
        return quad(lambda s: function(R * np.cosh(s)) * np.cosh(s), 0, 25, epsrel=1e-10, epsabs=0, limit=200)[0]

    return np.sqrt(line(lambda r: pressure(r) * (1 - R**2 / (r**2 + R_A**2))) / line(density))


@dataclass
class Timing:
    first: float
    warm: float
    error: float | None


def measure(
    prepare: Callable[[], Any], task: Callable[[Any], Any], check: Callable[[Any], float] | None = None
) -> Timing:
    """The first call, and the median of later ones; slow tasks get fewer repeats."""
    times: list[float] = []
    while len(times) < 3 or (len(times) < 12 and sum(times[1:]) < 2):
        subject = prepare()
        start = time.perf_counter()
        result = task(subject)
        times.append(time.perf_counter() - start)
    return Timing(times[0], float(np.median(times[1:])), check(result) if check else None)


class Truth:
    def __init__(self) -> None:
        self.sigma_r = np.sqrt([pressure(r) / density(r) for r in RADII])
        self.sigma_los = np.array([exact_sigma_los(R) for R in RADII])
        self.points = np.empty((0, 6))

    def against(self, name: str) -> Callable[[Any], float]:
        return lambda values: float(np.max(np.abs(values / getattr(self, name) - 1)))

    def df_error(self, F: np.ndarray) -> float:
        E, L = integrals(self.points)
        judged = (E > 0.01) & (E < 0.99) & (E - L**2 / (2 * R_A**2) > 0.01)
        return float(np.max(np.abs(F[judged] / exact_df(E[judged], L[judged]) - 1)))

    def sample_error(self, points: np.ndarray) -> float:
        """The bias of σ_r; a million particles leave a noise of 7e-4."""
        r = np.linalg.norm(points[:, :3], axis=1)
        v_r, inside = np.sum(points[:, :3] * points[:, 3:], axis=1) / r, (r > RADII[0]) & (r < RADII[-1])
        expected = np.exp(np.interp(np.log(r[inside]), np.log(RADII), np.log(self.sigma_r)))
        return float(abs(np.sqrt(np.mean((v_r[inside] / expected) ** 2)) - 1))


def integrals(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, v = points[:, :3], points[:, 3:]
    return 1 / (1 + np.linalg.norm(x, axis=1)) - np.sum(v**2, axis=1) / 2, np.linalg.norm(np.cross(x, v), axis=1)


def phase_space(particles: Any) -> np.ndarray:
    return np.hstack([particles.positions, particles.velocities])


def time_qpfit(anisotropy: qpfit.Anisotropy, truth: Truth | None) -> dict[str, Timing]:
    def build(_: None = None) -> qpfit.Model:
        return qpfit.fit(qpfit.profiles.Hernquist(), anisotropy).model

    def whole(_: None) -> None:
        model = build()
        model.sigma_r(RADII), model.sigma_los(RADII), model.sample(MILLION, rng=1)

    found = {}
    found["particles"] = measure(
        build, lambda m: m.sample(MILLION, rng=1), truth and (lambda p: truth.sample_error(phase_space(p)))
    )
    points = phase_space(build().sample(MILLION, rng=2))
    if truth:
        truth.points = points
    E, L = integrals(points)
    kept, few = build(), slice(0, 20_000)
    check = (
        truth.df_error if truth else lambda F: float(np.max(np.abs(F[few] / kept.df(E[few], L[few], exact=True) - 1)))
    )
    found["df"] = measure(lambda: kept, lambda m: m.df(E, L), check)
    found["sigma_r"] = measure(build, lambda m: m.sigma_r(RADII), truth and truth.against("sigma_r"))
    found["sigma_los"] = measure(build, lambda m: m.sigma_los(RADII), truth and truth.against("sigma_los"))
    found["losvd"] = measure(build, lambda m: m.losvd(VELOCITIES, 1.0))
    found["whole"] = measure(lambda: None, whole)
    return found


def time_agama(agama: Any, truth: Truth) -> dict[str, Timing]:
    def build(_: None = None) -> Any:
        potential = agama.Potential(type="Dehnen", gamma=1)
        df = agama.DistributionFunction(type="QuasiSpherical", potential=potential, density=potential, beta0=0, r_a=R_A)
        return agama.GalaxyModel(potential, df)

    def sigma(model: Any, dimensions: int) -> np.ndarray:
        return np.sqrt(
            model.moments(np.outer(RADII, np.eye(dimensions)[0]), dens=False)[:, 0 if dimensions == 3 else 2]
        )

    kept = build()
    actions = kept.af(truth.points)
    found = {"build": measure(lambda: None, build)}
    found["particles"] = measure(build, lambda m: m.sample(MILLION)[0], truth.sample_error)
    found["df"] = measure(lambda: kept, lambda m: m.df(actions), truth.df_error)
    found["sigma_r"] = measure(build, lambda m: sigma(m, 3), truth.against("sigma_r"))
    found["sigma_los"] = measure(build, lambda m: sigma(m, 2), truth.against("sigma_los"))
    found["losvd"] = measure(build, lambda m: m.vdf([1.0, 0]))
    parts = [found[name] for name in ("build", "sigma_r", "sigma_los", "particles")]
    found["whole"] = Timing(sum(part.first for part in parts), sum(part.warm for part in parts), None)
    return found


def time_galpy(_: Any, truth: Truth) -> dict[str, Timing]:
    from galpy.df import osipkovmerrittdf
    from galpy.potential import HernquistPotential

    def build(_: None = None) -> Any:
        return osipkovmerrittdf(pot=HernquistPotential(amp=2, a=1), ra=R_A)

    def check(drawn: Any) -> float:
        R, v_R, v_T, z, v_z, _ = drawn
        return truth.sample_error(np.column_stack([R, 0 * R, z, v_R, v_T, v_z]))

    return {"particles": measure(build, lambda df: df.sample(n=MILLION, return_orbit=False), check)}


def time_jampy(jam: Any, truth: Truth) -> dict[str, Timing]:
    from mgefit.mge_fit_1d import mge_fit_1d

    r = np.geomspace(1e-3, 1e4, 300)
    surface, widths = mge_fit_1d(r, density(r), ngauss=25, quiet=True, plot=False, inner_slope=1, outer_slope=4).sol
    distance, gravity = 0.648 / np.pi, 0.004301  # Mpc at which 1 arcsec is 1 pc, and jampy's G in those units

    def project(_: None) -> np.ndarray:
        options = {"beta": [R_A, 0, 1, 2], "logistic": True, "quiet": True, "plot": False, "ml": 1}
        return jam.sph.proj(surface, widths, surface, widths, 0, distance, RADII, **options).model / np.sqrt(gravity)

    return {"sigma_los": measure(lambda: None, project, truth.against("sigma_los"))}


TASKS = {
    "particles": "1e6 particles",
    "df": "F at 1e6 points, model reused",
    "sigma_r": "σ_r at 100 radii",
    "sigma_los": "σ_los at 100 radii",
    "losvd": "One line profile",
    "whole": "Whole job",
}


def cell(timing: Timing) -> str:
    error = "" if timing.error is None else f", error {timing.error:.0e}"
    return (
        f"{1000 * timing.warm:.3g} ms ({1000 * timing.first:.0f}){error}"
        if timing.warm < 1
        else f"{timing.warm:.2f} s ({timing.first:.2f}){error}"
    )


def main() -> None:
    warnings.simplefilter("ignore")
    truth = Truth()
    ours = time_qpfit(qpfit.Anisotropy(0, 1, R_A), truth)
    general = time_qpfit(qpfit.Anisotropy(0, 0.5, 1, 0.5), None)
    peers = {}
    for name, timer in (("agama", time_agama), ("galpy", time_galpy), ("jampy", time_jampy)):
        try:
            module = importlib.import_module(name)
        except ImportError:
            print(f"{name} cannot be imported, so it is left out.")
            continue
        peers[f"{name} {getattr(module, '__version__', '').split(' ')[0]}"] = timer(module, truth)
    print(
        f"{platform.machine()}, {core_count()} threads, Python {platform.python_version()}. Warm time (first call).\n"
    )
    print("| Task | qpfit | General β | General/qpfit | Peers | Peer/qpfit |\n|---|---|---|---|---|---|")
    for task, title in TASKS.items():
        others = {name: found[task] for name, found in peers.items() if task in found}
        times = "; ".join(f"{name}: {cell(timing)}" for name, timing in others.items())
        ratios = "; ".join(f"{timing.warm / ours[task].warm:.3g}" for timing in others.values())
        print(
            f"| {title} | {cell(ours[task])} | {cell(general[task])} | {general[task].warm / ours[task].warm:.2f} "
            f"| {times} | {ratios} |"
        )


if __name__ == "__main__":
    main()
