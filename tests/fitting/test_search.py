"""The search's light model against the real one, and its derivatives against finite differences."""

import numpy as np
import pytest
from mocks import observe

import qpfit
from qpfit.fitting import fit_tables


@pytest.fixture(scope="module")
def fit():
    true = qpfit.fit(qpfit.profiles.Hernquist(), qpfit.Anisotropy(-0.2, 0.4), external=qpfit.PointMass(0.01)).model
    table = observe(true, np.geomspace(0.05, 10, 15), ("surface_density", "sigma_los", "sigma_pmr", "sigma_r"))
    found, full = [], fit_tables.FullModel
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fit_tables, "FullModel", lambda fit: found.append(fit) or full(fit))
        qpfit.fit(table, "fit", mass_scale="fit", external=qpfit.PointMass(0.01))
    return found[0]


def test_predictions_agree_with_the_real_model(fit):
    full = fit_tables.FullModel(fit)
    for term in fit.objective.terms:
        real = term.residuals(full.equilibrium(), full.values)[0].predicted
        assert term.predict(fit.trial.fast, fit.values)[0] == pytest.approx(real, rel=2e-5)


def test_derivatives_include_the_potential(fit):
    rng = np.random.default_rng(0)
    objective, trial, size = fit.objective, fit.trial, len(fit.trial.c)
    step = 1e-5 * np.append(np.sin(objective.smoothing.centres), -np.abs(rng.normal(size=len(trial.x))))

    def residuals(share):
        moved = objective.settle(
            trial.c + share * step[:size], trial.x + share * step[size:], trial.fast.y, 1e-12, None
        )
        return objective.data_residuals(moved.fast, moved.x)

    change = residuals(1) - residuals(0)
    assert np.abs(fit.linear.data @ step - change).max() < 0.02 * np.abs(change).max()
