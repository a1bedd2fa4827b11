"""One box with a table of centres: an object for each row, and their particles from one pass through the box."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units as u

from qpfit.batch.items import BatchItem, Sphere
from qpfit.errors import InputError
from qpfit.io.snapshots.cut_outs import CutOut, TypeName, store_spheres
from qpfit.io.snapshots.list_columns import POSITION, split_name, split_unit
from qpfit.io.snapshots.reading_choices import reading_choices, unit_scale
from qpfit.io.snapshots.recognition import open_particles
from qpfit.io.tables import RawTable, read_raw
from qpfit.measurements.particles.chunks import ParticleSource, with_equal_masses
from qpfit.measurements.particles.given_geometry import given_geometry
from qpfit.progress import progress_bar
from qpfit.ranges import range_ends

SURROUNDINGS = 2.0  # times its radius, out to which a halo's mass is counted; that holds R200m if the radius is R200c
RADIUS_NAMES = "radius|r|rmax", r"(group)?r(vir|crit\d+|mean\d+|\d+(c|m|b|crit|mean)?)"  # the first is preferred
NAME_NAMES = r"name|(halo|subhalo|group)?(id|index|number)|halo"


def items_at_centers(box: BatchItem, centers: Any) -> list[BatchItem]:
    """Return an item for each row of the table of centres."""
    if box.problem or str(box.options.get("center", "auto")) != "auto":
        raise InputError(box.problem or "give either center (--center) or centers (--centers), not both")
    table = read_raw(centers)
    places = [_column(table, [axis], lambda name: split_name(name)[0]) for axis in POSITION]
    places.append(_column(table, RADIUS_NAMES, _word))
    if not any(table.names) and len(table.columns) == len(places):
        places = list(range(len(places)))
    if None in places:
        raise InputError(f"{table.source} needs columns x, y, z and radius, but {table.describe_columns()}")
    lengths, in_kpc = zip(*(_lengths(table, place) for place in places if place is not None), strict=True)
    if len(set(in_kpc[:3])) > 1:
        raise InputError(f"in {table.source}, give a unit to all of x, y and z, or to none")
    if np.any(is_wrong := lengths[3] <= 0):
        raise InputError(f"{table.where(int(np.argmax(is_wrong)))}: the radius must be positive")
    named = _column(table, [NAME_NAMES], _word, any_of_several=True)
    labels = range(len(table)) if named is None else table.columns[named].values.tolist()
    names = [f"{label:.0f}" if isinstance(label, float) and label.is_integer() else str(label) for label in labels]
    if not names or (repeated := Counter(names).most_common(1)[0])[1] > 1:
        raise InputError(f"{table.source} has " + (f"two halos named {repeated[0]!r}" if names else "no rows"))
    spheres = (Sphere(tuple(row[:3]), row[3], in_kpc[0], in_kpc[3]) for row in np.transpose(lengths).tolist())
    return [replace(box, name=name, sphere=sphere) for name, sphere in zip(names, spheres, strict=True)]


def _word(name: str) -> str:
    """Return a column's name in lower case, without its unit and separators."""
    return re.sub(r"[\s_.#-]", "", split_unit(name)[0].lower())


def _column(table: RawTable, patterns: Any, spelling: Any, any_of_several: bool = False) -> int | None:
    """Return the place of the column that fits the earliest of these patterns."""
    for pattern in patterns:
        found = [place for place, name in enumerate(table.names) if re.fullmatch(pattern, spelling(name) or "")]
        if len(found) > 1 and not any_of_several:
            first, second = map(table.label, found[:2])
            raise InputError(
                f"{table.source} has both {first} and {second}; rename the one to use as x, y, z or radius"
            )
        if found:
            return found[0]
    return None


def _lengths(table: RawTable, place: int) -> tuple[np.ndarray, bool]:
    """Return a column's numbers, and whether they are in physical kpc and not in the box's own unit."""
    column = table.columns[place]
    if column.is_text or np.any(is_wrong := column.empty | ~np.isfinite(column.values.astype(float))):
        where = table.source if column.is_text else table.where(int(np.argmax(is_wrong)))
        raise InputError(f"{where}: {table.label(place)} must hold finite numbers")
    if not (unit := column.unit or split_unit(column.name)[1]):
        return column.values.astype(float), False
    try:
        return column.values * unit_scale(unit, "length"), True
    except InputError as error:
        raise InputError(
            f"{table.source}: {table.label(place)} is in {unit}. Give centres and radii without a unit, in the numbers "
            "that the snapshot stores; or in a physical unit, without factors of h or a"
        ) from error


@contextmanager
def cut_from_box(items: list[BatchItem], directory: Path, progress: bool) -> Iterator[list[BatchItem]]:
    """Yield these items of one box, each with its own particles as its source, in files that last for the block."""
    box, spheres = items[0], [item.sphere for item in items if item.sphere]
    reading = box.options.get("columns"), box.options.get("units")
    choices = reading_choices(*reading, "all" if box.is_system else box.options.get("particle_type"))
    with tempfile.TemporaryDirectory(prefix=".cut-outs-", dir=directory) as folder:
        cut_outs = [CutOut() for _ in items]

        def store(name: TypeName, particles: ParticleSource) -> None:
            centers, radii = _as_stored(spheres, particles)
            paths = [Path(folder, f"{number}-{len(cut_outs[number].types)}").absolute() for number in range(len(items))]
            period = _period(particles, box.options.get("box_size"))
            with progress_bar(particles.count, "Reading", progress) as bar:
                found = store_spheres(
                    with_equal_masses(particles), centers, SURROUNDINGS * radii, period, paths, bar.update
                )
            for cut_out, stored in zip(cut_outs, found, strict=True):
                cut_out.types[name] = stored

        with open_particles(box.source, None, None, choices) as particles:
            chosen: list[TypeName] = [*choices.chosen] or [None]
            centers, radii = (particles.scale("length") * own for own in _as_stored(spheres, particles))
            if len(chosen) == 1:
                store(chosen[0], particles)
        for name in [*choices.chosen * (len(chosen) > 1), *choices.left_out]:
            with open_particles(box.source, None, None, reading_choices(*reading, name)) as of_type:
                store(name, of_type)
        notes = tuple(note for note in choices.notes if not note.startswith("Used type"))
        unit = u.kpc if particles.physical else 1
        yield [
            _with_particles(item, replace(cut_out, chosen=tuple(chosen), notes=notes), center * unit, radius * unit)
            for item, cut_out, center, radius in zip(items, cut_outs, centers, radii, strict=True)
        ]


def _as_stored(spheres: list[Sphere], particles: ParticleSource) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres (n, 3) and the radii (n,) in the numbers of the box."""
    first = spheres[0]
    if (first.center_in_kpc or first.radius_in_kpc) and not particles.physical:
        raise InputError("the centres have a unit, but the particles have none: give plain numbers, or units (--units)")
    centers, radii = np.array([own.center for own in spheres]), np.array([own.radius for own in spheres])
    return centers / particles.scale("length") ** first.center_in_kpc, radii / particles.scale(
        "length"
    ) ** first.radius_in_kpc


def _period(particles: ParticleSource, given: Any) -> np.ndarray | None:
    """Return the sides of a periodic box, as stored."""
    sides = given_geometry(particles, "auto", "auto", None, None, given).box
    return particles.box if sides is None else sides / particles.scale("length")


def _with_particles(item: BatchItem, cut_out: CutOut, center: Any, radius: Any) -> BatchItem:
    """Return the item with its cut-out as the source, about its centre and out to its radius at most."""
    inner, outer = range_ends(item.options.get("r_range"))
    if outer is not None:
        try:
            radius = min(u.Quantity(outer, u.kpc) if isinstance(radius, u.Quantity) else outer, radius)
        except u.UnitsError as error:
            raise InputError(f"r_range (--rmax) ends at {outer}, which is not in the units of this box") from error
    options = {name: value for name, value in item.options.items() if name not in ("columns", "units")}
    return replace(item, source=cut_out, options=options | {"center": center, "r_range": (inner, radius)})
