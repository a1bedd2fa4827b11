"""Turn the chosen columns into checked, sorted values, reporting whatever is left out."""

from dataclasses import dataclass, field, replace
from functools import partial

import astropy.units as u
import numpy as np

from qpfit.aliases import RadialRange, Scalar
from qpfit.errors import InputError
from qpfit.io.tables.cells import numbers
from qpfit.io.tables.column_names import LN10
from qpfit.io.tables.column_units import ColumnConversion
from qpfit.io.tables.missing_values import find_markers
from qpfit.io.tables.raw import NoProfileError, RawTable
from qpfit.io.tables.roles import DENSITIES, DISPERSIONS, ERRORS, MEASURED
from qpfit.ranges import radial_range, range_ends
from qpfit.wording import listing

_ROUNDING = 1e-12  # a limit typed from the file must keep its row after a change of unit
_LARGEST_LOGARITHM = 100.0  # if all densities are smaller in size, negative ones may be logarithms
LARGEST_H4 = 0.65  # a little above that of the most sharply peaked profile
_FEWEST_FOR_TREND = 5  # rows to note a rising density; twice as many to refuse it
_RISING = 0.8  # the rank correlation with the radius from which a density counts as rising outwards


@dataclass(frozen=True)
class TableRows:
    """Columns by role, one value for each row of `raw`, with NaN where there is none."""

    raw: RawTable
    readings: dict[str, ColumnConversion]
    values: dict[str, np.ndarray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def take(self, rows: np.ndarray) -> "TableRows":
        """Return these rows only, given as a mask or as indices. The list of notes stays shared."""
        return TableRows(self.raw.take(rows), self.readings, {k: v[rows] for k, v in self.values.items()}, self.notes)

    def drop(self, rows: np.ndarray, why: str) -> "TableRows":
        """Return the table without the rows in this mask, and note `why`. Dropping them all is refused."""
        if not rows.any():
            return self
        self.notes.append(f"Dropped {self.raw.describe_rows(rows)} {why}.")
        if rows.all():
            raise NoProfileError(f"{self.raw.source}: no rows are left after dropping {len(rows)} {why}")
        return self.take(~rows)

    def load(self, key: str) -> np.ndarray:
        """Convert the column of a role or an error, store it in `values`, and return it."""
        reading = self.readings[key]
        values = numbers(self.raw, reading.index)
        if reading.bound:
            middle = numbers(self.raw, self.readings[key.split("_error")[0]].index)
            values = (middle - values if key.endswith("_low") else values - middle) / reading.bound
        if reading.log:
            linear = np.exp(values) if reading.log == 1 else 10.0**values
            values = np.where(np.isinf(values), np.inf, linear)  # so that -inf is refused, and not read as 0
        if reading.root:
            values = np.sign(values) * np.sqrt(np.abs(values))  # so that a negative square is refused as negative
        self.values[key] = reading.factor * values + reading.offset
        return self.values[key]

    def refuse(self, key: str, bad: np.ndarray, rule: str, fix: str = "correct or remove the row") -> None:
        """Raise an error at the first `bad` row, if there is one, with the `rule` that it breaks and the `fix`."""
        if bad.any():
            row = int(np.argmax(bad))
            index = self.readings[key if key in self.readings else "r_outer"].index
            cell = self.raw.columns[index].values[row]
            more = f" (and in {bad.sum() - 1} more rows)" if bad.sum() > 1 else ""
            raise InputError(f"{self.raw.where(row)}: {self.raw.label(index)} is {cell}{more}, but {key} {rule}; {fix}")

    def require_finite(self, key: str, rows: np.ndarray | bool = True) -> None:
        """Refuse a cell of this column, among `rows`, that is filled but not finite."""
        filled = ~self.raw.columns[self.readings[key].index].empty
        fix = "correct it, leave the cell empty, or cut the row with --rmin or --rmax"
        self.refuse(key, rows & filled & ~np.isfinite(self.values[key]), "must be a finite number", fix)

    def blank(self, role: str, rows: np.ndarray, why: str) -> None:
        """Set one role to NaN in these rows, and note `why`. Their other values stay."""
        if rows.any():
            self.values[role][rows] = np.nan
            self.notes.append(f"Dropped the {role} of {self.raw.describe_rows(rows)}: {why}.")


def radius_unit(readings: dict[str, ColumnConversion]) -> u.UnitBase | None:
    """Return the unit of the radii, or of the outer edges if there are only edges."""
    return readings["radius" if "radius" in readings else "r_outer"].unit


def load_radii(raw: RawTable, readings: dict[str, ColumnConversion]) -> TableRows:
    """Return the rows with a radius each: the column's own, or one that follows from the bin's edges."""
    rows = TableRows(raw, readings)
    if "radius" in readings:
        rows.load("radius")
        return rows
    inner, outer = rows.load("r_inner"), rows.load("r_outer")
    widths = (outer - inner)[np.isfinite(outer - inner)]
    if [role for role in MEASURED if role in readings] in (["mass"], ["projected_mass"]):
        radius, how = outer.copy(), "outer edge"
    elif len(widths) and np.allclose(widths, widths.max(), rtol=0.01, atol=0):
        radius, how = (inner + outer) / 2, "midpoint"
    else:
        radius, how = np.where(inner > 0, np.sqrt(inner * outer), outer / 2), "edges' geometric mean"
    rows.values["radius"] = radius
    rows.notes.append(f"The radius of each bin is its {how}.")
    return rows


def cut_to_range(rows: TableRows, r_range: RadialRange) -> TableRows:
    """Return the rows whose radius lies within `r_range`, and refuse a range that holds none."""
    low, high = radial_range(r_range, partial(_limit, rows))
    first = range_ends(r_range)[0]
    if first is None or _limit(rows, first, "r_min") < 0:
        low = -np.inf  # negative radii may be logarithms, which must be refused and not cut
    radius = rows.values["radius"]
    outside = (radius < low * (1 - _ROUNDING)) | (radius > high * (1 + _ROUNDING))
    if outside.all():
        raise NoProfileError(
            f"{rows.raw.source}: no radius lies between {low:g} and {high:g}; they run from {radius.min():g} to "
            f"{radius.max():g}, so change --rmin or --rmax"
        )
    return rows.drop(outside, "outside the range of radii asked for")


def _limit(rows: TableRows, limit: Scalar, name: str) -> float:
    """Return one end of the range as a plain number, in the unit of the radii."""
    unit = radius_unit(rows.readings)
    if isinstance(limit, u.Quantity):
        if not limit.unit.is_equivalent(unit or u.one):
            raise InputError(
                f"{rows.raw.source}: the limit {limit} cannot be compared with radii in {unit or 'plain numbers'}; "
                "give --rmin and --rmax in the same kind of unit, or as plain numbers"
            )
        limit = limit.to_value(unit or u.one)
    try:
        return float(limit)
    except (TypeError, ValueError):
        raise InputError(f"{name} (--rmin, --rmax) must be a number, not {limit!r}") from None


def check_rows(rows: TableRows) -> tuple[TableRows, list[float]]:
    """Return the usable rows, and the radii of the empty bins whose density was dropped."""
    if "weight" in rows.readings:
        weight = rows.load("weight")
        rows.require_finite("weight")
        rows.refuse("weight", weight < 0, "cannot be negative")
        rows = rows.drop(~(weight > 0), "with no weight")
    rows = _without_markers(_check_radii(rows))
    for key in rows.readings:
        if key not in rows.values:
            rows.load(key)
    values = rows.values
    empty_bin = np.zeros(len(rows.raw), dtype=bool)
    if "count" in values:
        rows.require_finite("count")
        rows.refuse("count", values["count"] < 0, "cannot be negative")
    for key in ("count", "density", "surface_density"):
        if key in values:
            empty_bin |= values[key] == 0

    empty_radii: list[float] = []
    for role in (role for role in MEASURED if role in values):
        if role in ("density", "surface_density"):
            empty_radii += values["radius"][_check_density(rows, role)].tolist()
        else:
            _check_quantity(rows, role, empty_bin)
    for role in (role for role in ("radius", *MEASURED) if role in values):
        _check_errors(rows, role)
    _check_enclosed_mass(rows)
    _combine_tangential(rows)
    usable = np.any([~np.isnan(values[role]) for role in MEASURED if role in values and role != "v_rotation"], axis=0)
    return _sort(rows.drop(~usable, "with no usable value")), sorted(empty_radii)


def _check_radii(rows: TableRows) -> TableRows:
    """Drop the rows with no radius or at zero, and refuse negative radii and impossible bins."""
    for key in (key for key in ("radius", "r_inner", "r_outer") if key in rows.readings):
        rows.load(key)
        rows.require_finite(key)
    rows = rows.drop(np.isnan(rows.values["radius"]), "with no radius")
    radius = rows.values["radius"]
    if "r_inner" in rows.values:
        inner, outer = rows.values["r_inner"], rows.values["r_outer"]
        rows.refuse("r_inner", ~(inner >= 0), "must be zero or more")
        rows.refuse("r_outer", ~(outer > inner), "must be larger than r_inner")
        fix = "correct the row, or give --columns r_inner=none,r_outer=none"
        rows.refuse("radius", (radius < 0.99 * inner) | (radius > 1.01 * outer), "must lie within its bin", fix)
    if not np.any(radius < 0):
        rows = rows.drop(radius == 0, "at zero radius, which a fit in ln r cannot use")
        radius = rows.values["radius"]
    fix = "cut the row with --rmin, or give --columns log_radius=COLUMN if these are logarithms"
    if np.all(radius <= 0):
        fix = "give distances from the centre, or --columns log_radius=COLUMN if these are logarithms"
    elif "sigma_los" in rows.readings or "v_rms" in rows.readings:
        fix += "; both sides of a slit are folded if the column's name has its unit, as in R_arcsec"
    rows.refuse("radius", ~((radius > 0) & np.isfinite(radius)), "must be positive", fix)
    return rows


def _without_markers(rows: TableRows) -> TableRows:
    """Empty the cells that hold a marker of a missing value."""
    if rows.raw.was_read_before:
        return rows
    columns = list(rows.raw.columns)
    for key, reading in rows.readings.items():
        role = key.split("_error")[0]
        if role not in MEASURED:
            continue
        cells, scale = numbers(rows.raw, reading.index), rows.readings[role]
        log = {"surface_brightness": 0.4 * LN10, "beta": LN10, "h4": LN10}.get(role, scale.log)
        markers = find_markers(cells, rows.values["radius"], log if key == role or reading.bound else 0.0)
        if markers.any():
            columns[reading.index] = replace(columns[reading.index], empty=columns[reading.index].empty | markers)
            found = listing(dict.fromkeys(f"{cell:g}" for cell in cells[markers]))
            where = f"{rows.raw.label(reading.index)} of {rows.raw.describe_rows(markers)}"
            rows.notes.append(f"The {found} in {where} was taken to mark a missing value.")
    return replace(rows, raw=replace(rows.raw, columns=tuple(columns)))


def _check_density(rows: TableRows, role: str) -> np.ndarray:
    """Drop the densities that carry no information, and return the rows where they were zero."""
    density = rows.values[role]
    rows.require_finite(role)
    _note_empty_cells(rows, role)
    errors = [rows.values[f"{role}_{error}"] for error in ERRORS if f"{role}_{error}" in rows.values]
    zero = density == 0
    if role == "density":
        if np.any(density < 0):
            rows.refuse(role, density < 0, "cannot be negative", _advice_on_negative_density(rows))
    elif errors:
        zero &= ~np.all([np.isfinite(error) & (error != 0) for error in errors], axis=0)
    else:
        fix = f"give --columns log_{role}=COLUMN if these are logarithms"
        if np.mean(density < 0) > 0.5:
            rows.refuse(role, density < 0, "cannot be mostly negative", fix)
        rows.blank(role, density < 0, "a negative value needs an error (logarithms need --columns log_ROLE=COLUMN)")
    if "count" in rows.values:
        counted = zero & (rows.values["count"] == 0)
        zero &= ~counted
        for error in errors:
            error[counted & ~(np.isfinite(error) & (error != 0))] = np.nan
    rows.blank(role, zero, "it is zero")
    _check_falling(rows, role)
    return zero


def _advice_on_negative_density(rows: TableRows) -> str:
    """Return the remedies that suit these negative densities: a cut in radius, logarithms, or --projected."""
    radius, density, index = rows.values["radius"], rows.values["density"], rows.readings["density"].index
    negative = radius[density < 0]
    inside, outside = (
        radius[(density > 0) & (radius < negative.min())],
        radius[(density > 0) & (radius > negative.max())],
    )
    advice = ["correct or remove the row"]
    if len(inside) > len(outside):
        advice = [f"leave out the noisy end with --rmax {_between(inside.max(), negative.min())}"]
    elif len(outside):
        advice = [f"leave out the noisy start with --rmin {_between(negative.max(), outside.min())}"]
    if np.nanmax(np.abs(numbers(rows.raw, index))) < _LARGEST_LOGARITHM:
        advice.append(f"give --columns log_density={index} if these are logarithms")
    if "density_error" in rows.values and rows.readings["density"].unit is None:
        advice.append("give --projected if it is a surface density less a background")
    return ", or ".join(advice)


def _between(low: float, high: float) -> str:
    """Return a short number that separates two radii."""
    middles = (f"{(low + high) / 2:.{digits}g}" for digits in range(3, 18))
    return next((text for text in middles if low < float(text) < high), str(low))


def _check_falling(rows: TableRows, role: str) -> None:
    """Note a density that rises outwards, which is probably no density; refuse it if only its position chose it."""
    usable = np.isfinite(rows.values[role])
    density = rows.values[role][usable][np.argsort(rows.values["radius"][usable])]
    if len(density) < _FEWEST_FOR_TREND or np.ptp(density) == 0 or rows.raw.was_read_before:
        return
    ranks = np.searchsorted(np.sort(density), density)
    if np.corrcoef(ranks, np.arange(len(density)))[0, 1] < _RISING:
        return
    reading = rows.readings[role]
    doubt = (
        f"{rows.raw.label(reading.index)} rises outwards, unlike a density; if it is in magnitudes, give --columns "
        f"surface_brightness={reading.index} --units radius=arcsec, and if it is an enclosed mass, --columns "
        f"mass={reading.index}"
    )
    if rows.raw.positional and reading.guessed and len(density) >= 2 * _FEWEST_FOR_TREND:
        raise InputError(f"{rows.raw.source}: {doubt}")
    rows.notes.append(f"The {doubt}.")


def _check_quantity(rows: TableRows, role: str, empty_bin: np.ndarray) -> None:
    """Refuse impossible values of any role but the two linear densities, and blank those that say nothing."""
    values = rows.values[role]
    _note_empty_cells(rows, role)
    if role in ("beta", "pm_ratio", "h4", "v_rotation", *DISPERSIONS):
        filled = ~rows.raw.columns[rows.readings[role].index].empty
        rows.blank(role, empty_bin & filled & (~np.isfinite(values) | (values == 0)), "the bin is empty")
        rows.require_finite(role, ~empty_bin)
    else:
        rows.require_finite(role)
    if role == "beta":
        rows.refuse(role, values > 1, "cannot exceed 1")
    elif role == "h4":
        rows.refuse(role, np.abs(values) > LARGEST_H4, f"must lie within ±{LARGEST_H4}", "if it is in percent, say so")
    elif role not in ("surface_brightness", "v_rotation"):
        rows.refuse(role, values < 0, "cannot be negative")
        rows.blank(role, values == 0, "it is zero")


def _note_empty_cells(rows: TableRows, role: str) -> None:
    empty = rows.raw.columns[rows.readings[role].index].empty
    if empty.any() and not rows.raw.was_read_before:
        rows.notes.append(f"There is no {role} in {rows.raw.describe_rows(empty)}.")


def _check_errors(rows: TableRows, role: str) -> None:
    """Make a role's errors absolute, refuse any that is not positive, and blank the values that lack one."""
    values = rows.values
    keys = [f"{role}_{error}" for error in ERRORS if f"{role}_{error}" in values]
    if not keys:
        return
    used = ~np.isnan(values[role])
    counted_empty = (values[role] == 0) & (values.get("count", np.nan) == 0) & (role in DENSITIES)
    for key in keys:
        rows.require_finite(key, used & ~counted_empty)
        reading = rows.readings[key]
        if key.endswith("_low") and not reading.bound:
            values[key] = np.abs(values[key])
        if reading.relative:
            values[key] = values[key] * np.abs(values[role]) / (2 if reading.of_square else 1)
        elif reading.of_square:  # δσ = δ(σ²)/2σ, where the change of unit counts twice
            values[key] = values[key] * reading.factor / (2 * values[role])
        fix = f"correct the row, or do without errors with --columns {role}_error=none"
        bad = (values[key] <= 0) | np.isinf(values[key])
        if role == "v_rotation":  # it is zero at the centre by definition
            bad &= values[key] != 0
        rows.refuse(
            key, used & ~counted_empty & bad, "must lie beyond the value" if reading.bound else "must be positive", fix
        )
        values[key][bad] = np.nan
    if role != "radius":
        lacking = np.any([np.isnan(values[key]) for key in keys], axis=0)
        rows.blank(role, used & ~counted_empty & lacking, "its error is missing")
    for key in keys:
        values[key][np.isnan(values[role])] = np.nan
    if f"{role}_error" not in values:
        values[f"{role}_error"] = values[f"{role}_error_low"] / 2 + values[f"{role}_error_high"] / 2


def _check_enclosed_mass(rows: TableRows) -> None:
    """Refuse or ignore a mass that falls outwards, and ignore a guessed one whose radius is not known.

    A column called "mass" may be the mass of each shell, or belong to the outer edge of its bin.
    """
    values = rows.values
    if "mass" not in values or rows.raw.was_read_before:
        return
    order = np.lexsort((values["mass"], values["radius"]))
    mass = values["mass"][order]
    slack = np.fmax(0.01 * mass, 5 * values["mass_error"][order] if "mass_error" in values else 0)
    falls = np.zeros(len(mass), dtype=bool)
    falls[order] = mass + slack < np.fmax.accumulate(mass - slack)
    alone = not any(role in values for role in MEASURED if role != "mass")
    if alone or not rows.readings["mass"].guessed:
        rows.refuse("mass", falls, "is the enclosed mass and cannot fall outwards", "sum the shells first")
    elif falls.any() or "radius" not in rows.readings:
        why = "it falls outwards, so it is not an enclosed mass" if falls.any() else "its radius is not known"
        rows.notes.append(f"The {rows.raw.label(rows.readings['mass'].index)} was ignored: {why}.")
        for key in [key for key in values if key.startswith("mass")]:
            del values[key]


def _combine_tangential(rows: TableRows) -> None:
    """Replace σ_θ and σ_φ by σ_t = √(σ_θ² + σ_φ²), and propagate their errors."""
    values = rows.values
    if "sigma_theta" not in values:
        return
    theta, phi = values.pop("sigma_theta"), values.pop("sigma_phi")
    total = values["sigma_t"] = np.hypot(theta, phi)
    rows.notes.append("sigma_t is the root of the sum of the squares of sigma_theta and sigma_phi.")
    for error in ERRORS:
        of_theta, of_phi = values.pop(f"sigma_theta_{error}", None), values.pop(f"sigma_phi_{error}", None)
        if of_theta is not None and of_phi is not None:
            values[f"sigma_t_{error}"] = np.hypot(theta / total * of_theta, phi / total * of_phi)
        elif of_theta is not None or of_phi is not None:
            rows.notes.append(f"Only one of the two has an {error}, so sigma_t has none.")


def _sort(rows: TableRows) -> TableRows:
    """Order by radius, then by the other values, so that the order of the file does not matter."""
    radius = rows.values["radius"]
    if len(np.unique(radius)) == len(radius):
        return rows.take(np.argsort(radius))
    rows = rows.take(np.lexsort([*(rows.values[key] for key in sorted(rows.values)), radius]))
    if rows.raw.was_read_before:
        return rows
    cells = [np.where(c.empty, "", c.values) if c.is_text else c.values for c in rows.raw.columns]
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in cells])
    order = np.lexsort(codes)
    duplicate = np.zeros(len(order), dtype=bool)
    duplicate[order[1:]] = np.all(codes[:, order[1:]] == codes[:, order[:-1]], axis=0)
    rows = rows.drop(duplicate, "repeating another row exactly")
    if repeats := int(np.sum(np.diff(rows.values["radius"]) == 0)):
        rows.notes.append(f"Radii are repeated ({repeats} of {len(rows.raw)} rows); all these rows were kept.")
    return rows
