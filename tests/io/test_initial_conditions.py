import warnings

import h5py
import numpy as np
import pytest
from astropy import units as u

import qpfit
from qpfit import profiles

STARS, HALO = (
    profiles.Hernquist(1e10 * u.Msun, 800 * u.pc),
    profiles.NFW(1e11 * u.Msun, 10 * u.kpc, truncation=80 * u.kpc),
)
HOLE = qpfit.PointMass(1e7 * u.Msun)


@pytest.mark.parametrize("name", ["gadget4", "arepo", "swift", "tipsy"])
def test_pynbody_reads_a_sample_in_physical_units(tmp_path, name):
    pynbody = pytest.importorskip("pynbody")
    particles = qpfit.analytic.plummer(0, 0.5, 1e5 * u.Msun, 3 * u.pc).sample(500, rng=1)
    path = tmp_path / ("ics.tipsy" if name == "tipsy" else "ics.hdf5")
    particles.write(path, format=name, box_size=2 * u.kpc if name == "swift" else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        snapshot = pynbody.load(str(path))
        read = [
            np.asarray(snapshot[key].in_units(unit))
            for key, unit in (("pos", "pc"), ("vel", "km s^-1"), ("mass", "Msol"))
        ]
    assert read[0] - 1000 * (name == "swift") == pytest.approx(particles.positions.value, rel=5e-4, abs=1e-2)
    assert read[1] == pytest.approx(particles.velocities.value, rel=5e-4)
    assert read[2].sum() == pytest.approx(1e5, rel=5e-4)


def test_several_components_and_a_black_hole_in_one_file(tmp_path):
    stars, halo = qpfit.fit(STARS, external=[HALO, HOLE]).model, qpfit.fit(HALO, external=[STARS, HOLE]).model
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        qpfit.write_initial_conditions(tmp_path / "all.npy", [(stars, 300, "star"), (halo, 1500)], rng=1)
    rows = np.load(tmp_path / "all.npy")
    masses = [rows[rows[:, 8] == kind, 6].sum() for kind in (4, 1, 5)]
    assert masses == pytest.approx([1e10, HALO.total_mass.value, 1e7], rel=1e-5)
    with pytest.warns(qpfit.FitWarning, match="do not make the potential"):
        qpfit.write_initial_conditions(tmp_path / "stars.npy", [(stars, 300)], rng=1)


def test_streaming_gives_the_particles_of_sample(tmp_path):
    model = qpfit.analytic.hernquist(0, 0.5)
    qpfit.write_initial_conditions(tmp_path / "halo.npy", [(model, 600_001)], rng=3, progress=False)
    assert np.array_equal(np.load(tmp_path / "halo.npy")[:, 3:6], model.sample(600_001, rng=3).velocities)


@pytest.mark.parametrize("spelling", ["swift", "SWIFT"])
def test_the_default_swift_box_just_holds_the_particles(tmp_path, spelling):
    path = tmp_path / "halo.hdf5"
    qpfit.write_initial_conditions(path, [(qpfit.analytic.plummer(), 500)], rng=1, format=spelling)
    with h5py.File(path) as file:
        half = file["Header"].attrs["BoxSize"][0] / 2
        farthest = np.linalg.norm(file["PartType1/Coordinates"][:] - half, axis=1).max()
    assert half == pytest.approx(1.05 * farthest)
