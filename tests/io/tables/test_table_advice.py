"""Each message that advises a flag is provoked, and then its advice is followed."""

import re
from pathlib import Path

import astropy.units as u
import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from numpy.testing import assert_allclose

from qpfit.errors import InputError
from qpfit.io.tables import read_table, read_tables

CASES = Path(__file__).parents[2] / "cases"
R = np.array([1.0, 2.0, 4.0, 8.0, 16.0])
RHO, TENTH = 500 * R**-2.0, 50 * R**-2.0
PLAIN = {"r": R, "rho": RHO}
TWO = {"name": np.repeat(["A", "B"], 5), "r": np.tile(R, 2), "rho": np.r_[RHO, 2 * RHO]}
KMS = u.km / u.s


def columns(**roles):
    return {"columns": roles}


def units(**roles):
    return {"units": roles}


def changed(values, row, value):
    return [value if i == row else other for i, other in enumerate(values)]


# The source, the options at first, the advice, and the options that follow it.
REFUSALS = [
    ({"a": R, "rho": RHO}, {}, "--columns radius=COLUMN", columns(radius="a")),
    ({"r": R, "a": RHO}, {}, "density=COLUMN", columns(density="a")),
    (np.transpose([R, RHO, R, R]), {}, "--columns radius=0,density=1", columns(radius=0, density=1)),
    (PLAIN, columns(densty=1), "the roles are radius, density", columns(density=1)),
    (PLAIN, columns(density=1, mass=1), "one column of its own", columns(density=1)),
    ({"r": R, "sigma": RHO}, {}, "sigma_los=1, sigma_r=1 or surface_density=1", columns(sigma_los=1)),
    ({"r": R, "sigma": RHO}, {}, "surface_density=1", columns(surface_density=1)),
    ({"r": R, "gas_density": R, "dm_density": RHO}, {}, "--columns density=COLUMN", columns(density="dm_density")),
    (PLAIN | {"e_rho": TENTH, "rho_err": R}, {}, "--columns density_error=COLUMN", columns(density_error=2)),
    (PLAIN | {"a": R / 2, "b": 2 * R}, columns(r_inner="a"), "give both", columns(r_inner="a", r_outer="b")),
    (PLAIN | {"a": R, "b": R}, columns(mass_error="b"), "add mass=COLUMN", columns(mass_error="b", mass="a")),
    (PLAIN | {"err_lo": TENTH, "a": TENTH}, {}, "--columns density_error_high=COLUMN", columns(density_error_high="a")),
    ({"r": R, "rho": changed(RHO, 1, "x"), "a": RHO}, {}, "another column with --columns", columns(density="a")),
    (
        {"r": R, "rho [pc-2]": RHO, "Sigma": RHO, "surfdens": RHO},
        {},
        "--columns density=none",
        columns(density="none", surface_density=3),
    ),
    (PLAIN, units(radius="leagues"), "such as kpc", units(radius="kpc")),
    ({"r [kpc/h]": R, "rho": RHO}, {}, "--units radius=UNIT.*'1.43 kpc'", units(radius="1.43 kpc")),
    ({"r [kpc/h]": R, "rho": RHO}, {}, "or 1 for plain numbers", units(radius="1")),
    ({"r [kpc]": R, "rho": RHO}, units(radius="pc"), "correct the file or --units", units(radius="kpc")),
    (PLAIN, units(radius="km/s"), "correct --units", units(radius="pc")),
    (PLAIN | {"err": TENTH}, units(density_error="km/s"), "correct --units", {}),
    (
        {"r_in": R / 2, "r_out": R, "rho": RHO},
        units(r_inner="pc", r_outer="deg"),
        "correct --units",
        units(radius="pc"),
    ),
    ({"r": R, "rho [Msun/pc3]": RHO}, {"projected": True}, "leave out --projected", {}),
    ({"r": R, "log_SB": np.log10(RHO)}, {}, "--columns log_surface_density=1", columns(log_surface_density=1)),
    ({"r": R, "log_rho": -R, "rho_err": R / 50}, {}, "--columns density_error=2", columns(density_error=2)),
    (
        {"r": R, "log_rho [Msun/pc3]": -R, "rho_err": R / 50},
        {},
        "--units density_error=UNIT",
        units(density_error="Msun/pc3"),
    ),
    ({"r": R, "rho": changed(RHO, 4, np.inf)}, {}, "--rmin or --rmax", {"r_range": (None, 10)}),
    (PLAIN, {"r_range": (50, 60)}, "run from 1 to 16, so change --rmin", {"r_range": (1, 16)}),
    (PLAIN, {"r_range": (1 * u.pc, None)}, "or as plain numbers", {"r_range": (1, None)}),
    (PLAIN, {"r_range": ("low", None)}, "must be a number", {"r_range": (1, None)}),
    (PLAIN | {"r_in": 2 * R, "r_out": 3 * R}, {}, "r_inner=none,r_outer=none", columns(r_inner="none", r_outer="none")),
    ({"r": R - 2, "rho": RHO}, {}, "cut the row with --rmin", {"r_range": (1, None)}),
    ({"r": np.log10(R / 3), "rho": RHO}, {}, "--columns log_radius=COLUMN", columns(log_radius="r")),
    ({"r": R, "Sigma": -R}, {}, "--columns log_surface_density=COLUMN", columns(log_surface_density=1)),
    ({"r": R, "rho": np.log10(RHO / 20)}, {}, "--columns log_density=1", columns(log_density=1)),
    ({"r": R, "rho": changed(RHO, 0, -5)}, {}, "--rmin 1.5$", {"r_range": (1.5, None)}),
    ({"r": R, "rho": RHO - 3, "err": TENTH}, {}, "give --projected", {"projected": True}),
    (CASES / "negative_tail.txt", {}, "noisy end with --rmax 21.8$", {"r_range": (None, 21.8)}),
    (
        CASES / "magnitudes.txt",
        {},
        "surface_brightness=1 --units radius=arcsec",
        columns(surface_brightness=1) | units(radius="arcsec"),
    ),
    (CASES / "magnitudes.txt", {}, "--columns mass=1", columns(mass=1)),
    (PLAIN | {"err": 0 * R}, {}, "--columns density_error=none", columns(density_error="none")),
    (PLAIN | {"rho_lo": RHO, "rho_hi": 2 * RHO}, {}, "--columns density_error=none", columns(density_error="none")),
    (TWO, {}, "--select name=VALUE", {"select": {"name": "A"}}),
    (TWO, {"select": "C"}, "such as 'A'", {"select": "A"}),
    (TWO | {"name": 0 * TWO["r"]}, {"group": "A"}, "leave out --group", {"select": "0"} | columns(density_error=None)),
    (PLAIN | {"z": 0 * R}, {"select": 0}, "--select COLUMN=VALUE", {"select": {"z": 0}}),
    (PLAIN | {"a": R / 20}, columns(ellipticity="a", axis_ratio="a"), "not both", columns(axis_ratio="a")),
    ({"sma": R, "rho": RHO, "eps": R}, {}, "--columns ellipticity=none", columns(ellipticity="none")),
    (CASES / "pixels.ecsv", units(zero_point=25), "'radius=0.05 arcsec'", units(zero_point=25, radius="0.05 arcsec")),
    (
        {"r": R * u.arcsec, "intens": RHO},
        units(zero_point=25),
        "'zero_point=21.3 mag/arcsec2'",
        units(zero_point="21.3 mag/arcsec2"),
    ),
    (CASES / "pixels.ecsv", units(zero_point="AB"), "such as 25.2", units(zero_point="25.2", radius="1 arcsec")),
    (
        {"r": R, "mu": R, "a": RHO},
        units(zero_point="20 mag/arcsec2"),
        "--columns surface_density=COLUMN",
        units(zero_point="20 mag/arcsec2") | columns(surface_density="a"),
    ),
    (
        {"r": R, "intens": RHO},
        units(surface_density="20 mag/arcsec2"),
        "surface_density=1 --units zero_point=",
        units(zero_point="20 mag/arcsec2") | columns(surface_density=1),
    ),
]


@pytest.mark.parametrize(("source", "first", "advice", "then"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_the_advice_of_a_refusal_works(source, first, advice, then):
    with pytest.raises(InputError, match=advice):
        read_table(source, **first)
    assert len(read_table(source, **then)) >= 3


# The source, the advice, the options that follow it, and a column of the table that they give.
NOTES = [
    (PLAIN, "--projected settles it", {"projected": True}, "surface_density", RHO),
    (np.transpose([R, R]), "--columns ROLE=COLUMN changes this", columns(mass=1), "mass", R),
    (PLAIN | {"sigma": R}, "--columns ROLE=COLUMN settles it", columns(sigma_r="sigma"), "sigma_r", R),
    (
        {"r": R, "Sigma": 2.5 - R / 4},
        "--columns log_ROLE=COLUMN",
        columns(log_surface_density=1),
        "surface_density",
        10 ** (2.5 - R / 4),
    ),
    ({"r": R, "rho": R}, "--columns mass=1", columns(mass=1), "mass", R),
    (
        PLAIN | {"rho_lo": TENTH, "rho_hi": TENTH},
        "--columns density_error_low=2,density_error_high=3",
        columns(density_error_low=2, density_error_high=3),
        "density_error",
        TENTH,
    ),
    ({"sma": R, "rho": RHO, "f": 0.25 + 0 * R}, "axis_ratio=COLUMN", columns(axis_ratio="f"), "radius", R / 2),
    ({"sma": R, "rho": RHO, "q": R / 20}, "--columns axis_ratio=none", columns(axis_ratio="none"), "radius", R),
    (
        {"r": R * u.pix, "rho": RHO},
        "--units 'radius=0.05 arcsec'",
        units(radius="0.05 arcsec"),
        "radius",
        0.05 * R * u.arcsec,
    ),
    (
        TWO | {"name": 0 * TWO["r"], "band": TWO["name"]},
        "--select can separate",
        {"select": {"band": "B"}},
        "density",
        2 * RHO,
    ),
]


@pytest.mark.parametrize(("source", "advice", "then", "key", "expected"), NOTES, ids=[case[1] for case in NOTES])
def test_the_advice_of_a_note_works(source, advice, then, key, expected):
    assert advice in " ".join(read_table(source).meta["notes"])
    assert u.allclose(u.Quantity(read_table(source, **then)[key]), expected)


def test_advice_on_comments(tmp_path):
    path = tmp_path / "table.txt"
    np.savetxt(path, np.transpose([R, R]), header="enclosed mass of a halo")
    with pytest.raises(InputError, match="Give --columns ROLE=COLUMN"):
        read_table(path)
    assert_allclose(read_table(path, {"radius": 0, "mass": 1})["mass"], R)
    np.savetxt(path, np.transpose([R, RHO]), header="all lengths are in kpc\nr rho")
    assert "see --units" in " ".join(read_table(path).meta["notes"])
    assert read_table(path, units={"radius": "kpc"})["radius"].unit == u.kpc


def test_advice_on_groups(tmp_path):
    with h5py.File(tmp_path / "two.h5", "w") as file:
        file.update({"A/r": R, "A/rho": RHO, "B/r": R, "B/rho": 2 * RHO, "C/r": R, "C/P": R})
    hdus = [fits.BinTableHDU(Table({"r": R, "rho": k * RHO}), name=name) for k, name in ((1, "A"), (2, "B"))]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "two.fits")
    for path in (tmp_path / "two.h5", tmp_path / "two.fits"):
        for group in (None, "D"):
            with pytest.raises(InputError, match="A, B.*--group NAME|--group one of A, B"):
                read_table(path, group=group)
        assert_allclose(read_table(path, group="B")["density"], 2 * RHO)
    with h5py.File(tmp_path / "two.h5", "a") as file:
        file.move("B/rho", "B/sigma_los")
    with pytest.raises(InputError, match="2 tables.*--group NAME"):
        read_table(tmp_path / "two.h5")
    assert "--group NAME gives the reason" in read_tables(tmp_path / "two.h5")[0].meta["notes"][-1]
    with pytest.raises(InputError, match="found no density"):
        read_table(tmp_path / "two.h5", group="C")


def test_ahf_advice_on_the_command_line(run, tmp_path):
    header, rows = (CASES / "halo.AHF_profiles").read_text().split("\n", 1)
    (tmp_path / "two.AHF_profiles").write_text(f"{header}\n{rows}{rows}")
    by = re.search(r"qpfit batch (--by \w+)", run("fit", tmp_path / "two.AHF_profiles", "-o", tmp_path / "one")[2])[1]
    given = re.search(r"--units '(.*?)'", " ".join(read_table(CASES / "halo.AHF_profiles").meta["notes"]))[1]
    flags = [*by.split(), "--units", given, "--workers", 1, "-o", tmp_path / "all"]
    assert "2 objects: 2 good" in run("batch", tmp_path / "two.AHF_profiles", *flags)[1]
