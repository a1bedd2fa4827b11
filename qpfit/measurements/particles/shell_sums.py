"""Sums over the particles in each shell, and the densities, dispersions and errors that follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpfit.measurements.particles.survey import Reader, norm, offsets

# With a = v_r² and b = v_t², the sums of 1, m, m², then m v_r, m a, m b, and m² times a, b, a², b² and ab.
Sums = dict[str, np.ndarray]
PRIOR_COUNT = 5.0  # a few particles underestimate their fourth moments, so those of a Gaussian get this weight
FEWEST_FOR_DISPERSION = 3


class Spherical(NamedTuple):
    """A chunk of particles about the centre, each array of shape (k,) and in the table's units.

    The velocities are less the bulk velocity, and include the Hubble flow. The masses share one normalisation.
    """

    r: np.ndarray
    v_r: np.ndarray
    v_t2: np.ndarray  # the square of the tangential velocity, of both components
    masses: np.ndarray


Watcher = Callable[[Spherical, np.ndarray], object]  # is given a chunk and the edges of the bins


def accumulate(
    read: Reader,
    edges: np.ndarray,
    center: np.ndarray,
    box: np.ndarray | None,
    bulk: np.ndarray,
    hubble_rate: float,
    watch: Watcher | None,
) -> Sums:
    """Each sum has an entry for the inside of the first edge, one per shell, and one for the outside."""
    sums: Sums = {}
    for points in read():
        x = offsets(points.positions, center, box)
        r, m = norm(x), points.masses
        terms = {"count": None, "m": m, "m2": m * m}
        if points.velocities.size:
            v = points.velocities - bulk
            if hubble_rate:
                v += hubble_rate * x
            v_r = np.einsum("ij,ij->i", x, v) / np.where(r > 0, r, 1)
            v_t2 = np.maximum(np.einsum("ij,ij->i", v, v) - v_r**2, 0)
            ma, mb = m * v_r**2, m * v_t2
            terms |= {"m vr": m * v_r, "m a": ma, "m b": mb, "m2 a": m * ma, "m2 b": m * mb}
            terms |= {"m2 aa": ma * ma, "m2 bb": mb * mb, "m2 ab": ma * mb}
            if watch is not None:
                watch(Spherical(r, v_r, v_t2, m), edges)
        shell = np.searchsorted(edges, r, side="right")
        for name, weights in terms.items():
            sums[name] = sums.get(name, 0.0) + np.bincount(shell, weights, len(edges) + 1)
    return sums


def regroup(sums: Sums, kept: np.ndarray) -> Sums:
    """The sums for the edges of index `kept` alone."""
    return {name: np.add.reduceat(values, np.r_[0, kept + 1]) for name, values in sums.items()}


def density_columns(sums: Sums, edges: np.ndarray, mass_unit: float) -> dict[str, np.ndarray]:
    volume = 4 / 3 * np.pi * np.diff(edges**3)
    count = sums["count"][1:-1]
    one_particle = sums["m"].sum() / sums["count"].sum()  # the error of an empty shell
    return {
        "radius": np.sqrt(edges[:-1] * edges[1:]),
        "r_inner": edges[:-1],
        "r_outer": edges[1:],
        "count": count,
        "density": mass_unit * sums["m"][1:-1] / volume,
        "density_error": mass_unit * np.where(count > 0, np.sqrt(sums["m2"][1:-1]), one_particle) / volume,
    }


def velocity_columns(sums: Sums) -> dict[str, np.ndarray]:
    """Mass-weighted second moments about zero, so they include rotation and radial flow; NaN in near-empty shells."""
    s = {name: np.where(sums["count"] >= FEWEST_FOR_DISPERSION, values, np.nan)[1:-1] for name, values in sums.items()}
    mean = {"a": s["m a"] / s["m"], "b": s["m b"] / s["m"]}
    effective = s["m"] ** 2 / s["m2"]

    def relative_covariance(p: str, q: str, gaussian: float) -> np.ndarray:
        """Of the means of p and q: Σ m² (p/⟨p⟩ − 1)(q/⟨q⟩ − 1) / (Σ m)², drawn towards a Gaussian's."""
        product = s[f"m2 {p}{q}"] / (mean[p] * mean[q]) - s[f"m2 {p}"] / mean[p] - s[f"m2 {q}"] / mean[q] + s["m2"]
        return (effective * product / s["m2"] + PRIOR_COUNT * gaussian) / (effective - 1 + PRIOR_COUNT) / effective

    with np.errstate(divide="ignore", invalid="ignore"):  # circular or radial orbits have a mean of zero
        aa, bb = relative_covariance("a", "a", 2.0), relative_covariance("b", "b", 1.0)
        ab = relative_covariance("a", "b", 0.0)
        ratio = np.where(mean["a"] > 0, mean["b"] / (2 * mean["a"]), np.nan)
        return {
            "sigma_r": np.sqrt(mean["a"]),
            "sigma_r_error": np.sqrt(mean["a"] * aa) / 2,
            "sigma_t": np.sqrt(mean["b"]),
            "sigma_t_error": np.sqrt(mean["b"] * bb) / 2,
            "beta": 1 - ratio,
            "beta_error": ratio * np.sqrt(aa + bb - 2 * ab),
        }


def flowing_shells(sums: Sums) -> np.ndarray:
    """Shells whose mean radial velocity is beyond the noise (4σ) and adds a tenth or more to σ_r²."""
    flow, square = sums["m vr"][1:-1] ** 2, (sums["m"] * sums["m a"])[1:-1]
    return (flow > 16 * sums["m2 a"][1:-1]) & (flow > 0.1 * square)
