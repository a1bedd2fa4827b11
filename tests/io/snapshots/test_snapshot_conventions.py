"""The habits of each code. SWIFT and Gadget-4 wrote their own files in tests/cases; GIZMO's is made up."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM

from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot, profile_particles

CASES = Path(__file__).parents[2] / "cases"
N, MASS = 1500, 1e7
A, H, OMEGA, BOX = 0.5, 0.7, 0.3, 20_000.0
HUBBLE = FlatLambdaCDM(100 * H, OMEGA).H(1 / A - 1).to_value("km/(s kpc)")
UNITS = {"length": "kpc", "velocity": "km/s", "mass": "Msun"}
USUAL = {"UnitLength_in_cm": u.kpc.to("cm"), "UnitMass_in_g": 1e10 * u.Msun.to("g"), "UnitVelocity_in_cm_per_s": 1e5}
COSMOLOGY = {"ComovingIntegrationOn": 1, "Omega0": OMEGA, "OmegaLambda": 1 - OMEGA, "HubbleParam": H, "BoxSize": BOX}
AT_REST = {"bins": [10, 20, 40, 80, 160], "bulk_velocity": [0, 0, 0]}


def notes(table):
    return " ".join(table.meta["notes"])


def mass_within(table, radius):
    return np.interp(np.log(radius), np.log(table["r_outer"]), table.meta["enclosed_mass"])


def edited(tmp_path, name, group, **attributes):
    path = shutil.copy(CASES / name, tmp_path / name)
    with h5py.File(path, "a") as file:
        file.require_group(group).attrs.update(attributes)
    return path


@pytest.fixture(scope="module")
def halo(plummer):
    x, v = plummer.draw(N)
    return 30 * x, 100 * v


@pytest.fixture(scope="module")
def comoving(halo):
    x, v = halo
    return x * H / A + BOX / 2, (v - HUBBLE * x) / np.sqrt(A)


@pytest.fixture(scope="module")
def check(halo, same_profile):
    expected = profile_particles(*halo, MASS, units=UNITS, center=[0, 0, 0], **AT_REST)

    def compare(path, center=0, rtol=1e-4, **options):
        assert is_snapshot(path)
        table = profile_particles(path, center=[center] * 3, **AT_REST, **options)
        same_profile(table, expected, rtol)
        return notes(table)

    return compare


def test_swift_with_two_unit_systems():
    path = CASES / "swift_two_unit_systems.hdf5"
    table = profile_particles(path, center=[1400] * 3, bins=[10, 30, 100, 300])
    np.testing.assert_allclose(table["sigma_r"], [149.0, 121.5, 79.1], atol=0.06)
    assert "softening length, 1 kpc" in notes(profile_particles(path, r_range=(0.5, None)))


def test_swift_subsample():
    table = profile_particles(CASES / "swift_subsampled.hdf5")
    assert mass_within(table, 300) == pytest.approx(9e11, rel=0.03)
    assert "multiplied by 4." in notes(table)


def test_each_type_has_its_own_share_of_a_subsample(halo, write_groups, tmp_path):
    x = halo[0]
    datasets = {"PartType1/Coordinates": x, "PartType4/Coordinates": x}
    header = {"MassTable": [0, 1, 0, 0, 1, 0], "SubSampleFractions": [1, 0.5, 1, 1, 0.1, 1]}
    table = profile_particles(
        write_groups(tmp_path / "s.hdf5", {"Header": header}, datasets), particle_type="all", bins=[1, 1e6]
    )
    assert table.meta["enclosed_mass"][-1] == pytest.approx(12 * N)


def test_gizmo_in_parsecs():
    table = profile_particles(CASES / "gizmo_parsecs.hdf5")
    assert table.meta["enclosed_mass"][-1] == pytest.approx(1e12, rel=0.02)
    assert mass_within(table, 26) == pytest.approx(5e11, rel=0.05)


@pytest.mark.parametrize("cosmological", [True, False])
def test_gizmo_units_hold_h_once(halo, comoving, check, write_groups, tmp_path, cosmological):
    x, v = comoving if cosmological else (halo[0] * H + BOX / 2, halo[1])
    header = COSMOLOGY | {
        "ComovingIntegrationOn": int(cosmological),
        "Time": A,
        "Redshift": 1 / A - 1,
        "MassTable": [0, MASS * H / 1e10],
        "UnitLength_In_CGS": u.kpc.to("cm") / H,
        "UnitMass_In_CGS": 1e10 * u.Msun.to("g") / H,
        "UnitVelocity_In_CGS": 1e5,
        "Gravitational_Constant_In_Code_Inits": 43007.1,
    }
    datasets = {"PartType1/Coordinates": x, "PartType1/Velocities": v}
    check(write_groups(tmp_path / "gizmo.hdf5", {"Header": header}, datasets), BOX / 2)


def test_gadget4_with_unit_gravity(plummer):
    table = profile_particles(CASES / "gadget4_unit_gravity.hdf5")
    assert table["density"].unit is None and np.abs(plummer.density_pulls(table)).max() < 4
    misses = table["sigma_r"] / plummer.sigma(table["radius"]) - 1
    assert np.abs(misses * np.sqrt(2 * table["count"])).max() < 4


@pytest.mark.parametrize("units", [{}, USUAL])
def test_a_stated_gravity_goes_into_the_masses(tmp_path, units):
    path = edited(tmp_path, "gadget4_unit_gravity.hdf5", "Parameters", GravityConstantInternal=4.0, **units)
    table = profile_particles(path)
    assert table["density"].unit is None and table.meta["enclosed_mass"][-1] == pytest.approx(4, rel=0.01)
    assert "multiplied by 4" in notes(table)


def test_units_given_for_a_run_with_its_own_gravity_are_checked():
    path, speed = CASES / "gadget4_unit_gravity.hdf5", np.sqrt(constants.G * 1e10 * u.Msun / u.kpc)
    units = {"length": "kpc", "mass": "1e10 Msun"}
    table = profile_particles(path, units=units | {"velocity": speed.to("km/s")})
    assert table.meta["enclosed_mass"][-1] == pytest.approx(1e10, rel=0.01) and "G = 1" not in notes(table)
    assert "do not give" in notes(profile_particles(path, units=units | {"velocity": "km/s"}))
    with pytest.raises(InputError, match="no unit of velocity"):
        profile_particles(path, units=units)


def test_units_of_one_without_a_stated_gravity(tmp_path):
    path = edited(tmp_path, "gadget4_unit_gravity.hdf5", "Parameters")
    with h5py.File(path, "a") as file:
        del file["Parameters"].attrs["GravityConstantInternal"]
    assert profile_particles(path).meta["enclosed_mass"][-1] == pytest.approx(1, rel=0.01)


def test_swift_states_gravity_in_its_internal_units(tmp_path):
    name, usual = "swift_two_unit_systems.hdf5", constants.G.to_value("Mpc km2 s-2 Msun-1") * 1e10
    assert (
        profile_particles(edited(tmp_path, name, "PhysicalConstants/InternalUnits", newton_G=usual))["radius"].unit
        == u.kpc
    )
    path = edited(tmp_path, name, "PhysicalConstants/InternalUnits", newton_G=1.0)
    with pytest.raises(InputError, match=r"G = 1000.*\(--units\), with length, velocity and mass"):
        profile_particles(path)
    assert profile_particles(path, units=UNITS)["radius"].unit == u.kpc


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["gadget4_unit_gravity.hdf5", "gizmo_parsecs.hdf5"])
def test_what_pynbody_would_misread_is_refused(tmp_path, name):
    path = edited(tmp_path, name, "Header")
    with h5py.File(path, "a") as file:
        if "ParticleIDs" not in file["PartType1"]:
            file["PartType1/ParticleIDs"] = np.arange(len(file["PartType1/Masses"]))
    snapshot = pytest.importorskip("pynbody").load(str(path))
    with pytest.raises(InputError, match="pass the path"):
        profile_particles(snapshot)


def test_h_of_zero_stays_in_the_units_until_it_is_given(comoving, halo, check, same_profile, write_groups, tmp_path):
    header = COSMOLOGY | {"HubbleParam": 0.0, "Time": A, "Redshift": 1 / A - 1, "MassTable": [0, MASS * H / 1e10]}
    datasets = dict(zip(["PartType1/Coordinates", "PartType1/Velocities"], comoving, strict=True))
    path = write_groups(tmp_path / "ics.hdf5", {"Header": header}, datasets)
    table = profile_particles(path, center=[BOX / 2] * 3, **AT_REST)
    same_profile(
        table, profile_particles(halo[0] * H, halo[1], MASS * H, units=UNITS, center=[0, 0, 0], **AT_REST), 1e-4
    )
    assert "kpc/h" in notes(table) and "--units h=0.7" in notes(table)
    check(path, BOX / 2, units={"h": "0.7"})


@pytest.mark.parametrize(("types", "masses"), [(6, MASS), (2, MASS), (3, np.full(N, MASS))])
def test_gadget4_binary(halo, check, write_gadget4, tmp_path, types, masses):
    check(write_gadget4(tmp_path / "snapshot_000", *halo, masses, types, time=2.5), units=UNITS)


def test_gadget4_binary_in_half_precision(halo, check, write_gadget4, tmp_path):
    check(write_gadget4(tmp_path / "snapshot_000", *halo, MASS, velocity_type="f2"), units=UNITS, rtol=1e-3)


def test_gadget4_pieces_take_their_cosmology_from_the_run(comoving, check, write_gadget4, tmp_path):
    folder = tmp_path / "snapdir_003"
    folder.mkdir()
    for index, rows in enumerate([slice(400), slice(400, N)]):
        x, v = (values[rows] for values in comoving)
        write_gadget4(
            folder / f"snapshot_003.{index}", x, v, MASS * H / 1e10, 2, N, 2, time=A, redshift=1 / A - 1, box=BOX
        )
    assert "lack the Hubble flow" in notes(profile_particles(folder)) and "kpc/h" in notes(profile_particles(folder))
    parameters = COSMOLOGY | USUAL | {"Hubble": 0.1, "GravityConstantInternal": 0, "OutputDir": "./output"}
    (tmp_path / "parameters-usedvalues").write_text("".join(f"{key:50}{value}\n" for key, value in parameters.items()))
    assert "parameters-usedvalues" in check(folder, BOX / 2)
    (tmp_path / "parameters-usedvalues").write_text("BoxSize 50\n")
    with pytest.raises(InputError, match="another BoxSize"):
        profile_particles(folder)


def test_gadget4_binary_that_may_be_cosmological_is_asked_about(halo, check, write_gadget4, tmp_path):
    path = write_gadget4(tmp_path / "snapshot_000", halo[0] + BOX / 2, halo[1], MASS, time=1.0, box=BOX)
    with pytest.raises(InputError, match="parameters-usedvalues.*'ComovingIntegrationOn 0'"):
        profile_particles(path)
    (tmp_path / "parameters-usedvalues").write_text("ComovingIntegrationOn 0\n")
    check(path, BOX / 2, units=UNITS)


LISTS = {
    "vectors": lambda x, v, m: {"x": x, "v": v, "m": m},
    "extras": lambda x, v, m: {
        "pos": x,
        "vel": v,
        "mass": m,
        "centre": np.ones(3),
        "time": 2.0,
        "other": np.ones(2 * N),
    },
    "transposed": lambda x, v, m: {"Positions": x.T, "Velocities": v.T, "PartMass": m[:1]},
    "components": lambda x, v, m: dict(zip(["x", "y", "z", "vx", "vy", "vz", "mass"], [*x.T, *v.T, m], strict=True)),
    "one array": lambda x, v, m: {"data": np.column_stack([x, v, m])},
    "records": lambda x, v, m: {"data": np.rec.fromarrays([m, *x.T, *v.T], names="m,x,y,z,vx,vy,vz")},
}


@pytest.mark.parametrize("kind", LISTS)
def test_plain_hdf5_and_npz(halo, check, write_groups, tmp_path, kind):
    arrays = LISTS[kind](*halo, np.full(N, MASS))
    np.savez_compressed(tmp_path / "p.npz", **arrays, settings={"pickled": True})
    check(tmp_path / "p.npz", units=UNITS)
    check(write_groups(tmp_path / "p.h5", {}, arrays), units=UNITS)
    check(write_groups(tmp_path / "p.h5", {}, {f"run/halo/{name}": a for name, a in arrays.items()}), units=UNITS)


def test_units_and_groups_of_plain_hdf5(halo, check, write_groups, tmp_path):
    x, v = halo
    datasets = {"dm/pos": 1e3 * x, "dm/vel_kms": v, "stars/pos": x}
    path = write_groups(tmp_path / "p.h5", {"dm": {"particle_mass [Msun]": MASS}}, datasets)
    with h5py.File(path, "a") as file:
        file["dm/pos"].attrs["units"] = "pc"
    with pytest.raises(InputError, match="dm, stars.*--particle-type dm"):
        profile_particles(path)
    assert "0.001 kpc" in check(path, particle_type="dm")


def test_a_table_beside_particles_is_still_a_table(halo, write_groups, tmp_path):
    datasets = {"particles/pos": halo[0], "profile/r": [1.0, 2.0], "profile/rho": [2.0, 1.0]}
    path = write_groups(tmp_path / "both.h5", {}, datasets)
    assert not is_snapshot(path) and profile_particles(path)["count"].sum() > 0.9 * N


@pytest.mark.parametrize("chunks", [None, (100, 3)])
def test_a_dataset_that_was_not_written_is_not_read_as_zeros(halo, tmp_path, chunks):
    with h5py.File(tmp_path / "p.hdf5", "w") as file:
        file["PartType1/Coordinates"] = halo[0]
        velocities = file.create_dataset("PartType1/Velocities", (N, 3), "f4", chunks=chunks)
        if chunks:
            velocities[:700] = halo[1][:700]
    with pytest.raises(InputError, match="not written in full"):
        profile_particles(tmp_path / "p.hdf5")


def test_numbered_columns_of_a_text_list(halo, check, tmp_path):
    header = "x(1) y(2) z(3) vx(4) vy(5) vz(6) m(7)"
    np.savetxt(tmp_path / "p.txt", np.column_stack([*halo, np.full(N, MASS)]), header=header)
    check(tmp_path / "p.txt", units=UNITS)


def test_opdf_tracers(real_data):
    table = profile_particles(real_data / "particles_opdf_tracers.hdf5")
    assert np.average(table["beta"], weights=table["count"]) == pytest.approx(0.715, abs=0.02)
