"""Tell which columns of a particle list are positions, velocities and masses."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from qpfit.errors import InputError
from qpfit.io.snapshots.reading_choices import ParticleColumns
from qpfit.io.tables.column_names import role_of
from qpfit.io.tables.roles import MEASURED, RADII
from qpfit.io.text_header import find_column
from qpfit.io.unit_parser import without_column_number
from qpfit.measurements.particles.chunks import MIN_PARTICLES
from qpfit.wording import listing

POSITION, VELOCITY = ("x", "y", "z"), ("vx", "vy", "vz")
ERRORS = tuple(f"{role}_error" for role in VELOCITY)
DIMENSIONS = dict.fromkeys(POSITION, "length") | dict.fromkeys(VELOCITY + ERRORS, "velocity") | {"mass": "mass"}
ERROR_WORD = "(e|err|errs|errors?|unc|uncertainty|sig|sigma)"
SPELLINGS = {
    **{axis: f"(pos|positions?|r|x|xyz|coords?|coordinates)?{axis}|{axis}pos" for axis in POSITION},
    **{f"v{axis}": f"(v|vels?|vxyz|velocity|velocities){axis}|{axis}vel" for axis in POSITION},
    **{f"v{a}_error": f"(v|vel|velocity){a}{ERROR_WORD}|{ERROR_WORD}(v|vel|velocity){a}" for a in POSITION},
    "mass": "m|mass|masses|mp|mpart|partmass|particlemass(es)?",
    "type": "(p|part|particle)?type",
    "id": "(particle)?ids?|pid|iord",
}
UNIT_SUFFIX = re.compile(r"(.+?)[_/]([kM]?pc|km[_/]?s|m_?sun|m_?sol)", re.IGNORECASE)
SPREAD_RATIO = 8.0  # the axes of even a flattened system differ less than this
ORDERED = 0.9  # a column is ordered if this share of its steps go one way
CORRELATED = 0.85  # in rank; a profile's radius and density exceed it
WIDEST_WITHOUT_VELOCITIES = 12  # in a wider table, some three columns may scatter by chance
UNSIGNED_MIN_ROWS = 1000  # all-positive columns with no velocities are particles only if there are many
HINT = "name them with columns (--columns x=0,y=1,z=2,vx=3,vy=4,vz=5,mass=6; they count from 0)"

ColumnLayout = dict[str, int]


def split_unit(name: str) -> tuple[str, str | None]:
    """Return the stem of a column's name, and any unit in brackets or in a suffix such as _kpc."""
    name = without_column_number(name).strip()
    match = re.fullmatch(r"(.+?)\s*[\[(](.*)[\])]", name) or UNIT_SUFFIX.fullmatch(name)
    return (match[1], match[2] or None) if match else (name, None)


def split_name(name: str) -> tuple[str | None, str | None]:
    """Return the role and the unit in a column name such as 'v_x [km/s]' or 'x_kpc'."""
    stem, unit = split_unit(name)
    word = re.sub(r"^\d+[:.]|[\s_.\-]", "", stem.lower())
    return next((role for role, pattern in SPELLINGS.items() if re.fullmatch(pattern, word)), None), unit


def names_profile(names: Sequence[str]) -> bool:
    """Return whether these are the columns of a radial profile. A particle has a radius and a mass too."""
    roles = {role_of(name) for name in names}
    return bool(roles & set(RADII)) and bool(roles & set(MEASURED) - {"mass"})


def names_positions(names: Sequence[str]) -> bool:
    """Return whether x, y and z are all among these names, in any known spelling."""
    return set(POSITION) <= {split_name(name)[0] for name in names}


def choose_layout(
    names: Sequence[str], sample: np.ndarray, count: int, columns: ParticleColumns | None, notes: list[str]
) -> ColumnLayout:
    """Return the index of each role's column.

    It comes from the user's `columns`, else the header's `names`, else the values in `sample`, of shape (rows,
    columns), which is taken from `count` rows.
    """
    if columns is not None:
        layout = _given(columns, names, sample.shape[1])
    elif names:
        layout = _from_header(names)
    else:
        layout = _from_values(sample, count)
        notes.append(
            "The file names no columns, so they were inferred from the values: "
            + ", ".join(f"{role}={index}" for role, index in layout.items())
            + ". Give columns (--columns) if that is wrong."
        )
    missing = [role for role in POSITION if role not in layout]
    missing += [role for role in VELOCITY if role not in layout] if set(VELOCITY) & set(layout) else []
    missing += (
        [role for role in (*VELOCITY, *ERRORS) if role not in [*layout, *missing]] if set(ERRORS) & set(layout) else []
    )
    if missing:
        among = f" among {listing(names, 12)}" if names else ""
        raise InputError(f"there is no column for {', '.join(missing)}{among}: {HINT}")
    unused = [names[i] if names else str(i) for i in range(sample.shape[1]) if i not in layout.values()]
    if unused:
        notes.append(f"Columns not used: {', '.join(unused)}.")
    return layout


def looks_like_particles(sample: np.ndarray) -> bool:
    """Return whether three neighbouring columns scatter as coordinates do, unlike those of a radial profile."""
    width = sample.shape[1]
    for start in range(min(width - 2, 16)):
        positions, velocities = sample[:, start : start + 3], sample[:, start + 3 : start + 6]
        if may_be_tidal_debris(sample[:, start : start + 6]) and _is_signed(sample[:, start : start + 6]):
            return True
        if not _may_be_vectors(positions, signed=len(sample) < UNSIGNED_MIN_ROWS) or _is_on_sky(positions):
            continue
        if width <= WIDEST_WITHOUT_VELOCITIES or _may_be_vectors(velocities, signed=True):
            return True
    return False


def may_be_tidal_debris(points: np.ndarray) -> bool:
    """Return whether six columns may be the particles of tidal debris, whose axes are unequal and correlated."""
    if points.shape[1] != 6 or len(points) < MIN_PARTICLES or not np.isfinite(points).all():
        return False
    return all(_is_varied(triple) and _is_unordered(triple) for triple in np.hsplit(points, 2))


def _may_be_vectors(triple: np.ndarray, signed: bool) -> bool:
    """Return whether three columns scatter as a vector's components do; if `signed`, each about zero."""
    triple = triple[np.isfinite(triple).all(axis=1)]
    if triple.shape[1] < 3 or len(triple) < MIN_PARTICLES:
        return False
    return _is_vector(triple) and _is_scattered(triple) and (_is_signed(triple) or not signed)


def _is_on_sky(triple: np.ndarray) -> bool:
    """Return whether the columns are x, y and the projected radius."""
    return bool(np.mean(np.isclose(np.hypot(triple[:, 0], triple[:, 1]), triple[:, 2], rtol=0.01)) > 0.9)


def _given(columns: ParticleColumns, names: Sequence[str], width: int) -> ColumnLayout:
    """Return the layout that the user gave, with each name or number checked and turned into an index."""
    if not isinstance(columns, Mapping) or not set(columns) <= set(SPELLINGS):
        raise InputError(f"the columns (--columns) of particles have the keys {', '.join(SPELLINGS)}; got {columns!r}")
    layout = {}
    for role, column in columns.items():
        if (index := find_column(names or [""] * width, column, "the particles")) is None:
            known = f"{', '.join(names)}, or " if names else ""
            raise InputError(f"there is no column {column!r} for {role}: the columns are {known}0 to {width - 1}")
        layout[role] = index
    if len(set(layout.values())) < len(layout):
        raise InputError("columns (--columns) gives one column two roles")
    return layout


def _from_header(names: Sequence[str]) -> ColumnLayout:
    layout: ColumnLayout = {}
    for index, name in enumerate(names):
        role = split_name(name)[0]
        if role in layout:
            raise InputError(f"both {names[layout[role]]!r} and {name!r} could be the {role} column: {HINT}")
        if role is not None:
            layout[role] = index
    return layout


def _from_values(sample: np.ndarray, count: int) -> ColumnLayout:
    """Infer the layout from the values, and refuse them unless exactly one layout fits.

    Try x y z [vx vy vz] with a mass before or after, once the columns of IDs and of text are set aside.
    """
    numeric = [i for i in range(sample.shape[1]) if not np.isnan(sample[:, i]).all()]
    sample = sample[np.isfinite(sample[:, numeric]).all(axis=1)]
    ids = [i for i in numeric if _is_id(sample[:, i])]
    rest = [i for i in numeric if i not in ids]
    vectors = (POSITION + VELOCITY)[: 3 * (len(rest) // 3)]
    orders: list[tuple[str, ...]] = []
    if len(rest) in (4, 7):
        orders = [(*vectors, "mass"), ("mass", *vectors)]
    # With no other column for the mass, distinct whole numbers may be masses, unless they count the rows.
    elif len(rest) in (3, 6) and all(np.ptp(sample[:, i]) < 2 * count for i in ids):
        orders = [vectors]
    layouts = [dict(zip(order, rest, strict=True)) for order in orders]
    possible = [layout for layout in layouts if len(sample) > 1 and _fits(layout, sample)]
    possible = possible or [layout for layout in layouts if _fits_stream(layout, sample)]
    if len(possible) != 1:
        raise InputError(
            f"cannot tell which of the {sample.shape[1]} columns are positions, velocities and positive masses: {HINT}"
        )
    return possible[0] | ({"id": ids[0]} if ids else {})


def _fits(layout: ColumnLayout, sample: np.ndarray) -> bool:
    """Return whether the values suit this layout: scattered positions, any velocities, and positive masses."""
    triples = [[layout[role] for role in roles] for roles in (POSITION, VELOCITY) if roles[0] in layout]
    if not all(_is_vector(sample[:, triple]) for triple in triples) or not _is_scattered(sample[:, triples[0]]):
        return False
    if _is_on_sky(sample[:, triples[0]]):
        return False
    return "mass" not in layout or bool(sample[:, layout["mass"]].min() > 0)


def _fits_stream(layout: ColumnLayout, sample: np.ndarray) -> bool:
    """Return whether the values suit this layout as tidal debris, which needs velocities."""
    if "vx" not in layout or not may_be_tidal_debris(sample[:, [layout[role] for role in POSITION + VELOCITY]]):
        return False
    return "mass" not in layout or bool(sample[:, layout["mass"]].min() > 0)


def _is_id(column: np.ndarray) -> bool:
    """Return whether the column holds distinct whole numbers, none of them negative."""
    whole = np.all((column >= 0) & (column < 2.0**64) & (column == np.rint(column)))
    return bool(whole and len(column) and len(np.unique(column)) == len(column))


def _is_vector(triple: np.ndarray) -> bool:
    """Return whether three columns each take many values, and have similar interquartile ranges."""
    low, high = np.quantile(triple, [0.25, 0.75], axis=0)
    return bool(_is_varied(triple) and (high - low).max() < SPREAD_RATIO * (high - low).min())


def _is_varied(triple: np.ndarray) -> bool:
    """Return whether each column takes many distinct values."""
    return all(len(np.unique(column)) >= min(20, len(column) // 2) for column in triple.T)


def _is_signed(triple: np.ndarray) -> bool:
    """Return whether each column has both negative and positive values."""
    return bool(np.all((triple.min(axis=0) < 0) & (triple.max(axis=0) > 0)))


def _is_scattered(triple: np.ndarray) -> bool:
    """Return whether three columns are neither ordered nor strongly correlated.

    A list may be sorted by one coordinate, but a profile is ordered or correlated in two columns or more.
    """
    ranks = triple.argsort(axis=0).argsort(axis=0)
    return bool(_is_unordered(triple) and np.abs(np.corrcoef(ranks.T) - np.eye(3)).max() < CORRELATED)


def _is_unordered(triple: np.ndarray) -> bool:
    """Return whether at most one of three columns is nearly sorted."""
    steps = np.diff(triple, axis=0)
    return bool(np.sum(np.maximum((steps >= 0).mean(axis=0), (steps <= 0).mean(axis=0)) > ORDERED) < 2)
