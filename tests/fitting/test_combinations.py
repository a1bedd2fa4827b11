"""Options and kinds of data that meet in one fit."""

from pathlib import Path

import numpy as np
import pytest
from codes import texts, warned
from mocks import noisy_halo, observe

import qpfit
from qpfit import Anisotropy, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

CASES = Path(__file__).parents[1] / "cases"
R = np.geomspace(0.03, 10, 24)


@pytest.mark.parametrize("kernel", ["plummer", "spline"])
def test_softening_with_dispersions_and_bands(kernel):
    softened = {"softening": 0.2, "softening_kernel": kernel, "external": qpfit.PointMass(0.01)}
    true = qpfit.fit(profiles.Hernquist(), Anisotropy(-0.2), **softened).model
    table = observe(true, R, ("density", "sigma_r"), 0.01, mass_scale=3)
    result = qpfit.fit(table, Anisotropy(-0.2), mass_scale="fit", bands=20, progress=False, **softened)
    low, high = result.band("sigma_r", R)
    assert result.verdict == "good" and result.mass_scale == pytest.approx(3, rel=0.02)
    assert np.all(np.abs((low + high) / 2 - true.sigma_r(R)) < 2 * (high - low))
    assert qpfit.fit(table, Anisotropy(-0.2), mass_scale="fit", external=qpfit.PointMass(0.01)).verdict != "good"


def test_softening_with_a_fitted_external_mass():
    true = qpfit.fit(profiles.Hernquist(), external=qpfit.PointMass(0.1), softening=0.2).model
    table = observe(true, R, ("density", "sigma_r"), 0.01)
    found = qpfit.fit(table, external=qpfit.PointMass(1), fit_external=True, softening=0.2).estimates["external1_mass"]
    assert abs(found.value - 0.1) < 1.5 * (found.high - found.low) < 0.02


@pytest.mark.slow
def test_the_posterior_of_a_free_fit_with_masses_is_its_refits(short_chain):
    halo = profiles.NFW(3, 2)
    true = qpfit.fit(profiles.Hernquist(), lambda r: 0.4 * np.exp(-(np.log(r) ** 2) / 2), external=halo).model
    table = observe(true, R, ("density", "sigma_r", "sigma_t"), 0.01)
    result = qpfit.fit(table, "free", external=profiles.NFW(1, 2), fit_external="mass", bands=10, progress=False)
    assert not isinstance(result.anisotropy, Anisotropy) and len(result.posterior) == len(result.refits) == 10
    middle = np.sqrt(R[0] * R[-1])
    for row, model in zip(result.posterior, result.refits, strict=True):
        assert model.external_density(1.0) == pytest.approx(profiles.NFW(row["external1_mass"], 2)(1.0), rel=1e-5)
        assert (row["beta_middle"], row["mass"]) == pytest.approx((model.beta(middle), model.mass), rel=2e-3)
    assert result.estimates["external1_mass"].value == pytest.approx(3, rel=0.1)


@pytest.mark.slow
def test_a_cluster_with_its_interlopers_is_not_good(rough_intervals):
    stars = qpfit.read_stars(CASES / "cluster_wall.txt", {"radius": 0}, {"radius": "Mpc"})
    result = qpfit.fit(stars, "fit", halo="fit", self_gravity=False)
    assert result.verdict != "good" and "members_still_falling" in warned(result)


@pytest.mark.parametrize(
    ("columns", "named"),
    [
        ({"sigma_los": 1, "v_mean": 1}, "'v_mean'"),
        ({"sigma_los": 1, "Vstar": 1}, "'Vstar'"),
        ({"sigma_los": 1, "shift [km/s]": 1}, "'shift"),
        ({"sigma_los": 1, "sigma_r/sigma_t": 1}, "'sigma_r/sigma_t'"),
        ({"sigma_los": 1, "comment": 1, "flag": 1}, None),
        ({"v_circ": 1}, None),
    ],
)
def test_a_column_that_could_matter_is_named(columns, named):
    true = qpfit.analytic.hernquist(0, 0)
    table = {"radius": R, "surface_density": true.surface_density(R)} | dict.fromkeys(columns, true.sigma_los(R))
    unused = texts(qpfit.fit(table), "columns_unused")
    assert [named in text for text in unused] == [True] * bool(named)


def test_unread_velocities_of_stars_are_named():
    assert qpfit.read_stars({"x": R, "y": -R, "vel_MMT": R}).meta["unused"] == ["vel_MMT"]
    assert "unused" not in qpfit.read_stars({"x": R, "y": R, "V": R, "name": R}).meta


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"anisotropy": "free", "basis": "analytic"}, "spline basis"),
        ({"mass_scale": "fit", "self_gravity": False}, "a tracer has no gravity"),
        ({"anisotropy": lambda r: 0 * r}, "goes with a density law"),
    ],
)
def test_what_cannot_combine_is_refused_before_any_file_is_read(options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        qpfit.fit(tmp_path / "absent.csv", **options)
    if not callable(options.get("anisotropy")):
        with pytest.raises(InputError, match=cause):
            qpfit.fit_many([noisy_halo()], tmp_path, **options)


@pytest.mark.parametrize("seed", range(3))
def test_a_free_fit_to_a_core_with_a_black_hole_that_is_not_there(seed, rough_intervals):
    table = observe(qpfit.analytic.plummer(), R, ("surface_density", "sigma_los"), 0.03, seed)
    result = qpfit.fit(table, "free", external=qpfit.PointMass(1e-3), fit_external="mass")
    assert result.ok and result.model.dynamical_mass(1) == pytest.approx(2**-1.5, rel=0.08)


def test_random_densities_do_not_hide_a_mass_inside_a_core():
    from qpfit.fitting.posterior.tracer import _tamed_inwards

    mesh = np.linspace(-6, 2, 17)
    modes = 0.1 * np.exp(-1.5 * np.minimum(mesh, 0))[:, None] * [0.6, 0.8]
    sizes = np.linalg.norm(_tamed_inwards(modes, mesh, 0.0), axis=1)
    assert sizes[mesh >= 0] == pytest.approx(0.1) and np.all(4 * (sizes - 0.1) <= -3 * np.minimum(mesh, 0) + 1e-12)
