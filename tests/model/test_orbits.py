"""Periods, actions and means over relative speeds, against closed forms and sums over particles."""

import warnings

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from oracles import relative_error
from scipy.integrate import quad

import qpfit
from qpfit import Anisotropy, InputError, analytic, profiles
from qpfit.numerics.quadrature import gauss


def shell_velocities(model, r, count, seed):
    """(radial, across, across) for particles at that radius."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qpfit.FitWarning)
        drawn = model.sample(count, rng=seed, r_range=(0.9999 * r, 1.0001 * r))
    radial = np.sum(drawn.positions * drawn.velocities, axis=1) / r
    across = np.sqrt(np.maximum(np.sum(drawn.velocities**2, axis=1) - radial**2, 0))
    phase = np.random.default_rng(seed).uniform(0, 2 * np.pi, count)
    return np.transpose([radial, across * np.cos(phase), across * np.sin(phase)])


def test_isochrone_period_and_action():
    model, rng = qpfit.fit(profiles.Isochrone()).model, np.random.default_rng(0)
    E = 0.5 * np.append(10 ** rng.uniform(-6, 0, 2000), 1 - 10 ** rng.uniform(-3, 0, 2000))
    largest = (1 - 2 * E) / np.sqrt(2 * E)
    for share in (0, 10 ** rng.uniform(-9, -0.01, len(E)), rng.uniform(0, 0.99, len(E))):
        L = share * largest
        assert relative_error(model.radial_period(E, L), 2 * np.pi / (2 * E) ** 1.5) < 1e-6
        assert relative_error(model.radial_action(E, L), 1 / np.sqrt(2 * E) - (L + np.sqrt(L**2 + 4)) / 2) < 1e-6
    assert relative_error(model.radial_period(E, largest), 2 * np.pi / (2 * E) ** 1.5) < 1e-6
    assert np.all(model.radial_action(E, largest) < 1e-7 * largest)
    assert np.isnan(model.radial_period([-0.1, 0, 0.6, np.nan, 0.3], [0, 0, 0, 0, np.nan])).all()


def test_an_orbit_may_pass_the_edge_of_a_model():
    """Outside a King sphere the potential is Kepler's."""
    model = qpfit.fit(profiles.King()).model
    axis = 20 * model._core.well.axis.edge
    E, L = model.mass / (2 * axis), np.sqrt(model.mass * axis * 0.75)
    assert model.radial_period(E, L) == pytest.approx(2 * np.pi * np.sqrt(axis**3 / model.mass), rel=1e-6)
    assert model.orbit_distribution(E, L) == 0


def test_orbit_distribution_holds_the_mass_and_has_units():
    model = analytic.plummer(0, 0.5, mass=1e5 * u.Msun, scale=2 * u.pc)
    nodes, weights = gauss(48)
    E = model.psi(0) * nodes[:, None] ** 2
    largest = model.circular_angular_momentum(E)
    terms = model.orbit_distribution(E, largest * nodes) * largest * model.psi(0) * 2 * nodes[:, None]
    assert (weights @ terms @ weights).to_value(u.Msun) == pytest.approx(1e5, rel=1e-5)
    central = np.pi / np.sqrt(constants.G * 1e5 * u.Msun / (2 * u.pc) ** 3)  # half a period of the harmonic core
    assert model.radial_period(0.999999 * model.psi(0), 0).to_value(u.Myr) == pytest.approx(
        central.to_value(u.Myr), 1e-5
    )


def test_orbit_distribution_at_no_angular_momentum_is_its_limit():
    assert analytic.hernquist(0, 0).orbit_distribution(0.3, 0) < 1e-50
    radial = analytic.hernquist(0.5, 0.5)
    assert radial.orbit_distribution(0.3, 0) == pytest.approx(radial.orbit_distribution(0.3, 1e-7), rel=1e-5)


def test_mean_inverse_speed_of_plummers_sphere():
    """F ∝ E^3.5, so ∫ v F dv has a closed form."""
    model, psi, v_min = analytic.plummer(0, 0), 2**-0.5, np.array([0, 0.3, 0.9, 1.15])
    exact = 4 * np.pi * 24 * np.sqrt(2) / (7 * np.pi**3) * (psi - v_min**2 / 2) ** 4.5 / 4.5 / model.density(1)
    assert relative_error(model.mean_inverse_speed(v_min, 1), exact) < 1e-4
    assert model.mean_inverse_speed([1.19, 1.7], 1, [0, 0.5]).tolist() == [0, 0]


@pytest.mark.parametrize("anisotropy", [Anisotropy(0.5), Anisotropy(-1), Anisotropy(0, 1, 1.2)], ids=str)
@pytest.mark.filterwarnings("ignore:The radial orbits are unstable")
def test_mean_inverse_speed_of_a_moving_observer_against_particles(anisotropy):
    model, v_min = qpfit.fit(profiles.Hernquist(), anisotropy).model, np.array([0, 0.4, 0.7, 0.9])
    speed = np.linalg.norm(shell_velocities(model, 1.5, 200_000, 1) - [0, 0.5, 0], axis=1)
    terms = (speed > v_min[:, None]) / speed
    errors = terms.std(axis=1) / np.sqrt(len(speed))
    assert np.all(np.abs(model.mean_inverse_speed(v_min, 1.5, 0.5) - terms.mean(axis=1)) < 3.5 * errors)


@pytest.mark.parametrize("power", [-1, 1, 2, 4])
def test_weighted_j_factor_against_pairs_of_particles(power):
    """From afar, J d² = ∫ ρ² ⟨uⁿ⟩ dV: each particle gives m ρ uⁿ with its neighbour in radius."""
    model, count = analytic.plummer(-0.5, 1), 400_000
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qpfit.FitWarning)
        drawn = model.sample(count, rng=2)
    r = np.linalg.norm(drawn.positions, axis=1)
    radial = np.sum(drawn.positions * drawn.velocities, axis=1) / r
    across = np.sqrt(np.maximum(np.sum(drawn.velocities**2, axis=1) - radial**2, 0))
    r, radial, across = (values[np.argsort(r)].reshape(-1, 2).T for values in (r, radial, across))
    cosine = np.cos(np.random.default_rng(2).uniform(0, np.pi, count // 2))
    square = (radial[0] - radial[1]) ** 2 + across[0] ** 2 + across[1] ** 2 - 2 * across[0] * across[1] * cosine
    terms = model.density(r[0]) * square ** (power / 2)
    found = model.j_factor(0.1, 1000, velocity_power=power) * 1000**2
    assert abs(found - terms.mean()) < 3.5 * terms.std() / np.sqrt(len(terms))


def test_weighted_j_factor_is_in_units_of_c_and_needs_an_f():
    plain, physical = analytic.plummer(0, 0), analytic.plummer(0, 0, mass=1e9 * u.Msun, scale=1 * u.kpc)
    gains = [
        model.j_factor(angle, distance, velocity_power=2) / model.j_factor(angle, distance)
        for model, angle, distance in ((plain, 0.01, 80), (physical, 0.01 * u.rad, 80 * u.kpc))
    ]
    speed2 = (constants.G * 1e9 * u.Msun / u.kpc / constants.c**2).to_value("")
    assert float(gains[1]) == pytest.approx(gains[0] * speed2, rel=1e-6)
    hosted = qpfit.fit(profiles.Plummer(), kind="star", external=qpfit.Mass(profiles.Plummer(9, 3), kind="dark")).model
    with pytest.raises(InputError, match="fit_system"):
        hosted.j_factor(0.01, 80, velocity_power=2)
    with pytest.raises(InputError, match="from -1 to 8"):
        plain.j_factor(0.01, 80, velocity_power=-3)


def test_weighted_j_factor_of_a_system_pairs_its_dark_parts():
    """Two parts of one Plummer sphere: ⟨u²⟩ is twice the mean square speed of their mixture."""
    shares = {"radial": (0.3, Anisotropy(0, 1, 1.5)), "tangential": (0.7, Anisotropy(-1))}
    parts = {name: qpfit.Population(profiles.Plummer(mass), own, kind="dark") for name, (mass, own) in shares.items()}
    system = qpfit.fit_system(parts).system

    def shell(r):
        pressure = sum(model.moment(1, 0, r) + model.moment(0, 1, r) for model in system.populations.values())
        return 4 * np.pi * r**2 * system.density(r) * 2 * pressure

    assert system.j_factor(0.1, 1000, velocity_power=2) * 1e6 == pytest.approx(quad(shell, 0, 50)[0], rel=1e-3)


@pytest.mark.parametrize("degrees", [60, 120, 180])
def test_j_and_d_factors_from_inside_a_halo(degrees):
    model, distance = analytic.plummer(0, 0), 1.5
    (cosine, across), (share, along) = gauss(60), gauss(400)
    lowest = np.cos(np.radians(degrees))
    cosine, length = lowest + (1 - lowest) * cosine[:, None], share / (1 - share)
    density = 3 / (4 * np.pi) * (1 + distance**2 + length**2 - 2 * distance * length * cosine) ** -2.5
    for power, factor in ((2, model.j_factor), (1, model.d_factor)):
        exact = 2 * np.pi * (1 - lowest) * across @ (density**power / (1 - share) ** 2) @ along
        assert factor(np.radians(degrees), distance) == pytest.approx(exact, rel=2e-4)
