"""Write data/mock_dwarf_*.csv: mock photometry and velocities of a dwarf galaxy, with foreground stars."""

from pathlib import Path

import numpy as np
from astropy import units as u
from astropy.coordinates import SkyCoord

import qpfit

HERE = Path(__file__).resolve().parent
CENTER, DISTANCE, SYSTEMIC, FIELD_RADIUS = SkyCoord(150, -20, unit="deg"), 80 * u.kpc, 110.0, 80.0
HEADER = """\
# MOCK stars, written by data/make_dwarf.py. Truth: a Plummer sphere with a scale of 250 parsecs, at 80 kiloparsecs, in
# an NFW halo of mass 8e8 solar masses and scale 1 kiloparsec; anisotropy from -0.3 to 0.4 around 400 parsecs.
"""


def write(name: str, east: np.ndarray, north: np.ndarray, others: dict[str, np.ndarray]) -> None:
    sky = CENTER.directional_offset_by(np.arctan2(east, north) * u.rad, np.hypot(east, north) * u.arcmin)
    columns = {"ra [deg]": sky.ra.deg.round(4), "dec [deg]": sky.dec.deg.round(4)} | others
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    (HERE / name).write_text(HEADER + "\n".join([",".join(columns), *rows]) + "\n")


def main() -> None:
    rng, halo = np.random.default_rng(1), qpfit.profiles.NFW(8e8 * u.Msun, 1 * u.kpc)
    stars, anisotropy = qpfit.profiles.Plummer(1e6 * u.Msun, 0.25 * u.kpc), qpfit.Anisotropy(-0.3, 0.4, 0.4 * u.kpc)
    drawn = qpfit.fit(stars, anisotropy, external=halo, self_gravity=False).model.sample(3000, rng=rng)
    offsets = (drawn.positions[:, :2] / DISTANCE).to_value(u.arcmin, u.dimensionless_angles())
    field = rng.uniform(-FIELD_RADIUS, FIELD_RADIUS, (1200, 2))
    velocities = np.append(SYSTEMIC + drawn.velocities[:, 2].value, rng.normal(20, 60, len(field)))
    offsets = np.vstack([offsets, field])
    order = rng.permutation(len(offsets))
    seen = order[np.hypot(*offsets[order].T) < FIELD_RADIUS]
    write("mock_dwarf_photometry.csv", *offsets[seen].T, {})
    spectra = seen[np.hypot(*offsets[seen].T) < 40][:800]
    errors = rng.uniform(1, 4, len(spectra)).round(1)
    measured = {"v_los [km/s]": rng.normal(velocities[spectra], errors).round(1), "v_los_error [km/s]": errors}
    write("mock_dwarf_velocities.csv", *offsets[spectra].T, measured)


if __name__ == "__main__":
    main()
