"""Several systems in one file, particles of unequal mass, and what the codes need."""

import struct
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units as u
from scipy.integrate import quad

import qpfit
from qpfit import InputError, Particles, profiles

KMS = u.km / u.s
POSITION, VELOCITY = [100, -20, 5] * u.kpc, [0, 150, -30] * KMS
BINARY = {"gadget4": "a.hdf5", "arepo": "a.hdf5", "swift": "a.hdf5", "gadget2": "a.gadget", "tipsy": "a.tipsy"}
SUM = Path(__file__).parents[1] / "saved" / "model_v2_two_parts.json"


@pytest.fixture(scope="module")
def pair():
    return qpfit.analytic.plummer(0, 0, 1e12 * u.Msun, 10 * u.kpc), qpfit.analytic.plummer(
        0, 0, 1e10 * u.Msun, 900 * u.pc
    )


@pytest.mark.parametrize("route", ["memory", "stream", "command"])
@pytest.mark.parametrize("format", BINARY)
def test_pynbody_reads_a_host_and_its_satellite(pair, run, tmp_path, format, route):
    pynbody = pytest.importorskip("pynbody")
    path, (host, satellite) = tmp_path / BINARY[format], pair
    if route == "memory":
        moved = satellite.sample(400, 2, quiet_start=True, rotation=1).moved(POSITION, VELOCITY, spin_axis=[1, 0, 0])
        Particles.join([host.sample(600, 1, quiet_start=True), moved]).write(path, format=format)
    elif route == "stream":
        own = {"position": POSITION, "velocity": VELOCITY, "spin_axis": [1, 0, 0], "rotation": 1}
        qpfit.write_initial_conditions(
            path, [(host, 600), (satellite, 400, own)], rng=1, quiet_start=True, format=format
        )
    else:
        host.save(tmp_path / "host.json"), satellite.save(tmp_path / "satellite.json")
        flags = "-n 600,400 --seed 1 --quiet-start --position 2:100,-20,5 --velocity 2:0,150,-30km/s --rotation 0,1"
        models = tmp_path / "host.json", tmp_path / "satellite.json"
        status, out, _ = run(
            "sample", *models, *flags.split(), "--spin-axis", "2:1,0,0", "--format", format, "-o", path
        )
        assert status == 0 and "parameter file" in out
    with warnings.catch_warnings(action="ignore"):
        snapshot = pynbody.load(str(path))
        snapshot.physical_units()
        x, v, m = (np.array(snapshot[name], float) for name in ("pos", "vel", "mass"))
    assert [m[:600].sum(), m[600:].sum()] == pytest.approx([1e12, 1e10], rel=5e-4)
    assert x[600:].mean(axis=0) - x[:600].mean(axis=0) == pytest.approx(POSITION.value, rel=1e-4)
    assert v[600:].mean(axis=0) - v[:600].mean(axis=0) == pytest.approx(VELOCITY.value, rel=2e-4, abs=1e-4)
    assert np.cross(x[600:] - x[600:].mean(axis=0), v[600:] - v[600:].mean(axis=0))[:, 0].min() > -1e-2


def test_particles_move_in_place_or_as_a_copy(pair):
    particles = pair[1].sample(5, rng=1)
    before, copy = particles.positions.copy(), particles.moved(position=[1 * u.kpc, 0 * u.pc, 0 * u.pc])
    assert np.array_equal(particles.positions, before)
    particles.positions += [1, 0, 0] * u.kpc
    assert copy.positions.value == pytest.approx(particles.positions.value) == before.value + [1000, 0, 0]
    for call, message in [
        (lambda: particles.moved(position=[1, 0, 0]), "needs a unit"),
        (lambda: particles.moved(velocity=[1, 0] * KMS), "three finite numbers"),
        (lambda: Particles.join([particles, qpfit.analytic.plummer().sample(5)]), "some have none"),
        (lambda: Particles.join(particles), "a list"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    "make",
    [lambda: qpfit.analytic.hernquist(0.5, 0.5), qpfit.analytic.plummer, lambda: qpfit.load(SUM)],
    ids=["radial", "cored", "sum"],
)
def test_refining_leaves_the_mass_weighted_model(make):
    model, count = make(), 200_001
    r = np.geomspace(1e-4, 1e4, 4001) * model.half_mass_radius
    radius, *edges = np.interp([0.01, 0.002, 0.01, 0.05, 0.2, 0.5, 0.9], model.enclosed_mass(r) / model.mass, r)
    particles = model.sample(count, rng=1, refine=radius)
    assert np.sum(np.linalg.norm(particles.positions, axis=1) < radius) > 9 * 0.01 * count
    assert particles.masses.sum() == pytest.approx(model.mass, rel=1e-6)
    table = qpfit.profile_particles(particles, center=[0, 0, 0], bulk_velocity=[0, 0, 0], bins=edges)
    nodes = np.geomspace(edges[:-1], edges[1:], 201)
    mass, radial, across = (
        np.trapezoid(model.moment(*k, nodes) * nodes**2, nodes, axis=0) for k in ((0, 0), (1, 0), (0, 1))
    )
    truth = {
        "density": 3 * mass / np.diff(np.power(edges, 3)),
        "sigma_r": np.sqrt(radial / mass),
        "beta": 1 - across / radial / 2,
    }
    for name, expected in truth.items():
        assert np.abs((table[name] - expected) / table[f"{name}_error"]).max() < 3.5, name


def test_a_refined_quiet_start_is_at_rest_and_streams_the_same(tmp_path):
    model, options = qpfit.analytic.plummer(), {"rng": 1, "refine": 0.2, "quiet_start": True}
    particles = model.sample(1001, **options)
    assert particles.masses @ particles.velocities == pytest.approx(np.zeros(3), abs=1e-14)
    qpfit.write_initial_conditions(tmp_path / "a.npy", [(model, 1001)], **options)
    assert np.array_equal(np.load(tmp_path / "a.npy")[:, 6], particles.masses) and np.ptp(particles.masses) > 0
    with pytest.warns(qpfit.FitWarning, match="a smaller radius gains more"):
        model.sample(10, rng=1, refine=2)


def test_heavy_particles_are_warned_of_until_they_are_refined(tmp_path):
    stars, halo = profiles.Hernquist(1, 1), profiles.NFW(20, 10, truncation=200)
    light, heavy = qpfit.fit(stars, external=halo).model, qpfit.fit(halo, external=stars).model
    with pytest.warns(qpfit.FitWarning, match=r"14.9 times as heavy.*--refine"):
        qpfit.write_initial_conditions(tmp_path / "a.npy", [(light, 2000), (heavy, 5000)], rng=1)
    with warnings.catch_warnings(action="error"):
        qpfit.write_initial_conditions(tmp_path / "a.npy", [(light, 2000), (heavy, 5000, {"refine": 4})], rng=1)


def test_each_system_has_its_own_black_hole_which_swift_keeps(tmp_path):
    model, path = qpfit.fit(profiles.Jaffe(truncation=20), external=qpfit.PointMass(0.02)).model, tmp_path / "a.hdf5"
    components = [(model, 100, "star", {"position": [x, 0, 0], "velocity": [0, x / 10, 0]}) for x in (-30, 30)]
    with warnings.catch_warnings(action="error"):
        needs = qpfit.write_initial_conditions(path, components, rng=1, format="swift", box_size=400)
    with h5py.File(path) as file:
        assert "PartType5" not in file and list(file["PartType1/Masses"]) == [0.02, 0.02]
        assert list(file["PartType1/Coordinates"][:, 0]) == [170, 230] and list(file["PartType1/Velocities"][:, 1]) == [
            -3,
            3,
        ]
    assert "-S" in needs and "type 1" in needs
    with pytest.raises(InputError, match="--rotation"):
        qpfit.write_initial_conditions(path, [(model, 100, {"spin_axis": [1, 0, 0]})])
    with pytest.raises(InputError, match="no setting 'offset'"):
        qpfit.write_initial_conditions(path, [(model, 100, {"offset": [1, 0, 0]})])


def test_swift_refuses_a_box_that_single_precision_cannot_resolve(tmp_path):
    model, options = qpfit.analytic.hernquist(), {"rng": 1, "format": "swift"}
    with pytest.raises(InputError, match=r"within 1e\+04 of the origin.*--rmax"):
        qpfit.write_initial_conditions(tmp_path / "a.hdf5", [(model, 200_000)], **options)
    with pytest.warns(qpfit.FitWarning, match="cuts the model"):
        qpfit.write_initial_conditions(tmp_path / "a.hdf5", [(model, 200_000)], r_range=(None, 1e4), **options)
    with h5py.File(tmp_path / "a.hdf5") as file:
        x = file["PartType1/Coordinates"][:]
    assert np.median(np.abs(x.astype("f4") - x)) < 1e-3


def tipsy_eps(path):
    return struct.unpack(">9f", path.read_bytes()[32:68])[7]


def test_files_carry_the_softening_of_the_fit(tmp_path):
    model = qpfit.fit(profiles.Plummer(), softening=0.05, softening_kernel="spline").model
    particles = Particles.join([model.sample(200, rng=1).moved([1, 0, 0])] * 2)
    particles.write(tmp_path / "a.tipsy")
    assert 2 * tipsy_eps(tmp_path / "a.tipsy") == pytest.approx(2.8 * 0.05)  # the same radius of the spline
    needs = qpfit.write_initial_conditions(tmp_path / "a.hdf5", [(model, 200)], rng=1)
    assert ["SofteningComovingClass0", "0.05"] in [line.split() for line in needs.splitlines()]
    with h5py.File(tmp_path / "a.hdf5") as file:
        assert file["Provenance"].attrs["softening"] == "0.05"
    with pytest.warns(qpfit.FitWarning, match="fitted for a softening of 0.05"):
        particles.write(tmp_path / "a.tipsy", softening=0.2)
    assert tipsy_eps(tmp_path / "a.tipsy") == pytest.approx(0.2)


def test_tipsy_has_nothing_on_which_changa_aborts(tmp_path):
    particles = qpfit.analytic.plummer().sample(1000, rng=1)
    particles.provenance |= {"long": "x" * 900, "wide": "β " * 400}
    assert "a default" in particles.write(tmp_path / "a.tipsy") and 0.005 < tipsy_eps(tmp_path / "a.tipsy") < 0.05
    lines = (tmp_path / "a.param").read_bytes().splitlines()
    assert max(map(len, lines)) < 255 and all(line.startswith(b"#") or b" = " in line for line in lines)


def test_plummer_s_speeds():
    q, r = np.array([0, 0.1, 0.5, 0.9, 1.2]), 0.7
    escape = np.sqrt(2) * (1 + r**2) ** -0.25
    expected = 512 / (7 * np.pi) * q**2 * np.maximum(1 - q**2, 0) ** 3.5 / escape
    assert qpfit.analytic.plummer().speed_distribution(q * escape, r) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qpfit.analytic.hernquist(0.5, 0.9),
        lambda: qpfit.fit(profiles.Plummer(), qpfit.Anisotropy(0, 1, 1)).model,
        lambda: qpfit.fit(profiles.Jaffe(), qpfit.Anisotropy(0.8, 0.8)).model,
        lambda: qpfit.fit(profiles.King(), qpfit.Anisotropy(-0.3, -1)).model,
        lambda: qpfit.load(SUM),
    ],
    ids=["rising", "Osipkov-Merritt", "radial", "falling", "sum"],
)
@pytest.mark.slow
def test_speeds_have_the_model_s_moments(make):
    model = make()
    r = 2 * model.half_mass_radius
    moments = [
        quad(lambda v, k=k: v**k * model.speed_distribution(v, r), 0, np.sqrt(2 * model.psi(r)), epsabs=1e-6)[0]
        for k in (0, 2)
    ]
    assert moments == pytest.approx([1, model.sigma_r(r) ** 2 + model.sigma_t(r) ** 2], rel=2e-5)
