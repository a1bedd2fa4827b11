import gzip
import struct

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM

from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot, profile_particles

N, MASS = 1200, 1e7
A, H, OMEGA = 0.5, 0.7, 0.3
HUBBLE = FlatLambdaCDM(100 * H, OMEGA).H(1 / A - 1).to_value("km/(s kpc)")
BOX, CENTER = 20_000.0, np.array([19_990.0, 5.0, 7000.0])  # comoving kpc/h, across two walls
UNITS = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}
GADGET_UNITS = {
    "UnitLength_in_cm": u.kpc.to("cm"),
    "UnitMass_in_g": 1e10 * u.Msun.to("g"),
    "UnitVelocity_in_cm_per_s": 1e5,
}
BINS = [10, 20, 40, 80, 160]


@pytest.fixture(scope="module")
def halo(plummer):
    x, v = plummer.draw(N)
    return 30 * x, 100 * v


@pytest.fixture(scope="module")
def check(halo, same_profile):
    """Whether a source holds the halo, in physical units."""
    expected = profile_particles(*halo, MASS, units=UNITS, bins=BINS, center=[0, 0, 0], bulk_velocity=[0, 0, 0])

    def compare(source, center=(0, 0, 0), rtol=1e-4, **options):
        assert is_snapshot(source)
        table = profile_particles(source, bins=BINS, center=center, bulk_velocity=[0, 0, 0], **options)
        same_profile(table, expected, rtol)
        return " ".join(table.meta["notes"])

    return compare


def comoving(halo):
    x, v = halo
    return (x * H / A + CENTER) % BOX, (v - HUBBLE * x) / np.sqrt(A)


def gadget_header(count, pieces=1, **changes):
    return {
        "NumPart_ThisFile": [0, count, 0, 0, 0, 0],
        "NumPart_Total": [0, N, 0, 0, 0, 0],
        "MassTable": [0, MASS * H / 1e10, 0, 0, 0, 0],
        "Time": A,
        "Redshift": 1 / A - 1,
        "BoxSize": BOX,
        "NumFilesPerSnapshot": pieces,
        "Omega0": OMEGA,
        "OmegaLambda": 1 - OMEGA,
        "HubbleParam": H,
    } | changes


def dark(x, v):
    return {"PartType1/Coordinates": x, "PartType1/Velocities": v, "PartType1/ParticleIDs": np.arange(len(x))}


@pytest.fixture
def pieces(halo, write_groups, tmp_path):
    x, v = comoving(halo)
    for index, rows in enumerate([slice(0, 500), slice(0, 0), slice(500, N)]):
        header = gadget_header(len(x[rows]), 3) | GADGET_UNITS
        write_groups(
            tmp_path / f"snap_007.{index}.hdf5", {"Header": header}, dark(x[rows], v[rows]) if index != 1 else {}
        )
    return tmp_path


@pytest.mark.parametrize("name", ["snap_007.2.hdf5", "snap_007.1.hdf5", "snap_007", "snap_007.hdf5", "."])
def test_any_name_of_a_cosmological_snapshot_reads_all_pieces(pieces, check, name):
    assert "Hubble flow" in check(pieces / name, CENTER)


def test_centre_is_found_across_the_walls(pieces):
    found = np.array(profile_particles(pieces / "snap_007").meta["center"]) * H / A
    np.testing.assert_allclose((found - CENTER + BOX / 2) % BOX, BOX / 2, atol=6)


def test_a_missing_piece_is_an_error(pieces):
    (pieces / "snap_007.2.hdf5").unlink()
    with pytest.raises(InputError, match=r"snap_007\.2\.hdf5 is missing"):
        profile_particles(pieces / "snap_007.0.hdf5")


def test_a_missing_source_of_a_virtual_file_is_an_error(tmp_path):
    layout = h5py.VirtualLayout((N, 3), "f8")
    layout[:] = h5py.VirtualSource("gone.0.hdf5", "PartType1/Coordinates", (N, 3))
    with h5py.File(tmp_path / "gone.hdf5", "w") as file:
        file.create_group("PartType1").create_virtual_dataset("Coordinates", layout)
    with pytest.raises(InputError, match="missing"):
        profile_particles(tmp_path / "gone.hdf5")


@pytest.mark.parametrize("flag", [{"ComovingIntegrationOn": 0}, {}])
@pytest.mark.filterwarnings("ignore")
def test_an_isolated_run_gets_no_factors_even_through_pynbody(halo, check, write_groups, tmp_path, flag):
    header = gadget_header(N, Time=0.5, Redshift=0.0, BoxSize=100.0, MassTable=[0, MASS / 1e10, 0, 0, 0, 0])
    groups = {"Header": header, "Parameters": GADGET_UNITS | flag | {"HubbleParam": H, "Time_GYR": 0.5}}
    path = write_groups(tmp_path / "run.hdf5", groups, dark(*halo))
    assert "not treated as periodic" in check(path)
    check(pytest.importorskip("pynbody").load(str(path)))


@pytest.mark.filterwarnings("ignore")
def test_cosmological_pynbody_snapshot(halo, check, write_groups, tmp_path):
    path = write_groups(tmp_path / "run.hdf5", {"Header": gadget_header(N) | GADGET_UNITS}, dark(*comoving(halo)))
    snapshot = pytest.importorskip("pynbody").load(str(path))
    check(snapshot, CENTER)
    snapshot.physical_units()
    check(snapshot.dm, CENTER * A / H)


def test_pynbody_snapshot_made_in_memory(halo, check):
    pynbody = pytest.importorskip("pynbody")
    snapshot = pynbody.new(dm=N)
    snapshot["pos"], snapshot["vel"], snapshot["mass"] = *halo, MASS
    assert profile_particles(snapshot)["density"].unit is None
    for name, unit in {"pos": "kpc", "vel": "km s^-1", "mass": "Msol"}.items():
        snapshot[name].units = unit
    check(snapshot)
    with pytest.raises(InputError, match="pass the snapshot itself"):
        profile_particles(snapshot["pos"])


def test_swift_has_no_factors_of_h_or_root_a(halo, check, write_groups, tmp_path):
    x, v = halo
    groups = {
        "Header": {"BoxSize": [50.0] * 3, "Scale-factor": [A], "Redshift": [1 / A - 1], "Time": [0.006]},
        "Cosmology": {"Cosmological run": [1], "h": [H], "Omega_m": [OMEGA], "Omega_lambda": [1 - OMEGA]},
        "Units": {
            "Unit length in cgs (U_L)": [u.Mpc.to("cm")],
            "Unit mass in cgs (U_M)": [1e10 * u.Msun.to("g")],
            "Unit time in cgs (U_t)": [u.Mpc.to("km")],
        },
        "Parameters": {"Gravity:comoving_DM_softening": b"0.04", "Gravity:max_physical_DM_softening": b"0.015"},
    }
    datasets = dark(x / A / 1e3 + 20, v - HUBBLE * x) | {"PartType1/Masses": np.full(N, MASS / 1e10)}
    path = write_groups(tmp_path / "swift.hdf5", groups, datasets)
    check(path, [20, 20, 20])
    assert profile_particles(path)["r_inner"][0] == pytest.approx(15)


def test_unknown_length_unit_is_deduced_or_asked_for(halo, check, write_groups, tmp_path):
    x, v = comoving(halo)
    header = gadget_header(N, BoxSize=BOX / 1e3)
    path = write_groups(tmp_path / "cutout.hdf5", {"Header": header}, dark(x / 1e3, v))
    with pytest.raises(InputError, match="kpc/h or Mpc/h"):
        profile_particles(path)
    check(path, CENTER / 1e3, units={"length": "Mpc"})
    rest = {"PartType2/Coordinates": np.zeros((1, 3)), "PartType2/Masses": [OMEGA * 27.75 * 20**3]}
    path = write_groups(tmp_path / "zoom.hdf5", {"Header": header}, dark(x / 1e3, v) | rest)
    text = check(path, CENTER / 1e3)
    assert "assumed Mpc/h" in text and "Left out type 2" in text


def fortran_record(data, order):
    return struct.pack(f"{order}I", len(data)) + data + struct.pack(f"{order}I", len(data))


def write_gadget_binary(path, halo, order="<", labelled=False):
    counts = [0, N, 0, 0, 2, 0]
    header = struct.pack(
        f"{order}6I8d2i6I2i4d", *counts, *[0] * 6, A, 1 / A - 1, 0, 0, *counts, 0, 1, BOX, OMEGA, 1 - OMEGA, H
    )
    x, v = (np.vstack([values, np.ones((2, 3))]).astype(f"{order}f4") for values in comoving(halo))
    blocks = {
        b"HEAD": header.ljust(256, b"\0"),
        b"POS ": x.tobytes(),
        b"VEL ": v.tobytes(),
        b"ID  ": np.arange(N + 2, dtype=f"{order}u4").tobytes(),
        b"MASS": np.full(N + 2, MASS * H / 1e10, f"{order}f4").tobytes(),
    }
    labels = {name: fortran_record(name + bytes(4), order) if labelled else b"" for name in blocks}
    path.write_bytes(b"".join(labels[name] + fortran_record(data, order) for name, data in blocks.items()))
    return path


@pytest.mark.parametrize(("order", "labelled"), [("<", False), (">", True)])
def test_gadget_binary(halo, check, tmp_path, order, labelled):
    assert "Left out type 4" in check(write_gadget_binary(tmp_path / "snap_001", halo, order, labelled), CENTER)


def test_cosmological_tipsy_agrees_with_pynbody(halo, check, tmp_path):
    x, v = halo
    length, mass = 20_000.0, 1e15
    speed = np.sqrt(4.300917e-6 * mass / length)
    records = np.column_stack([np.full(N, MASS / mass), x / A / length, (v - HUBBLE * x) / A / speed, np.zeros((N, 2))])
    path = tmp_path / "run.00128"
    path.write_bytes(struct.pack(">d6i", A, N, 3, 0, N, 0, 0) + records.astype(">f4").tobytes())
    (tmp_path / "cosmo.param").write_text(
        f"dKpcUnit = {length}\ndMsolUnit = {mass}\nbComove = 1\ndOmega0 = {OMEGA}\ndLambda = {1 - OMEGA}\n"
        f"dHubble0 = {0.1 * H * length / speed}\n"
    )
    check(path)
    check(pytest.importorskip("pynbody").load(str(path)), rtol=1e-3)
    (tmp_path / "outputs").mkdir()  # the run's parameters are then one folder up
    check(path.rename(tmp_path / "outputs" / path.name))


@pytest.mark.parametrize(
    "order", ["x y z vx vy vz m", "m x y z vx vy vz", "id x y z vx vy vz m", "m x y z vx vy vz id"]
)
@pytest.mark.parametrize("shift", [0, 1e4])
def test_layout_is_inferred_from_the_values(halo, check, tmp_path, order, shift):
    columns = dict(zip(["x", "y", "z", "vx", "vy", "vz"], np.hstack([halo[0] + shift, halo[1]]).T, strict=True))
    columns |= {"m": np.full(N, MASS), "id": np.arange(N)}
    rows = np.column_stack([columns[name] for name in order.split()])
    np.savetxt(tmp_path / "p.dat", rows)
    np.save(tmp_path / "p.npy", rows)
    np.save(tmp_path / "transposed.npy", rows.T)
    for name in ("p.dat", "p.npy", "transposed.npy"):
        assert "inferred" in check(tmp_path / name, [shift] * 3, units=UNITS)


@pytest.mark.parametrize(
    ("header", "separator", "encode"),
    [
        ("A title\n1200\n# X [kpc] Y [kpc] Z [kpc] v_x [km/s] v_y [km/s] v_z [km/s] M [Msun]", " ", str.encode),
        ("x_kpc,y_kpc,z_kpc,vx_kms,vy_kms,vz_kms,mass_msun", ",", lambda text: text.encode("utf-16")),
        ("x y z vx vy vz m\nkpc kpc kpc km/s km/s km/s Msun", "\t", lambda text: gzip.compress(text.encode())),
        ("x(kpc);y(kpc);z(kpc);vx(km/s);vy(km/s);vz(km/s);m(Msun)", ";", lambda text: text.replace(".", ",").encode()),
        ("x_kpc y_kpc z_kpc vx_kms vy_kms vz_kms m_Msun", " ", lambda text: text.replace("e", "D").encode()),
    ],
)
def test_text_as_people_save_it(halo, check, tmp_path, header, separator, encode):
    lines = [separator.join(f"{value:.9e}" for value in (*row, MASS)) for row in np.hstack(halo)]
    (tmp_path / "p.txt").write_bytes(encode("\r\n".join([header, *lines, "", ""])))
    check(tmp_path / "p.txt")


def test_structured_npy(halo, check, tmp_path):
    rows = np.zeros(N, [("mass", "f4"), ("pos", "f8", 3), ("vel", "f8", 3)])
    rows["mass"], rows["pos"], rows["vel"] = MASS, *halo
    np.save(tmp_path / "p.npy", rows)
    check(tmp_path / "p.npy", units=UNITS)


def test_ambiguous_columns_are_asked_for(halo, check, tmp_path):
    np.savetxt(tmp_path / "p.dat", np.column_stack([*halo, np.full(N, 0.1), np.full(N, MASS)]))
    with pytest.raises(InputError, match="--columns"):
        profile_particles(tmp_path / "p.dat")
    check(tmp_path / "p.dat", units=UNITS, columns={"x": 0, "y": 1, "z": 2, "vx": 3, "vy": 4, "vz": 5, "mass": 7})


def test_a_bad_line_is_named(halo, tmp_path):
    np.savetxt(tmp_path / "p.dat", np.hstack(halo), footer="1.5 2.5", comments="")
    with pytest.raises(InputError, match=f"line {N + 1} "):
        profile_particles(tmp_path / "p.dat")


@pytest.mark.parametrize("row", [0, 700])
def test_comments_are_skipped_but_a_spreadsheet_error_is_not(halo, check, tmp_path, row):
    lines = [",".join(map(str, (*values, MASS))) for values in np.hstack(halo)]
    text = "\n".join(["x,y,z,vx,vy,vz,m", *lines[:500], "# more", "% more", lines[500] + "#odd", *lines[501:], ""])
    (tmp_path / "p.csv").write_text(text)
    check(tmp_path / "p.csv", units=UNITS)
    (tmp_path / "p.csv").write_text(text.replace(lines[row].split(",")[0], "#DIV/0!"))
    with pytest.raises(InputError, match="is not a row of 7 numbers: '#DIV/0!"):
        profile_particles(tmp_path / "p.csv")


def test_profile_tables_are_not_snapshots(tmp_path):
    rng = np.random.default_rng(0)
    log_r = np.linspace(-2, 2, 3000)
    rows = np.column_stack([log_r, -2 * log_r + rng.normal(0, 0.1, 3000), rng.normal(size=3000)])
    for index, table in enumerate([rows, rng.permutation(rows), 10**rows]):
        np.savetxt(tmp_path / f"{index}.txt", table)
        assert not is_snapshot(tmp_path / f"{index}.txt")
    assert not any(map(is_snapshot, [None, 3, "\0", tmp_path, tmp_path / "absent", {"radius": [1]}, np.sin]))


@pytest.mark.filterwarnings("ignore")
def test_files_cut_short_are_input_errors(halo, pieces, tmp_path):
    np.save(tmp_path / "p.npy", np.hstack(halo))
    np.save(tmp_path / "pickle.npy", np.array([{}] * 200))
    paths = [pieces / "snap_007.0.hdf5", tmp_path / "p.npy", tmp_path / "pickle.npy"]
    for path in [*paths, write_gadget_binary(tmp_path / "binary", halo)]:
        whole = path.read_bytes()
        for size in (0, 5, 100, len(whole) // 2, len(whole) - 1):
            path.write_bytes(whole[:size])
            with pytest.raises(InputError):
                profile_particles(path)
