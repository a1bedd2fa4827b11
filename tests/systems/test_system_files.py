"""A system's results, snapshots, particle files, jobs and batches."""

import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from matplotlib import pyplot
from mocks import noisy_halo, write_csv

import qpfit
from qpfit import FitWarning, InputError, Mass, Population, fit_system, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
HYDRO, SAVED = Path(__file__).parents[1] / "cases" / "systems" / "hydro.hdf5", Path(__file__).parents[1] / "saved"
STARS, HALO = profiles.Hernquist(1, 1, truncation=30), profiles.Hernquist(5, 3, truncation=60)
R, COUNTS = np.array([3, 30]) * u.kpc, {"bulge": 400, "halo": 2000, "envelope": 500}
JOB = """
softening_kernel = "spline"
[part.stars]
profile = "hernquist:mass=0.1,scale=0.3,truncation=20"
softening = 0.02
[part.halo]
softening = 0.1
anisotropy = "0.1"
[[part.halo.table]]
path = "halo.csv"
[part.hole]
mass = "pointmass:mass=1e-4"
"""


@pytest.fixture(scope="module")
def hydro():
    return fit_system(HYDRO, anisotropy="constant", bands=10, progress=False)


@pytest.fixture(scope="module")
def galaxy():
    parts = {
        "bulge": Population(STARS, softening=0.05),
        "halo": Population(HALO, softening=0.25),
        "envelope": Population(profiles.Hernquist(1, 6, truncation=60), kind="dark", softening=0.5),
        "hole": Mass(qpfit.PointMass(0.01)),
    }
    return fit_system(parts, softening_kernel="spline").system


def test_a_snapshot_is_a_system(hydro):
    assert hydro.system.kinds == {"gas": "gas", "dark": "dark", "star": "star"} and hydro.verdict == "good"
    assert list(hydro.system.populations) == ["dark", "star"] and hydro.as_dict()["self_consistency"] < 1e-3
    assert hydro.estimates["m200"].value == pytest.approx(1e12, rel=0.02)
    for model in hydro.system.populations.values():
        assert u.allclose(model.dynamical_mass(R), hydro.system.dynamical_mass(R), rtol=1e-3)
    low, high = hydro.band("dynamical_mass", 1000 * u.kpc, of="gas")
    assert 0.01 < (high - low) / (high + low) < 0.08  # there are 750 particles of gas
    assert {"m200", "dark_beta", "star_beta"} <= set(hydro.posterior.colnames)


def test_the_log_posterior_of_a_system(hydro):
    target = pickle.loads(pickle.dumps(hydro.log_posterior))
    assert target.values(target.best) == pytest.approx({name: hydro.estimates[name].value for name in hydro.priors})
    assert target(target.best) > target(target.best - 0.1) > -np.inf == target(target.bounds[1] + 1)
    assert u.allclose(target.model(target.best)["star"].sigma_r(R), hydro.system["star"].sigma_r(R), rtol=0.03)


def test_a_law_follows_the_masses_at_a_point_of_the_posterior(rough_intervals):
    r = np.geomspace(0.1, 10, 12)
    sigma = qpfit.fit(profiles.Hernquist(), external=HALO, self_gravity=False).model.sigma_los(r)
    tracer = Population(
        [profiles.Hernquist(), {"radius": r, "sigma_los": sigma, "sigma_los_error": 0.05 * sigma}], self_gravity=False
    )
    parts = {"seen": tracer, "other": Population(STARS, self_gravity=False), "halo": Mass(HALO, fit="mass")}
    result = fit_system(parts)
    target = result.log_posterior
    heavier = target.model(target.best + np.log(4) * (np.array(target.names) == "halo_mass"))
    assert result.estimates["halo_mass"].value == pytest.approx(5, rel=0.02)
    assert heavier["other"].sigma_r(r) == pytest.approx(2 * result.system["other"].sigma_r(r), rel=1e-3)


def test_a_system_reopens_whole(hydro, tmp_path, blank_figure):
    hydro.save(tmp_path)
    for again in (qpfit.load_fit(tmp_path), pickle.loads(pickle.dumps(hydro))):
        assert again.as_dict() == hydro.as_dict() and again.summary() == hydro.summary()
        assert (again.estimates, again.priors, again.findings) == (hydro.estimates, hydro.priors, hydro.findings)
        assert u.allclose(again.band("circular_speed", R)[0], hydro.band("circular_speed", R)[0], rtol=1e-9)
        assert u.allclose(again["star"].band("sigma_r", R)[1], hydro["star"].band("sigma_r", R)[1], rtol=1e-9)
    assert u.allclose(qpfit.load(tmp_path).density(R, "gas"), hydro.system.density(R, "gas"), rtol=1e-9)
    assert set(Table.read(tmp_path / "df.ecsv")["population"]) == {"dark", "star"}
    assert "gas_circular_speed_low" in Table.read(tmp_path / "profiles.ecsv").colnames


def test_the_saved_system_of_result_version_2_opens():
    result = qpfit.load_fit(SAVED / "result_v2_system.npz")
    assert (
        result.system.kinds == {"stars": "star", "halo": "dark", "hole": "black_hole"} and len(result.posterior) == 10
    )
    low, high = result.band("dynamical_mass", 1.0, of="halo")
    assert low < 0.25 * 1.05 and high > 0.25 / 1.05 and result["halo"].plot("density").lines
    saved = qpfit.load(SAVED / "model_v4_system.json")
    assert saved["stars"].sigma_r([0.1, 1]) == pytest.approx(result.system["stars"].sigma_r([0.1, 1]), rel=1e-9)


def test_names_stay_text(tmp_path, blank_figure):
    name = "<b>$x_{"
    result = fit_system({name: Population(STARS)})
    result.save(tmp_path)
    assert "<b>" not in (tmp_path / "report.html").read_text() + result._repr_html_() + result.system._repr_html_()
    result.plot().canvas.draw()
    pyplot.close("all")


@pytest.mark.parametrize("suffix", [".hdf5", ".gadget", ".npy", ".csv"])
def test_each_population_has_its_own_type_and_softening_in_the_file(galaxy, tmp_path, suffix):
    path = tmp_path / f"galaxy{suffix}"
    galaxy.write(path, COUNTS, rng=1, progress=False)
    for number, kind, softening in ((1, "dark", 0.25), (2, "dark", 0.5), (4, "star", 0.05)):
        meta = qpfit.profile_particles(path, particle_type=number).meta
        assert (meta["kind"], meta["softening"]) == (kind, {"length": softening, "kernel": "spline"})


def test_the_printed_parameters_agree_with_the_file_and_it_fits_as_the_same_system(galaxy, tmp_path):
    text = galaxy.write(tmp_path / "galaxy.hdf5", COUNTS, rng=1, box_size=2000, progress=False)
    told = dict(line.split() for line in text.splitlines() if line.startswith("  "))
    lengths = [float(told[f"SofteningComovingClass{told[f'SofteningClassOfPartType{n}']}"]) for n in (1, 2, 4, 5)]
    assert lengths == [0.25, 0.5, 0.05, 0.05]
    with h5py.File(tmp_path / "galaxy.hdf5") as file:
        assert list(file["Header"].attrs["NumPart_Total"]) == [0, 2000, 500, 0, 400, 1]
    again = fit_system(tmp_path / "galaxy.hdf5", anisotropy=0)
    softenings = {name: part["softening"] for name, part in again.as_dict()["parts"].items()}
    assert softenings == {"dark": 0.25, "type2": 0.5, "star": 0.05, "black_hole": 0.05}
    assert again.system["star"].sigma_r([1, 3]) == pytest.approx(galaxy["bulge"].sigma_r([1, 3]), rel=0.06)


def test_formats_with_fewer_types(galaxy, tmp_path):
    with pytest.warns(FitWarning, match="no particle type left for envelope"):
        text = galaxy.write(tmp_path / "a.hdf5", COUNTS, format="swift", black_hole=False, rng=1, progress=False)
    assert "DM_softening 0.25 Gravity:max_physical_baryon_softening 0.05" in " ".join(text.split())
    galaxy.write(tmp_path / "a.tipsy", COUNTS, rng=1, progress=False)
    eps = np.fromfile(tmp_path / "a.tipsy", ">f4", 9 * 2500, offset=32).reshape(-1, 9)[:, 7]
    assert eps[[0, -1]] == pytest.approx([1.4 * 0.25, 1.4 * 0.5])


def test_a_job_with_parts_is_fitted_sampled_and_batched(run, tmp_path):
    write_csv(tmp_path / "halo.csv", noisy_halo())
    (tmp_path / "galaxy.toml").write_text(JOB)
    status, out, _ = run("fit", tmp_path / "galaxy.toml", "-o", tmp_path / "a", "--json")
    found = json.loads(out)
    assert status == 0 and [part["softening"] for part in found["parts"].values()] == [0.02, 0.1, 0.02]
    again = json.loads(run("fit", tmp_path / "a" / "job.toml", "-o", tmp_path / "a", "--json")[1])
    assert again["estimates"] == found["estimates"]
    for counts in ("halo=300,stars=100", "100,300"):
        status, out, _ = run("sample", tmp_path / "a", "-n", counts, "--rmax", 500, "-o", tmp_path / "a.npy")
        assert status == 0 and np.bincount(np.load(tmp_path / "a.npy")[:, 8].astype(int)).tolist() == [
            0,
            300,
            0,
            0,
            100,
            1,
        ]
    for kept in ("0 kept", "1 kept"):
        assert kept in run("batch", tmp_path / "galaxy.toml", "-o", tmp_path / "b")[1]
    row = Table.read(tmp_path / "b" / "summary.ecsv")[0]
    assert row["halo_mass"] == found["estimates"]["halo_mass"]["value"]
    assert list(qpfit.load(tmp_path / "b" / row["model"])) == ["stars", "halo", "hole"]
    write_csv(tmp_path / "halo.csv", noisy_halo() | {"radius": 1.1 * noisy_halo()["radius"]})
    assert "0 kept" in run("batch", tmp_path / "galaxy.toml", "-o", tmp_path / "b")[1]


def test_a_batch_sees_a_change_in_the_file_of_a_mass(tmp_path, batch_in_process):
    for mass, reused in ((1, 0), (1, 1), (2, 0)):
        qpfit.analytic.hernquist(mass=mass).save(tmp_path / "host.json")
        options = {"external": Mass(tmp_path / "host.json", "dark"), "progress": False}
        assert qpfit.fit_many({"one": STARS}, tmp_path / "out", **options).meta["reused"] == reused


def test_the_command_takes_kinds(run, tmp_path):
    status, *_ = run(
        "fit", "--profile", "hernquist", "--kind", "dark", "--external", "plummer:mass=9,kind=gas", "-o", tmp_path
    )
    model = qpfit.load(tmp_path)
    assert status == 0 and model.j_factor(0.01, 100) == model.j_factor(0.01, 100, of="own")


def test_the_gadget4_merger_is_a_system_with_one_command(real_data, run, tmp_path):
    flags = "--system", "--rmax", 100, "--bands", 0, "--json"
    status, out, _ = run("fit", real_data / "snap_gadget4_merger.hdf5", *flags, "-o", tmp_path)
    parts = json.loads(out)["parts"]
    assert status == 0 and {name: part["softening"] for name, part in parts.items()} == pytest.approx(
        {"dark": 1, "star": 0.4}
    )


PHYSICAL = profiles.Plummer(1e9 * u.Msun, 1 * u.kpc)
REFUSED = {
    "'a' has physical units but 'b' has none": lambda: fit_system({"a": Population(PHYSICAL), "b": Population(STARS)}),
    "in the part 'b': .* has physical units": lambda: fit_system({"a": Population(STARS), "b": Mass(PHYSICAL)}),
    "kind must be one of dark, star": lambda: Population(STARS, kind="stars"),
    "not 'plasma'": lambda: Mass(STARS, "plasma"),
    "no gravity": lambda: fit_system({"a": Population(STARS, self_gravity=False)}),
    "at least one Population": lambda: fit_system({"a": Mass(STARS)}),
    "give it as qpfit.Population": lambda: fit_system({"a": STARS}),
    "give each as a Mass": lambda: Population(STARS, external=HALO),
    "give it to fit_system": lambda: Population(STARS, bands=20),
    "no option 'colour'": lambda: fit_system({"a": Population(STARS)}, colour=1),
    "name it otherwise": lambda: fit_system({"gas": Population(STARS, kind="dark")}),
    "does not begin with the name of a part": lambda: fit_system({"a": Population(STARS)}, priors={"b_r_a": (1, 2)}),
    "needs a population with velocities": lambda: fit_system({"a": Population(STARS), "b": Mass("fit")}),
    "has no 'gamma' to fit": lambda: fit_system({"a": Population(STARS), "b": Mass(HALO, fit="gamma")}),
    "use qpfit.fit_system": lambda: qpfit.fit({"a": Population(STARS)}),
    "have no types": lambda: fit_system(qpfit.analytic.plummer().sample(500, rng=1)),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause(cause):
    with pytest.raises(InputError, match=cause):
        REFUSED[cause]()


def test_unknown_names_are_refused(galaxy, tmp_path):
    for call, cause in (
        (lambda: galaxy["hole"], "is a Mass"),
        (lambda: galaxy["disc"], "the populations are 'bulge', 'halo'"),
        (lambda: galaxy.density(1, of="disc"), "of must be a part"),
        (lambda: galaxy.density(1, of="gas"), "nothing of the name or kind 'gas'"),
        (lambda: galaxy.write(tmp_path / "a.npy", {"disc": 10}), "no part 'disc'"),
        (lambda: galaxy.write(tmp_path / "a.npy", 10), "of each population"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
