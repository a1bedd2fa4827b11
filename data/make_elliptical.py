"""Write data/mock_elliptical*: starlight and globular clusters in one halo, from a model that qpfit did not make."""

import sys
from pathlib import Path

import numpy as np
from astropy import units as u

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "benchmarks"))

HEADER = "# MOCK observations, written by data/make_elliptical.py. The stars' true mass-to-light ratio is 4.\n"


def write(name: str, columns: dict[str, u.Quantity]) -> None:
    names = ",".join(f"{role} [{column.unit}]" for role, column in columns.items())
    rows = (",".join(f"{cell.value:.5g}" for cell in row) for row in zip(*columns.values(), strict=True))
    (HERE / f"mock_elliptical_{name}.csv").write_text(HEADER + "\n".join([names, *rows]) + "\n")


def main() -> None:
    from ellipticals import elliptical

    mock = elliptical(np.random.default_rng(100))
    (light, speeds), (positions, velocities) = (part.source for part in mock.parts.values())
    write("light", {role: own if role == "radius" else own * u.Lsun / u.Msun for role, own in light.items()})
    write("dispersions", speeds)
    for name, stars in {"cluster_positions": positions, "cluster_velocities": velocities}.items():
        write(name, {role: stars[role].quantity for role in stars.colnames})
    r = np.geomspace(0.2, 60, 30) * u.kpc
    write("truth", {"radius": r, "mass": mock.mass(r)})


if __name__ == "__main__":
    main()
