import errno
import json
import re
from dataclasses import replace

import h5py
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.table import Table

import qpfit
from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot, profile_particles
from qpfit.io.writers import FORMATS, ParticleStream, write_particles

NAMES = {"gadget4": "p.hdf5", "arepo": "p.hdf5", "swift": "p.hdf5", "gadget2": "p.gadget"} | {
    name: f"p.{name}" for name in ("tipsy", "ecsv", "csv", "txt", "npy")
}
PROVENANCE = {"seed": "1", "model": "β = 0\nsecond line"}


def stream(kind, count, mass, seed):
    x, v = np.random.default_rng(seed).normal(size=(2, count, 3)) * [[[3.0]], [[150.0]]]
    return ParticleStream(
        kind, count, mass, lambda: ((x[i : i + 170], v[i : i + 170]) for i in range(0, count, 170)), 20.0
    )


def arrays(*streams):
    x, v = (np.vstack([chunk[i] for part in streams for chunk in part.chunks()]) for i in (0, 1))
    return x, v, np.concatenate([np.full(part.count, part.particle_mass) for part in streams])


HALO, STARS = stream("dark", 600, 1e6, 1), stream("star", 300, 2e4, 2)
HEAVY, HOLE = stream("dark", 200, 5e6, 3), stream("black_hole", 1, 4e7, 4)
GALAXY = [STARS, HALO, HOLE, HEAVY]


def write(folder, format, streams=GALAXY, physical=True, **options):
    path = folder / NAMES[format]
    write_particles(path, streams, physical=physical, format=format, provenance=PROVENANCE, **options)
    return path


@pytest.mark.parametrize("format", ["gadget4", "arepo", "swift", "tipsy"])
@pytest.mark.parametrize("physical", [True, False])
@pytest.mark.filterwarnings("ignore:Unable to infer units")
def test_pynbody_reads_physical_values(tmp_path, format, physical):
    pynbody = pytest.importorskip("pynbody")
    snapshot = pynbody.load(str(write(tmp_path, format, physical=physical)))
    snapshot.physical_units()
    x, v, m = arrays(HALO, HOLE, HEAVY, STARS) if format == "swift" else arrays(HALO, HEAVY, STARS, HOLE)
    if not physical:
        v, m = v * np.sqrt(constants.G * 1e10 * u.Msun / u.kpc).to_value("km/s"), m * 1e10
    assert len(snapshot.dm) == 800 + (format == "swift")
    np.testing.assert_allclose(np.array(snapshot["pos"]) - (21 if format == "swift" else 0), x, atol=1e-5)
    # pynbody's own constant for Tipsy velocities is 1.3e-4 too high.
    np.testing.assert_allclose(np.array(snapshot["vel"]), v, rtol=2e-4 if format == "tipsy" else 1e-9)
    np.testing.assert_allclose(np.array(snapshot["mass"]), m, rtol=1e-5)
    if format == "tipsy":
        assert list(np.flatnonzero(snapshot.star["tform"] < 0)) == [300]
    else:
        assert list(snapshot["iord"]) == list(range(1, 1102)) and (format == "swift" or len(snapshot.bh) == 1)


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("physical", [True, False])
def test_every_format_is_profiled_back_to_the_same_system(tmp_path, format, physical):
    path = write(tmp_path, format, physical=physical, box_size=50 if format == "arepo" else None)
    assert is_snapshot(path)
    units = {"length": "kpc", "velocity": "km/s", "mass": "Msun"} if physical else None
    dark, every = ([HALO, HOLE, HEAVY], "all") if format == "swift" else ([HALO, HEAVY], [1, "stars", "bh"])
    for particle_type, streams in [(None, dark), ("star", [STARS]), (every, GALAXY)]:
        table = profile_particles(path, particle_type=particle_type, bins=[2, 4, 8])
        expected = profile_particles(*arrays(*streams), units=units, bins=[2, 4, 8])
        for name in ("density", "sigma_r", "sigma_t"):
            assert table[name].unit == expected[name].unit
            np.testing.assert_allclose(table[name], expected[name], rtol=1e-6)


def test_tables_hold_exact_values_units_and_provenance(tmp_path):
    expected = np.column_stack(arrays(HALO, HEAVY, STARS, HOLE))
    table = Table.read(write(tmp_path, "ecsv"))
    assert table["vx"].unit == u.km / u.s and table.meta["seed"] == "1" and len(set(table["id"])) == 1101
    np.testing.assert_array_equal(np.array(table.as_array().tolist())[:, :7], expected)
    np.testing.assert_array_equal(np.loadtxt(write(tmp_path, "txt"), encoding="utf-8")[:, :7], expected)
    np.testing.assert_array_equal(np.load(write(tmp_path, "npy"))[:, :7], expected)
    assert json.loads((tmp_path / "p.npy.json").read_text())["provenance"]["seed"] == "1"
    assert Table.read(write(tmp_path, "csv"), comment="#", encoding="utf-8").colnames == table.colnames


def test_swift_coordinates_are_in_the_box_and_the_shift_is_recorded(tmp_path):
    with h5py.File(write(tmp_path, "swift", [HALO], box_size=0.1 * u.Mpc)) as file:
        assert list(file["Header"].attrs["BoxSize"]) == [100] * 3
        assert list(file["Provenance"].attrs["CoordinateShift"]) == [50] * 3
        np.testing.assert_array_equal(file["PartType1/Coordinates"], arrays(HALO)[0] + 50)


def test_a_long_tail_keeps_the_centre_sharp(tmp_path):
    path = write(tmp_path, "gadget4", [HALO], box_size=6e8)
    np.testing.assert_allclose(profile_particles(path)["density"], profile_particles(*arrays(HALO))["density"], 1e-5)


def test_a_run_s_own_parameter_file_is_left_alone(tmp_path):
    (tmp_path / "p.param").write_text("dKpcUnit = 5\ndMsolUnit = 1\n")
    path = write(tmp_path, "tipsy", softening=2.8)
    assert (tmp_path / "p.param").read_text() == "dKpcUnit = 5\ndMsolUnit = 1\n"
    assert profile_particles(path)["r_inner"][0] == pytest.approx(2)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("format", FORMATS)
def test_ctrl_c_leaves_the_earlier_files(tmp_path, format):
    def interrupted():
        yield next(HALO.chunks())
        raise KeyboardInterrupt

    write(tmp_path, format, [STARS], physical=False)
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        write(tmp_path, format, [replace(HALO, chunks=interrupted)])
    assert contents(tmp_path) == before


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize("room", [100, 20_000])
def test_a_full_disk_leaves_the_earlier_files(tmp_path, format, room):
    resource = pytest.importorskip("resource")
    write(tmp_path, format, [STARS], physical=False)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match="cannot write") as caught:
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))  # the system then refuses to write more
        try:
            write(tmp_path, format)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.__cause__.errno == errno.EFBIG
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "streams", "options", "message"),
    [
        ("p.dat", [HALO], {}, r"\.hdf5.*gadget4"),
        ("p.hdf5", [HALO], {"format": "ramses"}, "swift"),
        ("p.hdf5", [HALO], {"format": "swift", "box_size": 30}, "above 40"),
        ("p.hdf5", [replace(HALO, max_radius=1)], {"format": "swift"}, "outside the box"),
        ("p.hdf5", [replace(HALO, max_radius=np.inf)], {"format": "swift"}, "no largest radius"),
        ("p.hdf5", [replace(HALO, max_radius=1e15)], {"format": "swift"}, "rounding"),
        ("p.hdf5", [HALO], {"softening": -1}, "softening"),
        ("p.hdf5", [], {}, "no particles"),
        ("p.npy", [replace(HALO, count=601)], {}, "fewer"),
        ("p.npy", [replace(HALO, count=599)], {}, "more"),
        ("p.npy", [replace(HALO, chunks=lambda: iter([(np.full((1, 3), np.nan),) * 2]))], {}, "not finite"),
        ("p.std", [replace(HALO, particle_mass=1e60)], {}, "single precision"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, name, streams, options, message):
    with pytest.raises(InputError, match=message):
        write_particles(tmp_path / name, streams, physical=True, provenance={}, **options)
    assert not contents(tmp_path)


def test_each_gadget_is_given_only_its_own_tags(tmp_path):
    needs = qpfit.analytic.plummer(0, 0).sample(10, rng=1).write(tmp_path / "a.gadget", softening=0.1)
    second, fourth = (set(re.findall(r"Softening\w+", text)) for text in needs.split("Gadget-4's parameter file"))
    assert second == {f"Softening{kind}{end}" for kind in ("Halo", "Stars", "Bndry") for end in ("", "MaxPhys")}
    assert fourth == {"SofteningComovingClass0", "SofteningMaxPhysClass0"} and "GADGET2_HEADER" in needs
