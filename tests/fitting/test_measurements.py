"""One suite for every kind of measurement, and a new kind that needs nothing but its own class."""

import pickle
from dataclasses import asdict
from functools import cache

import dwarfs
import numpy as np
import pytest
from mocks import observe

import qpfit
from qpfit import Anisotropy, profiles
from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.coordinate_prior import CoordinatePrior
from qpfit.fitting.judgement.findings import Remedy, Severity
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.judgement.table_checks import check_alone
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.host import HostRows
from qpfit.fitting.likelihood.particles import ParticleOrbits
from qpfit.fitting.likelihood.stars import StarVelocities
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import Parameter, Parameters
from qpfit.fitting.posterior.tracer import TracerDensity
from qpfit.fitting.priors import background_parameter
from qpfit.fitting.search.best_fit import best_fit
from qpfit.measurements.gathered import StarOptions, gather
from qpfit.measurements.particles.phase_space import PhaseSpace
from qpfit.measurements.series import Series, as_counts
from qpfit.measurements.unit_system import unit_system_of
from qpfit.model.model import contents_of

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

R = np.geomspace(0.1, 10, 20)
TRUE = qpfit.analytic.plummer(0, 0)
HEAVIER = qpfit.analytic.plummer(0, 0, mass=2)
VALUES = Parameters((), {"mass_scale": 1.0} | asdict(Anisotropy()), Assumptions(Anisotropy())).values(np.empty(0))


class EnclosedMasses(Measurement):
    """The toy kind: total masses within some radii, as from lensing, which share an error of calibration."""

    nuisance = (Parameter("calibration", CoordinatePrior(0, 0.05), logarithmic=True),)

    def __init__(self, radii, masses, errors):
        self.series = Series("mass", "the lens", radii, masses, np.array([errors, errors]))

    def residuals(self, model, values):
        masses = np.exp(model.well.log_mass(np.log(self.series.radius)))
        return [Residuals(self.series, masses * values.get("calibration", 1.0))]

    def misfit(self, model, values):
        return Misfit.of_residuals(self.residuals(model, values)[0].residuals)


def lens(masses=None):
    masses = TRUE.enclosed_mass(R[5:15]) if masses is None else masses
    return EnclosedMasses(R[5:15], masses * np.random.default_rng(0).normal(1, 0.02, 10), 0.02 * masses)


def noisy(role, values, share=0.03):
    return Series(
        role, "mock", R, values * np.random.default_rng(1).normal(1, share, 20), np.array([share * values] * 2)
    )


def counts():
    each = TRUE.surface_density(R) / 200
    series = as_counts(Series("surface_density", "mock", R, each * np.random.default_rng(2).poisson(200, 20)), each)
    return Tabulated(series, 0, (background_parameter(0, series, 0.0),))


def stars():
    table = qpfit.read_stars(dwarfs.star_list(dwarfs.draw(TRUE, 2000, 0, 0.05), 0.05))
    return StarVelocities(
        gather([table], unit_system_of([table], None, 4.83), StarOptions(), needs_density=False).stars[0]
    )


def orbits():
    drawn = TRUE.sample(5000, rng=3, r_range=(0.1, 5))
    r = np.linalg.norm(drawn.positions, axis=1)
    v_r, share = np.sum(drawn.positions * drawn.velocities, axis=1) / r, np.full(5000, 1 / 5000)
    return ParticleOrbits(
        PhaseSpace(r, v_r, np.sqrt(np.sum(drawn.velocities**2, axis=1) - v_r**2), share, share**2, (0.1, 5))
    )


KINDS = {
    "series": lambda: Tabulated(noisy("sigma_los", TRUE.sigma_los(R))),
    "counts": counts,
    "stars": stars,
    "particles": orbits,
    "host": lambda: HostRows.fitted(noisy("mass", profiles.NFW(3, 2).enclosed_mass(R))),
    "toy": lens,
}
made = cache(lambda kind: KINDS[kind]())
each_kind = pytest.mark.parametrize("kind", KINDS)


def core(model):
    return contents_of(model).core


def worst(measurement, model):
    return max((f.severity for f in check_alone(measurement, core(model), Remedy.NONE)), default=Severity.NOTE)


@cache
def trial():
    exact = Series("density", "Plummer", R, TRUE.density(R), np.array([1e-3 * TRUE.density(R)] * 2))
    parameters = Parameters((), VALUES, Assumptions(Anisotropy()))
    tracer = TracerDensity(best_fit([Tabulated(exact)], [], parameters, (np.log(0.1), np.log(10)))[0])
    return tracer.closest(parameters, VALUES, np.zeros(tracer.modes.shape[1]))[0]


@each_kind
def test_the_truth_is_met(kind):
    measurement = made(kind)
    misfit = measurement.misfit(core(TRUE), VALUES)
    assert np.isfinite(misfit.chi2) and misfit.vector.shape == misfit.pulls.shape
    assert worst(measurement, TRUE) < Severity.APPROXIMATE
    for rows in measurement.residuals(core(TRUE), VALUES):
        assert 0.2 < np.mean(rows.residuals**2) < 2


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "host"])
def test_a_wrong_model_is_less_likely_and_is_judged_so(kind):
    measurement = made(kind)
    assert measurement.misfit(core(HEAVIER), VALUES).chi2 > measurement.misfit(core(TRUE), VALUES).chi2 + 100
    assert worst(measurement, HEAVIER) >= Severity.APPROXIMATE


def test_a_host_that_no_density_gives_is_judged_so():
    """Its mass falls outwards. A host's rows are the same beside every model."""
    assert worst(HostRows.fitted(noisy("mass", R**2 / (1 + R) ** 3.5)), TRUE) == Severity.FAILURE


@each_kind
def test_the_fast_path_is_the_direct_one(kind):
    measurement = made(kind)
    fast, direct = measurement.trial_misfit(trial(), VALUES), measurement.misfit(trial().equilibrium(), VALUES)
    assert fast.chi2 == pytest.approx(direct.chi2, abs=1) and np.median(np.abs(fast.vector - direct.vector)) < 0.01


@each_kind
def test_nuisance_parameters_act_and_the_gradient_is_as_stated(kind):
    measurement = made(kind)
    for parameter in measurement.nuisance:
        here, there = (
            measurement.trial_misfit(trial(), VALUES | {parameter.name: parameter.value(x)}) for x in (0.1, 0.10001)
        )
        assert there.chi2 != here.chi2
        assert there.chi2 - here.chi2 == pytest.approx(2 * (there.vector - here.vector) @ here.pulls, rel=0.01)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "toy"])
def test_it_can_be_sent_to_a_worker(kind):
    copy = pickle.loads(pickle.dumps(KINDS[kind]()))
    assert copy.misfit(core(TRUE), VALUES).chi2 == made(kind).misfit(core(TRUE), VALUES).chi2


class EscapeSpeeds(Measurement):
    """A quantity that the fast model does not know."""

    def __init__(self, factors):
        speeds = factors * np.sqrt(8 / np.hypot(1, R))
        self.series = Series("v_esc", "the fastest stars", R, speeds, np.array([np.full(20, 0.02)] * 2))

    def residuals(self, model, values):
        return [Residuals(self.series, np.sqrt(2 * model.well.psi(np.log(R))))]

    def misfit(self, model, values):
        return Misfit.of_residuals(self.residuals(model, values)[0].residuals)


@pytest.mark.parametrize("mass_scale", [4, "fit"])
def test_a_new_quantity_is_judged_whether_or_not_it_is_fitted(mass_scale, rough_intervals):
    light = observe(TRUE, R, ["surface_density"], 0.01, mass_scale=1)
    right, wrong = (qpfit.fit([light, EscapeSpeeds(factors)], mass_scale=mass_scale) for factors in (1, R**0.4))
    assert right.verdict == "good" and right.mass_scale == pytest.approx(4, rel=0.03)
    assert wrong.verdict == "failed" and "v_esc in the fastest stars" in wrong.message
    with pytest.raises(qpfit.InputError, match="row 19 of v_esc"):
        qpfit.fit([light, EscapeSpeeds(np.where(R < 9, 1, np.nan))], mass_scale=mass_scale)


@pytest.mark.slow
def test_a_new_kind_is_fitted_sampled_and_judged(tmp_path):
    light = observe(TRUE, R, ["surface_density"], 0.01, mass_scale=4)
    result = qpfit.fit([light, lens()], mass_scale="fit", bands=100, progress=False)
    draws = result.posterior
    assert result.verdict == "good" and result.mass_scale == pytest.approx(4, rel=0.03)
    # The calibration's prior sets the error of the mass, and the lens fixes their product.
    assert np.std(np.log(draws["mass_scale"])) == pytest.approx(0.05, rel=0.25)
    assert np.std(np.log(draws["mass_scale"] * draws["calibration"])) < 0.02 and "calibration" in result.priors
    result.save(tmp_path)

    result = qpfit.fit([light, lens(R[5:15] ** 0.5)], mass_scale="fit", priors={"calibration": (0.99, 1.01)})
    assert result.verdict == "failed" and "mass in the lens" in result.message
