import pickle

import astropy.units as u
import numpy as np
import pytest
from numpy.testing import assert_allclose

from qpfit.errors import InputError
from qpfit.io.tables import read_table, split_table

R = np.array([1.0, 2.0, 4.0, 8.0])
RHO = np.array([100.0, 10.0, 1.0, 0.1])
SIGMA = np.array([5.0, 4.0, 3.0, 2.0])


def notes(table):
    return " ".join(table.meta["notes"])


@pytest.mark.parametrize(
    ("name", "role", "unit"),
    [
        ("DENSITY", "density", None),
        ("rho/rho_crit", "density", None),
        ("rho_Msun/kpc3", "density", "Msun/kpc3"),
        ("rho_1e10_Msun_kpc3", "density", "1e10 Msun/kpc3"),
        ("density (stars/arcmin^2)", "surface_density", "arcmin-2"),
        ("density_arcmin2", "surface_density", "arcmin-2"),
        ("surface_brightness [Lsun/pc2]", "surface_density", "Lsun/pc2"),
        ("Σ", "surface_density", None),
        ("mu_V", "surface_brightness", "mag/arcsec2"),
        ("M(<r) [Msun]", "mass", "Msun"),
        ("sigma (km/s)", "sigma_los", "km/s"),
        ("sigma_r_kms", "sigma_r", "km/s"),
        ("sigma_R [mas/yr]", "sigma_pmr", "mas/yr"),
        ("PM_tot", "sigma_pm", None),
    ],
)
def test_names(name, role, unit):
    table = read_table({"r in kpc": R, name: R})
    assert table.colnames == ["radius", role]
    assert (table["radius"].unit, table[role].unit) == (u.kpc, unit and u.Unit(unit))


@pytest.mark.parametrize(
    "name", ["r_vir", "r_200", "R_h", "rho_s", "rho_lo", "dlnrho_dlnr", "sigma_t_1d", "beta_sym", "sigma"]
)
def test_look_alikes_are_ignored_and_reported(name):
    table = read_table({"r": R, "rho": RHO, name: SIGMA})
    assert table.colnames == ["radius", "density"]
    assert repr(name) in notes(table)


@pytest.mark.parametrize("name", ["r [kpc/h]", "r_kpc_h", "r_kpc/h", "r (ckpc)", "r [furlongs]"])
def test_a_unit_that_cannot_be_used_must_be_given(name):
    with pytest.raises(InputError, match="--units radius="):
        read_table({name: R, "rho": RHO})
    assert read_table({name: R, "rho": RHO}, units={"radius": "1.43 kpc"})["radius"].unit == u.Unit("1.43 kpc")


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"r_kpc": R, "rho": RHO}, {"units": {"radius": "pc"}}, "'kpc' and also in 'pc'"),
        ({"r": R, "rho": RHO}, {"units": {"radius": "km/s"}}, "length or an angle"),
        ({"r": R, "rho_Msun_pc3": RHO}, {"projected": True}, "per volume"),
        ({"r": R, "rho": RHO}, {"columns": {"densty": 1}}, "not a role"),
        ({"r": R, "rho": RHO}, {"columns": {"density": 2}}, "no column 2"),
        ({"r": R, "sigma": SIGMA}, {}, "dispersion or a surface density"),
        ({"r": R, "gas_density": RHO, "dm_density": RHO}, {}, "--columns density="),
        ({"r": R, "log_rho": R, "rho_err": R}, {}, "dex"),
        ({"r": R - 2, "rho": RHO}, {}, "row 1.*positive"),
        ({"r": R, "rho": RHO - 1}, {}, "row 4.*negative"),
        ({"r": R, "rho": RHO, "err": R - 1}, {}, "row 1.*positive"),
        ({"r": R, "beta": R}, {}, "row 2.*exceed 1"),
        ({"r": R, "rho": RHO, "beta": R * np.nan}, {}, "finite"),
        ({"r": R, "mass": RHO}, {}, "enclosed"),
        ({"r": R, "rho": 0 * RHO}, {}, "no rows are left"),
        ({"r": R, "rho": RHO[:3]}, {}, "same number of rows"),
        ({"r": R * u.pc, "rho": RHO}, {"r_range": (1 * u.arcsec, None)}, "cannot be compared"),
    ],
)
def test_refusals(columns, options, message):
    with pytest.raises(InputError, match=message):
        read_table(columns, **options)


def test_logarithms_and_errors_in_dex():
    error = np.full(4, 0.1)
    named = read_table({"logr": np.log10(R), "ln_rho": np.log(RHO), "err_ln_rho": error * np.log(10)})
    forced = read_table(
        np.transpose([np.log10(R), np.log10(RHO), error]), {"log_radius": "0", "log_density": 1, "density_error": 2}
    )
    for table in (named, forced):
        assert_allclose([table[key] for key in table.colnames], [R, RHO, RHO * np.log(10) * error])
        assert table.meta["logarithmic"] == ["radius", "density"]


def test_errors_are_brought_to_the_unit_of_their_quantity():
    table = read_table({"r": R, "sigma_los": SIGMA * u.km / u.s, "e_sigma_los": 100 * R * u.m / u.s})
    assert_allclose(table["sigma_los_error"].quantity, 0.1 * R * u.km / u.s)
    assert_allclose(read_table({"r": R, "rho": RHO, "err [%]": R})["density_error"], RHO * R / 100)


def test_magnitudes_per_square_arcminute():
    table = read_table({"r": R, "mu [mag/arcmin2]": R})
    assert_allclose(table["surface_brightness"], R + 2.5 * np.log10(3600))


def test_whether_a_density_is_projected():
    assert "--projected" in notes(read_table({"r": R, "density": RHO}))
    assert "surface_density" in read_table({"r": R * u.arcmin, "density": RHO}).colnames
    table = read_table(read_table({"r": R, "density": RHO}), projected=True)
    assert table.colnames == ["radius", "surface_density"]
    assert "--projected" not in notes(table)


def test_quantities_of_another_component_are_not_guessed():
    source = {"r": R, "star_mass": R, "star_density": RHO, "dm_density": 2 * RHO}
    assert read_table(source, {"density": "dm_density"}).colnames == ["radius", "density"]
    assert "mass" in read_table(source, {"density": "star_density"}).colnames
    assert "mass" not in read_table(source, {"density": "star_density", "mass": "none"}).colnames


def test_tangential_components_are_combined():
    table = read_table({"r": R, "sigma_theta": 3 * R * u.km / u.s, "sigma_phi": 4000 * R * u.m / u.s})
    assert_allclose(table["sigma_t"].quantity, 5 * R * u.km / u.s)


def test_radius_from_edges():
    assert_allclose(read_table({"r_min": R, "r_max": 2 * R, "rho": RHO})["radius"], np.sqrt(2) * R)
    assert_allclose(read_table({"r_edges": np.arange(5), "rho": RHO})["radius"], [0.5, 1.5, 2.5, 3.5])


def test_empty_bins():
    rho, beta = [9, 0, 1, 0], [0.1, np.nan, 0.2, 0.3]
    table = read_table({"r": R, "rho": rho, "beta": beta})
    assert_allclose([table[key] for key in table.colnames], [[1, 4, 8], [9, 1, np.nan], [0.1, 0.2, 0.3]])
    assert table.meta["empty_radii"] == [2, 8]
    assert list(read_table({"r": R, "rho": rho, "count": [5, 0, 3, 0]})["density"]) == rho


def test_negative_surface_densities_need_errors():
    source = {"R": R, "surface_density": [9, 4, 0, -1]}
    assert len(read_table(source)) == 2
    assert list(read_table(source | {"error": R})["surface_density"]) == [9, 4, 0, -1]


def test_rows_are_cut_before_they_are_checked():
    source = {"r": (R - 1) * u.kpc, "rho": ["bad", "2", "1", "nan"], "weight": [1, 1, 0, 1]}
    assert list(read_table(source, r_range=(1000 * u.pc, 3))["radius"]) == [1]


def test_repeated_radii_are_kept_and_duplicates_dropped():
    table = read_table({"r": [2, 1, 2, 2], "rho": [4, 9, 3, 4]})
    assert list(table["density"]) == [9, 3, 4]
    assert "repeating another row" in notes(table)


@pytest.mark.parametrize(("name", "ids"), [("halo_id", [7, 9]), ("gc", ["NGC 104", "M 4"]), ("z", [0.5, 1.5])])
def test_catalogues(name, ids):
    source = {name: np.repeat(ids, 4), "r": np.tile(R, 2), "rho": np.r_[RHO, 2 * RHO]}
    with pytest.raises(InputError, match="--select"):
        read_table(source)
    assert_allclose(read_table(source, select={name: str(ids[1]).lower().replace(" ", "_")})["density"], 2 * RHO)
    parts = pickle.loads(pickle.dumps(dict(split_table(source, name))))
    assert list(parts) == [str(value) for value in ids]
    assert_allclose(read_table(parts[str(ids[0])], {"density": 2})["density"], RHO)


def test_a_failed_selection_suggests_names():
    with pytest.raises(InputError, match="such as 'NGC 104'"):
        read_table({"name": ["M 4", "NGC 104"], "r": [1, 1], "rho": [1, 2]}, select="ngc140")
