"""Every kind of external mass, and softening, against the Jeans equation."""

import sys
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from oracles import pair_force
from scipy.integrate import dblquad, quad

import qpfit
from qpfit import Anisotropy, InputError, profiles
from qpfit.units import G

TRACER, HOST = profiles.Hernquist(), profiles.Hernquist(10, 3)
STARS = profiles.Hernquist(1e9 * u.Msun, 1 * u.kpc)
R, ROWS = np.array([0.05, 1, 30]), np.geomspace(0.02, 300, 40)


def jeans(r, vc2, density=lambda s: 1 / (s * (1 + s) ** 3), beta=0.0):
    """σ_r for a constant β."""
    pressure = quad(lambda x: density(np.exp(x)) * vc2(np.exp(x)) * (np.exp(x) / r) ** (2 * beta), np.log(r), 25)[0]
    return np.sqrt(pressure / density(r))


def in_host(host, law=TRACER, **options):
    result = qpfit.fit(law, external=host, self_gravity=False, **options)
    assert result.ok
    return result


def host_vc2(r):
    return 10 * r / (3 + r) ** 2


EXPECTED = [jeans(r, host_vc2) for r in R]


@pytest.mark.parametrize(
    "columns",
    [
        {"rho": HOST(ROWS)},
        {"mass": ROWS * host_vc2(ROWS)},
        {"phi": 7 - 10 / (3 + ROWS)},
        {"psi": 10 / (3 + ROWS)},
        {"v_circ": np.sqrt(host_vc2(ROWS))},
        {"log10_vc": np.log10(host_vc2(ROWS)) / 2},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_table_is_the_same_host_as_its_law(columns):
    model = in_host({"r": ROWS} | columns).model
    assert model.sigma_r(R) == pytest.approx(EXPECTED, rel=1e-4)
    assert model.psi(R) == pytest.approx(HOST.psi(R), rel=1e-3)


def test_a_noisy_rotation_curve_is_smoothed():
    speed = np.sqrt(host_vc2(ROWS)) * np.random.default_rng(0).normal(1, 0.02, len(ROWS))
    assert in_host({"r": ROWS, "vc": speed}).model.sigma_r(R) == pytest.approx(EXPECTED, rel=0.02)


def test_models_and_tables_by_path_survive_in_a_job(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = qpfit.fit(profiles.Hernquist(10 / G * u.Msun, 3 * u.kpc)).model
    model.save("host.json")
    Table({"r [pc]": 1e3 * ROWS, "v_c [m/s]": 1e3 * np.sqrt(host_vc2(ROWS))}).write("curve.csv")
    Table({"r": ROWS * u.kpc, "potential": -10 / (3 + ROWS) * (u.km / u.s) ** 2}).write("well.ecsv")
    model.profiles(ROWS * u.kpc).write("profiles.ecsv")
    for host in (model, "well.ecsv", "profiles.ecsv"):
        assert in_host(host, STARS).model.sigma_r(R * u.kpc).value == pytest.approx(EXPECTED, rel=1e-4)
    for path in ("host.json", "curve.csv"):
        flags = "--profile", "hernquist:mass=1e9Msun,scale=1kpc", "--no-self-gravity", "--external", path
        assert run("fit", *flags, "-o", "a")[0] == run("fit", "a/job.toml", "-o", "b")[0] == 0
        assert qpfit.load("b").sigma_r(R * u.kpc).value == pytest.approx(EXPECTED, rel=1e-4)


@pytest.mark.parametrize(
    ("host", "message"),
    [
        ({"r": ROWS, "v_circ": -ROWS}, "must be positive"),
        ({"r": ROWS, "phi": np.sin(ROWS)}, "one direction"),
        ({"r_kpc": ROWS, "v_circ": ROWS}, "units to both"),
        ({"r_kpc": ROWS, "v_circ [Msun]": ROWS}, "not a unit such as"),
        ({"r_kpc": ROWS, "v_circ_kms": ROWS}, "has physical units"),
        ({"r": ROWS[:3], "vc": ROWS[:3]}, "at least 6 rows"),
        ({"r": ROWS, "surface_density": 1 / ROWS}, "fit it first"),
        (profiles.AlphaBetaGamma(alpha=1, beta=1, gamma=1), "truncate it"),
        (3.0, "external must hold"),
    ],
)
def test_unusable_hosts(host, message):
    with pytest.raises(InputError, match=message):
        in_host(host)


@pytest.mark.parametrize(
    "host",
    [profiles.Isothermal.from_speed(1), lambda r: 1 / (4 * np.pi * r**2), {"r": ROWS, "vc": np.ones(len(ROWS))}],
    ids=["law", "function", "table"],
)
def test_a_flat_rotation_curve_has_a_stated_zero(host):
    result = in_host(host)
    assert result.model.sigma_r(1) == pytest.approx(jeans(1, lambda r: 1), rel=1e-6)
    assert "cut off beyond r = 1e+06" in result.as_dict()["external"][0]
    assert result.model.psi(R) == pytest.approx(np.log1p(1e6 / R), rel=1e-6)


def test_a_logarithmic_host_with_units():
    model = in_host(profiles.Logarithmic.from_speed(200 * u.km / u.s, 2 * u.kpc), STARS).model
    assert model.sigma_r(1 * u.kpc).value == pytest.approx(jeans(1, lambda r: 4e4 * r**2 / (4 + r**2)), rel=1e-5)


def test_a_steep_tracer_follows_the_advice_to_give_a_range():
    halo = profiles.NFW(100, 20)
    with pytest.raises(InputError, match="r_range"):
        in_host(halo, lambda r: r**-3.5)
    model = in_host(halo, lambda r: r**-3.5, anisotropy=Anisotropy(0.5), r_range=(5, 100)).model
    expected = jeans(20, lambda r: 100 * (np.log1p(r / 20) - r / (20 + r)) / r, lambda r: r**-3.5, 0.5)
    assert model.sigma_r(20) == pytest.approx(expected, rel=1e-5)


class AgamaDensity:
    projectedDensity = None

    def density(self, x):
        return HOST(np.linalg.norm(x, axis=-1))


class AgamaPotential:
    potential = None

    def force(self, x):
        r = np.linalg.norm(x, axis=-1, keepdims=True)
        return -x * host_vc2(r) / r**2


@pytest.mark.parametrize("host", [AgamaDensity(), AgamaPotential()], ids=["density", "potential"])
def test_agama_with_units_set_needs_a_law_with_units(host, monkeypatch):
    assert in_host(host).model.sigma_r(R) == pytest.approx(EXPECTED, rel=1e-6)
    system = {"length": 1.0, "velocity": 2.0, "mass": 4 / G}
    monkeypatch.setitem(sys.modules, "agama", SimpleNamespace(getUnits=lambda: system))
    with pytest.raises(InputError, match="has physical units but the density has none"):
        in_host(host)
    assert in_host(host, STARS).model.sigma_r(R * u.kpc).value / 2 == pytest.approx(EXPECTED, rel=1e-6)


def test_agama_s_galpy_potential_is_in_agama_s_units(monkeypatch):
    class Both(AgamaPotential):
        _roSet, _ro, _vo, Rforce, zforce = True, 8.0, 220.0, None, None

    system = {"length": 1.0, "velocity": 1.0, "mass": 1 / G}
    monkeypatch.setitem(sys.modules, "agama", SimpleNamespace(getUnits=lambda: system))
    assert in_host(Both(), STARS).model.sigma_r(R * u.kpc).value == pytest.approx(EXPECTED, rel=1e-6)


def test_gala():
    gala, systems = pytest.importorskip("gala.potential"), pytest.importorskip("gala.units")
    assert in_host(gala.HernquistPotential(10, 3)).model.sigma_r(R) == pytest.approx(EXPECTED, rel=1e-6)
    halves = {name: gala.HernquistPotential(5 / G * u.Msun, 3 * u.kpc, units=systems.galactic) for name in "ab"}
    model = in_host(gala.CompositePotential(**halves), STARS).model
    assert model.sigma_r(R * u.kpc).value == pytest.approx(EXPECTED, rel=1e-6)
    in_si = gala.HernquistPotential(10 / G * u.Msun, 3 * u.kpc, units=systems.UnitSystem(u.m, u.s, u.kg, u.rad))
    assert in_host(in_si, STARS).model.sigma_r(R * u.kpc).value == pytest.approx(EXPECTED, rel=1e-6)


@pytest.mark.filterwarnings("ignore:the external .* is not spherical")
def test_galpy_s_milky_way_as_shipped():
    galpy = pytest.importorskip("galpy.potential")
    model = in_host(galpy.MWPotential2014, STARS).model

    def mean_potential(r):
        def at(cos):
            return galpy.evaluatePotentials(galpy.MWPotential2014, r / 8 * np.sqrt(1 - cos**2), r / 8 * cos)

        return 220**2 * quad(at, 0, 1)[0]

    drop = -np.diff(model.psi([2, 20] * u.kpc).value)[0]
    assert drop == pytest.approx(mean_potential(20) - mean_potential(2), rel=1e-4)
    halo = galpy.NFWPotential()
    with pytest.raises(InputError, match="turn_physical_on"):
        in_host(halo, STARS)
    halo.turn_physical_on()
    assert in_host(halo, STARS).ok


@cache
def summed_pull(r, kernel):
    """Of the tracer and a point mass of 0.01, with a softening of 0.1."""

    def ring(d, s):
        return s / (1 + s) ** 3 * pair_force(d, kernel, 0.1) * (r**2 + d**2 - s**2) / (2 * r**2 * s)

    shells = ((0, r), (r, 1), (1, 60))
    pull = sum(dblquad(ring, *ends, lambda s: abs(r - s), lambda s: r + s, epsabs=1e-7)[0] for ends in shells)
    return pull + 0.01 * pair_force(r, kernel, 0.1)


@pytest.mark.parametrize("kernel", ["plummer", "spline"])
@pytest.mark.parametrize("anisotropy", [Anisotropy(0, 0.4, 1), lambda r: 0.3 / (1 + r**-3)], ids=["one part", "sum"])
def test_softened_models_obey_jeans_in_the_summed_pair_forces(kernel, anisotropy, tmp_path):
    options = {"softening": 0.1, "softening_kernel": kernel, "external": qpfit.PointMass(0.01)}
    result = qpfit.fit(TRACER, anisotropy, r_range=(0.01, 10) if callable(anisotropy) else None, **options)
    assert result.ok and "softened by 0.1" in result.summary()
    result.model.save(tmp_path / "model.json")
    model = qpfit.load(tmp_path)
    for r in (0.03, 0.1, 0.5):
        low, here, high = model.moment(1, 0, r * np.exp([-1e-3, 0, 1e-3]))
        support = -((high - low) / 2e-3 + 2 * model.beta(r) * here) / (r * model.density(r))
        assert support == pytest.approx(summed_pull(r, kernel), rel=1e-3 if callable(anisotropy) else 1e-5)


def test_a_softened_table_is_its_softened_law():
    table = {"radius": ROWS, "density": TRACER(ROWS)}
    from_table, from_law = (qpfit.fit(source, softening=0.1).model for source in (table, TRACER))
    assert from_table.sigma_r(R) == pytest.approx(from_law.sigma_r(R), rel=2e-3)
    with pytest.raises(InputError, match="--softening"):
        qpfit.fit(TRACER, softening_kernel="spline")


class Expansion:
    """A cored sphere as an expansion in galpy gives it: with small waves, and negative far in and far out."""

    def Rforce(self, R, z, phi=0, use_physical=False):  # noqa: N802
        r = np.hypot(R, z)
        return -R / r**3 * self.mass(r)

    def zforce(self, R, z, phi=0, use_physical=False):
        return self.Rforce(z, R)

    def dens(self, R, z, phi=0, use_physical=False):
        r = np.hypot(R, z)
        return (self.mass(r * 1.0001) - self.mass(r / 1.0001)) / (8e-4 * np.pi * r**3)

    @staticmethod
    def mass(r):
        return r**3 / (1 + r**2) ** 1.5 + 1e-4 * r**2 / (1 + r) ** 2 * np.cos(20 * (r - 1) / (r + 1) + np.pi + 20)


def test_an_expansion_with_waves_is_a_host_at_all_radii_and_a_law_over_a_range():
    r = np.array([0.2, 1, 5])
    assert in_host(Expansion()).model.dynamical_mass(r) == pytest.approx(Expansion.mass(r), rel=1e-5)
    with pytest.raises(InputError, match="r_range"):
        qpfit.fit(Expansion())
    result = qpfit.fit(Expansion(), r_range=(0.2, 5))
    assert result.ok and result.model.sigma_r(1) == pytest.approx((6 * np.sqrt(2)) ** -0.5, rel=3e-3)
