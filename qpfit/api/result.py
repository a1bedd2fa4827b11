"""What `fit` returns."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qpfit.aliases import Result, Values, Verdict
from qpfit.anisotropy import Anisotropy
from qpfit.api.bounds import bounds_of
from qpfit.atomic import PathLike
from qpfit.errors import InputError
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.priors import Prior
from qpfit.model.mixed_anisotropy import MixedAnisotropy
from qpfit.model.model import Model
from qpfit.numerics.arrays import Array
from qpfit.report import tables, text
from qpfit.report.findings import ReportedFinding
from qpfit.report.reported import Reported

if TYPE_CHECKING:
    from astropy.table import QTable, Table
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from qpfit.api.library import Library
    from qpfit.api.log_posterior import LogPosterior

NO_LOG_POSTERIOR = (
    "this result has no log_posterior; that needs a fit to data which varies a parameter, and not a free beta(r). It "
    "is not saved, so fit again after load_fit"
)


class FitResult:
    """The model that a fit found, the verdict on it, and its uncertainties.

    >>> result = qpfit.fit("data/mock_nfw_halo.csv", bands=20, progress=False)  # the examples below use it
    """

    def __init__(self, reported: Reported, call: str) -> None:
        self._reported, self._call = reported, call

    def _require(self, present: object, what: str, advice: str) -> None:
        """Raise `InputError` unless `present`, naming `what` the result lacks and how to get it."""
        if not present:
            raise InputError(f"this result has no {what}; {self._reported.lacks or advice}")

    @property
    def model(self) -> Model:
        """The best model, or the closest physical one if `ok` is false.

        >>> result.model.sigma_r([50] * u.kpc).round(-1)
        <Quantity [120.] km / s>
        """
        return self._reported.model

    @property
    def ok(self) -> bool:
        """False if the verdict is "failed"; `message` then says where and why.

        >>> result.ok
        True
        """
        return self._reported.contents.record.ok

    @property
    def verdict(self) -> Verdict:
        """Whether all that was given is met within its noise ("good"), modestly missed ("approximate"), or "failed".

        >>> qpfit.fit(qpfit.profiles.Hernquist()).verdict
        'good'
        """
        return self.model.verdict

    @property
    def message(self) -> str:
        """How well the model fits, or where and why it does not.

        >>> qpfit.fit(qpfit.profiles.Hernquist()).message[:29]
        'The model matches the density'
        """
        return self._reported.contents.record.message

    @property
    def positivity(self) -> str:
        """What was established about F ≥ 0, and how.

        >>> result.positivity[:22]
        'F >= 0 for all E and L'
        """
        return self._reported.contents.record.positivity

    @property
    def anisotropy(self) -> Anisotropy | MixedAnisotropy:
        """The model's anisotropy, given or fitted.

        >>> result.anisotropy.beta([100] * u.kpc).round(1)
        array([0.3])
        """
        return self.model.anisotropy

    @property
    def weights(self) -> Array:
        """The weights a_ℓ of the components, (n,), as plain numbers. `model.components` names the paper's.

        >>> len(result.weights) == len(result.library)
        True
        """
        listed = [getattr(row["weight"], "value", row["weight"]) for row in self.model.components]
        return np.array(listed) if listed else self._reported.core.weights

    @cached_property
    def library(self) -> Library:
        """The fit's own components: `library.model(weights)` has the model's F again.

        >>> (result.library.matrix("enclosed_mass", [200] * u.kpc) @ result.weights / 1e12).round(1)
        array([0.9])
        """
        from qpfit.api.library import library_of

        return library_of(self.model)

    @property
    def density_rms(self) -> float:
        """The rms of ln(model/data) over the density rows that were used.

        >>> result.density_rms < 0.1
        True
        """
        return self._reported.density_rms

    @property
    def mass_scale(self) -> float:
        """The mass per unit of the density column, given or fitted; in solar masses for a physical model.

        Of a ratio that varies with radius it is the mean: all the mass over all the light.

        >>> print(result.mass_scale)
        1.0
        """
        return self._reported.mass_scale

    @property
    def estimates(self) -> dict[str, Estimate]:
        """Each fitted number with `value`, the 68% interval `low` to `high`, `unit` and `constrained`.

        `value` is the best fit. With bands there is also the `median` of the draws, which is the one to quote.
        A mass that the data do not need also has a 95% `upper_limit`; `at_bound` marks a value at the end of its range.
        `at` is the radius, for a value of a profile.

        >>> print(f"{result.estimates['concentration'].value:.0f}")
        10
        """
        return dict(self._reported.estimates)

    @property
    def priors(self) -> dict[str, Prior]:
        """Of each fitted parameter, by its name in `estimates`: `description`, `low`, `high`, `unit` and `given`.

        >>> print(result.priors["delta"])
        normal, 0.8 +- 0.35; from 0.2 to 1
        """
        return dict(self._reported.priors)

    @property
    def membership(self) -> Array:
        """The probability of each star with a velocity, in the order of the lists as `read_stars` gives them.

        >>> stars = qpfit.read_stars("data/mock_dwarf_velocities.csv")
        >>> dwarf = qpfit.fit(stars, mass_scale="fit", complete=True, distance=80 * u.kpc)
        >>> dwarf.membership.shape
        (800,)
        """
        self._require(self._reported.stars, "membership", "it needs a list of stars with velocities")
        return np.concatenate([view.membership for view in self._reported.stars])

    @property
    def warnings(self) -> list[str]:
        """What deserves attention, although it does not decide `ok`.

        >>> qpfit.fit(qpfit.profiles.Hernquist()).warnings
        []
        """
        return list(self._reported.warnings)

    @property
    def findings(self) -> list[ReportedFinding]:
        """All that the checks found, the worst first, each with a `code`, a `severity` and a `text`.

        A code stays from release to release. The severity is "note", "warning", "approximate" or "failure". A cause
        follows the finding that it explains, and has the same severity.

        >>> [found.code for found in qpfit.fit(qpfit.profiles.Plummer(), 0.3).findings if found.severity != "note"]
        ['closest_to_law', 'impossible', 'slope_anisotropy_limit']
        """
        return list(self._reported.findings)

    @property
    def refits(self) -> list[Model]:
        """The models behind the bands, one for each draw from the posterior or each perturbed copy of the data.

        >>> len(result.refits)
        20
        """
        return list(self._reported.refits)

    @property
    def posterior(self) -> Table:
        """The draws of the `estimates`, as an Astropy table whose row i belongs to `refits[i]`.

        >>> result.posterior["m200"].shape
        (20,)
        """
        self._require(self._reported.refits, "posterior", "fit with bands=200 or so")
        return self._reported.posterior.copy()

    @cached_property
    def log_posterior(self) -> LogPosterior:
        """The function that the fit maximised, for emcee, dynesty or a sampler of your own.

        >>> target = result.log_posterior
        >>> print(target.values(target.best)["delta"] == result.estimates["delta"].value)
        True
        """
        from qpfit.api.log_posterior import LogPosterior

        if self._reported.search_end and self._reported.search_end[0].problem.is_joint:
            raise InputError(
                "this population was fitted jointly with others; ask the system's result for log_posterior"
            )
        if self._reported.search_end is None:
            raise InputError(NO_LOG_POSTERIOR)
        return LogPosterior([self._reported.search_end], self._reported.contents.record.source)

    def band(self, name: str, *arguments: Values, **options: Any) -> tuple[Result, Result]:
        """The 68% band of a model's method or property, such as `band("sigma_r", r)` or `band("df", E, L)`.

        Keywords go to that method too. The two edges have the shape and the unit of its result.

        >>> low, high = result.band("sigma_r", 50 * u.kpc)
        >>> print(low < high)
        True
        """
        self._require(self._reported.refits, "bands", "fit a table with bands=50 or more")
        if name.startswith("_") or not hasattr(Model, name):
            raise InputError(f"a model has no quantity {name!r}")
        return tables.band(self._reported.refits, name, *arguments, **options)

    def bounds(self, name: str, *arguments: Values) -> tuple[Result, Result]:
        """The least and the most that a quantity can be, over all F ≥ 0 that fit the tables within two errors.

        It takes ("moment", n, m, r), ("kurtosis_los", R) or ("energy_distribution", E). A band shows only the noise.

        >>> low, high = result.bounds("kurtosis_los", 20 * u.kpc)
        >>> print(low < result.model.kurtosis_los(20 * u.kpc) < high)
        True
        """
        self._require(not self._reported.lacks, "bounds", "")
        return bounds_of(self._reported, name, arguments)

    def as_dict(self) -> dict[str, Any]:
        """The summary as plain JSON types.

        >>> result.as_dict()["units"]["length"]
        'kpc'
        """
        return deepcopy(self._reported.summary)

    def summary(self) -> str:
        """The summary as the command prints it.

        >>> text = result.summary()
        """
        return text.Text(text.as_text(self.as_dict()))

    def profiles(self, r: Values | None = None) -> QTable:
        """The model's profiles at the radii r, (n,), with `_low` and `_high` columns if there are bands.

        >>> "sigma_los_low" in result.profiles().colnames
        True
        """
        if r is None:
            return self._reported.profile_columns.table()
        return tables.profile_columns(self.model, self._reported.refits, r).table()

    def plot(self, panel: str | None = None, ax: Axes | None = None) -> Figure | Axes:
        """The overview figure, or one panel on `ax`: such as density, dispersions, dispersion_residuals, beta or df.

        A fit to particles also has particle_orbits, model_orbits and orbit_ratio; one to stars has stars,
        velocities, all_velocities and, with positions, sky; one of an external mass has external_density,
        external_slope and, with bands, posterior. One with mass_scale="free" has mass_to_light and mass_profile.
        Rows of h4, projected_mass or v_circ have a panel of that name.

        >>> ax = result.plot("beta")
        """
        from qpfit.report.figure import plot

        return plot(self._reported, panel, ax)

    def save(self, directory: PathLike) -> None:
        """Write the report and the command's other files, but for the job. `load_fit` opens them again.

        >>> result.save("halo")
        """
        from qpfit.report.files import save

        save(self._reported, directory, self._call, {})

    def __repr__(self) -> str:
        others = "".join(f" Warning: {text}" for text in self.warnings if text != self.message)
        return f"<qpfit.FitResult ok={self.ok}, {self.verdict}: {self.message}{others}>"

    def _repr_html_(self) -> str:
        from qpfit.report.page import fragment

        return fragment(self.as_dict())
