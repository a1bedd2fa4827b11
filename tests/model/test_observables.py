import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from oracles import hernquist_df, relative_error
from scipy.integrate import quad
from scipy.optimize import curve_fit

import qpfit
from qpfit import Anisotropy, InputError, analytic, profiles

R = np.geomspace(1e-2, 30, 14)


@pytest.mark.parametrize("beta_inf", [0, 0.5, 1, -2])
def test_projected_plummer_family(beta_inf):
    model, q = analytic.plummer(0, beta_inf), 2 * beta_inf
    los = 3 * np.pi / 32 / (6 - q) / np.sqrt(1 + R**2) * (3 - 5 * q / 4 * R**2 / (1 + R**2))  # Dejonghe (1987)
    assert relative_error(model.sigma_los(R) ** 2, los) < 1e-8
    assert relative_error(model.surface_density(R), 1 / (np.pi * (1 + R**2) ** 2)) < 1e-8
    assert model.half_light_radius == pytest.approx(1, rel=1e-8)
    assert model.sigma_aperture(np.inf) ** 2 == pytest.approx(np.pi / 32, rel=1e-6)  # the virial theorem


def test_projected_hernquist():
    model, s = analytic.hernquist(0, 0), R[R < 10]
    X = (np.arccos(1 / s + 0j) / np.sqrt(s**2 - 1 + 0j)).real
    surface = ((2 + s**2) * np.abs(X) - 3) / (2 * np.pi * (1 - s**2) ** 2)
    bracket = -3 * s**2 * np.abs(X) * (8 * s**6 - 28 * s**4 + 35 * s**2 - 20) - 24 * s**6 + 68 * s**4 - 65 * s**2 + 6
    pressure = (bracket / (2 * (1 - s**2) ** 3) - 6 * np.pi * s) / (12 * np.pi)
    assert relative_error(model.surface_density(s), surface) < 1e-8
    assert relative_error(model.sigma_los(s) ** 2, pressure / surface) < 1e-7
    assert model.half_light_radius == pytest.approx(1.8153, abs=1e-4)
    assert model.half_mass_radius == pytest.approx(1 + np.sqrt(2), rel=1e-9)


def test_aperture_is_the_weighted_mean():
    model = analytic.hernquist(0, 0.5)
    weighted, total = (
        quad(lambda x, k=k: x * model.surface_density(x) * model.sigma_los(x) ** k, 0, 2)[0] for k in (2, 0)
    )
    assert model.sigma_aperture(2) ** 2 == pytest.approx(weighted / total, rel=1e-6)


def test_line_profile_against_integrating_f():
    """For an isotropic F, the two tangential velocities integrate to 2π ∫ F dE."""
    model = analytic.plummer(0, 0)

    def exact(v):
        column = quad(lambda z: max((1.25 + z**2) ** -0.5 - v**2 / 2, 0) ** 4.5, 0, np.inf, epsabs=0)[0]
        return 4 * np.pi * column * 24 * np.sqrt(2) / (7 * np.pi**3) / 4.5 / model.surface_density(0.5)

    v = np.array([0, 0.1, -0.4, 0.9])
    assert relative_error(model.losvd(v, 0.5), [exact(x) for x in v]) < 2e-4


def test_anisotropic_line_profile_against_integrating_f():
    model, R, v = analytic.hernquist(-0.5, 0.6), 1.0, np.array([0, 0.2, 0.5])
    nodes, weights = np.polynomial.legendre.leggauss(24)
    nodes, weights, angles = (nodes + 1) / 2, weights / 2, np.pi * (np.arange(24) + 0.5) / 24
    expected = []
    for speed in v:
        reach = np.arccosh(min(2 / (speed**2 + 1e-9) - 1, 1e3) / R)
        s, share, angle = np.meshgrid(reach * nodes, nodes, angles, indexing="ij")
        r, z = R * np.cosh(s), R * np.sinh(s)
        room = np.sqrt(2 * model.psi(r) - speed**2)
        v_x, v_y = room * share * np.cos(angle), room * share * np.sin(angle)
        F = model.df(room**2 * (1 - share**2) / 2, np.hypot(z * v_x - R * speed, r * v_y), exact=True)
        expected.append(2 * reach * 2 * np.pi * np.einsum("ijk,i,j->", F * r * room**2 * share, weights, weights) / 24)
    assert relative_error(model.losvd(v, R) * model.surface_density(R), expected) < 1e-3


def test_h4_against_a_least_squares_gaussian():
    model, v = analytic.hernquist(0, 0.5), np.linspace(-1.2, 1.2, 2401)
    profile = model.losvd(v, 1.0)
    (height, width), _ = curve_fit(lambda v, a, s: a * np.exp(-((v / s) ** 2) / 2), v, profile, (1, 0.3))
    w = v / width
    expected = (
        np.sum(profile * np.exp(-(w**2) / 2) * (4 * w**4 - 12 * w**2 + 3))
        / np.sqrt(24)
        / np.sum(height * np.exp(-(w**2)))
    )
    assert model.h4(1.0) == pytest.approx(expected, abs=2e-5)


def test_energy_distribution():
    E = np.linspace(0.02, 0.9, 12)
    states = 3 * (8 * E**2 - 4 * E + 1) * np.arccos(np.sqrt(E)) - np.sqrt(E * (1 - E)) * (4 * E - 1) * (2 * E + 3)
    states *= 2 * np.sqrt(2) * np.pi**2 / (3 * E**2.5)  # Hernquist (1990)
    assert relative_error(analytic.hernquist(0, 0).energy_distribution(E), hernquist_df(E) * states) < 1e-5
    nodes, weights = np.polynomial.legendre.leggauss(60)
    assert analytic.hernquist(0.4, -1).energy_distribution((nodes + 1) / 2) @ weights / 2 == pytest.approx(1, abs=1e-5)


def test_radial_orbit_ratio():
    assert qpfit.fit(profiles.Hernquist(), Anisotropy(0.25)).model.radial_orbit_ratio == pytest.approx(4 / 3, rel=1e-8)


@pytest.mark.parametrize("family", [(1, 0, 0.5), (2, -0.5, 0.8), (1, 0.3, -1)])
def test_table_of_f_matches_the_direct_value(family):
    model = analytic.veltmann(*family)
    particles = model.sample(60_000, rng=3)
    E = model.psi(np.linalg.norm(particles.positions, axis=1)) - np.sum(particles.velocities**2, axis=1) / 2
    L = np.linalg.norm(np.cross(particles.positions, particles.velocities), axis=1)
    E[:2], L[2] = (-1, np.nan), 0
    tabulated, direct = model.df(E, L)[:5000], model.df(E[:5000], L[:5000], exact=True)
    assert np.allclose(tabulated, direct, rtol=1e-6, atol=0, equal_nan=True) and np.any(tabulated[3:] != direct[3:])


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize(
    "law, noise, anisotropy",
    [
        (profiles.Plummer(), 0, Anisotropy(-0.8558, 0.8624, 3.287)),
        (profiles.Jaffe(), 0, Anisotropy(-0.7, 0.95, 1.3)),
        (profiles.Jaffe(), 0.04, Anisotropy(-0.7, 0.9, 1.3, 0.6)),
        (profiles.Jaffe(), 0.04, Anisotropy(-0.7, 0.85, 1.3)),
    ],
)
def test_table_of_f_holds_at_the_edge_of_a_sharp_kernel_and_beyond_the_data(law, noise, anisotropy):
    rng, r = np.random.default_rng(0), np.geomspace(0.01, 30, 40)
    source = {"radius": r, "density": law.density(r) * rng.normal(1, noise, 40)} if noise else law
    model = qpfit.fit(source, anisotropy).model
    E = model.psi(10 ** rng.uniform(0, 4, 60_000))
    L = anisotropy.r_a * np.sqrt(2 * E * np.exp(rng.normal(size=len(E)) * 10 ** rng.uniform(-5, 0, len(E))))
    assert np.allclose(model.df(E, L)[:15_000], model.df(E[:15_000], L[:15_000], exact=True), rtol=5e-7, atol=0)


def test_every_output_carries_the_right_units():
    mass, scale = 1e5 * u.Msun, 3 * u.pc
    plain, model = analytic.hernquist(0, 0.5), analytic.hernquist(0, 0.5, mass, scale)
    speed = np.sqrt(constants.G * mass / scale)
    natural = {"density": mass / scale**3, "psi": speed**2, "enclosed_mass": mass, "surface_density": mass / scale**2}
    natural |= dict.fromkeys(("sigma_r", "sigma_t", "sigma_los", "sigma_pmr", "sigma_pmt", "sigma_aperture"), speed)
    pairs = [(getattr(model, name)(0.006 * u.kpc) / unit, getattr(plain, name)(2)) for name, unit in natural.items()]
    pairs += [
        (model.df(0.4 * speed**2, 0.2 * speed * scale) * (scale * speed) ** 3 / mass, plain.df(0.4, 0.2)),
        (model.moment(1, 1, scale) * scale**3 / mass / speed**4, plain.moment(1, 1, 1)),
        (model.losvd(0.2 * speed, scale) * speed, plain.losvd(0.2, 1)),
        (model.energy_distribution(0.4 * speed**2) * speed**2 / mass, plain.energy_distribution(0.4)),
        (model.sample(10, rng=1).velocities[3, 1] / speed, plain.sample(10, rng=1).velocities[3, 1]),
        (model.sample(10, rng=1).masses.sum() / model.mass, 1),
    ]
    for quantity, expected in pairs:
        assert quantity.to_value(u.one) == pytest.approx(expected, rel=1e-5)
    assert model.profiles()["radius"].unit == u.pc
    for call in (lambda: model.sigma_r(2.0), lambda: plain.sigma_r(2 * u.pc), lambda: model.sigma_r(2 * u.s)):
        with pytest.raises(InputError):
            call()
