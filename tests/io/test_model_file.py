import json
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import hernquist_df, plummer_density, relative_error, veltmann_sigma_r

import qpfit
from qpfit.model.model import from_text, to_text

SAVED = Path(__file__).parents[1] / "saved"
MODEL = qpfit.analytic.hernquist(0, 0.5)
TEXT = to_text(MODEL).encode()


def test_version_1_spline_model_opens():
    model, E = qpfit.load(SAVED / "model_v1_spline.json"), np.linspace(0.05, 0.95, 10)
    assert relative_error(model.df(E, 0.1), hernquist_df(E, 0.1, 1.5)) < 2e-6
    assert model.anisotropy == qpfit.Anisotropy(0, 1, 1.5) and model._record.ok


def test_version_1_analytic_tracer_with_units_opens():
    """A Plummer sphere of 1e5 solar masses and 3 pc, as the tracer of a copy of itself."""
    model = qpfit.load(SAVED / "model_v1_analytic.json")
    assert model.mass.to_value(u.Msun) == pytest.approx(1e5) and model.half_light_radius.to_value(
        u.pc
    ) == pytest.approx(3)
    assert model.sigma_r(0 * u.pc).to_value(u.km / u.s) == pytest.approx(np.sqrt(4.30091727e-3 * 1e5 / 18))
    assert model.components[0]["p"] == 5 and not model._record.self_gravity


def test_version_2_model_with_two_parts_opens():
    model, r = qpfit.load(SAVED / "model_v2_two_parts.json"), np.geomspace(0.1, 10, 5)
    pressures = [veltmann_sigma_r(2, *betas, 1.0) ** 2 for betas in ((0, 0.8), (-1, -1))]
    assert relative_error(model.density(r), plummer_density(r)) < 1e-7
    assert model.sigma_r(1) ** 2 == pytest.approx(np.dot([0.7, 0.3], pressures), rel=1e-7)


def test_version_3_model_from_the_complete_library_opens():
    """A free fit to 30,000 particles of Hernquist's isotropic sphere."""
    model, E = qpfit.load(SAVED / "model_v3_local.json"), np.linspace(0.1, 0.6, 6)
    assert relative_error(model.df(E, 0.5 * model.circular_angular_momentum(E)), hernquist_df(E)) < 0.06
    assert [model.df(0.5, 0.1), model.sigma_r(1), model.sigma_los(1)] == pytest.approx(
        [0.039409235, 0.29554929, 0.27527164], rel=1e-6
    )


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, len(TEXT)) | st.integers(0, 900),
    st.integers(0, 3) | st.integers(0, len(TEXT)),
    st.binary(max_size=2) | st.sampled_from([b"7", b"-", b"e9", b"null"]),
)
def test_a_damaged_file_is_refused_or_unchanged(place, removed, inserted):
    try:
        model = from_text(TEXT[:place] + inserted + TEXT[place + removed :])
    except qpfit.InputError:
        return
    assert to_text(model).encode() == TEXT


def test_reformatting_is_no_damage():
    assert from_text(json.dumps(json.loads(TEXT), indent=2, sort_keys=True)).mass == MODEL.mass


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "not a qpfit model"),
        ('{"format": "qpfit-model", "version": 5}', "upgrade qpfit"),
        (TEXT[:500], "not valid JSON"),
        (TEXT.replace(b'"beta_inf": 0.5', b'"beta_inf": 0.4'), "checksum"),
    ],
    ids=["other JSON", "newer", "cut", "edited"],
)
def test_messages(text, cause):
    with pytest.raises(qpfit.InputError, match=cause):
        from_text(text)


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch):
    (path := tmp_path / "model.json").write_text("earlier")

    def full(self, text, **_):
        self.write_bytes(text[:100].encode())
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    with pytest.raises(qpfit.InputError, match="No space"):
        MODEL.save(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "earlier"
