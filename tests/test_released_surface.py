"""Everything that a release offered is still there. The files in saved/ were written by that release."""

import json
from pathlib import Path

import pytest
import surface
import tomli_w
from mocks import noisy_halo, write_csv

import qpfit

SAVED = Path(__file__).parent / "saved"
SURFACES = {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in sorted(SAVED.glob("surface_*.json"))}
RELEASED = SURFACES["surface_2e97321"]
each_release = pytest.mark.parametrize("release", SURFACES.values(), ids=SURFACES)
READINGS = json.loads((SAVED / "model_v1_readings.json").read_text())
# Defaults that gave wrong results. Their old values may still be given.
CORRECTED = {
    (call, name): [name, "KEYWORD_ONLY", "None"]
    for call, name in (("fit", "other_types"), ("fit", "solar_magnitude"), ("Likelihood", "solar_magnitude"))
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# A value of the released type for every key of a job.
JOB = {
    "anisotropy": "given", "basis": "spline", "weights": "signed", "solver": "nnls", "beta0": 0, "beta_inf": 0.2,
    "delta": 1, "r_a": "2", "rmin": 0.02, "rmax": "50", "mass_scale": 2, "solar_magnitude": 4.8, "bands": 0, "seed": 1,
    "self_gravity": True, "external": ["plummer:mass=0.01"], "fit_external": ["mass"], "profile": "hernquist",
    "distance": "1 kpc", "background": "fit", "psf": 0.1,
}  # fmt: skip
TABLE = {"path": "t.csv", "columns": {}, "units": {}, "select": "a", "group": ["a"], "projected": False}


@each_release
def test_names_keywords_positions_and_defaults(release):
    calls = surface.calls()
    assert set(release["calls"]) <= set(calls)
    for name, released in release["calls"].items():
        now, released = calls[name] or [], [CORRECTED.get((name, p[0]), p) for p in released or []]
        positional = [p for p in released if p[1] in POSITIONAL]
        assert now[: len(positional)] == positional, name
        assert all(p in now for p in released if p[1] == "KEYWORD_ONLY"), name
        added = [p for p in now if p not in released and not p[1].startswith("VAR")]
        assert all(default is not None for _, _, default in added), name


def test_keywords_that_the_release_passed_on(tmp_path):
    """These went through ** arguments, so no signature shows them."""
    particles = qpfit.analytic.plummer().sample(10, rng=1)
    particles.write(tmp_path / "a.hdf5", kind="star", format="arepo", box_size=1e4, softening=0.1, progress=False)
    assert qpfit.profiles.NFW.from_virial(1, 10, truncation=2, truncation_power=3).truncation_power == 3
    reading = dict.fromkeys(("columns", "units", "projected", "select", "group"))
    assert qpfit.Likelihood(noisy_halo(), **reading).chi2(qpfit.analytic.hernquist()) < 200


@each_release
def test_flags(release):
    flags = surface.flags()
    for command, released in release["flags"].items():
        for flag, before in released.items():
            now = flags[command][flag]
            assert not now["choices"] or set(before["choices"] or [None]) <= set(now["choices"]), flag
            assert now["nargs"] == before["nargs"] or (before["nargs"], now["nargs"]) == ("+", "*"), flag
            if flag == "--psf":  # it may be repeated, and the last still counts
                before = before | {"action": "_AppendAction"}
            assert now | {"choices": [], "nargs": 0} == before | {"choices": [], "nargs": 0}, flag


def test_summary_keys_columns_and_files(blank_figure, batch_in_process):
    for kind, now in surface.outputs().items():
        assert all(set(release["outputs"][kind]) <= set(now) for release in SURFACES.values()), kind


def test_job_keys(run, tmp_path):
    assert (sorted(JOB), sorted(TABLE)) == (RELEASED["job_keys"], RELEASED["table_keys"])
    (tmp_path / "all.toml").write_text(tomli_w.dumps(JOB | {"table": [TABLE]}))
    # Every key and type is accepted, so the command gets as far as reading the table.
    assert "t.csv: no such file" in run("fit", tmp_path / "all.toml", "-o", tmp_path / "out")[2]

    write_csv(tmp_path / "t.csv", noisy_halo())
    job = {key: JOB[key] for key in JOB.keys() - {"fit_external", "profile", "distance", "background", "psf"}}
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job | {"table": [{"path": "t.csv"}]}))
    found = json.loads(run("fit", tmp_path / "job.toml", "-o", tmp_path / "out", "--json")[1])
    assert found["anisotropy"] == {"beta0": 0, "beta_inf": 0.2, "r_a": 2, "delta": 1}
    assert (found["mass_scale"], found["weights"], len(found["external"])) == (2, "signed", 1)
    assert 0.02 <= found["fitted_range"][0] < found["fitted_range"][1] <= 50


@pytest.mark.parametrize("kind", READINGS)
def test_saved_models_mean_the_same(kind):
    for name, values in surface.readings(qpfit.load(SAVED / f"model_v1_{kind}.json")).items():
        assert values == pytest.approx(READINGS[kind][name], rel=1e-8, abs=0), name
