"""Named parts in one potential, against closed forms and brute force."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from codes import noted, texts, warned
from oracles import pair_force
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import qpfit
from qpfit import Anisotropy, FitWarning, Mass, Population, fit_system, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
CASES, R = Path(__file__).parents[1] / "cases" / "systems", np.array([0.05, 0.3, 2.0])
STARS, HALO, HOLE = profiles.Hernquist(1, 1), profiles.Hernquist(5, 3), qpfit.PointMass(0.01)
RADIAL = Anisotropy(0, 1, 0.8)


@pytest.mark.parametrize("masses", [(0.3, 0.7), (0.1, 0.3, 0.6)])
def test_parts_that_sum_to_one_sphere_have_its_growth_rate(masses):
    result = fit_system({f"part{i}": Population(profiles.Plummer(mass), RADIAL) for i, mass in enumerate(masses)})
    assert result.system.growth_rate() == pytest.approx(0.0387, rel=0.005) and warned(result) == ["unstable"]


def test_a_half_says_that_the_other_was_held_fixed_and_the_writer_sees_both(tmp_path):
    half = qpfit.fit(profiles.Plummer(0.5), RADIAL, external=profiles.Plummer(0.5))
    assert "held fixed" in texts(half, "no_bar")[0]
    with pytest.warns(FitWarning, match="held fixed"):
        assert half.model.growth_rate() == 0
    with pytest.warns(FitWarning, match="unstable together"):
        qpfit.write_initial_conditions(tmp_path / "a.npy", [(half.model, 100)] * 2, rng=1, progress=False)
    fixed = fit_system({"live": Population(profiles.Plummer(0.5), RADIAL), "rest": Mass(profiles.Plummer(0.5))})
    assert fixed.system.growth_rate() == 0 and "held fixed: rest" in texts(fixed, "no_bar")[0]


def test_each_part_is_the_fit_with_the_others_as_external():
    system = fit_system({"a": Population(STARS, Anisotropy(0, 0.3, 2)), "b": Population(HALO), "c": Mass(HOLE)}).system
    alone = qpfit.fit(STARS, Anisotropy(0, 0.3, 2), external=[HALO, HOLE]), qpfit.fit(HALO, external=[STARS, HOLE])
    for model, result in zip(system.populations.values(), alone, strict=True):
        assert model.df([0.5, 2], 0.1) == pytest.approx(result.model.df([0.5, 2], 0.1), rel=1e-9)
        assert model.sigma_los(R) == pytest.approx(result.model.sigma_los(R), rel=1e-9)


@cache
def summed_pull(mass, scale, kernel, length):
    """Of a Hernquist sphere, from the force between pairs, as a function of r."""
    nodes, weights = np.polynomial.legendre.leggauss(48)

    def pull(r):
        def shell(log_s):
            s = np.exp(log_s)
            d = max(r, s) + min(r, s) * nodes
            along = pair_force(d, kernel, length) * (r**2 + d**2 - s**2) / (2 * r**2 * s)
            return mass * scale * s**2 / (scale + s) ** 3 * min(r, s) * (along @ weights)

        return sum(quad(shell, *ends, epsrel=1e-6)[0] for ends in np.log(r) + np.array([[-14, 0], [0, 10]]))

    log_r = np.linspace(-3.2, 9, 50)
    return CubicSpline(log_r, np.log([pull(r) for r in np.exp(log_r)]))


@pytest.mark.parametrize("kernel", ["plummer", "spline"])
@pytest.mark.parametrize("as_table", [False, True], ids=["law", "table"])
def test_with_two_softenings_each_population_obeys_jeans_in_the_pair_forces(kernel, as_table):
    r = np.geomspace(0.003, 300, 60)
    parts = {
        "stars": Population({"radius": r, "density": STARS.density(r)} if as_table else STARS, softening=0.05),
        "halo": Population(HALO, softening=0.25),
        "hole": Mass(HOLE),
    }
    system = fit_system(parts, softening_kernel=kernel).system
    for name, law, length in (("stars", STARS, 0.05), ("halo", HALO, 0.25)):

        def weight(log_s, law=law, length=length):
            pulls = summed_pull(1, 1, kernel, length)(log_s), summed_pull(5, 3, kernel, 0.25)(log_s)
            s = np.exp(log_s)
            return s * law.density(s) * (np.exp(pulls).sum() + 0.01 * pair_force(s, kernel, length))

        pressure = [quad(weight, np.log(radius), 9, epsrel=1e-6)[0] for radius in R]
        assert system[name].moment(1, 0, R) == pytest.approx(pressure, rel=1e-3)


def test_the_masses_of_the_whole_and_of_its_parts():
    system = fit_system({"stars": Mass(profiles.Plummer()), "halo": Population(HALO), "hole": Mass(HOLE)}).system
    assert system.kinds == {"stars": "star", "halo": "dark", "hole": "black_hole"}
    mass = R**3 / (1 + R**2) ** 1.5 + 5 * R**2 / (3 + R) ** 2 + 0.01
    assert system.dynamical_mass([0, *R, np.inf]) == pytest.approx([0.01, *mass, 6.01], rel=1e-6)
    assert system.circular_speed(R) == pytest.approx(np.sqrt(mass / R), rel=1e-6)
    assert system.density(R, of="dark") == pytest.approx(15 / (2 * np.pi * R * (3 + R) ** 3), rel=1e-6)
    assert system.projected_mass(R, of="stars") == pytest.approx(R**2 / (1 + R**2), rel=1e-6)
    # From far away, D is the mass within the aperture over the square of the distance.
    assert system.d_factor(R / 1e3, 1e3) == pytest.approx(system.projected_mass(R, "halo") / 1e6, rel=1e-3)
    assert qpfit.fit(STARS, external=system).model.dynamical_mass(R) == pytest.approx(mass + STARS.enclosed_mass(R))


def test_j_and_d_count_the_dark_parts():
    halo, stars = profiles.NFW.from_virial(1e12 * u.Msun, 10, decay=0.1), profiles.Hernquist(5e10 * u.Msun, 2 * u.kpc)
    sky, j = (0.5 * u.deg, 780 * u.kpc), 6.585e18 * u.GeV**2 / u.cm**5
    system = fit_system({"a": Population(stars, kind="star"), "b": Population(halo, kind="dark")}).system
    for whole in (system, system["a"], system["b"], qpfit.fit(halo, external=Mass(stars, "star")).model):
        assert u.allclose(whole.j_factor(*sky), j, rtol=5e-4)
    d = system.projected_mass(sky[1] * sky[0].to_value(u.rad), "dark") * constants.c**2 / sky[1] ** 2
    assert u.allclose(system.d_factor(*sky), d, rtol=0.01)
    with pytest.warns(FitWarning, match="taken to be TaperedNFW.*no kind was given for TaperedNFW.* and Hernquist"):
        assert u.allclose(qpfit.fit(halo, external=stars).model.j_factor(*sky), j, rtol=5e-4)
    with pytest.warns(FitWarning, match="no kind was given for 'a' and 'b'"):
        fit_system({"a": Population(stars), "b": Mass(halo)}).system.j_factor(*sky)


def test_stars_beside_a_fitted_halo_are_not_dark(rough_intervals):
    stars, table = profiles.Plummer(4.3e7 * u.Msun, 0.7 * u.kpc), CASES / "stars_and_halo.csv"
    bare = qpfit.fit([stars, table], halo="fit", distance=147 * u.kpc, external=stars, self_gravity=False)
    parts = {"stars": Population([stars, table]), "dark": Mass("fit")}
    named = fit_system(parts, distance=147 * u.kpc, priors={"dark_gamma": (-0.5, 1.2), "dark_alpha": (1, 2)})
    for result in (bare, named):
        assert result.estimates["external_density"].value == pytest.approx(2.59e7, rel=0.04)
        assert result.estimates["log10_j_factor"].value == pytest.approx(17.90, abs=0.02)
    assert "kind_unknown" in warned(bare) and "kind_unknown" not in warned(named)
    assert named.priors["dark_gamma"].given and {"dark_mass", "stars_mass", "dynamical_mass"} <= set(named.estimates)
    j = named.system.j_factor(0.5 * u.deg, 147 * u.kpc).value
    assert np.log10(j) == pytest.approx(named.estimates["log10_j_factor"].value, abs=1e-3)


def test_the_concentration_is_that_of_the_dark_matter():
    result = qpfit.fit(CASES / "contracted_halo.csv", columns={"external_mass": "stars"})
    assert result.estimates["concentration"].value == pytest.approx(16, abs=0.4) and "critical_density" in noted(result)


@pytest.mark.parametrize("options", [{}, {"particle_type": "star"}], ids=["dark", "star"])
def test_a_snapshots_other_types_count_with_their_noise(options):
    found = qpfit.fit(CASES / "hydro.hdf5", **options).estimates
    m200, concentration = found["m200"], found["concentration"]
    assert (
        m200.value == pytest.approx(1e12, rel=0.02) and 0.02 < m200.high / m200.value - 1 < 0.05
    )  # of 1,100 particles
    assert concentration.low < 9 < concentration.high and concentration.value == pytest.approx(9, abs=1)


def test_other_types_are_left_out_if_the_users_own_masses_may_stand_for_them():
    gas = profiles.Plummer(1e9 * u.Msun, 10 * u.kpc)
    for options, count in (
        ({"other_types": False}, 0),
        ({"external": gas}, 1),
        ({"external": gas, "other_types": True}, 3),
    ):
        assert len(qpfit.fit(CASES / "hydro.hdf5", 0, **options).as_dict()["external"]) == count


def test_the_bands_of_a_tracer_allow_for_the_noise_of_its_host():
    r, rng = np.geomspace(0.05, 50, 20), np.random.default_rng(0)
    tracer = {"radius": r, "density": STARS.density(r), "density_error": 1e-3 * STARS.density(r)}
    host = {"radius": r, "density": HALO.density(r) * rng.normal(1, 0.2, 20), "density_error": 0.2 * HALO.density(r)}
    low, high = qpfit.fit(tracer, external=host, self_gravity=False, bands=30, progress=False).band("sigma_r", 1.0)
    assert 0.015 < (high - low) / (high + low) < 0.08  # half of the error of the host's mass there


def test_the_population_without_a_physical_f_is_named():
    result = fit_system({"cusp": Population(STARS), "core": Population(profiles.Plummer(), 0.3)})
    assert result.verdict == "failed" and result.message.startswith("core: The closest physical model")
    assert result["cusp"].ok and not result["core"].ok and result.findings[0].severity == "failure"
