import shutil
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import qpfit
from qpfit import FitWarning, InputError, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
SAVED, DATA = Path(__file__).parents[1] / "saved", Path(__file__).parents[2] / "data"
R = np.array([0.2, 1.0, 3.0])


def table(**options):
    rng, r, truth = np.random.default_rng(0), np.geomspace(0.03, 20, 20), qpfit.analytic.hernquist(0, 0.3)
    noisy = {"density": truth.density(r) * rng.normal(1, 0.03, 20), "beta": truth.beta(r) + rng.normal(0, 0.03, 20)}
    return qpfit.fit({"radius": r} | noisy, **options)


def stars():
    drawn = qpfit.analytic.plummer().sample(150, rng=0)
    columns = {"radius": np.hypot(*drawn.positions.T[:2]), "v_los": drawn.velocities[:, 2]}
    return qpfit.fit([profiles.Plummer(), columns | {"v_los_error": np.full(150, 0.02)}], mass_scale="fit", bands=10)


FITS = {
    "law": lambda: qpfit.fit(profiles.King(w0=5), -0.2, basis="spline"),
    "table": lambda: table(bands=10),
    "free": lambda: qpfit.fit(DATA / "merger_particles.npy", "free", r_range=(0.08, 3), bands=10),
    "stars": stars,
}


@pytest.mark.parametrize(
    "kind", ["law", "table", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("free", "stars"))]
)
def test_a_reopened_result_is_the_same_and_saves_the_same_files(kind, tmp_path, short_chain):
    result = FITS[kind]()
    result.save(tmp_path / "first")
    again = qpfit.load_fit(tmp_path / "first")
    assert again.as_dict() == result.as_dict() and again.summary() == result.summary()
    assert (again.estimates, again.priors, again.warnings) == (result.estimates, result.priors, result.warnings)
    assert np.array_equal(again.weights, result.weights)
    if result.refits:
        assert np.array(again.band("sigma_los", R)) == pytest.approx(np.array(result.band("sigma_los", R)), rel=1e-9)
        assert again.posterior.as_array().tolist() == result.posterior.as_array().tolist()
    if kind == "table":
        assert again.bounds("kurtosis_los", 1.0) == pytest.approx(result.bounds("kurtosis_los", 1.0), rel=1e-6)
    if kind == "stars":
        assert np.array_equal(again.membership, result.membership)
    again.save(tmp_path / "second")
    first, second = (sorted((tmp_path / name).iterdir()) for name in ("first", "second"))
    assert [path.name for path in first] == [path.name for path in second]
    before, after = (pyplot.imread(tmp_path / name / "fit.png") for name in ("first", "second"))
    assert np.abs(before - after).mean() < 1e-5


def test_the_saved_file_of_version_1_opens():
    result = qpfit.load_fit(SAVED / "result_v1.npz")
    assert len(result.refits) == len(result.posterior) == 10 and len(result.membership) == 150
    low, high = result.band("dynamical_mass", 1.0)
    assert low < 2**-1.5 * 1.2 and high > 2**-1.5 / 1.2
    assert result.plot("velocities").lines


@pytest.mark.parametrize("release", ["2e97321", "5b9f105"])
def test_a_directory_of_an_earlier_release_opens_with_what_it_holds(release, tmp_path):
    with pytest.warns(FitWarning, match="lacks the refits"):
        result = qpfit.load_fit(SAVED / f"fit_{release}")
    beta = result.estimates["beta_inf"]
    assert result.ok and beta.low < beta.value < beta.high and "beta_inf" in result.summary()
    assert np.all(result.profiles()["sigma_r_low"] < result.profiles()["sigma_r_high"])
    with pytest.raises(InputError, match="fit again"):
        result.band("sigma_r", R)
    result.save(tmp_path)
    assert qpfit.load_fit(tmp_path).estimates == result.estimates


def test_damage_and_mixed_directories_are_named(tmp_path):
    with pytest.raises(InputError, match="holds no saved fit"):
        qpfit.load_fit(tmp_path)
    whole, file = (SAVED / "result_v1.npz").read_bytes(), tmp_path / "result.npz"
    pickled = BytesIO()
    np.savez(pickled, text=np.array([print], object), numbers=np.ones(1))
    for content in (whole[:-500], whole[:9000] + b"x" + whole[9001:], b"", pickled.getvalue()):
        file.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            qpfit.load_fit(tmp_path)
    file.write_bytes(whole)
    shutil.copy(SAVED / "fit_5b9f105" / "summary.json", tmp_path)
    with pytest.raises(InputError, match="is not that of the fit"):
        qpfit.load_fit(tmp_path)
