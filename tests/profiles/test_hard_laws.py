"""Laws and anisotropies at the edge of what the basis can do."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

import qpfit
from qpfit import Anisotropy, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
HOLE = qpfit.PointMass(1e-3)


@pytest.mark.parametrize("beta_inf", [-0.7, -2])
def test_a_falling_beta_around_a_black_hole(beta_inf, tmp_path):
    anisotropy, law = Anisotropy(0.3, beta_inf, 1, 1), profiles.Hernquist()
    result = qpfit.fit(law, anisotropy, external=HOLE, weights="signed")
    assert result.ok and not result.warnings
    result.model.save(tmp_path / "model.json")
    model = qpfit.load(tmp_path)
    assert model.half_light_radius == pytest.approx(1.8153, abs=1e-4)
    for r in (1e-3, 1):

        def weight(x):
            s = np.exp(x)
            return law(s) / anisotropy.g(s) * (s / (1 + s) ** 2 + 1e-3 / s)

        pressure = anisotropy.g(r) * quad(weight, np.log(r), 20)[0]
        assert model.moment(1, 0, r) == pytest.approx(pressure, rel=1e-6)
    E = model.psi(np.geomspace(1e-5, 100, 30))[:, None]
    assert model.df(E, model.circular_angular_momentum(E) * [1e-4, 0.03, 0.5, 1]).min() > 0


def test_non_negative_weights_that_would_hold_infinite_mass_lead_to_signed_ones():
    with pytest.raises(qpfit.InputError, match='infinite central mass.*weights="signed"') as caught:
        qpfit.fit(profiles.Hernquist(), Anisotropy(0.3, -2), external=HOLE)
    assert caught.type is qpfit.InputError


@pytest.mark.parametrize(
    ("law", "anisotropy"),
    [(profiles.TaperedNFW(), Anisotropy(0, 0.5, 2)), (profiles.NFW(truncation=10, truncation_power=20), None)],
)
def test_sudden_bends_are_followed(law, anisotropy):
    result, r = qpfit.fit(law, anisotropy), np.linspace(7, 11.2, 2001)
    assert result.ok and result.model.density(r) == pytest.approx(law(r), rel=1e-5)


def test_a_central_hole_leads_to_a_cut_in_sampling():
    with pytest.raises(qpfit.InputError, match=r"central hole.*sample\(r_range="):
        qpfit.fit(lambda r: np.exp(-0.01 / r) / (r * (1 + r) ** 3))
    particles = qpfit.fit(lambda r: 1 / (r * (1 + r) ** 3)).model.sample(50_000, rng=1, r_range=(0.01, None))
    assert 0.01 < np.linalg.norm(particles.positions, axis=1).min() < 0.02


@pytest.mark.parametrize("seed", [*range(12), 17, 41, 106, 125, 133, 166])  # the last have no ordinary closest model
def test_random_requests_give_a_model_or_a_true_refusal(seed):
    path = Path(__file__).parents[2] / "benchmarks" / "random_laws.py"
    spec = importlib.util.spec_from_file_location("random_laws", path)
    spec.loader.exec_module(benchmark := importlib.util.module_from_spec(spec))
    request = benchmark.random_request(seed)
    anisotropy = request["anisotropy"]
    if request["external"] and anisotropy.is_falling and 2 * anisotropy.beta0 + 0.5 - anisotropy.beta_inf > 3:
        assert benchmark.outcome(request).startswith("InputError: in this potential")
        return
    result = qpfit.fit(**request)
    r = np.geomspace(0.03, 1.5, 30)
    assert result.message and np.isfinite(result.model.sigma_r(r)).all()
    assert not result.ok or result.model.density(r) == pytest.approx(request["source"](r), rel=1e-4)
