"""Ellipticals from outside qpfit's family: starlight, globular clusters and a dark halo."""

from dataclasses import dataclass

import numpy as np
from astropy import units as u
from systems import FINE, System, double_power_law, enclosed

import qpfit
from qpfit import Population
from qpfit.units import G

LENGTH, MASS = 3 * u.kpc, 2e11 * u.Msun  # the stars' scale, and their mass
SPEED = np.sqrt(G * MASS.value / LENGTH.value) * u.km / u.s
COUNTED, WITH_SPECTRA, SPEED_ERROR = 800, 200, 20 * u.km / u.s


@dataclass
class Elliptical:
    stars: System
    effective_radius: u.Quantity
    parts: dict[str, Population]  # but for the halo

    def mass(self, r: u.Quantity) -> u.Quantity:
        return MASS * self.stars.mass((r / LENGTH).to_value(""))


def _systems(rng: np.random.Generator) -> tuple[System, System]:
    """The halo has about as much mass as the stars within three to six of their scales."""
    while True:
        halo = enclosed(double_power_law(rng.uniform(8, 20), 1, 3.3, rng.uniform(0.6, 1.3)))
        halo *= 0.7 / np.interp(np.log(rng.uniform(3, 6)), FINE, halo)
        light = double_power_law(1, 1, rng.uniform(4, 4.6), rng.uniform(1, 1.5))
        stars = System(light, 1.0, halo, rng.uniform(-0.2, 0.2), rng.uniform(0, 0.5), rng.uniform(0.5, 2))
        counts = double_power_law(rng.uniform(3, 6), 1.5, rng.uniform(3.6, 4.3), rng.uniform(0.6, 1))
        clusters = System(counts, 0.0, stars.total, rng.uniform(-0.4, 0), rng.uniform(-0.5, 0.4), rng.uniform(3, 8))
        if stars.is_matched and clusters.is_matched:
            return stars, clusters


def elliptical(rng: np.random.Generator) -> Elliptical:
    """With photometry to 6 R_e, the stars' σ_los to 2 R_e, and clusters to 10 R_e."""
    stars, clusters = _systems(rng)
    R_e = float(np.median(np.hypot(*stars.sample(20_000, rng)[:, :2].T)))

    def table(role: str, R: np.ndarray, noise: float, unit: u.Quantity) -> dict[str, u.Quantity]:
        true = stars.projected(role, R)
        return {"radius": R * LENGTH, role: rng.normal(true, noise * true) * unit, f"{role}_error": noise * true * unit}

    light = table("surface_density", R_e * np.geomspace(0.02, 6, 30), 0.03, MASS / 4 / LENGTH**2)
    speeds = table("sigma_los", R_e * np.geomspace(0.05, 2, 14), 0.03, SPEED)
    points = clusters.sample(4 * COUNTED, rng)
    points = points[np.hypot(*points[:, :2].T) < 10 * R_e][:COUNTED]
    R, errors = np.hypot(*points[:, :2].T) * LENGTH, np.ones(WITH_SPECTRA) * SPEED_ERROR
    v = points[:WITH_SPECTRA, 5] * SPEED + rng.normal(size=WITH_SPECTRA) * errors
    lists = [{"radius": R}, {"radius": R[:WITH_SPECTRA], "v_los": v, "v_los_error": errors}]
    parts = {
        "stars": Population([light, speeds], "fit", mass_scale="fit"),
        "clusters": Population(list(map(qpfit.read_stars, lists)), "fit", self_gravity=False, members="all"),
    }
    return Elliptical(stars, R_e * LENGTH, parts)
