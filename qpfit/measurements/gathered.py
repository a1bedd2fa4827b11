"""Everything that a set of tables and star lists measures, in internal numbers."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.measurements.counted import outside_series
from qpfit.measurements.from_tables import as_gauss_hermite, series_of
from qpfit.measurements.series import Series, data_span
from qpfit.measurements.stars.counts import FEWEST_STARS, count_table, members_by_radius, surveyed_radius
from qpfit.measurements.stars.from_lists import Catalogue, given_systemic, samples_of
from qpfit.measurements.stars.sample import StarSample
from qpfit.measurements.stars.sky import (
    OffCentre,
    center_in_words,
    centred,
    find_center,
    has_velocities,
    is_star_list,
    off_centre,
    weights_of,
)
from qpfit.measurements.unit_system import UnitSystem, unit_of

# The relative error of a law that stands for an image, as for a Gaussian expansion; and the e-folds of radius by which
# that image reaches beyond the kinematics.
IMAGE_ERROR, IMAGE_REACH = 0.02, 1.0
SAME_RADII = 0.1  # in ln R; two tables of the same bins may state their radii differently
MOSTLY_MEMBERS = 0.9  # a list with a smaller share of them does not show the centre by its places alone


@dataclass(frozen=True)
class StarOptions:
    """The options of a fit that concern lists of stars."""

    systemic_velocity: Any = None
    complete: bool = False  # the stars with velocities were chosen alike at every radius
    has_background: bool = False
    has_field: bool = True  # or else every star is a member
    error_scale: float = 1.0


@dataclass(frozen=True, eq=False)
class GatheredData:
    """All the series and star samples of one population, in internal numbers."""

    series: list[Series]
    stars: list[StarSample]
    has_raw_counts: bool = False  # the density comes from photometry without memberships, so it may hold a background
    outside: list[Series] = field(default_factory=list)  # the shells that a snapshot counts on either side of its bins
    off_centre: list[OffCentre] = field(default_factory=list)
    density_from_spectra: str = ""  # the list whose radii had to serve, although nobody said that they may


def gather(tables: list[Table], system: UnitSystem, options: StarOptions, needs_density: bool = True) -> GatheredData:
    """Turn tables and lists of stars into series and samples of members.

    If `needs_density` and nothing else gives one, the radii of the stars with velocities are counted for it.
    """
    series, outside, laws = [], [], []
    for table in (table for table in tables if not is_star_list(table)):
        series += (own := series_of(table, system))
        laws += own if table.meta.get("law") else []
        for density in (found for found in own if found.role == "density" and "counted" in table.meta):
            outside += outside_series(density, table.meta["counted"])
    series = [_as_surface_photometry(own, series, system.notes) if own in laws else own for own in series]
    series = with_widths_marked(series, system.notes)
    photometry = [table for table in tables if is_star_list(table) and not has_velocities(table)]
    lists = [table for table in tables if is_star_list(table) and has_velocities(table)]
    if not options.has_field:
        lists = [table[[name for name in table.colnames if name != "membership"]] for table in lists]
    for table in photometry:
        series += series_of(count_table(table, weights_of(table), surveyed_radius(table)), system)

    lacks_density = needs_density and all(found.is_kinematic for found in series)
    # Lists that are complete together share the stars out among them. Of others, one must serve.
    counted = (
        list(range(len(lists))) if options.complete else [_widest(lists, system)] if lists and lacks_density else []
    )
    stars = _samples(lists, system, options, counted)
    if stars and not any("ra" in table.colnames for table in photometry) and (moved := _about_members(lists, stars)):
        system.notes.append(f"The centre was then moved to that of the members, {center_in_words(moved[0])}.")
        lists, stars = moved, _samples(moved, system, options, counted)
    if counted:
        counts = _counts([(lists[k], stars[k]) for k in counted], system)
        # Only some of the stars that any other density counts were chosen for spectra.
        series += counts if lacks_density else [replace(own, amount="spectra") for own in counts]

    places = [off_centre(table, weights_of(table)) for table in photometry]
    places += [off_centre(sample.table, sample.mixture.membership) for sample in stars if not sample.found.doubt]
    has_raw_counts = any("membership" not in table.colnames for table in photometry)
    unvouched = stars[counted[0]].source if counted and not options.complete else ""
    return GatheredData(series, stars, has_raw_counts, outside, list(filter(None, places)), unvouched)


def _as_surface_photometry(law: Series, others: list[Series], notes: list[str]) -> Series:
    """Return a law's series with the errors of an image around any kinematics of integrated light.

    Otherwise a law stands for counted stars, but such kinematics come with a far better image.
    """
    of_light = [s for s in others if s.is_kinematic and len(s) and (s.is_gauss_hermite or s.is_rms or s.psf)]
    if not of_light:
        return law
    assert law.error is not None
    (low, high), log_r = data_span(of_light), np.log(law.radius)
    is_imaged = (log_r > low - IMAGE_REACH) & (log_r < high + IMAGE_REACH)
    notes.append(
        f"Around the kinematics of integrated light, the law stands for an image with {IMAGE_ERROR:.0%} errors."
    )
    return replace(law, error=np.where(is_imaged, np.minimum(law.error, IMAGE_ERROR * law.value), law.error))


def with_widths_marked(series: list[Series], notes: list[str]) -> list[Series]:
    """Return the series with the dispersion that belongs to each h₄ marked as its Gauss–Hermite σ.

    This also pairs an h₄ that comes in a table of its own, at about the same radii.
    """
    marked = list(series)
    for h4 in (own for own in series if own.role == "h4" and len(own)):
        gaps = {
            k: np.median(np.abs(np.log(h4.radius[:, None] / own.radius)).min(axis=1))
            for k, own in enumerate(marked)
            if own.role == "sigma_los" and len(own)
        }
        # Of two at the same radii, the one that is marked already is that of its own table.
        nearest = min(gaps, key=lambda k: (gaps[k], not marked[k].is_gauss_hermite), default=None)
        if nearest is None or gaps[nearest] > SAME_RADII:
            notes.append(f"No dispersion lies at the radii of {h4.name}, so none was taken as its Gauss-Hermite sigma.")
        elif not marked[nearest].is_gauss_hermite:
            marked[nearest] = as_gauss_hermite(marked[nearest], notes)
    return marked


def _widest(lists: list[Table], system: UnitSystem) -> int:
    """Return the index of the list that reaches furthest, since a slit mask favours the centre.

    A list with FEWEST_STARS goes before any with fewer.
    """

    def merit(k: int) -> tuple[float, float]:
        weights = weights_of(lists[k])
        radius = np.quantile(lists[k]["radius"].value, 0.5, weights=weights, method="inverted_cdf")
        return min(weights.sum(), FEWEST_STARS), float(radius) * system.length(unit_of(lists[k], "radius"), "radius")

    return max(range(len(lists)), key=merit)


def _samples(lists: list[Table], system: UnitSystem, options: StarOptions, counted: list[int]) -> list[StarSample]:
    """Return the sample of each list, with its members found. `counted` indexes the lists that give the density."""
    catalogues = [
        Catalogue.of(table, system, members_by_radius(table) if k in counted and options.has_background else None)
        for k, table in enumerate(lists)
    ]
    catalogues = [catalogue.assuming(options.has_field, options.error_scale) for catalogue in catalogues]
    return samples_of(catalogues, given_systemic(options.systemic_velocity, system)) if lists else []


def _about_members(lists: list[Table], stars: list[StarSample]) -> list[Table] | None:
    """Return the lists moved to the members' centre, or None to leave them.

    They move if their centre was found from stars of which many are not members.
    """
    if not all("ra" in table.colnames and not table.meta["center_given"] for table in lists):
        return None
    sample = max(stars, key=lambda sample: sample.mixture.membership.sum())
    members = sample.mixture.membership
    if sample.found.doubt or members.sum() > MOSTLY_MEMBERS * weights_of(sample.table).sum():
        return None
    center = find_center(sample.table, members)
    return [centred(table, center, f"found from the members in {sample.source}") for table in lists]


def _counts(lists: list[tuple[Table, StarSample]], system: UnitSystem) -> list[Series]:
    """Return the surface density of these lists' members; or of all their stars, if a background is fitted."""
    radii, weights, unit = [], [], unit_of(lists[0][0], "radius")
    for table, sample in lists:
        weights.append(weights_of(table))
        if not sample.mixture.stars.is_field_counted:
            weights[-1][sample.rows] = sample.mixture.membership
        factor = system.length(unit_of(table, "radius"), "radius") / system.length(unit, "radius")
        radii.append(factor * np.array(table["radius"]))
    source = " and ".join(dict.fromkeys(sample.source for _, sample in lists))
    system.notes.append(f"The tracer's density comes from the radii of the stars chosen for spectra in {source}.")
    meta = {"source": source, "hole": lists[0][0].meta.get("hole", 0.0)}
    joined = Table({"radius": np.concatenate(radii)}, units={"radius": unit}, meta=meta)
    return series_of(count_table(joined, np.concatenate(weights)), system)
