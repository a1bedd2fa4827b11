"""The centre of a system among a uniform field, within the outline of its stars."""

from dataclasses import dataclass

import numpy as np
import scipy

from qpfit.numerics.arrays import Array

# A longer list than MOST_STARS is thinned. With over MANY_STARS, a fit with a field that lies near the plain one needs
# no clear gain; with under FEWEST_STARS no field is tried. Stars below NEGLIGIBLE times the largest weight are left
# out.
MOST_STARS, MANY_STARS, FEWEST_STARS, NEGLIGIBLE = 20_000, 300, 20, 0.01
CLEAR_GAIN = 15.0  # in ln L, for which the centre moves from the plain one; a chance clump does not reach it
# Unit vectors (2, 72), along which the distance to the outline is taken.
DIRECTIONS = np.array([f(np.linspace(0, 2 * np.pi, 72, endpoint=False)) for f in (np.cos, np.sin)])
CELLS, SMOOTHINGS = 96, (1, 2, 4, 8)  # the side of the map in which the peak is sought, and its blurs, in cells


@dataclass(frozen=True)
class Centre:
    """A system's place on the sky, with its projected half-light radius, all in the unit of the points."""

    place: Array  # (2,)
    half_radius: float
    error: float  # in each coordinate


def fit_centre(points: Array, weights: Array) -> Centre:
    """Return the centre of points (n, 2) on the sky, of which each counts with its weight.

    It is that of a Plummer sphere, unless one on a uniform field and cut by the outline is clearly likelier elsewhere.
    """
    kept = np.flatnonzero(weights > NEGLIGIBLE * weights.max())
    kept = kept[:: len(kept) // MOST_STARS + 1]
    points, weights = points[kept], weights[kept]
    plain = _without_field(points, weights)
    if weights.sum() < FEWEST_STARS or not (size := plain.half_radius):
        return plain
    points = (points - plain.place) / size
    try:
        outline = scipy.spatial.ConvexHull(points)
    except scipy.spatial.QhullError:
        return plain

    def cost(x: Array) -> float:
        """−ln L for the centre's two coordinates, ln of the radius, and the ln odds of the sphere."""
        radius2, share = np.exp(2 * x[2]), scipy.special.expit(x[3])
        plummer = radius2 / np.pi / (radius2 + np.sum((points - x[:2]) ** 2, axis=1)) ** 2
        plummer /= _share_within(outline.equations, x[:2], radius2)
        return -float(weights @ np.log(share * plummer + (1 - share) / outline.volume))

    shapes, usual = [(-6, 1), (-7, 9)], np.array([0, 0, -0.3, 2.0])
    held = scipy.optimize.minimize(lambda x: cost(np.append([0, 0], x)), usual[2:], bounds=shapes)
    bounds = [*zip(points.min(axis=0), points.max(axis=0), strict=True), *shapes]
    starts = np.append([0, 0], held.x), _peak(points, weights)
    best = min((scipy.optimize.minimize(cost, x, bounds=bounds) for x in starts), key=lambda found: found.fun)
    is_near = (
        np.hypot(*best.x[:2]) < np.exp(best.x[2]) < 1 and best.x[3] < 1
    )  # the field only adds noise to the plain one
    if held.fun - best.fun < CLEAR_GAIN and not (is_near and weights.sum() > MANY_STARS):
        return plain
    steps = 0.05 * np.exp(best.x[2]) * np.eye(4)[:2]
    curvature = min((cost(best.x + step) + cost(best.x - step) - 2 * best.fun) / (step @ step) for step in steps)
    error = size / np.sqrt(max(curvature, 1.0))
    return Centre(plain.place + size * best.x[:2], size * float(np.exp(best.x[2])), float(error))


def _without_field(points: Array, weights: Array) -> Centre:
    """The likeliest Plummer sphere, by reweighted means."""
    place = np.quantile(points, 0.5, axis=0, weights=weights, method="inverted_cdf")
    for _ in range(15):
        distance2 = np.sum((points - place) ** 2, axis=1)
        radius2 = float(np.quantile(distance2, 0.5, weights=weights, method="inverted_cdf"))
        place = np.average(points, axis=0, weights=weights / (radius2 + distance2)) if radius2 else place
    return Centre(place, radius2**0.5, float(np.sqrt(0.75 * radius2 / weights.sum())))


def _share_within(sides: Array, centre: Array, radius2: float) -> float:
    """Return the share of a Plummer sphere's stars inside a convex outline whose `sides` are (normal, offset).

    `radius2` is its squared scale radius. A centre beyond a side counts as just within it, which makes such a place
    unlikely.
    """
    gaps = np.maximum(-(sides[:, :2] @ centre + sides[:, 2]), 1e-3)
    reach2 = np.min(gaps[:, None] / np.maximum(sides[:, :2] @ DIRECTIONS, 1e-9), axis=0) ** 2
    return float(np.mean(reach2 / (reach2 + radius2)))


def _peak(points: Array, weights: Array) -> Array:
    """Return a start for the fit, at the place that stands out most from its surroundings at any of a few sizes."""
    reach = float(np.quantile(np.abs(points), 0.99))
    counts, edges, _ = np.histogram2d(points[:, 0], points[:, 1], CELLS, [[-reach, reach]] * 2, weights=weights)
    blurred = {k: scipy.ndimage.gaussian_filter(counts, k) for width in SMOOTHINGS for k in (width, 2 * width)}
    excess = np.array([k * (blurred[k] - blurred[2 * k]) / np.sqrt(blurred[2 * k] + 0.1 / k**2) for k in SMOOTHINGS])
    (k, *cell), step = np.unravel_index(excess.argmax(), excess.shape), edges[1] - edges[0]
    return np.array([*(edges[cell] + step / 2), np.log(2 * SMOOTHINGS[k] * step), -1.5])
