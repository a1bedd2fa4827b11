"""Write data/mock_lens*: the light, line profiles and Einstein mass of a galaxy that qpfit did not make."""

import sys
from pathlib import Path

import numpy as np
from astropy import constants
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "benchmarks"))

REDSHIFT, MASS, SCALE, RATIO, SEEING = 0.2, 5e11 * u.Msun, 5 * u.kpc, 5.0, 0.2  # the last in arcsec
SUN_IN_R, EINSTEIN_RADIUS = 4.65, 1.2
HEADER = (
    f"MOCK observations, written by data/make_lens.py. At z = {REDSHIFT}, with a PSF of {SEEING} on the kinematics.\n"
    f"The mass follows the light, with a ratio of {RATIO:g}. Beta rises from 0 to 0.5."
)


def write(name: str, columns: dict[str, np.ndarray]) -> None:
    header = "".join(f"# {line}\n" for line in HEADER.splitlines()) + ",".join(columns)
    np.savetxt(
        HERE / f"mock_lens_{name}.csv", np.transpose([*columns.values()]), "%.5g", ",", header=header, comments=""
    )


def main() -> None:
    from spectra import correlated, gauss_hermite, projected_mass
    from systems import FINE, System, double_power_law

    rng, galaxy = np.random.default_rng(1), System(double_power_law(1, 1, 4, 1.2), 1, 0 * FINE, 0, 0.5, 0.7)
    distance = FlatLambdaCDM(70, 0.3).angular_diameter_distance(REDSHIFT)
    arcsec, speed = float(distance * u.arcsec.to("rad") / SCALE), np.sqrt(constants.G * MASS / SCALE).to_value("km/s")

    R = np.geomspace(0.05, 20, 30)
    light = galaxy.projected("surface_density", R * arcsec) * (MASS / SCALE**2).to_value("Msun/pc2") / RATIO
    mu = SUN_IN_R + 21.572 - 2.5 * np.log10(light / (1 + REDSHIFT) ** 4)
    write("light", {"R [arcsec]": R, "mu_r": rng.normal(mu, 0.02), "mu_r_error": np.full(len(R), 0.02)})

    edges = np.append(0, np.geomspace(0.2, 5, 10))
    sigma, h4, _ = gauss_hermite(galaxy, edges * arcsec, rng, SEEING * arcsec)
    covariance, noise = correlated(rng, edges[1:], 0.03 * speed * sigma)
    rings = {"r_inner [arcsec]": edges[:-1], "r_outer [arcsec]": edges[1:], "sigma [km/s]": speed * sigma + noise}
    write("kinematics", rings | {"h4": rng.normal(h4, 0.01), "h4_error": np.full(len(h4), 0.01)})
    np.savetxt(HERE / "mock_lens_covariance.csv", covariance, "%.6g", ",", header=f"{HEADER}\nOf sigma, in km2/s2.")

    mass = np.array([projected_mass(galaxy, EINSTEIN_RADIUS * arcsec)]) * MASS.value
    weighed = {"projected_mass [Msun]": rng.normal(mass, 0.03 * mass), "projected_mass_error [Msun]": 0.03 * mass}
    write("mass", {"R [arcsec]": np.array([EINSTEIN_RADIUS])} | weighed)


if __name__ == "__main__":
    main()
