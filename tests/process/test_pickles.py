"""Each file in saved/ was pickled by that release. The first could pickle no profile but a point mass."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u

import qpfit

SAVED = Path(__file__).parents[1] / "saved"


def unpickled(release):
    return pickle.loads((SAVED / f"pickles_{release}.pickle").read_bytes())


@pytest.mark.parametrize("release", ["2e97321", "5b9f105"])
def test_pickles_of_each_release_load(release, tmp_path):
    found = unpickled(release)
    assert found["model"].sigma_r(1) ** 2 == pytest.approx(1 / (6 * np.sqrt(2)))
    assert found["anisotropy"].beta(2000 * u.pc) == pytest.approx(0.25)
    assert found["point_mass"].psi(1 * u.pc).to_value(u.km**2 / u.s**2) == pytest.approx(4.30091727e-3 * 3e6)
    assert found["particles"].positions.tolist() == found["positions"]
    found["particles"].moved([1, 0, 0]).write(tmp_path / "a.npy")
    assert np.load(tmp_path / "a.npy")[0, 0] == found["positions"][0][0] + 1


def test_a_profile_and_a_free_anisotropy():
    found, free = unpickled("5b9f105"), qpfit.load(SAVED / "model_v2_two_parts.json").anisotropy
    assert found["profile"] == qpfit.profiles.NFW(1e12 * u.Msun, 20 * u.kpc, truncation=300 * u.kpc)
    assert found["free_anisotropy"].beta(1.0) == pytest.approx(free.beta(1.0))
    assert pickle.loads(pickle.dumps(free)) == free and b"equilibrium" not in pickle.dumps(free)


def test_a_whole_result_of_version_0_3(tmp_path, blank_figure):
    found = unpickled("d569764")
    result = found["result"]
    assert [finding.code for finding in result.findings][:1] == ["data_matched"] and result.verdict == "good"
    assert result.as_dict()["estimates"]["mass"]["value"] == result.estimates["mass"].value == found["mass"]
    assert [what.value for what in found["kinds"]] == found["codes"]
    result.save(tmp_path)
    assert qpfit.load_fit(tmp_path).findings == result.findings
