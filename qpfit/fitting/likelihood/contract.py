"""What a kind of measurement must give. The fit, the posterior and the verdict ask for nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from qpfit.fitting.fast_model.trial import TrialModel
from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.misses import Residuals
from qpfit.fitting.optimiser import Misfit
from qpfit.fitting.parameters import Parameter, ParameterValues
from qpfit.measurements.series import Series
from qpfit.model.equilibrium import Equilibrium


class Measurement(ABC):
    """A set of data that a model can be fitted to, and judged by.

    In every method, `values` holds every parameter by name. A nuisance parameter that is not fitted may be missing from
    it.
    """

    @property
    def nuisance(self) -> Sequence[Parameter]:
        """The measurement's own parameters, with their priors. They join the fit's list, estimates and posterior."""
        return ()

    @abstractmethod
    def misfit(self, model: Equilibrium, values: ParameterValues) -> Misfit:
        """Return χ² = −2 ln L of any model, up to a constant."""

    @abstractmethod
    def residuals(self, model: Equilibrium, values: ParameterValues) -> list[Residuals]:
        """Return rows against radius, beside the model's values. The verdict tests all such rows by one rule."""

    def findings(self, model: Equilibrium, values: ParameterValues) -> Iterable[Finding]:
        """Return anything else that the verdict should know, which rows against radius cannot show."""
        return ()

    def trial_misfit(self, trial: TrialModel, values: ParameterValues) -> Misfit:
        """Return `misfit` for a trial of the inner loop. A kind may read the fast model, if that gives the same."""
        return self.misfit(trial.equilibrium(), values)

    @property
    def dispersions(self) -> Sequence[Series]:
        """Any velocity dispersions that the data show without a model.

        They set the starting values and the ranges of the default priors.
        """
        return ()
