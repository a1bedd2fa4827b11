"""Seeded mock dwarf galaxies."""

from functools import cache

import numpy as np
from mocks import observe

import qpfit
from qpfit import Anisotropy, profiles

HALO = profiles.NFW(50, 3)
SKY = ("surface_density", "sigma_los")
DARK = {"self_gravity": False, "progress": False}


@cache
def dwarf():
    """A Plummer tracer, whose R_half is 1."""
    return qpfit.fit(profiles.Plummer(), Anisotropy(-0.3, 0.4, 1.5), external=HALO, self_gravity=False).model


def binned_dwarf(seed):
    return observe(dwarf(), np.geomspace(0.1, 10, 20), SKY, seed=seed)


@cache
def _cluster(hole):
    return qpfit.fit(profiles.Hernquist(), external=qpfit.PointMass(hole) if hole else ()).model


def binned_cluster(seed, hole=0.0):
    return observe(_cluster(hole), np.geomspace(0.005, 10, 20), SKY, seed=seed)


def star_list(points, error, proper_motions=False):
    """From rows of x, y, z and velocities that already hold their errors, seen along z."""
    stars = {"x": points[:, 0], "y": points[:, 1]}
    for role, axis in {"v_los": 5, "pm_ra": 3, "pm_dec": 4}.items():
        if role == "v_los" or proper_motions:
            stars |= {role: points[:, axis], f"{role}_error": np.full(len(points), error)}
    return stars


def draw(model, count, seed, error):
    drawn = model.sample(count, rng=seed)
    return np.hstack([drawn.positions, np.random.default_rng([seed, 1]).normal(drawn.velocities, error)])


def with_foreground(points, share, seed):
    """A uniform field over 95% of the stars, whose velocities are offset by 3 dispersions and 6 times as broad."""
    rng, count, sigma = np.random.default_rng(seed), round(share * len(points)), points[:, 5].std()
    R = np.quantile(np.hypot(points[:, 0], points[:, 1]), 0.95) * np.sqrt(rng.random(count))
    angle = rng.uniform(0, 2 * np.pi, count)
    field = np.column_stack([R * np.cos(angle), R * np.sin(angle), 0 * R, rng.normal(3, 6, (count, 3)) * sigma])
    return np.vstack([points, field])
