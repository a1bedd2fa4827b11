"""Wrong models are not called good, right ones are, and each remedy works."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import headline
from mocks import RADII, noisy_halo, observe

import qpfit
from qpfit import Anisotropy, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases"
R = np.geomspace(0.05, 10, 20)
SKY = ("surface_density", "sigma_los")


@pytest.fixture
def fit(run, tmp_path):
    def call(*words):
        status, out, err = run("fit", *words, "--bands", 0, "--json", "-o", tmp_path)
        found = json.loads(out or json.dumps(err))
        assert status == {"failed": 3}.get(found["verdict"], 0) and found["ok"] == (status == 0)
        return found

    return call


def advice(found):
    """The flags in the message's last brackets."""
    return re.findall(r"\((--[^)]*)\)", found["message"])[-1].split()


@pytest.mark.slow
def test_a_dark_halo_is_named(fit):
    found = fit(CASES / "dark_halo.csv")
    assert found["verdict"] == "failed" and "unseen_halo" in headline(found)
    assert fit(CASES / "dark_halo.csv", *advice(found))["ok"]


@pytest.mark.slow
def test_unseen_mass_does_not_turn_into_a_false_beta(fit, tmp_path):
    words = (
        *(CASES / f"pm_{name}.txt" for name in ("counts", "disp", "los")),
        "--mass-scale",
        "fit",
        "--anisotropy",
        "fit",
    )
    found = fit(*words)
    assert found["verdict"] == "failed" and {"unseen_halo", "unseen_central_mass"} & set(headline(found))
    assert len(set(re.findall(r"sigma_pm[rt] .* multiplied by (\S+)", "\n".join(found["warnings"])))) == 1
    assert fit(*words, *advice(found))["verdict"] == "good"
    assert qpfit.load(tmp_path).beta(13 * u.pc) == pytest.approx(0.33, abs=0.08)


@pytest.mark.slow
def test_a_flat_tail_is_not_taken_for_the_object(fit):
    words = CASES / "background.txt", "--distance", "10kpc"
    found = fit(*words)
    assert found["verdict"] == "failed" and headline(found) == ["flat_tail"]
    assert fit(*words, *advice(found))["half_mass_radius"] == pytest.approx(3.8, rel=0.03)


def test_no_model_is_faster_than_light(fit):
    with pytest.raises(InputError, match="as fast as light.*--mass-scale 1.9e-24g"):
        qpfit.fit(CASES / "electrons.txt")
    assert 1e13 < fit(CASES / "electrons.txt", "--mass-scale", "1.9e-24g")["mass"] < 1e15
    result = qpfit.fit(profiles.Plummer(1e12 * u.Msun, 1 * u.pc))
    assert result.verdict == "failed" and headline(result) == ["relativistic"]


def test_a_list_of_stars_is_no_profile(fit):
    found = fit(CASES / "star_list.txt")
    assert found["verdict"] == "failed" and headline(found) == ["not_a_profile"]


def test_resampled_tables_are_good(fit):
    assert fit(CASES / "interpolated.txt")["verdict"] == "good"
    r, noisy = np.geomspace(0.01, 100, 1000), noisy_halo(0.05)
    result = qpfit.fit({"radius": r, "density": np.exp(np.interp(np.log(r), np.log(RADII), np.log(noisy["density"])))})
    assert result.verdict == "good" and "interpolated" in result.summary()
    assert np.std(np.log(result.model.density(RADII) / profiles.Hernquist().density(RADII))) < 0.035


def test_a_flat_core_needs_tangential_orbits(fit):
    found = fit(CASES / "flat_core.txt")
    assert found["verdict"] == "failed" and "F < 0" in found["message"]
    assert fit(CASES / "flat_core.txt", *advice(found))["verdict"] == "good"


def test_a_steep_tracer():
    r = np.geomspace(5, 100, 30)
    result = qpfit.fit(
        {"radius": r, "density": r**-3.5}, Anisotropy(0.5), external=profiles.NFW(100, 20), self_gravity=False
    )
    assert result.verdict == "good" and not result.warnings
    assert result.model.sigma_r(20) == pytest.approx(0.6401, abs=2e-4)


@pytest.mark.parametrize("r", [np.geomspace(0.02, 17.97, 60), np.linspace(0.1, 17.99, 80)])
def test_an_exact_table_out_to_an_edge(r):
    result = qpfit.fit({"radius": r, "density": profiles.King().density(r)})
    assert result.verdict == "good" and not result.warnings


def test_models_that_contain_the_truth_are_good():
    true = qpfit.fit(profiles.Hernquist(), Anisotropy(0, 0.4, 1, 0.7)).model
    verdicts = [
        qpfit.fit(observe(true, R, (*SKY, "sigma_pmr"), seed=seed), true.anisotropy).verdict for seed in range(12)
    ]
    assert verdicts.count("good") >= 11 and "failed" not in verdicts


@pytest.mark.parametrize(
    ("anisotropy", "external", "cause"),
    [
        (None, profiles.NFW(20, 8), "unseen_halo"),
        (None, profiles.PointMass(0.15), "unseen_central_mass"),
        (Anisotropy(0.45, 1, 1.2), (), "other_anisotropy"),
    ],
)
def test_what_was_left_out_fails_the_fit(anisotropy, external, cause):
    true = qpfit.fit(profiles.Hernquist(), anisotropy, external=external).model
    result = qpfit.fit(observe(true, R, SKY, 0.03))
    assert result.verdict == "failed" and not result.ok and headline(result) == ["systematic_miss", cause]


@pytest.mark.slow
def test_the_bands_of_an_approximate_model_allow_for_its_miss():
    true, covered = 0.6 / (1 + RADII**-8), []
    for seed in range(4):
        table = noisy_halo(0.03, seed) | {"beta": true + np.random.default_rng(seed + 9).normal(0, 0.03, 40)}
        result = qpfit.fit(table, bands=20, progress=False)
        assert result.verdict == "approximate" and result.ok and "beta" in result.message
        assert result.summary().startswith("Approximate fit. At r = ")
        low, high = result.band("beta", RADII)
        covered.append(np.mean((low < true) & (true < high)))
    assert np.mean(covered) > 0.5


@pytest.mark.slow
def test_outflowing_bins_are_named(fit, real_data):
    found = fit(real_data / "snap_gadget4_merger.hdf5")
    assert found["verdict"] == "failed" and headline(found) == ["radial_flow"]
    settled = fit(real_data / "snap_gadget4_merger.hdf5", *advice(found))
    assert settled["ok"] and "radial_flow" not in headline(settled)
    alone = fit(real_data / "snap_gadget4_merger.hdf5", *advice(found), "--no-other-types")
    assert advice(alone) == ["--other-types"]  # a third of the particles are a disc


def test_the_verdict_is_saved_and_tabulated(tmp_path, batch_in_process):
    wavy = noisy_halo(0.01) | {"beta": 0.6 / (1 + RADII**-8), "beta_error": np.full(40, 0.01)}
    table = qpfit.fit_many({"plain": noisy_halo(), "wavy": wavy}, tmp_path, workers=1, progress=False)
    assert list(table["verdict"]) == ["good", "approximate"]
    assert table["findings"][0] == "" and table["findings"][1].split()[0] == "modest_miss"
    assert [qpfit.load(tmp_path / name).verdict for name in table["model"]] == ["good", "approximate"]


def test_two_zero_points_in_one_table_are_not_noise():
    table = noisy_halo()
    table["density"][::2] *= 12
    result = qpfit.fit(table)
    assert result.verdict == "failed" and headline(result) == ["wide_scatter"]
