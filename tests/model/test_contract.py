"""What every model must do, however it was made."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from mocks import RADII, noisy_halo
from oracles import plummer_density, relative_error, velocity_moments
from scipy.integrate import cubature
from scipy.special import roots_legendre

import qpfit
from qpfit import Anisotropy, analytic, profiles
from qpfit.model.contents import Contents, Record
from qpfit.model.equilibrium import Equilibrium
from qpfit.model.model import contents_of
from qpfit.model.part import Part

FITS = {
    "spline, rising": (profiles.Einasto(), Anisotropy(0, 0.4, 2, 0.6), {}),
    "Osipkov-Merritt": (profiles.Hernquist(), Anisotropy(0, 1, 1.5), {}),
    "edge": (profiles.King(), Anisotropy(-0.3, 0.5, 3, 1), {}),
    "infinite well": (profiles.Jaffe(), Anisotropy(0.3, -0.5, 1, 1), {}),
    "infinite mass": (profiles.NFW(), Anisotropy(0.2), {}),
    "black hole": (profiles.Hernquist(), Anisotropy(0, 0.3, 1, 0.5), {"external": profiles.PointMass(0.01)}),
    "tracer": (profiles.Plummer(), Anisotropy(-0.5, 1), {"external": profiles.NFW(9, 4), "self_gravity": False}),
    "paper's components": (profiles.Dehnen(gamma=1.5), Anisotropy(0, 0.5, 2, 0.5), {"basis": "analytic"}),
    "signed components": (profiles.Hernquist(), Anisotropy(0, 1, 2), {"basis": "analytic", "weights": "signed"}),
    "signed, falling": (profiles.Hernquist(), Anisotropy(0.5, -1), {"weights": "signed"}),
    "impossible": (profiles.Hernquist(), Anisotropy(0, 1, 0.15), {}),
    "noisy table": (noisy_halo(0.05), Anisotropy(0, 0.3, 1, 0.5), {}),
    "free": (noisy_halo(0.03, radii=RADII[10:30]) | {"beta": -0.4 * np.exp(-(np.log(RADII[10:30]) ** 2))}, "free", {}),
    "particles": (Path(__file__).parents[2] / "data" / "collapse_particles.npy", "free", {"r_range": (0.065, 4.6)}),
    "prescribed": (profiles.Hernquist(), lambda r: 0.2 - 0.6 * np.exp(-(np.log(r) ** 2)), {"r_range": (0.1, 10)}),
    "table, paper's components": (noisy_halo(0.05), Anisotropy(0, 0.3, 1, 0.5), {"basis": "analytic"}),
}
FAMILIES = {
    "Plummer": (2, -1, 0.5),
    "Hernquist": (1, 0.5, -1),
    "Veltmann": (0.5, 0.2, 0.9),
    "on the limit": (1, -1.5, 1),
}
ORDERS = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]


def two_parts():
    """Made by hand: Plummer's sphere, as a radial and a tangential model with shares of 0.7 and 0.3."""
    radial, tangential = (contents_of(analytic.plummer(*betas)).core for betas in ((0, 0.8), (-1, -1)))
    parts = tuple(
        Part(core.only_part.basis.moved_to(radial.well), share * core.only_part.weights)
        for core, share in ((radial, 0.7), (tangential, 0.3))
    )
    return qpfit.Model(Contents(Equilibrium(parts), None, Record("two parts", "F >= 0")))


@cache
def build(name):
    if name == "two parts":
        return two_parts()
    if name in FAMILIES:
        return analytic.veltmann(*FAMILIES[name])
    source, anisotropy, options = FITS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qpfit.FitWarning)
        return qpfit.fit(source, anisotropy, **options).model


@pytest.fixture(params=[*FITS, *FAMILIES, "two parts"])
def model(request):
    return build(request.param)


def adaptive(function, low, high, tolerance):
    """The integral of a function of arrays, by Gauss–Kronrod."""
    return cubature(lambda x: function(x[:, 0]), [low], [high], rtol=tolerance, max_subdivisions=300).estimate


def integral(function, low, high):
    return adaptive(lambda t: function(np.exp(t)) * np.exp(t), np.log(low), np.log(high), 1e-8)


def outermost(model):
    return min(model._core.well.axis.edge, 1e12)


def test_f_integrates_to_the_moments(model):
    for r in (0.05, 3.0):
        brute = velocity_moments(model, r, ORDERS, 0.12, model._core.well.floor)
        assert relative_error(brute, [model.moment(n, m, r) for n, m in ORDERS]) < 1e-5
        assert 1 - brute[2] / (2 * brute[1]) == pytest.approx(model.beta(r), abs=1e-5)


def test_f_is_non_negative_and_zero_when_unbound(model):
    E = model.psi(np.geomspace(1e-4, 15, 150))[:, None]
    F = model.df(E, model.circular_angular_momentum(E) * np.append(1e-6, np.linspace(0.03, 1, 19)))
    assert np.all(F >= 0) and np.all(np.isfinite(F))
    assert model.df([0, -1], 1).tolist() == [0, 0]


def test_jeans_equation(model):
    r, step = np.geomspace(0.01, 10, 30), 1e-4

    def derivative(function):
        return (function(r * np.exp(step)) - function(r * np.exp(-step))) / (2 * step)

    support = derivative(lambda r: model.moment(1, 0, r)) + 2 * model.beta(r) * model.moment(1, 0, r)
    assert relative_error(support, model.density(r) * derivative(model.psi)) < 1e-5


def test_potential_is_that_of_its_own_density(model):
    inner, outer = 0.02, 8.0
    shell = integral(lambda r: 4 * np.pi * r**2 * model.density(r), inner, outer)
    assert model.enclosed_mass(outer) - model.enclosed_mass(inner) == pytest.approx(shell, rel=1e-6)
    if model._record.self_gravity and not model._record.external:
        drop = integral(lambda r: model.enclosed_mass(r) / r**2, inner, outer)
        assert model.psi(inner) - model.psi(outer) == pytest.approx(drop, rel=1e-6)
    assert model.virial_ratio == pytest.approx(1, abs=1e-5)


def test_projection_against_adaptive_quadrature(model):
    R = 0.7

    def along_the_line(s):
        r = R * np.cosh(s)
        radial, across = model.moment(1, 0, r), model.moment(0, 1, r)
        fields = model.density(r), (1 - model.beta(r) * R**2 / r**2) * radial, across / 2, radial + across
        return np.transpose(2 * r * fields)

    surface, los, tangential, total = adaptive(along_the_line, 0, np.arccosh(outermost(model) / R), 1e-7)
    found = [model.sigma_los(R) ** 2, model.sigma_pmt(R) ** 2, model.sigma_pmr(R) ** 2, 1]
    assert (
        relative_error(model.surface_density(R) * np.array(found), [los, tangential, total - los - tangential, surface])
        < 2e-5
    )


@pytest.mark.parametrize("R", [0.05, 4.0])
def test_line_profile(model, R):
    # A point mass in h at Q = 0 gives the profile steps, which take many nodes to integrate.
    panels, (x, weights) = 12 if model is build("on the limit") else 1, roots_legendre(300)
    x, weights = (np.arange(panels)[:, None] + (x + 1) / 2).ravel() / panels, np.tile(weights, panels) / panels
    escape = np.sqrt(2 * model.psi(R))
    v, weights = escape * x**3, escape * 3 * x**2 * weights
    profile, (beyond,) = np.split(model.losvd(np.append(v, 1.001 * escape), R), [-1])
    variance = model.sigma_los(R) ** 2
    assert profile.min() >= 0 and beyond == 0
    moments = [(profile * v**k) @ weights for k in (0, 2, 4)]
    assert relative_error(moments, [1, variance, model.kurtosis_los(R) * variance**2]) < 1e-4


def test_particles(model):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", qpfit.FitWarning)
        particles = model.sample(100_000, rng=1, r_range=(0, 50))
    r = np.linalg.norm(particles.positions, axis=1)
    radial2 = (np.sum(particles.positions * particles.velocities, axis=1) / r) ** 2
    speed2 = np.sum(particles.velocities**2, axis=1)
    assert np.all(speed2 / 2 < model.psi(r) - model._core.well.floor)
    assert particles.masses.sum() == pytest.approx(model.enclosed_mass(50), rel=1e-5)
    uniform = model.enclosed_mass(r) / model.enclosed_mass(50)
    for values in (radial2 / model.sigma_r(r) ** 2, (speed2 - radial2) / model.sigma_t(r) ** 2, 2 * uniform):
        assert abs(values.mean() - 1) < 4 * values.std() / np.sqrt(len(r))


def test_limits_and_broadcasting(model):
    for name in ("density", "psi", "enclosed_mass", "sigma_r", "sigma_t", "beta", "surface_density", "sigma_los"):
        function = getattr(model, name)
        assert not np.isnan(function([0, 1e-30, 1e30, np.inf])).any(), name
        assert function(np.ones((2, 3))).shape == (2, 3) and np.ndim(function(1)) == 0 and function([]).shape == (0,)
        with pytest.raises(qpfit.InputError, match="negative"):
            function(-1)
    assert model.psi(np.inf) == model.enclosed_mass(0) == model.density(np.inf) == 0


def test_saved_and_pickled_copies_give_the_same_numbers(model, tmp_path):
    model.save(tmp_path / "model.json")
    r = np.geomspace(0.01, 10, 7)
    for copy in (qpfit.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert copy.mass == model.mass and copy.anisotropy == model.anisotropy and copy._record == model._record
        for name in ("density", "psi", "sigma_r", "sigma_los", "enclosed_mass"):
            assert getattr(copy, name)(r) == pytest.approx(getattr(model, name)(r), rel=1e-13, abs=0)
        assert copy.df(model.psi(r), 0.001) == pytest.approx(model.df(model.psi(r), 0.001), rel=1e-12, abs=0)


def test_parts_add():
    both, r, E = build("two parts"), np.geomspace(0.01, 100, 9), np.array([0.1, 0.5, 0.9])
    radial, tangential = analytic.plummer(0, 0.8), analytic.plummer(-1)
    for name, arguments in {
        "df": (E, 0.05),
        "moment": (1, 1, r),
        "energy_distribution": (E,),
        "losvd": (E, 0.7),
    }.items():
        expected = 0.7 * getattr(radial, name)(*arguments) + 0.3 * getattr(tangential, name)(*arguments)
        assert relative_error(getattr(both, name)(*arguments), expected) < 1e-7, name
    assert relative_error(both.density(r), plummer_density(r)) < 1e-7
    assert both.anisotropy.beta(r) == pytest.approx(1 - both.sigma_t(r) ** 2 / (2 * both.sigma_r(r) ** 2))


def test_orbit_distribution_integrates_to_the_energy_distribution(model):
    for E in model.psi([0.3, 3.0]):
        largest = model.circular_angular_momentum(E)
        found = adaptive(
            lambda s, E=E, top=largest: 4 * s**3 * top * model.orbit_distribution(E, top * s**4), 0, 1, 1e-6
        )
        assert found == pytest.approx(model.energy_distribution(E), rel=1e-4)
        assert model.orbit_distribution(E, 1.01 * largest) == 0 and np.isnan(model.radial_period(E, 1.01 * largest))


def test_period_is_the_derivative_of_the_action(model):
    E = model.psi([0.3, 3.0])
    L, step = 0.6 * model.circular_angular_momentum(E), 1e-4 * E
    slope = (model.radial_action(E - step, L) - model.radial_action(E + step, L)) / (2 * step)
    assert relative_error(2 * np.pi * slope, model.radial_period(E, L)) < 1e-4


def test_density_slope_and_pseudo_phase_space_density(model):
    table = model.profiles([0.999, 1, 1.001])
    slope = np.log(table["density"][2] / table["density"][0]) / np.log(1.001 / 0.999)
    sigma = np.hypot(table["sigma_r"], table["sigma_t"]) / np.sqrt(3)
    assert table["density_slope"][1] == pytest.approx(slope, rel=1e-5)
    assert relative_error(table["pseudo_phase_space_density"], table["density"] / sigma**3) < 1e-12
