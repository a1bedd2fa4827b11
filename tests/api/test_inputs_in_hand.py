import sys

import numpy as np
import oracles
import pytest
from astropy import units as u
from astropy.table import QTable

import qpfit
from qpfit import FitWarning, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
MODEL, R = qpfit.analytic.hernquist(), np.array([0.1, 1.0, 10.0])
NAMES = ["x", "y", "z", "vx", "vy", "vz"]


@pytest.fixture(scope="module")
def particles():
    return qpfit.analytic.plummer().sample(5000, rng=0)


def test_particles_in_any_container_give_one_fit(particles):
    pandas = pytest.importorskip("pandas")
    x, v = particles.positions, particles.velocities
    rows, expected = np.hstack([x, v]), qpfit.fit(particles).model.sigma_r(R)
    frame = pandas.DataFrame(rows, columns=NAMES).assign(label="dark", r=np.linalg.norm(x, axis=1), rho=1.0)
    for source in (
        rows,
        (x, v),
        (x.T, v.T),
        [x, v, particles.masses],
        frame,
        pandas.DataFrame(rows),
        {"pos": x, "vel": v},
    ):
        assert qpfit.fit(source).model.sigma_r(R) == pytest.approx(expected, rel=3e-3)  # one on an edge may move


def test_a_table_of_particles_keeps_its_units(particles):
    columns = [*particles.positions.T * u.pc, *particles.velocities.T * u.m / u.s, particles.masses * 1e4 * u.Msun]
    profile = qpfit.profile_particles(QTable(columns, names=[*NAMES, "mass"]))
    expected = qpfit.profile_particles(particles)
    assert profile["radius"].quantity.to_value("pc") == pytest.approx(expected["radius"].value)
    assert profile["sigma_r"].quantity.to_value("m/s")[1:] == pytest.approx(expected["sigma_r"].value[1:])


def test_two_tables_of_three_columns_are_still_tables():
    r = np.geomspace(0.01, 100, 300)
    table = np.column_stack([r, MODEL.density(r), 0.01 * MODEL.density(r)])
    assert qpfit.fit([table[::2], table[1::2]]).model.mass == pytest.approx(1, rel=0.01)


def test_particles_are_sliced_and_masked(particles):
    inner = particles[np.linalg.norm(particles.positions, axis=1) < 1]
    assert inner.masses.sum() == pytest.approx(2**-1.5, abs=0.02)
    assert np.array_equal(particles[10:20].velocities, particles.velocities[10:20]) and len(particles[-1]) == 1


def test_a_number_is_a_constant_beta():
    assert qpfit.fit(profiles.Hernquist(), -1).model.beta(R) == pytest.approx(-1)
    with pytest.raises(InputError, match="anisotropy must be"):
        qpfit.fit(profiles.Hernquist(), True)


def test_f_at_positions_and_velocities():
    x, v = np.random.default_rng(0).normal(0, [[[[1]]], [[[0.2]]]], (2, 4, 5, 3))
    E = 1 / (1 + np.linalg.norm(x, axis=-1)) - np.sum(v**2, axis=-1) / 2
    assert E.min() > 0 and MODEL.df_at(x, v) == pytest.approx(oracles.hernquist_df(E), rel=1e-7)
    assert MODEL.df_at([1, 0, 0], [[0, 2, 0]]) == 0
    with pytest.raises(InputError, match=r"\(\.\.\., 3\)"):
        MODEL.df_at([1, 0], [0, 1])


def test_whose_j_factor():
    """Far away, J is ∫ ρ² dV/D²."""
    whole = 4 * np.pi * (3 / (4 * np.pi)) ** 2 * 5 * np.pi / 256 / 1e4**2
    assert qpfit.fit(profiles.Plummer()).model.j_factor(0.1, 1e4) == pytest.approx(whole, rel=2e-3)
    model = qpfit.fit(profiles.Plummer(), external=profiles.Plummer(2)).model
    with pytest.warns(FitWarning, match=r"taken to be Plummer\(mass=2"):
        found = [model.j_factor(0.1, 1e4, of=of) / whole for of in (None, "own", "external", "all")]
    assert found == pytest.approx([4, 1, 4, 9], rel=2e-3)
    with_hole = qpfit.fit(profiles.Hernquist(), external=qpfit.PointMass(0.01)).model
    assert with_hole.j_factor(0.1, 1e4) == with_hole.j_factor(0.1, 1e4, of="own") > 0


class LikeGalpy:
    """A Hernquist sphere with what qpfit uses of galpy's interface."""

    def __init__(self, point_mass=0.0):
        self.point_mass = point_mass

    def _pull(self, R, z):
        r = np.hypot(R, z)
        return -(1 / (1 + r) ** 2 + self.point_mass / r**2) / r

    def Rforce(self, R, z, **_):
        return R * self._pull(R, z)

    def zforce(self, R, z, **_):
        return z * self._pull(R, z)

    def dens(self, R, z, **_):
        return 1 / (2 * np.pi * np.hypot(R, z) * (1 + np.hypot(R, z)) ** 3)


def test_a_potential_is_a_source_unless_its_density_hides_mass():
    assert qpfit.fit([LikeGalpy(), LikeGalpy()]).model.sigma_r(R) == pytest.approx(2**0.5 * MODEL.sigma_r(R), rel=1e-6)
    with pytest.raises(InputError, match="point mass of 1e-07"):
        qpfit.fit(LikeGalpy(1e-7))


def test_a_frame_may_have_the_radius_as_its_index():
    r = pytest.importorskip("pandas").Index(np.geomspace(0.01, 100, 30), name="r")
    frame = pytest.importorskip("pandas").DataFrame({"rho": MODEL.density(np.array(r))}, index=r)
    assert qpfit.fit(frame).model.mass == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("code", ["galpy.potential", "gala.potential", "agama"])
def test_the_other_codes_own_potentials(code):
    module = pytest.importorskip(code)
    if code == "agama":
        assert not sys.modules["agama"].getUnits()
        result = qpfit.fit(module.Potential(type="Dehnen", gamma=1))
        assert result.ok and result.model.sigma_r(R) == pytest.approx(MODEL.sigma_r(R), rel=1e-5)
        return
    mass, scale = 1e11 * u.Msun, 3 * u.kpc
    if code == "galpy.potential":
        potential = module.HernquistPotential(2 * mass, scale)
    else:
        potential = module.HernquistPotential(mass, scale, units=pytest.importorskip("gala.units").galactic)
    result, expected = qpfit.fit(potential), qpfit.analytic.hernquist(mass=mass, scale=scale).sigma_r(R * u.kpc)
    assert result.ok and result.model.sigma_r(R * u.kpc).value == pytest.approx(expected.value, rel=1e-5)
