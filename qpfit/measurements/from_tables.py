"""From tables with column roles to series in internal numbers."""

from dataclasses import replace

import numpy as np
from astropy import units as u
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.display import Display
from qpfit.measurements.photometry import Band, magnitudes_display
from qpfit.measurements.psf import Psf
from qpfit.measurements.series import FIELDS, OF_ALL_MASS, Series, as_counts, correlation_of_sum
from qpfit.measurements.unit_system import DIMENSIONS, UnitSystem, unit_of
from qpfit.numerics.arrays import Array

ALONG_SIGHT = "sigma_los", "v_rms", "v_rotation"
OTHER_ROLES = "surface_brightness", *ALONG_SIGHT[1:], "h4", *OF_ALL_MASS
NOT_POISSON = 0.3  # stated variances that differ from the counts' by this, in ln, have another origin
SPARSE_SHARE, SPARSE_WINDOW = 0.3, 11  # where this share of nearby bins is empty, the others hold single particles


def _errors(table: Table, role: str) -> Array | None:
    """Return a column's errors down and up, (2, rows), or None."""
    if f"{role}_error" not in table.colnames:
        return None
    sides = (f"{role}_error_{side}" for side in ("low", "high"))
    return np.array([table[side if side in table.colnames else f"{role}_error"] for side in sides], float)


def _correlation(table: Table, role: str) -> Array | None:
    """Return the correlation of a column's errors, (rows, rows), or None if it has no covariance."""
    if f"{role}_covariance" not in table.colnames:
        return None
    covariance = np.array(table[f"{role}_covariance"], float)
    return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


def series_of(table: Table, system: UnitSystem) -> list[Series]:
    """Return a series in internal numbers for each measured column, and β if σ_r and σ_t imply it."""
    source, radius_unit = str(table.meta.get("source", "the table")), unit_of(table, "radius")
    length = system.length(radius_unit, f"the radius in {source}")
    edges = None
    if {"r_inner", "r_outer"} <= set(table.colnames):
        edges = np.array([table[n] * system.length(unit_of(table, n), n) for n in ("r_inner", "r_outer")], float)
    blank = Series("density", source, np.array(table["radius"], float) * length, np.empty(0), edges=edges)
    blank = replace(blank, radius_display=Display(length, str(radius_unit or "")))
    blank = replace(blank, psf=Psf.of(table.meta["psf"], system.radius) if "psf" in table.meta else None)
    blank = replace(blank, flowing=tuple(radius * length for radius in table.meta.get("flowing_radii", ())))

    roles = [role for role in (*FIELDS, *OTHER_ROLES) if role in table.colnames]
    columns = {role: _convert(table, role, blank, system) for role in roles}
    if not columns.keys().isdisjoint(ALONG_SIGHT[1:]):
        dispersion, rms, rotation = (columns.pop(role, None) for role in ALONG_SIGHT)
        columns["sigma_los"] = second_moment(dispersion, rms, rotation, system.notes)
    if "h4" in columns and "sigma_los" in columns:
        columns["sigma_los"] = as_gauss_hermite(columns["sigma_los"], system.notes)
    found = []
    for role, series in columns.items():
        if not series.is_kinematic:
            series = _with_counts(table, series)
        elif "counted" in table.meta and series.error is not None:
            series = replace(series, is_sampled=role in ("sigma_r", "sigma_t", "beta"))
        series = series.take(np.isfinite(series.value))
        if role == "density":
            series = _without_sparse(series, np.array(table.meta.get("empty_radii", []), float) * length, system)
        if len(series) or role == "density":
            found.append(series)
    by_role = {series.role: series for series in found}
    if "beta" not in by_role and {"sigma_r", "sigma_t"} <= set(by_role):
        found += _derived_beta(by_role["sigma_r"], by_role["sigma_t"])
    return found


def as_gauss_hermite(dispersion: Series, notes: list[str]) -> Series:
    """Return a dispersion that stands beside h₄ as the width of that series, unless it was named as an rms."""
    if dispersion.is_rms:
        return dispersion
    notes.append(
        f"Beside h4, the {dispersion.name} was taken as the Gauss-Hermite sigma. If it is the rms, name it v_rms."
    )
    return replace(dispersion, is_gauss_hermite=True)


def _convert(table: Table, role: str, blank: Series, system: UnitSystem) -> Series:
    """Return one column as a series in internal numbers. `blank` has the radii that the table's columns share."""
    value, error, unit = np.array(table[role], float), _errors(table, role), unit_of(table, role)
    name, amount, logarithmic = f"{role} in {blank.source}", "", role in table.meta.get("logarithmic", ())
    blank = replace(blank, correlation=_correlation(table, role), is_gauss_hermite=role == "h4")
    if role == "surface_brightness":
        value, logarithmic = 10 ** (-0.4 * value), True
        error = None if error is None else 0.4 * np.log(10) * error[::-1] * value
        band = Band(*table.meta.get("passband", ()))
        display, amount, blank = magnitudes_display(system, band, name), "Lsun", replace(blank, band=band.name)
        role = "surface_density"
    elif role in DIMENSIONS:
        factor, amount = system.density(unit, unit_of(table, "radius"), DIMENSIONS[role], name)
        display = Display(factor, str(unit or ""))
        if system.angular and (unit is None or not any(base.is_equivalent(u.kpc) for base in unit.bases)):
            blank = replace(blank, distance_power=-DIMENSIONS[role])
        if system.redshift and role == "surface_density" and amount == "Lsun":
            system.notes.append(f"{name} is a luminosity already, so it was not corrected for cosmological dimming.")
    elif role == "projected_mass":
        display = _mass_display(system, unit, name)
        if error is None:
            raise InputError(f"{name} needs its error; give it as projected_mass_error")
        blank = blank if blank.edges is None else replace(blank, radius=blank.edges[1], edges=None)
    else:
        display = Display(1.0 if role in ("beta", "pm_ratio", "h4") else system.speed(unit, name), str(unit or ""))
        blank = replace(blank, distance_power=int(unit is not None and unit.is_equivalent(u.rad / u.s)))
        role = "sigma_los" if role in ALONG_SIGHT else role
    error = None if error is None else error * display.factor
    series = replace(blank, role=role, value=value * display.factor, error=error, logarithmic=logarithmic)
    return replace(series, value_display=display, amount=amount)


def _mass_display(system: UnitSystem, unit: u.UnitBase | None, name: str) -> Display:
    """Return the display of a projected mass, and refuse one that lacks the unit or the distance that it needs."""
    if system.units is None and system.angular:
        raise InputError(f"to use {name}, give the distance (--distance) or the redshift (--redshift)")
    factor, amount = system.density(unit, system.radius_unit, 0, name) if unit else (1.0, "")
    if system.units is not None and amount != "Msun":
        raise InputError(f"{name} needs a unit of mass, since the radii have one; give --units projected_mass=Msun")
    return Display(factor, str(unit or ""))


def _value_per_count(series: Series, count: Array, is_binned_here: bool) -> Array | None:
    """Return what one particle adds to each row; None unless the noise is Poisson's, as qpfit's own always is."""
    filled, x = (count > 0) & (series.value > 0), np.log(series.radius)
    if filled.sum() < 2:
        return None
    value, count = series.value[filled], count[filled]
    each = value / count if series.error is None else series.error.mean(axis=0)[filled] ** 2 / value
    if not is_binned_here and np.median(np.abs(np.log(each * count / value + 1e-300))) >= NOT_POISSON:
        return None
    return np.exp(np.interp(x, x[filled], np.log(each)))


def _with_counts(table: Table, series: Series) -> Series:
    """Return the series with errors from the table's counts, or with their relative sizes from its weights.

    Rows that cannot be used become NaN.
    """
    if "count" in table.colnames and series.role != "mass" and series.correlation is None:
        each = _value_per_count(series, np.nan_to_num(np.array(table["count"], float)), "counted" in table.meta)
        if each is not None:
            return as_counts(series, each)
    if series.error is not None:
        return replace(series, value=np.where(np.isfinite(series.error).all(axis=0), series.value, np.nan))
    series = replace(series, value=np.where(series.value > 0, series.value, np.nan))
    if "weight" in table.colnames:
        relative = np.array(table["weight"], float) ** -0.5
        return replace(series, error=np.array([relative * series.value] * 2), stated_errors=False)
    return series


def _without_sparse(series: Series, empty: Array, system: UnitSystem) -> Series:
    """Drop bins among many empty ones: without the zeros they would be biased high."""
    if len(empty) < SPARSE_SHARE * SPARSE_WINDOW or series.count_unit is not None or series.error is not None:
        return series
    is_empty = np.argsort(np.append(series.radius, empty), kind="stable") >= len(series)
    inner = np.flatnonzero(~is_empty)
    # Zeros beyond the first and last value mark where the data stop, not how sparse they are.
    holes = np.convolve(is_empty[inner[0] : inner[-1] + 1], np.ones(SPARSE_WINDOW))[SPARSE_WINDOW // 2 :]
    sparse = holes[inner - inner[0]] > SPARSE_SHARE * SPARSE_WINDOW
    if sparse.any():
        system.notes.append(
            f"{sparse.sum()} density rows of {series.source} lie among many empty bins, where the few filled ones are "
            "biased high, and were dropped. Wider bins or a count column would keep them."
        )
    return series.take(~sparse)


def _derived_beta(radial: Series, tangential: Series) -> list[Series]:
    """Return β = 1 − σ_t²/(2σ_r²) at the radii that both series have, as a list of one series or none."""
    radial, tangential = (
        radial.take(np.isin(radial.radius, tangential.radius)),
        tangential.take(np.isin(tangential.radius, radial.radius)),
    )
    if len(radial) != len(tangential) or not len(radial):
        return []
    ratio, error, correlation = tangential.value**2 / (2 * radial.value**2), None, None
    if radial.error is not None and tangential.error is not None:
        of_radial, of_tangential = radial.error / radial.value, tangential.error[::-1] / tangential.value
        error = 2 * ratio * np.hypot(of_radial, of_tangential)
        correlation = correlation_of_sum([(of_radial, radial.correlation), (of_tangential, tangential.correlation)])
    beta = replace(radial, role="beta", value=1 - ratio, error=error, correlation=correlation)
    return [replace(beta, logarithmic=False, value_display=Display())]


def second_moment(dispersion: Series | None, rms: Series | None, rotation: Series | None, notes: list[str]) -> Series:
    """Return the line-of-sight second moment: `rms`, or else `dispersion` and any `rotation` in quadrature.

    One of the first two must be given. All come from one table, and have all its rows.
    """
    given = rms or dispersion
    assert given is not None
    known = np.zeros(len(given), bool) if rotation is None else np.isfinite(rotation.value)
    if rms:
        given = replace(given, is_rms=True)
        notes.append(f"The v_rms in {given.source} is compared with the model's sigma_los, its whole second moment.")
    if rotation is None or not known.any():
        share = 1 - (dispersion.value / rms.value) ** 2 if rms and dispersion else np.zeros(1)
        return replace(given, rotation_share=float(np.nanmean(share)))

    speed = np.where(known, rotation.value, np.interp(given.radius, rotation.radius[known], rotation.value[known]))
    if not rms:
        total = np.hypot(given.value, speed)
        if given.error is not None:
            of_sigma = given.value * given.error / total
            of_speed = 0 * of_sigma if rotation.error is None else np.nan_to_num(np.abs(speed) * rotation.error / total)
            correlation = correlation_of_sum([(of_sigma, given.correlation), (of_speed, rotation.correlation)])
            given = replace(given, error=np.hypot(of_sigma, of_speed), correlation=correlation)
        given = replace(given, value=total)
        notes.append(f"The v_rotation in {given.source} was added to its sigma_los in quadrature.")
    noise = 0.0 if rotation.error is None else np.nan_to_num(rotation.error.mean(axis=0))
    return replace(given, rotation_share=float(np.nanmean((speed**2 - noise**2) / given.value**2)))
