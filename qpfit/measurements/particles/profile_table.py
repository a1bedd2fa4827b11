"""From the sums over shells to a table with units and notes."""

import numpy as np
from astropy.table import Table

from qpfit.errors import InputError
from qpfit.measurements.particles import shell_sums
from qpfit.measurements.particles.chunks import TABLE_UNITS, ParticleSource


def mass_of_one(particles: ParticleSource, sums: shell_sums.Sums) -> float:
    """Return what a unit of the summed mass is in the table. Plain particles without masses weigh 1 in all."""
    return 1.0 if particles.has_masses or particles.physical else float(1 / sums["count"].sum())


def tabulate(
    particles: ParticleSource,
    edges: np.ndarray,
    sums: shell_sums.Sums,
    counted: dict[str, np.ndarray],
    notes: list[str],
) -> Table:
    """Return the profile's table from the sums over its shells, with units, and with notes and counts in its meta."""
    count = sums["count"]
    if not count[1:-1].any():
        raise InputError("no particle lies in the bins: check their units and the centre")
    mass_unit = mass_of_one(particles, sums)
    if not particles.has_masses and particles.physical:
        notes.append("There are no masses, so the density and the enclosed mass count particles.")
    elif not particles.has_masses:
        notes.append("There are no masses, so each particle has mass 1/N.")
    notes.append(
        f"Of {count.sum():,.0f} particles, {count[0]:,.0f} lie inside the first bin and {count[-1]:,.0f} beyond "
        "the last. Only their mass is used."
    )
    values = shell_sums.density_columns(sums, edges, mass_unit)
    flowing: list[float] = []
    if particles.has_velocities:
        values |= shell_sums.velocity_columns(sums)
        if particles.hubble_rate:
            notes.append(f"Added the Hubble flow, H = {1e3 * particles.hubble_rate:.5g} km/s/Mpc, to the velocities.")
        if flowing := values["radius"][shell_sums.flowing_shells(sums)].tolist():
            notes.append(
                f"{len(flowing)} bins, from r = {particles.show(flowing[0])}, flow in or out, and sigma_r "
                "includes that flow: the system is not in equilibrium there."
            )
    table = Table(values)
    if particles.physical:
        length, velocity, mass = TABLE_UNITS.values()
        density = (mass if particles.has_masses else 1) / length**3
        for name in table.colnames:
            stem = name.split("_")[0]
            unit = {"radius": length, "r": length, "density": density, "sigma": velocity}.get(stem)
            table[name].unit = getattr(unit, "unit", unit)
    enclosed = mass_unit * np.cumsum(sums["m"])[1:-1]
    table.meta.update(source=particles.name, notes=notes, enclosed_mass=enclosed.tolist(), flowing_radii=flowing)
    if flowing:
        table.meta["infalling_radii"] = values["radius"][
            shell_sums.flowing_shells(sums) & (sums["w vr"][1:-1] < 0)
        ].tolist()
    counted = counted | {"mass": mass_unit * counted["mass"]}
    table.meta["counted"] = {name: values.tolist() for name, values in counted.items()}
    return table
