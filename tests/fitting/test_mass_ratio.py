"""A mass-to-light ratio that varies with radius, and a fitted distance."""

from functools import cache

import numpy as np
import pytest
from astropy import units as u
from codes import warned
from mocks import observe, write_csv
from scipy.integrate import quad

import qpfit
from qpfit import Anisotropy, InputError, profiles
from qpfit.fitting.fast_model.fields import Dynamics, FastModel, FixedFields, KnotGrid
from qpfit.profiles.base import law_of
from qpfit.profiles.mass_ratio import MassRatio, RatioModes

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

R, INSIDE = np.geomspace(0.1, 10, 22), np.geomspace(0.3, 8, 6)
SKY = ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt")
OTHER = {"centre": profiles.Plummer(0.1, 0.3), "outskirts": profiles.Plummer(2, 5), "none": ()}
RATIO = MassRatio(RatioModes.over((-2, 2)), np.array([-0.5, 0.2, 0.4, 0.6, -0.3, 0.5]))


@cache
def truth(other):
    result = qpfit.fit(profiles.Dehnen(gamma=0.5), Anisotropy(-0.1, 0.3, 2), external=OTHER[other])
    assert result.ok
    return result.model


def table(other, seed=0):
    return observe(truth(other), R, SKY, 0.02, seed, mass_scale=2.5)


def test_the_mass_of_a_ratio_is_its_integral():
    def shell(log_r):
        r = np.exp(log_r)
        return 2 * r**2 / (1 + r) ** 3 * np.exp(RATIO(np.array(log_r)))

    log_r, mass = np.array([-6.0, -1, 0.5, 3]), RATIO.applied_to(law_of(profiles.Hernquist())[0].mass)
    expected = np.array([quad(shell, -30, end, epsabs=0, epsrel=1e-11, limit=200)[0] for end in (*log_r, 40)])
    assert np.exp(mass(log_r)) == pytest.approx(expected[:-1] / expected[-1], rel=1e-8)


def test_the_fast_model_has_that_mass_and_its_derivative():
    grid = KnotGrid(np.linspace(-8, 10, 50))
    environment, y = (
        FixedFields(grid, Dynamics(Anisotropy(), 0.0, (), None, RATIO)),
        np.log(profiles.Hernquist()(np.exp(grid.mesh))),
    )
    light, exact = FastModel(environment, y), RATIO.applied_to(law_of(profiles.Hernquist())[0].mass)
    assert light.log_own_gravity == pytest.approx(exact(grid.mesh), abs=1e-3)
    change = 1e-6 * np.sin(grid.mesh)
    moved = FastModel(environment, y + change).field("p_los") - light.field("p_los")
    assert moved[:80] == pytest.approx((light.derivative("p_los") @ change)[:80], abs=1e-8)


@pytest.mark.parametrize("other", ["centre", "outskirts"])
def test_a_ratio_that_varies_is_advised_and_found(other):
    constant, free = (qpfit.fit(table(other), "fit", mass_scale=how) for how in ("fit", "free"))
    assert "--mass-scale free" in " ".join([constant.message, *constant.warnings])
    assert free.verdict == "good"
    assert free.model.dynamical_mass(INSIDE) == pytest.approx(truth(other).dynamical_mass(INSIDE), rel=0.1)
    assert free.model.density(INSIDE) / free.mass_scale == pytest.approx(truth(other).density(INSIDE) / 2.5, rel=0.06)
    assert free.estimates["mass"].value == pytest.approx(free.model.dynamical_mass(np.inf), rel=1e-6)


def test_a_constant_ratio_costs_little_and_is_not_advised():
    constant, free = (qpfit.fit(table("none"), "fit", mass_scale=how) for how in ("fit", "free"))
    assert not constant.warnings
    for place in ("inner", "middle", "outer"):
        assert free.estimates[f"mass_scale_{place}"].value == pytest.approx(2.5, rel=0.05)
    widths = [e.high - e.low for e in (result.estimates["mass_within_data"] for result in (constant, free))]
    assert widths[0] < widths[1] < 2 * widths[0]


def test_the_model_obeys_jeans_in_that_mass_and_keeps_it_when_saved(tmp_path):
    result = qpfit.fit(table("outskirts"), Anisotropy(), mass_scale="free", bands=10, progress=False)
    result.save(tmp_path)
    model = qpfit.load(tmp_path)
    pressure = quad(lambda t: model.density(np.exp(t)) * model.dynamical_mass(np.exp(t)) / np.exp(t), 0, 25)[0]
    assert model.sigma_r(1) ** 2 * model.density(1) == pytest.approx(pressure, rel=1e-5)
    assert model.dynamical_mass(1) < 0.8 * model.enclosed_mass(1) and model.external_density(1) == 0
    guest = qpfit.fit(profiles.Hernquist(), external=model, self_gravity=False).model
    assert guest.dynamical_mass(INSIDE) == pytest.approx(model.dynamical_mass(INSIDE), rel=1e-6)
    assert {"mass_scale_inner", "dynamical_mass"} < set(result.posterior.colnames)
    assert result.plot("mass_to_light").collections and result.plot("mass_profile").collections


def test_a_free_ratio_beside_a_black_hole(rough_intervals):
    true = qpfit.fit(profiles.Hernquist(), external=[qpfit.PointMass(0.02), OTHER["outskirts"]]).model
    rows = observe(true, np.geomspace(0.01, 10, 25), SKY[:2], 0.02)
    result = qpfit.fit(rows, mass_scale="free", external=qpfit.PointMass(1e-3), fit_external="mass")
    assert result.estimates["external1_mass"].value == pytest.approx(0.02, rel=0.15)
    assert result.model.dynamical_mass(INSIDE) == pytest.approx(true.dynamical_mass(INSIDE), rel=0.1)


DISTANCE, PER_MOTION = 6.0, 4.740470  # kpc; km/s for each mas/yr and kpc
HOLE = qpfit.PointMass(2e4 * u.Msun)


@cache
def cluster(light="counts", has_hole=False):
    """Rows without noise, with errors of 2%. Each solar mass is a quarter of a count, or half of a solar luminosity."""
    model = qpfit.fit(profiles.Hernquist(3e5 * u.Msun, 4 * u.pc), external=[HOLE] * has_hole).model
    r = np.geomspace(0.4, 30, 20) * u.pc
    surface = model.surface_density(r).to_value(u.Msun / u.pc**2)
    pc_per_arcsec = DISTANCE * 1e3 * u.arcsec.to(u.rad)
    columns = {"sigma_los": model.sigma_los(r)}
    columns["surface_density"] = (
        surface / 4 * pc_per_arcsec**2 / u.arcsec**2 if light == "counts" else surface / 2 * u.Lsun / u.pc**2
    )
    for role in SKY[2:]:
        columns[role] = getattr(model, role)(r).value / (PER_MOTION * DISTANCE) * u.mas / u.yr
    errors = {f"{role}_error": 0.02 * column for role, column in columns.items()}
    return {"radius": r.value / pc_per_arcsec * u.arcsec} | columns | errors


@pytest.mark.parametrize(("light", "ratio", "power"), [("counts", 4, 1), ("luminosity", 2, -1)])
def test_the_distance_and_its_share_in_every_error(light, ratio, power):
    """20 speeds beside 40 proper motions fix it to 2% √(1/20 + 1/40)."""
    result = qpfit.fit(cluster(light), distance="fit", mass_scale="fit", bands=60, progress=False)
    found, draws = result.estimates["distance"], result.posterior
    assert (found.value, found.unit) == (pytest.approx(DISTANCE, rel=0.002), "kpc")
    assert np.std(draws["distance"]) / DISTANCE == pytest.approx(0.02 * np.sqrt(3 / 40), rel=0.25)
    assert result.mass_scale == pytest.approx(ratio, rel=0.01)
    assert result.model.half_mass_radius.to_value(u.pc) == pytest.approx(4 * (1 + np.sqrt(2)), rel=0.03)
    masses = u.Quantity([model.mass for model in result.refits]).value
    assert np.median(np.abs(masses / draws["mass"] - 1)) < 5e-4
    # Each refit sees the same light at the same angle from its own distance.
    angle = cluster(light)["radius"][10].to_value(u.rad)
    seen = [
        model.surface_density(angle * row["distance"] * u.kpc).value
        / row["mass_scale"]
        * row["distance"] ** (1 + power)
        for model, row in zip(result.refits, draws, strict=True)
    ]
    sigma = [
        model.sigma_los(angle * d * u.kpc).value for model, d in zip(result.refits, draws["distance"], strict=True)
    ]
    assert np.std(np.log(seen)) < 0.015 and np.mean(sigma) == pytest.approx(
        cluster(light)["sigma_los"][10].value, rel=0.01
    )


def test_a_prior_on_the_distance_and_a_mass_that_is_known():
    alone = qpfit.fit(cluster("counts", True), distance="fit", mass_scale=4, external=HOLE).estimates["distance"]
    assert alone.value == pytest.approx(DISTANCE, rel=0.002)
    error = alone.high - alone.value
    prior = f"{DISTANCE + 2 * error:.5f}+-{error:.5f}kpc"
    both = qpfit.fit(cluster("counts", True), distance="fit", mass_scale=4, external=HOLE, priors={"distance": prior})
    assert both.estimates["distance"].value == pytest.approx(DISTANCE + error, abs=0.35 * error)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t: {k: v for k, v in t.items() if "pm" not in k}, "no proper motions"),
        (lambda t: {k: v for k, v in t.items() if "los" not in k}, "no line-of-sight"),
        (lambda t: t | {"radius": t["radius"].value * u.pc}, "radii that are angles"),
        (lambda t: t | {k: v.value * u.km / u.s for k, v in t.items() if "pm" in k}, "assumes a distance"),
    ],
)
def test_a_distance_that_cannot_be_fitted(change, reason):
    with pytest.raises(InputError, match=reason):
        qpfit.fit(change(cluster()), distance="fit", mass_scale="fit")


def test_the_flags(run, tmp_path):
    named = {f"{name}[{column.unit}]".replace(" ", ""): column.value for name, column in cluster().items()}
    words = ["--distance", "fit", "--mass-scale", "free", "--bands", "0", "--prior", "distance=6+-1kpc"]
    status, text, _ = run("fit", write_csv(tmp_path / "a.csv", named), *words, "-o", tmp_path / "out")
    again = run("fit", tmp_path / "out" / "job.toml", "-o", tmp_path / "again")[1]
    assert (
        status == 0
        and "varies with radius" in text
        and all(" 6.00" in found or " 5.99" in found for found in (text, again))
    )


@pytest.mark.parametrize(("name", "distance"), [("NGC0362", 8.83), ("NGC6121", 1.85), ("NGC7089", 11.69)])
def test_real_clusters(real_data, name, distance):
    path = real_data.parent / "clusters" / f"{name}.hdf"
    if not path.exists():
        pytest.skip("the published clusters are not here")
    result = qpfit.fit(path, "fit", mass_scale="free", distance="fit", background="fit")
    assert result.ok and result.estimates["distance"].value == pytest.approx(distance, rel=0.08)


def test_one_kind_of_dispersion_cannot_fix_both_the_ratio_and_beta():
    rows = {name: column for name, column in table("none").items() if "pm" not in name}
    assert "mass_to_light_or_beta" in warned(qpfit.fit(rows, "fit", mass_scale="free"))
    assert not {"mass_to_light_or_beta", "mass_anisotropy_degeneracy"} & set(warned(qpfit.fit(rows, mass_scale="free")))
