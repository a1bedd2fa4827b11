"""What `fit_system` returns."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

from qpfit.aliases import Result, Values, Verdict
from qpfit.api.result import FitResult
from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.priors import Prior
from qpfit.model.system import System, population_named
from qpfit.numerics.blas import serial_blas
from qpfit.report import system_text
from qpfit.report.findings import ReportedFinding
from qpfit.report.system import ReportedSystem
from qpfit.report.system_tables import display_radii, system_columns
from qpfit.report.tables import edges
from qpfit.report.text import Text

if TYPE_CHECKING:
    from astropy.table import QTable, Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qpfit.api.system_posterior import SystemLogPosterior

WITH_BANDS = ("dynamical_mass", "density", "circular_speed", "projected_mass", "j_factor", "d_factor")


class SystemResult:
    """The system that a fit found, the verdict on it, and its uncertainties.

    `result[name]` is the `FitResult` of one population. What is not explained here is as in that class.

    >>> fitted["halo"].estimates["beta_middle"] == fitted.estimates["halo_beta_middle"]
    True
    """

    def __init__(self, reported: ReportedSystem, call: str) -> None:
        self._reported, self._call = reported, call

    def __getitem__(self, name: str) -> FitResult:
        return FitResult(self._reported.populations[population_named(name, self.system)], f"{self._call}[{name!r}]")

    __iter__ = None  # or else Python would try result[0]

    @property
    def system(self) -> System:
        """The best model of every part.

        >>> list(fitted.system)
        ['stars', 'halo']
        """
        return self._reported.system

    @property
    def verdict(self) -> Verdict:
        """The worst of the populations' verdicts.

        >>> fitted["stars"].verdict
        'good'
        """
        return self._reported.verdict

    @property
    def ok(self) -> bool:
        """False if the verdict is "failed".

        >>> fitted.ok
        True
        """
        return self.verdict != "failed"

    @property
    def message(self) -> str:
        """That every population is matched; or the name of the worst, and where and why it is not.

        >>> text = fitted.message
        """
        return self._reported.message

    @property
    def warnings(self) -> list[str]:
        """What deserves attention. Those of a population begin with its name.

        >>> texts = fitted.warnings
        """
        return list(self._reported.warnings)

    @property
    def findings(self) -> list[ReportedFinding]:
        """All that the checks found of every population and of the whole, the worst first.

        >>> "law_matched" in [finding.code for finding in fitted.findings]
        True
        """
        return list(self._reported.findings)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each fitted number. A part's own begin with its name; those of the whole, such as `m200`, do not.

        >>> {"halo_beta_middle", "concentration"} <= set(fitted.estimates)
        True
        """
        return dict(self._reported.estimates)

    @property
    def priors(self) -> dict[str, Prior]:
        """Of each fitted parameter, by its name in `estimates`.

        >>> print(fitted.priors["halo_delta"])
        normal, 0.8 +- 0.35; from 0.2 to 1
        """
        return dict(self._reported.priors)

    @property
    def refits(self) -> list[System]:
        """The systems behind the bands, one for each draw. Use them for the interval of any quantity of your own.

        >>> masses = [system.dynamical_mass(1 * u.kpc) for system in fitted.refits]
        >>> len(masses)
        20
        """
        return list(self._reported.draws)

    def _require_draws(self, what: str) -> None:
        if not self._reported.draws:
            raise InputError(f"this result has no {what}; fit data with bands=50 or more")

    @property
    def posterior(self) -> Table:
        """The draws of the `estimates`, as an Astropy table.

        >>> fitted.posterior["m200"].shape
        (20,)
        """
        self._require_draws("posterior")
        return self._reported.posterior.copy()

    @cached_property
    def log_posterior(self) -> SystemLogPosterior:
        """The function that the fit maximised. Its `model(x)` is a `System`.

        >>> fitted.log_posterior.names[:2]
        ['halo_beta0', 'halo_beta_inf']
        """
        from qpfit.api.system_posterior import SystemLogPosterior

        return SystemLogPosterior(self._reported)

    def band(self, name: str, *arguments: Values, of: str | None = None, **options: Any) -> tuple[Result, Result]:
        """The 68% band of a method of the system, with the errors of every part: `band("density", r, of="dark")`.

        For a population's own quantities, ask `result[name].band`.

        >>> low, high = fitted.band("dynamical_mass", 50 * u.kpc)
        >>> print(low < fitted.system.dynamical_mass(50 * u.kpc) < high)
        True
        """
        self._require_draws("bands")
        if name not in WITH_BANDS:
            raise InputError(f"a system has bands on {', '.join(WITH_BANDS)}; for {name!r}, ask a population's result")
        options |= {} if of is None else {"of": of}
        with serial_blas():
            return edges([getattr(draw, name)(*arguments, **options) for draw in self._reported.draws])

    def as_dict(self) -> dict[str, Any]:
        """The summary as plain JSON types. Each population's own is under "populations".

        >>> fitted.as_dict()["parts"]["halo"]["kind"]
        'dark'
        """
        return deepcopy(self._reported.summary)

    def summary(self) -> str:
        """The summary as the command prints it.

        >>> text = fitted.summary()
        """
        return Text(system_text.as_text(self._reported.summary))

    def profiles(self, r: Values | None = None) -> QTable:
        """The masses of the whole and of each part, and each population's motions, at the radii r, (n,).

        >>> "halo_circular_speed_low" in fitted.profiles([1, 10] * u.kpc).colnames
        True
        """
        return system_columns(self._reported, display_radii(self._reported) if r is None else r).table()

    def plot(self, panel: str | None = None, ax: Axes | None = None) -> Figure | Axes:
        """The overview, or one panel on `ax`: rotation_curve, mass, density, surface_density, dispersions or beta.

        >>> ax = fitted.plot("rotation_curve")
        """
        from qpfit.report.system_figure import plot_system

        return plot_system(self._reported, system_columns(self._reported, display_radii(self._reported)), panel, ax)

    def save(self, directory: PathLike) -> None:
        """Write the report and the command's other files, but for the job. `load_fit` opens them again.

        >>> fitted.save("galaxy")
        """
        from qpfit.report.files import save

        save(self._reported, directory, self._call, {})

    def __repr__(self) -> str:
        others = "".join(f" Warning: {text}" for text in self.warnings if text != self.message)
        return f"<qpfit.SystemResult ok={self.ok}, {self.verdict}: {self.message}{others}>"

    def _repr_html_(self) -> str:
        return system_text.fragment(self._reported.summary)
