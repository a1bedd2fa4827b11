"""Sums over the particles in each shell, and the densities, dispersions and errors that follow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpfit.measurements.particles.survey import Reader, norm, offsets
from qpfit.measurements.particles.velocity_errors import VelocityErrors
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import CountedMass

# In ln r: the width of the shells of `MassCounter`, and their reach, which holds any radius that a reader accepts.
STEP, FURTHEST = 0.002, 120.0
# The sums of 1, m, m² and m⁴. With a = v_r² and b = v_t², each less its error's variance, and w the weight of a
# particle's velocity: those of its worth w/m, w, w², then w v_r, w a, w b, and w² times a, b, a², b² and ab.
Sums = dict[str, np.ndarray]
PRIOR_COUNT = 5.0  # a few particles underestimate their fourth moments, so those of a Gaussian get this weight
# A shell's noise is judged with its neighbours, until so many particles decide it. From its own alone, a shell that is
# low by chance would get small errors, and pull the fit down.
FOR_VELOCITY_NOISE, FOR_MASS_NOISE = 200, 30
FEWEST_FOR_DISPERSION = 3  # particles in a shell; with fewer its dispersions are NaN


class MassCounter:
    """A fine histogram of the particles' mass in ln r, which gives their enclosed mass without any smoothing."""

    def __init__(self) -> None:
        self.shells = np.zeros(int(2 * FURTHEST / STEP) + 1)

    def add(self, r: Array, masses: Array) -> None:
        """Add the masses of particles at the radii r to their shells."""
        shell = ((np.log(np.maximum(r, np.exp(-FURTHEST))) + FURTHEST) / STEP).astype(int)
        self.shells += np.bincount(shell, masses, len(self.shells))

    def counted(self, reach: float = np.inf) -> CountedMass:
        """Return the enclosed mass so far. `reach` is the radius out to which the particles fill whole shells."""
        edges = np.unique(np.flatnonzero(self.shells) + np.array([[0], [1]]))
        return CountedMass(STEP * edges - FURTHEST, np.append(0, np.cumsum(self.shells))[edges], float(np.log(reach)))


class SphericalChunk(NamedTuple):
    """A chunk of particles about the centre, each array of shape (k,) and in the table's units.

    The velocities are less the bulk velocity, and include the Hubble flow. The masses share one normalisation.
    """

    r: np.ndarray
    v_r: np.ndarray
    v_t2: np.ndarray  # the square of the tangential velocity, of both components
    masses: np.ndarray


Watcher = Callable[[SphericalChunk, np.ndarray], object]  # is given a chunk and the edges of the bins


class Frame(NamedTuple):
    """The centre, the motion and the velocity errors with which the particles are measured, in the table's units."""

    center: np.ndarray
    box: np.ndarray | None
    bulk: np.ndarray = np.zeros(3)
    hubble_rate: float = 0.0
    errors: VelocityErrors = VelocityErrors()


def accumulate(read: Reader, edges: np.ndarray, frame: Frame, watch: Watcher | None = None) -> tuple[Sums, MassCounter]:
    """Pass over the particles, and return their `Sums` in each shell and the count of their enclosed mass.

    Each sum has an entry for the inside of the first edge, one per shell, and one for the outside.
    """
    sums: Sums = {}
    counter = MassCounter()
    for points in read():
        x = offsets(points.positions, frame.center, frame.box)
        r, m = norm(x), points.masses
        counter.add(r, m)
        terms = {"count": None, "m": m, "m2": m * m, "m4": (m * m) ** 2}
        if points.velocities.size:
            v = points.velocities - frame.bulk
            if frame.hubble_rate:
                v += frame.hubble_rate * x
            v_r = np.einsum("ij,ij->i", x, v) / np.where(r > 0, r, 1)
            v_t2 = np.maximum(np.einsum("ij,ij->i", v, v) - v_r**2, 0)
            a, b, w = v_r**2, v_t2, m
            if points.variances.size:
                radial, total = frame.errors.radial_variance(x, points.variances), points.variances.sum(axis=1)
                terms["worth"] = frame.errors.worth(total)
                a, b, w = a - radial, b - (total - radial), m * terms["worth"]
                terms |= {"w": w, "w2": w * w}
            wa, wb = w * a, w * b
            terms |= {"w vr": w * v_r, "w a": wa, "w b": wb, "w2 a": w * wa, "w2 b": w * wb}
            terms |= {"w2 aa": wa * wa, "w2 bb": wb * wb, "w2 ab": wa * wb}
            if watch is not None:
                watch(SphericalChunk(r, v_r, v_t2, m), edges)
        shell = np.searchsorted(edges, r, side="right")
        for name, weights in terms.items():
            sums[name] = sums.get(name, 0.0) + np.bincount(shell, weights, len(edges) + 1)
    return ({"worth": sums["count"], "w": sums["m"], "w2": sums["m2"]} | sums if sums else sums), counter


def _pooled(values: np.ndarray, is_enough: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return the sums of `values` (kinds, shells) over the fewest neighbours of each shell that are enough, or all."""
    count = values.shape[1]
    found, is_done = np.repeat(values.sum(axis=1)[:, None], count, axis=1), np.zeros(count, bool)
    for half in (0, *2 ** np.arange(int(np.log2(count)) + 1)):
        window = np.array([np.convolve(row, np.ones(2 * half + 1))[half : half + count] for row in values])
        is_new = is_enough(window) & ~is_done
        found[:, is_new], is_done = window[:, is_new], is_done | is_new
    return found


def with_mass_noise(sums: Sums) -> Sums:
    """Add "noise", the variance of each shell's mass: that mass times the ⟨m²⟩/⟨m⟩ of the particles around it."""
    moments = np.array([sums["m"], sums["m2"], sums["m4"]])
    mass, square, _ = _pooled(moments, lambda pool: pool[1] ** 2 > FOR_MASS_NOISE * pool[2])
    return sums | {"noise": sums["m"] * square / mass}


def regroup(sums: Sums, kept: np.ndarray) -> Sums:
    """Return the sums for wider shells, which keep only the edges of index `kept`."""
    return {name: np.add.reduceat(values, np.r_[0, kept + 1]) for name, values in sums.items()}


def density_columns(sums: Sums, edges: np.ndarray, mass_unit: float) -> dict[str, np.ndarray]:
    """Return the columns of radius, edges, count, density and its error, each (shells,)."""
    volume = 4 / 3 * np.pi * np.diff(edges**3)
    count = sums["count"][1:-1]
    one_particle = sums["m"].sum() / sums["count"].sum()  # the error of an empty shell
    return {
        "radius": np.sqrt(edges[:-1] * edges[1:]),
        "r_inner": edges[:-1],
        "r_outer": edges[1:],
        "count": count,
        "density": mass_unit * sums["m"][1:-1] / volume,
        "density_error": mass_unit * np.where(count > 0, np.sqrt(sums["noise"][1:-1]), one_particle) / volume,
    }


def velocity_columns(sums: Sums) -> dict[str, np.ndarray]:
    """Return the columns of σ_r, σ_t and β with their errors, each (shells,), and NaN in near-empty shells.

    They are mass-weighted second moments about zero, so they include rotation and radial flow.
    """
    s = {name: np.where(sums["count"] >= FEWEST_FOR_DISPERSION, values, np.nan)[1:-1] for name, values in sums.items()}
    mean = {"a": s["w a"] / s["w"], "b": s["w b"] / s["w"]}
    mean = {name: np.where(values >= 0, values, np.nan) for name, values in mean.items()}  # the errors may exceed it
    effective = s["w"] ** 2 / s["w2"]

    def relative_covariance(p: str, q: str, gaussian: float) -> np.ndarray:
        """Return the relative covariance of the means of p and q, each "a" for v_r² or "b" for v_t².

        It comes from Σ w² (p/⟨p⟩ − 1)(q/⟨q⟩ − 1) in this shell and its neighbours.
        """
        product = s[f"w2 {p}{q}"] / (mean[p] * mean[q]) - s[f"w2 {p}"] / mean[p] - s[f"w2 {q}"] / mean[q] + s["w2"]
        terms = np.array([effective * product / s["w2"], effective - 1])
        scatter, count = _pooled(np.where(np.isfinite(product), terms, 0), lambda pool: pool[1] > FOR_VELOCITY_NOISE)
        return (
            np.where(np.isfinite(product), scatter + PRIOR_COUNT * gaussian, np.nan) / (count + PRIOR_COUNT) / effective
        )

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
    """Return which shells have a mean v_r that is beyond the noise (4σ) and adds a tenth or more to σ_r²."""
    flow, square = sums["w vr"][1:-1] ** 2, (sums["w"] * sums["w a"])[1:-1]
    return (flow > 16 * np.abs(sums["w2 a"] * sums["count"] / (sums["worth"] + 1e-300))[1:-1]) & (flow > 0.1 * square)
