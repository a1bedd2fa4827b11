"""What halo finders, isophote fitters and their users write. The files in tests/cases are made up."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

import qpfit
from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot
from qpfit.io.tables import read_table, split_table

CASES = Path(__file__).parents[2] / "cases"
R = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0])
RHO = 500 * R**-2.0
SIGMA = 20 / R**0.25
KMS = u.km / u.s


def notes(table):
    return " ".join(table.meta["notes"])


def saved(tmp_path, header, *columns):
    np.savetxt(tmp_path / "table.txt", np.transpose(columns), header=header, comments="", encoding="utf-8")
    return tmp_path / "table.txt"


@pytest.mark.parametrize("name", ["numbered.txt", "footnote.txt"])
def test_numbered_columns_hold_a_unit_plummer_sphere(name):
    table = read_table(CASES / name)
    assert_allclose(table["density"], 3 / (4 * np.pi) * (1 + np.array(table["radius"]) ** 2) ** -2.5, rtol=1e-4)
    if name == "numbered.txt":
        assert set(table["beta"]) == {0.1}
    else:
        assert_allclose(table["density_error"], 0.1 * table["density"], rtol=1e-4)


@pytest.mark.parametrize(
    "header",
    [
        "r[1] rho[2]",
        "# r (1) rho (12)",
        "r rho\n(1) (2)",
        "# (1) (2)\n# r rho",
        "r rho^(3)",
        "r rho\n[kpc] (2)",
        "r rho(100)",
    ],
)
def test_a_small_whole_number_in_brackets_is_no_factor(tmp_path, header):
    assert_allclose(read_table(saved(tmp_path, header, R, RHO))["density"], RHO)


def test_a_column_number_leaves_the_unit(tmp_path):
    table = read_table(saved(tmp_path, "r(1)[kpc] rho[Msun/pc3](2)", R, RHO))
    assert (table["radius"].unit, table["density"].unit) == (u.kpc, u.Msun / u.pc**3)


@pytest.mark.parametrize("name", ["rho(0.5)", "rho [2019]", "rho x 1e3"])
def test_a_number_that_may_be_a_label_is_asked_about(name):
    with pytest.raises(InputError, match="1 for plain numbers"):
        read_table({"r": R, name: RHO})
    assert_allclose(read_table({"r": R, name: RHO}, units={"density": "1"})["density"], RHO)


@pytest.mark.parametrize(
    ("columns", "units", "key", "expected", "shown"),
    [
        ({"rho [1e3]": RHO}, {}, "density", 1e3 * RHO, "multiplied by 1000"),
        ({"rho": RHO}, {"density": "3"}, "density", 3 * RHO, "multiplied by 3"),
        ({"rho [1e10 Msun/kpc3]": RHO}, {}, "density", RHO, "1e+10 solMass"),
        ({"beta [%]": R}, {}, "beta", R / 100, "multiplied by 0.01"),
        ({"rho": RHO, "err [%]": R}, {}, "density_error", RHO * R / 100, "0.01 times density"),
        ({"sigma_r [km/s]": SIGMA, "err [m/s]": R}, {}, "sigma_r_error", R / 1e3, "multiplied by 0.001"),
        (
            {"rho": RHO, "r_in": 900 * R * u.pc, "r_out": 1.1 * R * u.kpc},
            {"radius": "kpc", "r_inner": "pc"},
            "r_inner",
            0.9 * R,
            "by 0.001",
        ),
    ],
)
def test_every_factor_is_in_the_notes(columns, units, key, expected, shown):
    table = read_table({"r": R} | columns, units=units)
    assert_allclose(table[key], expected)
    assert shown in notes(table)


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
def test_ahf_halo():
    table = read_table(CASES / "halo.AHF_profiles")
    assert table.colnames == ["radius", "mass"] and table["radius"][0] == 2.02677
    assert "kpc/h" in notes(table) and "lines 2, 3" in notes(table)
    assert qpfit.fit(table).model.enclosed_mass(200) == pytest.approx(1.49e11, rel=0.01)


def test_an_ahf_file_that_was_loaded_first():
    header, *rows = (CASES / "halo.AHF_profiles").read_text().splitlines()
    table = read_table(dict(zip(header.split(), np.loadtxt(rows).T, strict=True)))
    assert table.colnames == ["radius", "mass"] and table["mass"][-1] == 1.4888e11


def test_many_ahf_halos(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for halo in range(30):
        radius = R / (1 + halo)
        signed, count = np.where(R < 2, -radius, radius), np.round(4000 * R / (1 + halo))
        rows.append(np.column_stack([signed, count, 1e6 * count, RHO, RHO, rng.normal(size=(6, 6))]))
    header = "#r(1)\tnpart(2)\tM_in_r(3)\tovdens(4)\tdens(5)\tLx(6)\tLy(7)\tLz(8)\tEax(9)\tEay(10)\tEaz(11)\t"
    path = tmp_path / "run.AHF_profiles"
    np.savetxt(path, np.vstack(rows), header=header, comments="", delimiter="\t", newline="\t\n")
    assert not is_snapshot(path)
    with pytest.raises(InputError, match="30 profiles.*--select halo=.*--by halo"):
        read_table(path)
    assert_allclose(read_table(path, select={"halo": 3})["mass"], rows[3][1:, 2])
    for (_, part), expected in zip(split_table(path, "halo"), rows, strict=True):
        assert_allclose(read_table(part)["radius"], expected[1:, 0])


def test_the_markers_of_a_brightness_profile_are_dropped_and_named():
    table = read_table(CASES / "sentinel.txt")
    assert len(table) == 10 and table["surface_brightness"].max() == 22.0905
    assert "99.999 in column 'mu' of 2 rows (lines 12, 13)" in notes(table)


@pytest.mark.parametrize("marker", [-99, -999.0, -9999, 99.99, 9999, np.float32(99.999), 1e30])
@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("name", ["rho", "log_rho", "mu", "beta", "sigma_los", "sigma_los_err"])
def test_markers_of_missing_values(marker, row, name):
    kinds = {"rho": RHO / 100, "log_rho": np.log10(RHO), "mu": 15 + R / 4, "beta": R / 50, "sigma_los_err": SIGMA / 10}
    columns = {"r": R} | {key: kinds.get(key, SIGMA).copy() for key in {name, name.removesuffix("_err")}}
    columns[name][row] = marker
    table = read_table(columns)
    assert list(table["radius"]) == list(np.delete(R, row)) and "missing value" in notes(table)


@pytest.mark.parametrize(
    "columns",
    [
        {"rho": [1e6, 2e4, 999, 20, 1, 0.01]},
        {"sigma_los": [120, 105, 99, 99, 80, 60]},
        {"mass": [20, 80, 99, 99.9, 99.99, 99.999]},
        {"surface_density": [900, 400, 90, -70, 30, -99], "err": 80 + R},
    ],
)
def test_real_values_made_of_nines_are_kept(columns):
    assert len(read_table({"r": R} | columns)) == len(R)


def test_what_rises_outwards_is_not_taken_for_a_density():
    with pytest.raises(InputError, match="rises outwards.*surface_brightness=1.*mass=1"):
        read_table(CASES / "magnitudes.txt")
    assert "rises outwards" in notes(read_table(CASES / "magnitudes.txt", {"density": 1}))
    assert "rises" not in notes(read_table({"r": R, "rho": RHO}))


def test_variance_of_a_plummer_sphere():
    table = read_table(CASES / "variance.txt")
    assert_allclose(table["sigma_r"], (36 * (1 + table["radius"] ** 2)) ** -0.25, rtol=1e-5)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"sigma_r^2": SIGMA**2, "err": 0.2 * SIGMA**2}, {}),
        ({"σ_r² [(km/s)^2]": SIGMA**2, "sigma_r2_err": 0.2 * SIGMA**2}, {}),
        ({"sigma2_r_km2_s2": SIGMA**2, "sigma_r_err": 0.1 * SIGMA}, {}),
        ({"var_r": SIGMA**2, "var_r_lo": 0.8 * SIGMA**2, "var_r_hi": 1.2 * SIGMA**2}, {}),
        ({"sigma_r_sq": SIGMA**2 * KMS**2, "err": 2e5 * SIGMA**2 * (u.m / u.s) ** 2}, {}),
        ({"sigma_r": SIGMA**2 * KMS**2, "err": 0.2 * SIGMA**2 * KMS**2}, {}),
        ({"log_sigma_r^2": np.log10(SIGMA**2), "err": np.full(6, 0.2 / np.log(10))}, {}),
        ({"sigma_r": SIGMA, "sigma_r^2": SIGMA**2, "sigma_r_var": (0.1 * SIGMA) ** 2}, {}),
        ({"sigma^2": SIGMA**2, "b": 0.2 * SIGMA**2}, {"columns": {"sigma_r": 1, "sigma_r_error": 2}}),
        ({"a": SIGMA**2, "b": 0.2 * SIGMA**2}, {"columns": {"sigma_r_squared": 1, "sigma_r_error": 2}}),
        ({"a": SIGMA, "b": (0.1 * SIGMA) ** 2}, {"columns": {"sigma_r": 1, "sigma_r_variance": 2}}),
    ],
)
def test_squares_and_variances(columns, options):
    table = read_table({"r": R} | columns, **options)
    assert_allclose([table["sigma_r"], table["sigma_r_error"]], [SIGMA, 0.1 * SIGMA])
    assert table["sigma_r"].unit in (None, KMS) and "square root" in notes(table)


@pytest.mark.parametrize("name", ["bounds.txt", "percentiles.txt"])
def test_limits_in_files(name):
    table = read_table(CASES / name)
    assert_allclose(table["density"], np.loadtxt(CASES / name)[:, 1])
    assert_allclose(table["density_error"], 0.1 * table["density"], rtol=1e-3)


@pytest.mark.parametrize(
    ("names", "sigmas", "options"),
    [
        ("rho rho_lower rho_upper", 1, {}),
        ("rho_median rho_p16 rho_p84", 1, {}),
        ("rho50 rho16 rho84", 1, {}),
        ("rho_50_Msun_kpc3 rho_16_Msun_kpc3 rho_84_Msun_kpc3", 1, {}),
        ("rho_50 rho_16 rho_84", 1, {"columns": {"density": "rho_50"}}),
        ("rho rho_2.5 rho_97.5", 1.959964, {}),
        ("density_q50 density_q05 density_q95", 1.644854, {}),
        ("a b c", 1, {"columns": {"density": 1, "density_low": 2, "density_high": 3}}),
    ],
)
def test_limits_become_errors(names, sigmas, options):
    table = read_table({"r": R} | dict(zip(names.split(), [RHO, 0.9 * RHO, 1.3 * RHO], strict=True)), **options)
    assert_allclose([table["density_error_low"], table["density_error_high"]], np.outer([0.1, 0.3], RHO / sigmas), 1e-6)
    assert (table["density"].unit is not None) == ("Msun" in names)


@pytest.mark.parametrize("names", ["log_rho log_rho_lo log_rho_hi", "log10_rho_50 log10_rho_16 log10_rho_84"])
def test_limits_of_a_logarithm_are_errors_in_dex(names):
    log = np.log10(RHO)
    table = read_table({"r": R} | dict(zip(names.split(), [log, log - 0.01, log + 0.01], strict=True)))
    assert_allclose(table["density_error"], RHO * (10**0.01 - 10**-0.01) / 2, rtol=1e-3)


def test_limits_of_a_surface_density_and_a_dispersion_are_told_apart():
    source = {"r": R, "Σ": RHO, "Σ_lo": 0.9 * RHO, "Σ_hi": 1.1 * RHO, "σ": SIGMA, "σ_lo": SIGMA - 1, "σ_hi": SIGMA + 1}
    table = read_table(source)
    assert_allclose([table["surface_density_error"], table["sigma_los_error"]], [0.1 * RHO, np.ones(6)])


def test_epochs_are_not_percentiles():
    with pytest.raises(InputError, match="found no density"):
        read_table({"r": R, "rho_25": RHO, "rho_50": 0.9 * RHO, "rho_75": 1.1 * RHO})


def test_the_row_at_zero_radius_is_dropped():
    table = read_table(CASES / "r_zero.txt")
    assert table["radius"][0] == 0.5 and "(line 2) at zero radius" in notes(table)


def test_negative_radii_are_not_cut_by_an_open_range():
    with pytest.raises(InputError, match="log_radius"):
        read_table({"r": np.log10(R / 4), "rho": RHO}, r_range=(None, 5))


@pytest.mark.parametrize("scale", ["0.1 arcsec", "0.1 arcsec/pix", 100 * u.mas])
def test_a_pixel_scale(scale):
    table = read_table(CASES / "pixels.ecsv", units={"radius": scale})
    assert table.colnames == ["radius", "surface_density", "surface_density_error"]
    assert_allclose(table["radius"].quantity[0], 0.1 * u.arcsec)
    assert read_table(CASES / "pixels.ecsv")["radius"].unit is None


@pytest.mark.parametrize("zero_point", [25, "25 mag", "20 mag/arcsec2"])
def test_a_zero_point(zero_point):
    intensity = np.array([1e4, 1e3, 100, 10, 1, -0.2])
    isophotes = {"sma": R * u.pix, "intens": intensity * u.adu / u.pix, "intens_err": np.full(6, 0.5)}
    table = read_table(isophotes, units={"radius": "0.1 arcsec", "zero_point": zero_point})
    # A square arcsecond holds a hundred pixels.
    assert_allclose(table["surface_brightness"], 25 - 2.5 * np.log10(100 * intensity[:5]))
    assert_allclose(table["surface_brightness_error"], 1.085736 * 0.5 / intensity[:5], rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"SMA": R, "ELLIP": np.full(6, 0.36)}, {}),
        ({"semi-major axis": R, "b/a": np.full(6, 0.64)}, {}),
        ({"log_sma": np.log10(R), "q": np.full(6, 0.64)}, {}),
        ({"r": R, "flattening": np.full(6, 0.36)}, {"ellipticity": "flattening"}),
    ],
)
def test_circularised_radii_keep_the_area(columns, options):
    table = read_table(columns | {"intens": RHO}, options)
    assert_allclose(np.pi * table["radius"] ** 2, np.pi * R * (0.64 * R))
    assert "circularised" in notes(table) and "Ignored" not in notes(table)
    assert_allclose(read_table(table)["radius"], table["radius"])


def test_a_number_of_pixels_is_no_density():
    assert read_table({"sma": R, "intens": RHO, "n_pix": 7 * R}).colnames == ["radius", "surface_density"]


def test_only_semi_major_axes_are_circularised():
    assert_allclose(read_table({"r": R, "rho": RHO, "eps": R / 50})["radius"], R)
    assert_allclose(read_table({"sma": R, "rho": RHO, "eps": R / 50}, {"ellipticity": None})["radius"], R)


@pytest.mark.parametrize("separator", [",", "\t", "   "])
@pytest.mark.parametrize("space", ["\u00a0", "\u202f"])
def test_any_space_in_a_name_is_a_space(tmp_path, separator, space):
    names = ["NGC 104"] * 3 + [f"NGC{space}104"] * 2 + ["NGC 104"]
    rows = [separator.join([name, f"{r:5.1f}", f"{rho:8.3f}"]) for name, r, rho in zip(names, R, RHO, strict=True)]
    (tmp_path / "table.txt").write_text("\n".join([separator.join(["name", "r", "rho"]), *rows, ""]), "utf-8")
    assert_allclose(read_table(tmp_path / "table.txt")["radius"], R)
    assert [name for name, _ in split_table(tmp_path / "table.txt", "name")] == ["NGC 104"]


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize(
    ("unnamed", "named"),
    [
        ([R, RHO], {}),
        ([], {"rho [Msun/kpc3]": RHO, "r": R, "redshift": 0.5, "centre": np.zeros(3), "run": "A", "meta": {"a": 1}}),
        ([], {"profile": np.transpose([R, RHO])}),
        ([], {"profile": np.rec.fromarrays([["a"] * 6, RHO, R], names="name,rho,r")}),
    ],
)
def test_npz(tmp_path, save, unnamed, named):
    save(tmp_path / "table.npz", *unnamed, **named)
    table = read_table(tmp_path / "table.npz")
    assert_allclose([table["radius"], table["density"]], [R, RHO])
    assert not is_snapshot(tmp_path / "table.npz")


def test_m51(real_data):
    stored = Table.read(real_data / "obs_m51_isophotes.fits")[1:]
    table = read_table(real_data / "obs_m51_isophotes.fits")
    assert_allclose(table["radius"], np.sort(stored["SMA"] * np.sqrt(1 - stored["ELLIP"])), rtol=1e-6)
    assert_allclose(np.sort(table["surface_density_error"]), np.sort(stored["INT_ERR"]))


def test_ngc5831_is_in_magnitudes(real_data):
    with pytest.raises(InputError, match="surface_brightness=1"):
        read_table(real_data / "obs_ngc5831_brightness.dat")


def test_a_list_of_stars_is_neither_a_snapshot_nor_a_profile(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 1500))
    for extra in (2, 15):
        path = saved(
            tmp_path,
            "",
            x,
            y,
            np.hypot(x, y),
            *rng.random((extra, 1500)) * 10.0 ** (np.arange(extra) % 2 * 2 + 2)[:, None],
        )
        assert not is_snapshot(path)
        with pytest.raises(InputError, match="each row is a star"):
            read_table(path)


def test_published_lists_of_stars_are_not_snapshots(real_data):
    paths = list((real_data.parent / "stars").glob("*.dat"))
    if not paths:
        pytest.skip("the lists of stars are not here")
    assert not any(map(is_snapshot, paths))
