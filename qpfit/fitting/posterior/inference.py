"""The peak of the posterior of one population or of several."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qpfit.anisotropy import ANISOTROPY_NAMES, Anisotropy
from qpfit.errors import SolverError
from qpfit.fitting.fast_model.trial import NearbyTrials
from qpfit.fitting.likelihood.contract import Measurement
from qpfit.fitting.likelihood.tabulated import Tabulated
from qpfit.fitting.optimiser import Minimum
from qpfit.fitting.parameters import ParameterKind, Parameters, ParameterValues
from qpfit.fitting.posterior.peaks import highest_peak
from qpfit.fitting.posterior.population import PopulationLikelihood
from qpfit.fitting.posterior.posterior import Posterior
from qpfit.fitting.posterior.tracer import TracerDensity
from qpfit.fitting.problem import FitProblem
from qpfit.fitting.search.best_fit import JointSearch, refined
from qpfit.fitting.search.gauss_newton import Search, with_kinematic_errors_tuned
from qpfit.fitting.search.refits import with_density_for
from qpfit.fitting.uncertainty import SearchEnd
from qpfit.measurements.series import data_span
from qpfit.numerics.arrays import Array

NO_WORSE = 6.0  # a larger rise of the rows' χ² shows that they are too precise for the posterior's coarser knots
AT_WALL = 1.0  # the χ² of the closest F ≥ 0, which is below 0.1 where nothing is in the way
FIRST_ERROR = 0.05  # the least relative error at the start, for rows whose errors are only relative weights
NEUTRAL = {name: getattr(Anisotropy(), name) for name in ANISOTROPY_NAMES} | {"mass_scale": 1.0}


class Inference:
    """The maker of one population's share of the posterior, and of its fit at any parameters."""

    def __init__(self, problem: FitProblem, first_scales: Array | None = None) -> None:
        """Keep the problem, and `first_scales`: factors on the kinematic tables' errors, from any earlier search."""
        guesses = [
            1.0 if t.series.stated_errors else max(FIRST_ERROR / t.relative_error, 1) for t in problem.kinematics
        ]
        self.problem, self.first_scales = problem, np.array(guesses) if first_scales is None else first_scales

    @cached_property
    def tracer(self) -> TracerDensity:
        """The density, fitted in its own gravity and with any inner slope, so that no guess colours it."""
        problem, parameters = self.problem, self.problem.parameters
        alone = replace(parameters.assumptions, self_gravity=True, basis="spline", softening=None)
        alone = replace(alone, external=(), external_laws=(), hosts=())
        own = tuple(parameter for parameter in parameters.free if parameter.kind is ParameterKind.DENSITY_NUISANCE)
        neutral = replace(parameters, free=own, given=parameters.given | NEUTRAL, assumptions=alone, ratio_modes=None)
        return TracerDensity(JointSearch(problem.structure, [], neutral, problem.span).density(expects_core=False))

    def likelihood(self, parameters: Parameters, error_scales: Array) -> PopulationLikelihood:
        """Return the population's likelihood, with a factor on each kinematic table's errors.

        It has no modes of the density yet.
        """
        problem = self.problem
        tables: list[Measurement] = [
            table.with_errors_times(scale) for table, scale in zip(problem.kinematics, error_scales, strict=True)
        ]
        covered = data_span(problem.dispersions) if problem.dispersions else problem.span
        log_pivot = float(np.clip(self.tracer.log_half_mass_radius, *covered))
        no_modes = np.zeros((self.tracer.modes.shape[1], 0))
        return PopulationLikelihood(self.tracer, parameters, tables + problem.others, log_pivot, no_modes)

    def first_likelihood(self) -> PopulationLikelihood:
        """Return the population's likelihood before any search, with only the dynamical parameters free."""
        problem = self.problem
        held = replace(problem.parameters, given=problem.parameters.given | self.tracer.nuisance_values)
        return self.likelihood(held.only(ParameterKind.DYNAMICAL), self.first_scales)

    def needs_negative_df(self, fit: Search) -> bool:
        """Return whether no F ≥ 0 gives the density, within its errors, at this fit's parameters."""
        end = SearchEnd.of(fit)
        return Posterior((self.likelihood(end.parameters, end.error_scales),)).cost_of_positivity(end.x) > AT_WALL

    def best_fit(self) -> Search:
        """Return the fit at the highest of the peaks that several starts reach."""
        fit = self.density_at(self.problem.parameters, best_values([self])[0])
        if self.problem.others:
            return fit
        if self.problem.has_line_profiles:
            return self.at_peak(with_kinematic_errors_tuned(fit))
        return self.at_peak(refined(fit, len(self.problem.structure)))

    def density_at(self, parameters: Parameters, values: ParameterValues) -> Search:
        """Return the fit with the density searched for at these values of the dynamical parameters.

        Any background starts at its first guess, which sets the knots: every draw is on the tracer's mesh.
        """
        problem = self.problem
        given = values | {name: problem.parameters.given[name] for name in self.tracer.nuisance_values}
        return JointSearch(
            problem.structure, self._kinematics_near(parameters, values), replace(parameters, given=given), problem.span
        ).as_given()

    def _kinematics_near(self, parameters: Parameters, values: ParameterValues) -> list[Tabulated]:
        """Return the kinematic tables, with the shapes of any line profiles made linear about these values."""
        if not self.problem.has_line_profiles:
            return self.problem.kinematics
        offset, varied = (
            np.zeros(self.tracer.modes.shape[1]),
            replace(parameters, given=values).only(ParameterKind.DYNAMICAL),
        )
        trials = NearbyTrials.about(varied, lambda moved: self.tracer.closest(parameters, moved, offset)[0])
        return [table.near(trials) for table in self.problem.kinematics]

    def at_peak(self, joint: Search) -> Search:
        """Return a joint search's fit, moved to the nearest peak of the posterior. Its errors stay.

        The joint search cannot tell where F ≥ 0 ends from where the smoothing resists, as the posterior's QP can.
        """
        posterior, peak = peak_near([(self, SearchEnd.of(joint))])
        (values,) = posterior.values(posterior.nearest_allowed(peak.x))
        try:
            fit = self.density_at(joint.objective.parameters, values)
            fit = replace(fit, tuning=replace(fit.tuning, scales=joint.tuning.scales), converged=joint.converged)
            fit = replace(with_density_for(fit, fit.trial.x), at_wall=joint.at_wall)
        except SolverError:
            return joint
        return fit if fit.data_chi2 < joint.data_chi2 + NO_WORSE else joint


Ended = tuple[Inference, SearchEnd]  # a population, and where its search ended


def best_values(inferences: list[Inference]) -> list[ParameterValues]:
    """Return each population's parameter values at the highest of the peaks that several starts reach."""
    posterior = Posterior(tuple(inference.first_likelihood() for inference in inferences))
    x = highest_peak(posterior)
    # The joint search takes only one population's tables, so the densities give way to any other data here.
    if len(inferences) > 1 or inferences[0].problem.others:
        wider = posterior.with_modes(x)
        x = wider.nearest_allowed(wider.descend(wider.padded(x)).x)[: len(x)]
    return posterior.values(x)


def peak_near(ends: list[Ended]) -> tuple[Posterior, Minimum]:
    """Return the posterior of finished searches, and its nearest peak."""
    posterior = Posterior(tuple(inference.likelihood(end.parameters, end.error_scales) for inference, end in ends))
    x = posterior.joined([end.x for _, end in ends])
    posterior = posterior.with_modes(x)
    return posterior, posterior.descend(posterior.padded(x), most=10)


def resolves(posterior: Posterior, peak: Minimum, ends: list[Ended]) -> bool:
    """Return whether the posterior's coarser knots and few modes of the density serve for data as precise as these."""
    chi2 = peak.chi2 - posterior.cost_of_positivity(posterior.nearest_allowed(peak.x))
    fits_as_well = chi2 < sum(end.kinematic_chi2 for _, end in ends) + NO_WORSE
    lacks_modes = any(own.lacks_modes for own in posterior.populations)
    return any(inference.problem.others for inference, _ in ends) or (fits_as_well and not lacks_modes)
