"""Choose the series that fix the density."""

from dataclasses import replace

import numpy as np

from qpfit.errors import InputError
from qpfit.measurements.display import Display
from qpfit.measurements.gravity import mass_from_speed
from qpfit.measurements.noise import row_scatter
from qpfit.measurements.series import Series, as_counts
from qpfit.measurements.unit_system import UnitSystem
from qpfit.numerics.arrays import Array

FEWEST_ROWS = 5  # radii with a positive density that a fit needs
LEAST_RISE = 1.02  # the factor by which an enclosed mass must grow from its first row to its last
# Shells with fewer particles than the first are tested for whole numbers. The second are kept beyond the last particle.
FEW_PARTICLES, EMPTY_SHELLS = 60, 2
CLIFF, CLIFF_SLOPE = 30.0, 100.0  # a last row that falls by this factor, and this steeply, lies at an edge


def shells_from_mass(series: Series) -> Series | None:
    """Return the mean density between the radii of an enclosed-mass table; None if it must be fitted as it is.

    The noise of the shells is independent from row to row.
    """
    mass, outer = np.diff(series.value, prepend=0), series.radius
    inner = np.append(0, outer[:-1])
    if series.error is not None or np.any(mass < 0) or np.any(outer == inner):
        return None
    shown = series.value_display
    unit = f"{shown.unit} / {series.radius_display.unit}3" if shown.unit else ""
    volume = 4 * np.pi / 3 * (outer**3 - inner**3)
    shells = replace(
        series,
        role="density",
        radius=np.sqrt(np.where(inner > 0, inner, outer * outer[0] / outer[1]) * outer),
        value=mass / volume,
        edges=np.array([inner, outer]),
        value_display=Display(shown.factor / series.radius_display.factor**3, unit),
    )
    resolved = mass > 1e-9 * series.value
    if particle := _particle_mass(mass * resolved, np.log(outer)):
        rows = slice(np.flatnonzero(resolved)[-1] + 1 + EMPTY_SHELLS)
        return as_counts(shells, particle / volume).take(rows)
    return shells.take(resolved) if resolved.sum() >= 0.8 * len(series) else None


def _particle_mass(shells: Array, log_r: Array) -> float | None:
    """Return the mass of one particle, if some of these shell masses show only a few; else None.

    Their scatter in the logarithm then says nothing of their noise.
    """
    filled = np.flatnonzero(shells)
    if len(filled) < FEWEST_ROWS:
        return None
    has_gaps = np.any(shells[filled[0] : np.argmax(np.cumsum(shells) > shells.sum() / 2)] == 0)
    for particle in shells[filled].min() / np.arange(1, 7):
        counts = shells / particle
        few = counts[(counts > 0) & (counts < FEW_PARTICLES)]
        if len(few) >= 3 and np.abs(few - np.round(few)).max() < 0.03:
            break
    else:
        if not has_gaps:
            return None
        particle = shells[filled].min()  # of unequal particles
    # A table's last digit also makes whole numbers, but without Poisson's scatter.
    scatter = row_scatter(log_r[1:], 2 * np.sqrt(shells[1:] / particle + 3 / 8))[0]
    return float(particle) if np.median(np.abs(scatter)) > 0.25 or has_gaps else None


def _short_of_edge(series: Series, system: UnitSystem) -> Series:
    """Return the series without its last row, if that drops to almost nothing.

    A fit to a table has no sharp edge, and a row on the very brink of one would bend it.
    """
    if len(series) <= FEWEST_ROWS or series.error is not None or series.role == "mass":
        return series
    fall, step = np.log(series.value[-2] / series.value[-1]), np.log(series.radius[-1] / series.radius[-2])
    if fall < max(np.log(CLIFF), CLIFF_SLOPE * step):
        return series
    system.notes.append(f"The last row of {series.name} lies at an edge, where it drops to nothing, and was left out.")
    return series.take(slice(-1))


def choose_structure(found: list[Series], system: UnitSystem) -> tuple[list[Series], list[Series]]:
    """The series that fix the density, and all the others."""
    structure = [series for series in found if series.role in ("density", "surface_density")]
    if not structure:
        role = "mass" if any(series.role == "mass" for series in found) else "v_circ"
        structure = [series for series in found if series.role == role]
        structure = [mass_from_speed(series, system.units) for series in structure] if role == "v_circ" else structure
        found = [series for series in found if series.role != role]
        if not structure:
            sources = ", ".join(dict.fromkeys(series.source for series in found)) or "the input"
            raise InputError(
                f"{sources}: no density, mass, v_circ, surface_density or surface_brightness column with values; "
                "name one with --columns"
            )
        for i, series in enumerate(structure):
            if len(series) >= FEWEST_ROWS and series.value[-1] < LEAST_RISE * series.value[0]:
                raise InputError(
                    f"the enclosed mass in {series.source} does not rise outwards, so its rows hold no density to fit; "
                    "give it as an external mass (--external)"
                )
            if len(series) >= FEWEST_ROWS and (shells := shells_from_mass(series)):
                structure[i], empty = shells, len(series) - len(shells)
                dropped = f" {empty} shells hold no measurable mass and were dropped." * bool(empty)
                system.notes.append(
                    f"The enclosed mass in {series.source} was fitted as the mean density of its shells.{dropped}"
                )
    structure = [_short_of_edge(series, system) for series in structure]
    radii = np.unique(np.concatenate([series.radius[series.value > 0] for series in structure]))
    if len(radii) < FEWEST_ROWS:
        raise InputError(
            f"too few rows: {structure[0].source} has {len(radii)} usable radii with a positive "
            f"{structure[0].role.replace('_', ' ')}, and a fit needs {FEWEST_ROWS}"
            + "".join(f". {n[:-1]}" for n in system.notes if "dropped" in n)
        )
    if radii[-1] < 1.5 * radii[0]:
        raise InputError(
            f"the radii in {structure[0].source} span only a factor of {radii[-1] / radii[0]:.3g}; a fit needs 1.5"
        )
    return structure, [series for series in found if not any(series is s for s in structure)]
