"""Catalogues of simulated halos: one box with a table of centres, and snapshots in pieces."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from particle_mocks import plummer_points

import qpfit
from qpfit import InputError
from qpfit.units import G

pytestmark = [pytest.mark.filterwarnings("ignore::qpfit.FitWarning"), pytest.mark.usefixtures("batch_in_process")]
A, H, SIDE, SCALE = 0.5, 0.7, 4000.0, 14.0  # the last two in comoving kpc/h
CENTERS = np.array([[1000, 1000, 1000], [3995, 10, 2000], [2500, 3000, 500.0]])
HEADER = {"Time": A, "Redshift": 1.0, "HubbleParam": H, "Omega0": 0.3, "OmegaLambda": 0.7, "BoxSize": SIDE}
HEADER |= {"UnitLength_in_cm": 3.085678e21, "UnitMass_in_g": 1.989e43, "UnitVelocity_in_cm_per_s": 1e5}


def write(path, types, pieces=1, piece=0, under=None):
    with h5py.File(path, "w") as file:
        counts = np.array([len(types.get(number, ())) for number in range(6)])
        header = {"NumPart_Total": counts * (9 if under else 1), "NumPart_ThisFile": counts // pieces}
        file.create_group("Header").attrs.update(HEADER | header | {"NumFilesPerSnapshot": 7 if under else pieces})
        top = file.create_group(under) if under else file
        top.attrs["NTask"] = pieces
        for number, points in types.items():
            own = points[piece::pieces]
            for name, values in (("Coordinates", own[:, :3]), ("Velocity" if under else "Velocities", own[:, 3:])):
                top[f"PartType{number}/{name}"] = values.ravel() if under else values
            top[f"PartType{number}/Masses"] = np.full(len(own), 0.01)
    return path


def halo(center, seed):
    """2,000 particles of 1e8 Msun/h."""
    points, speed = plummer_points(2000, np.random.default_rng(seed)), np.sqrt(G * 20e10 / (SCALE * A) / A)
    return np.hstack([(SCALE * points[:, :3] + center) % SIDE, speed * points[:, 3:] + 100 * seed])


@pytest.fixture(scope="module")
def box(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("box"), np.random.default_rng(9)
    field = np.hstack([rng.uniform(0, SIDE, (5000, 3)), rng.normal(scale=200, size=(5000, 3))])
    points = rng.permutation(np.vstack([*map(halo, CENTERS, range(3)), field]))
    centers = Table(CENTERS, names=["x", "y", "z"]) | Table({"R200c": [100] * 3, "id": [17, 4, 9]})
    centers.write(folder / "halos.csv")
    return write(folder / "box.hdf5", {1: points[1500:], 4: points[:1500]}), folder / "halos.csv", points


def test_each_halo_of_a_box_is_fitted_as_it_would_be_alone(box, run, tmp_path, monkeypatch):
    monkeypatch.setattr("qpfit.measurements.particles.chunks.CHUNK_ROWS", 3000)
    path, centers, points = box
    assert run("batch", path, "--centers", centers, "--overdensity", "500c", "-o", tmp_path)[0] == 0
    summary = Table.read(tmp_path / "summary.ecsv")
    assert list(summary["name"]) == ["17", "4", "9"] and not list(tmp_path.glob(".cut*"))
    for row, center in zip(summary, CENTERS, strict=True):
        assert [row[f"center_{axis}"] for axis in "xyz"] == pytest.approx(center * A / H, rel=1e-6)
        r = np.linalg.norm((points[:, :3] - center + SIDE / 2) % SIDE - SIDE / 2, axis=1) * A / H
        assert row["m200"] == pytest.approx(np.sum(r < row["r200"]) * 1e8 / H, rel=2e-3)
        assert (row["time"], row["redshift"], row["relaxed"]) == (A, 1, True)
        assert abs(row["beta"]) < 0.15 and row["misplaced_mass"] < 2 * row["misplaced_mass_noise"]
    alone = qpfit.fit(path, center=CENTERS[1], r_range=(None, 100 * A / H), overdensity="500c").estimates
    for name in ("m500c", "v_max", "concentration"):
        assert summary[name][1] == pytest.approx(alone[name].value, rel=0.03 if name == "concentration" else 1e-3)


def test_a_box_is_read_once_and_a_rerun_fits_only_new_rows(box, tmp_path, monkeypatch):
    passes, store = [], qpfit.batch.centers.store_spheres
    monkeypatch.setattr(
        "qpfit.batch.centers.store_spheres", lambda *given: passes.append(len(given[1])) or store(*given)
    )
    table = dict(zip("xyz", CENTERS.T * A / H * u.kpc, strict=True)) | {"radius": np.full(3, 0.07) * u.Mpc}
    options = {"progress": False, "bound": True}
    qpfit.fit_many(box[0], tmp_path, centers={name: own[:2] for name, own in table.items()}, **options)
    summary = qpfit.fit_many(box[0], tmp_path, centers=table, **options)
    assert passes == [2, 2, 1, 1] and summary.meta["reused"] == 2  # once for each of the two types
    assert np.array(summary["bound_mass"]) == pytest.approx(2000 * 9.5 / 11 * 1e8 / H, rel=0.05)


def test_tables_of_centres_that_cannot_be_used(box, tmp_path):
    good = dict(zip("xyz", CENTERS.T, strict=True)) | {"radius": [100, 100, 100]}
    for change, cause in (
        ({"radius": [100, 0, 100]}, "must be positive"),
        ({"x": [1, np.nan, 3]}, "finite numbers"),
        ({"name": ["a", "b", "a"]}, "two halos named 'a'"),
        ({"radius": None}, "needs columns x, y, z and radius"),
        ({"radius": None, "r200": [1] * 3, "rvir": [1] * 3}, "has both"),
        ({"radius": None, "r [kpc/h]": [1] * 3}, "without factors of h"),
    ):
        with pytest.raises(InputError, match=cause):
            qpfit.fit_many(box[0], tmp_path, centers={k: v for k, v in (good | change).items() if v is not None})
    with pytest.raises(InputError, match="goes with one snapshot"):
        qpfit.fit_many({"a": box[0], "b": box[0]}, tmp_path, centers=good)
    empty = qpfit.fit_many(box[0], tmp_path, centers=good | {"radius": [1e-3] * 3}, progress=False)
    assert "holds 0 particles" in empty["message"][0]


@pytest.mark.parametrize("under", [None, "FOF"])
def test_a_snapshot_in_pieces_has_one_row(tmp_path, under):
    paths = [
        write(tmp_path / f"snap_00{number}.{piece}.hdf5", {1: halo(CENTERS[number], number)}, 2, piece, under)
        for number in (0, 2)
        for piece in (0, 1)
    ]
    summary = qpfit.fit_many(paths, tmp_path / "out", progress=False)
    assert list(summary["name"]) == ["snap_000", "snap_002"] and list(summary["time"]) == [A, A]
    assert np.array(summary["mass"]) == pytest.approx(2000 * 1e8 / H, rel=0.01)
    assert np.array(summary["center_x"]) == pytest.approx(CENTERS[::2, 0] * A / H, abs=1)


def test_a_column_for_each_halo(tmp_path):
    path = Path(__file__).parents[1] / "cases" / "halos" / "halos_in_columns.hdf5"
    with h5py.File(path) as file:
        scales = file["catalogue/scale"][()]
    summary = qpfit.fit_many(path, tmp_path, progress=False)
    assert np.array(summary["r_max"]) == pytest.approx(2.16258 * scales, rel=1e-3)
