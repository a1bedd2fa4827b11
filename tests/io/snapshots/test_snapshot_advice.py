"""Each message that advises a flag or a keyword is provoked, and then its advice is followed."""

import numpy as np
import pytest
from astropy import units as u

from qpfit.errors import InputError
from qpfit.io.snapshots import profile_particles
from qpfit.io.tables import read_table
from qpfit.io.writers import ParticleStream, write_particles

UNITS = {"length": "kpc", "velocity": "km/s", "mass": "1e10 Msun"}
XYZ = {"x": 0, "y": 1, "z": 2}


@pytest.fixture(scope="module")
def sources(plummer, write_groups, tmp_path_factory):
    folder = tmp_path_factory.mktemp("advice")
    x, v = plummer.draw(1000)
    np.savetxt(folder / "unnamed.txt", np.hstack([x, v]))
    np.savetxt(folder / "wide.txt", np.hstack([x, v, v]))
    np.savetxt(folder / "abc.txt", x, header="a b c", comments="")
    np.savetxt(folder / "twice.txt", np.hstack([x, v[:, :1]]), header="x y z pos_x")
    np.savetxt(folder / "typed.txt", np.hstack([x, v[:, :1]]), header="x y z type")
    np.savetxt(folder / "little_h.txt", x, header="x[kpc/h] y[kpc/h] z[kpc/h]")
    np.savez(folder / "odd.npz", a=x, b=v)
    np.save(folder / "box.npy", np.vstack([x + 50, 100 * np.random.default_rng(1).random((3000, 3))]))
    two = {"PartType2/Coordinates": x, "PartType4/Coordinates": x[:500]}
    write_groups(folder / "two.hdf5", {"Header": {"MassTable": [1.0] * 6}}, two)
    cosmology = {"MassTable": [1.0] * 6, "Time": 0.5, "Redshift": 1.0, "Omega0": 0.3, "HubbleParam": 0.7}
    for name, box in (("small.hdf5", 100), ("large.hdf5", 1e4)):
        write_groups(folder / name, {"Header": cosmology | {"BoxSize": box}}, {"PartType1/Coordinates": x + 50})
    return {path.stem: path for path in folder.iterdir()} | {"arrays": x}


# The source, the options at first, the advice, and the options that follow it.
REFUSALS = [
    ("two", {}, r"type 2.*choose with particle_type", {"particle_type": 2}),
    ("two", {"particle_type": "planets"}, "star, black_hole or all", {"particle_type": "all"}),
    ("two", {"columns": XYZ, "particle_type": 2}, "only for lists", {"particle_type": 2}),
    ("arrays", {"particle_type": 1}, "have no types", {}),
    ("wide", {}, "--columns x=0,y=1,z=2", {"columns": XYZ}),
    ("abc", {}, "among a, b, c: name them with columns", {"columns": {"x": "a", "y": "b", "z": "c"}}),
    ("odd", {}, "among a_x, a_y, a_z", {"columns": {"x": "a_x", "y": "a_y", "z": "a_z"}}),
    ("twice", {}, "could be the x column: name them", {"columns": XYZ}),
    ("typed", {}, "leave it out with columns", {"columns": XYZ}),
    ("unnamed", {"columns": {"r": 0}}, "have the keys x, y, z", {"columns": XYZ}),
    ("unnamed", {"columns": XYZ | {"mass": 0}}, "one column two roles", {"columns": XYZ}),
    ("little_h", {}, "as in '1.48 kpc'", {"units": {"length": "1.48 kpc"}}),
    ("little_h", {"units": {"h": 0.7}}, "length='1.43 kpc'", {"units": {"length": "1.43 kpc"}}),
    ("arrays", {"units": {"radius": "kpc"}}, "keys length, velocity and mass", {"units": UNITS}),
    ("unnamed", {"units": {"length": "kpc"}}, "add it to units", {"units": UNITS}),
    ("small", {}, "length=kpc or length=Mpc", {"units": {"length": "Mpc"}}),
    ("large", {"units": {"h": -1}}, "h in units .* must be positive", {"units": {"h": 0.7}}),
    ("arrays", {"center": [0, 0, 0] * u.kpc}, "or units", {"center": [0, 0, 0] * u.kpc, "units": UNITS}),
    ("large", {"center": [71, 71, 71]}, "units of the stored coordinates|check the centre", {"center": [50, 50, 50]}),
    ("arrays", {"center": [1e4, 0, 0]}, "units of the stored coordinates", {"center": [0, 0, 0]}),
    ("arrays", {"r_range": (500, None)}, "check the centre, and r_range", {"r_range": (0.5, None)}),
    ("arrays", {"r_range": (1, 1.001)}, "check the centre and r_range", {"r_range": (1, 2)}),
    ("arrays", {"bins": [1, 2], "r_range": (1, 2)}, "not both", {"bins": [1, 2]}),
]


@pytest.mark.parametrize(("name", "first", "advice", "then"), REFUSALS, ids=[case[2] for case in REFUSALS])
def test_the_advice_of_a_refusal_works(sources, name, first, advice, then):
    with pytest.raises(InputError, match=advice):
        profile_particles(sources[name], **first)
    assert profile_particles(sources[name], **then)["count"].sum() > 200


NOTES = [
    ("two", {"particle_type": 2}, "(--particle-type) chooses others", {"particle_type": [2, 4]}),
    ("two", {"particle_type": 2}, "mass=1e10 Msun", {"particle_type": 2, "units": UNITS}),
    ("unnamed", {}, "(--columns) if that is wrong", {"columns": XYZ}),
    ("unnamed", {}, "(see --units)", {"units": UNITS}),
    ("large", {}, "Give units (--units) to change it", {"units": {"length": "Mpc"}}),
    ("arrays", {"box_size": 5}, "check box_size", {"box_size": 1000}),
]


@pytest.mark.parametrize(("name", "first", "advice", "then"), NOTES, ids=[case[2] for case in NOTES])
def test_the_advice_of_a_note_removes_it(sources, name, first, advice, then):
    assert advice in " ".join(profile_particles(sources[name], **first).meta["notes"])
    assert advice not in " ".join(profile_particles(sources[name], **then).meta["notes"])


def test_a_centre_can_be_given_in_a_filled_box(sources):
    assert "or give center (--center)" in " ".join(profile_particles(sources["box"], box_size=100).meta["notes"])
    assert profile_particles(sources["box"], box_size=100, center=[50.1, 50, 50]).meta["center"] == [50.1, 50, 50]


def test_particles_given_to_the_table_reader_are_sent_to_profile(sources, run, tmp_path):
    for columns in (None, XYZ):
        with pytest.raises(InputError, match="qpfit profile"):
            read_table(sources["wide"], columns)
    assert run("profile", sources["wide"], "--columns", "x=0,y=1,z=2", "-o", tmp_path / "p.ecsv")[0] == 0


@pytest.mark.parametrize(
    ("name", "reach", "first", "advice", "then"),
    [
        ("p.dat", 9, {}, "give format", {"format": "gadget4"}),
        ("p.hdf5", 9, {"box_size": 10}, r"\(--box-size\) above 18", {"box_size": 18.1}),
        ("p.hdf5", 1, {"box_size": 3}, "give a larger box_size", {"box_size": 30}),
        ("p.hdf5", 9, {"softening": 1 * u.pc}, "give a plain number", {"softening": 0.001}),
    ],
)
def test_the_advice_of_a_writer_works(tmp_path, name, reach, first, advice, then):
    x = np.random.default_rng(0).normal(size=(500, 3))
    streams = [ParticleStream("dark", 500, 1 / 500, lambda: iter([(x, x)]), reach)]
    with pytest.raises(InputError, match=advice):
        write_particles(tmp_path / name, streams, physical=False, provenance={}, **first)
    write_particles(tmp_path / name, streams, physical=False, provenance={}, **then)
    assert profile_particles(tmp_path / name, bins=[0.01, 9])["count"][0] == 500
