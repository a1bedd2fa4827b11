"""The ℓ = 2 modes that only grow: the radial-orbit instability."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from qpfit.model.equilibrium import Equilibrium
from qpfit.model.response import Response, ResponseResolution
from qpfit.numerics.blas import serial_blas
from qpfit.units import LENGTH, MYR, Units, per_megayear, show
from qpfit.wording import percent

USUAL = ResponseResolution(energy_step=0.15, circularities=28, harmonics=16, nodes=64, knot_step=0.4)
ROUGH, REFINEMENTS = 0.25, (0.5, 1.0, 1.5)  # times USUAL; their gains are good to about 10%, and 2% or better
CLEARLY_STABLE = 0.8  # a model whose largest gain on the rough grid is below this is stable
CONVERGED = 0.1  # the change of a rate with the resolution, as a share of it or of twice the slowest
SLOWEST = 0.01  # e-folds in a half-mass crossing time. Osipkov–Merritt models have slower modes far out, for any r_a.
UNRESOLVED_MASS = 0.01  # no mode is sought within the radius that holds this share
CENTRAL = 3.0  # a mode within this factor of that radius is held up by the search, and would rather be smaller
OUTERMOST = 3.5  # e-folds beyond the typical radius, to which modes are sought
# A central mode counts as a bar above so many e-folds in a crossing time at its own size. In one N-body run, a central
# mode of about 0.1 formed a bar.
NOTICEABLE = 0.08
MOST_MODES = 4  # that are sought, if the fastest is central
# The screen, tuned on 700 random laws and anisotropies: 2T_r/T_t, and β well inside the half-mass radius
RADIAL_OVERALL, RADIAL_INSIDE = 1.7, 0.27
MUCH_FIXED = 0.1  # external over own mass within the typical radius, above which holding it fixed may matter
HELD_FIXED = (
    "The external masses were held fixed. If they are particles too they respond, and may be unstable together: "
    "qpfit.fit_system finds that."
)
VARYING_RATIO = (
    "the mass does not follow the light, and its own orbits are unknown: this growth rate is that of the tracer at the "
    "mean ratio, with the difference held fixed"
)

_known: WeakKeyDictionary[Equilibrium, "Stability"] = WeakKeyDictionary()


@dataclass(frozen=True)
class Mode:
    """One growing ℓ = 2 mode: its growth rate γ and its size, in internal numbers."""

    rate: float
    size: float  # the radius that holds half of the energy in its field
    crossing_time: float  # r/v_circ there
    mass_share: float  # within that radius
    is_central: bool

    @property
    def e_folds_per_crossing(self) -> float:
        """Return the growth in one crossing time at the mode's own size, in e-folds."""
        return self.rate * self.crossing_time


@dataclass(frozen=True)
class Stability:
    """The growing modes that a search found, which are none for a stable model, and how far to trust them."""

    modes: tuple[Mode, ...] = ()  # the fastest first; others only if that is central
    other_rate: float | None = None  # at a lower resolution, if the two disagree
    is_rough: bool = False  # good enough for a warning

    @property
    def rate(self) -> float:
        """Return the growth rate γ of the fastest mode, or 0 if there is none."""
        return self.modes[0].rate if self.modes else 0.0

    @property
    def bar(self) -> Mode | None:
        """Return the mode that a simulation would show as a bar, or None."""
        if self.modes and not self.modes[0].is_central:
            return self.modes[0]
        return next((mode for mode in self.modes[::-1] if mode.e_folds_per_crossing > NOTICEABLE), None)

    def in_words(self, units: Units | None, fastest: bool = False) -> str:
        """Return sentences on the mode that would form a bar, or on the `fastest`, with any doubt about the rate."""
        if not self.modes:
            return f"No l = 2 mode was found. {self.doubt(units)}".rstrip()
        mode = self.modes[0] if fastest else self.bar or self.modes[0]
        growth = (
            f"An l = 2 mode of size {show(mode.size, LENGTH, units, 3)}, which holds {percent(mode.mass_share)} of the "
            f"mass, grows e-fold in a time of {_time(1 / mode.rate, units)}; the crossing time there is "
            f"{_time(mode.crossing_time, units)}."
        )
        return f"{growth} {self.doubt(units)}".rstrip()

    def doubt(self, units: Units | None) -> str:
        """Return a sentence on why the rate has not converged, or "" if it has."""
        if self.modes and self.modes[0].is_central:
            return (
                "The rate has not converged: ever smaller modes at the centre grow faster, and none was sought within "
                f"the innermost {percent(UNRESOLVED_MASS)} of the mass."
            )
        if self.other_rate is not None:
            other = f"a growth time of {_time(1 / self.other_rate, units)}" if self.other_rate else "no mode"
            return f"The rate has not converged: a lower resolution gives {other}."
        return ""


def _time(internal: float, units: Units | None) -> str:
    return f"{float(f'{internal * MYR:.2g}'):g} Myr" if units else f"{float(f'{internal:.2g}'):g}"


def may_be_unstable(model: Equilibrium) -> bool:
    """Return whether the orbits are radial enough to need a search for modes. This screen costs next to nothing."""
    beta = 1 - model.one_minus_beta(model.centre + np.array([-2.5, -0.7, 1.0, 3.0, 6.0]))
    if beta.max() <= RADIAL_INSIDE:
        return False
    return bool(beta[:2].max() > RADIAL_INSIDE or not _rough_ratio(model) <= RADIAL_OVERALL)


def _rough_ratio(model: Equilibrium) -> float:
    """2T_r/T_t to about 1%, by the Jeans equation on a coarse mesh. The exact one costs a third of a fit."""
    if model.has_free_beta:
        return model.radial_orbit_ratio
    t, part = model.centre + np.arange(-8, 10, 0.1), model.only_part
    log_g = part.setting.log_g(t)
    log_force = model.log_density(t) - log_g + model.well.log_slope(t)
    log_pressure = (
        log_g + np.logaddexp.accumulate(np.logaddexp(log_force, np.append(log_force[1:], -np.inf))[::-1])[::-1]
    )
    log_energy = log_pressure + model.well.axis.log_volume(t)
    energy = np.exp(log_energy - log_energy.max())
    return float(energy.sum() / (energy @ part.anisotropy.one_minus_beta(model.well.axis.log_r(t))))


def stability_of(model: Equilibrium, only_bars: bool = False) -> Stability:
    """Return the growing modes of a model that has gravity, with other masses held fixed. The answer is cached.

    With `only_bars`, slow central modes are found roughly.
    """
    if model not in _known or (_known[model].is_rough and not only_bars):
        with serial_blas():
            _known[model] = _converged(ModeSearch([model]), only_bars)
    return _known[model]


def joint_stability(models: Sequence[Equilibrium], only_bars: bool = False) -> Stability:
    """Return the growing modes of populations in one potential, all of which respond.

    `only_bars` is as in `stability_of`, and also applies the screen `may_be_unstable`.
    """
    if not models or (only_bars and not any(map(may_be_unstable, models))):
        return Stability()
    if len(models) == 1:
        return stability_of(models[0], only_bars)
    with serial_blas():
        return _converged(ModeSearch(models), only_bars)


def holds_much_fixed(model: Equilibrium) -> bool:
    """Whether extended external masses supply enough of a model's gravity to change its modes, if they responded."""
    own, *others = model.well.masses
    log_r = np.array(model.centre)
    return sum(np.exp(mass(log_r) - own(log_r)) for mass in others if not mass.is_point) > MUCH_FIXED


def if_it_had_gravity(tracer: Equilibrium, units: Units | None) -> str:
    """Return a warning with the growth rate that a tracer would have with gravity of its own, or "".

    It is given only for an unstable tracer whose density makes up its own potential, which is easily taken for a model
    with gravity.
    """
    log_r = tracer.centre + np.arange(-2.0, 2.0)
    if (
        np.abs(tracer.mass(log_r) - tracer.well.log_mass(log_r)).max() > 0.05
        or not (found := stability_of(tracer)).modes
    ):
        return ""
    rate = f"{per_megayear(found.rate):.3g}" if units else f"{found.rate:.3g}"
    return (
        "the rate is 0 because this model is a tracer. But its density is that of its potential, and with that gravity "
        f"of its own the rate would be {rate}. {found.in_words(units, fastest=True)}"
    )


def _converged(search: "ModeSearch", only_bars: bool) -> Stability:
    """Return the modes at the first resolution whose rate agrees with the last, or else with both rates.

    A model that is clearly stable on the rough grid gets no finer one.
    """
    response = search.response(USUAL.times(ROUGH))
    if response.gains(search.trial_rates[0])[0] < CLEARLY_STABLE > response.gains(search.trial_rates[2])[0]:
        return Stability()
    found = search.modes(response)
    is_slow = all(mode.e_folds_per_crossing < CLEARLY_STABLE * NOTICEABLE for mode in found.modes)
    if only_bars and found.modes and found.modes[0].is_central and is_slow:
        return replace(found, is_rough=True)
    for factor in REFINEMENTS:
        rougher, found = found.rate, search.modes(search.response(USUAL.times(factor)))
        low, high = sorted(max(rate, search.trial_rates[0]) for rate in (rougher, found.rate))
        if high - low < CONVERGED * max(high, 2 * search.trial_rates[0]) and (factor >= 1 or only_bars):
            return replace(found, is_rough=factor < 1)
    return replace(found, other_rate=rougher)


class ModeScales:
    """The radii and rates at which one population's modes are sought."""

    def __init__(self, model: Equilibrium) -> None:
        self.model, mass = model, model.mass
        # A mass that converges slowly, or not at all, has no useful half.
        self.whole = min(mass.total, 2 * float(np.exp(mass(np.array(model.centre + 1)))))
        low, typical, high = (self._log_radius(share) for share in (UNRESOLVED_MASS, 0.5, 0.9999))
        if softening := model.well.softening:
            low = max(low, np.log(softening.length))
        high = min(high if self.whole == mass.total else np.inf, typical + OUTERMOST, np.log(mass.axis.edge) - 0.05)
        self.log_radii = low, max(high, low + 2)
        self.rates = SLOWEST / self.crossing_time(typical), 3 / self.crossing_time(low)

    def _log_radius(self, share: float) -> float:
        mass = self.model.mass
        return float(mass.axis.log_r(np.array(np.interp(np.log(share * self.whole), mass.log_mass, mass.mesh))))

    def crossing_time(self, log_r: float) -> float:
        """Return r/v_circ at this ln r."""
        return float(np.exp(log_r - self.model.well.log_vc2(np.array(log_r)) / 2))


class ModeSearch:
    """The search for the modes of populations in one potential, over the radii and rates that cover them all."""

    def __init__(self, models: Sequence[Equilibrium]) -> None:
        self.models, self.scales = models, list(map(ModeScales, models))
        self.log_radii = min(own.log_radii[0] for own in self.scales), max(own.log_radii[1] for own in self.scales)
        slowest, fastest = min(own.rates[0] for own in self.scales), max(own.rates[1] for own in self.scales)
        self.trial_rates = np.geomspace(slowest, max(fastest, 100 * slowest), 8)

    def response(self, resolution: ResponseResolution) -> Response:
        """Return the populations' response matrix at this resolution."""
        return Response(self.models, self.log_radii, resolution)

    def modes(self, response: Response) -> Stability:
        """Return the fastest mode of this response, and slower ones too if that is central.

        The k-th mode grows at the rate at which the k-th largest gain is 1.
        """
        log_rates, gains_at = np.log(self.trial_rates), cache(lambda log_rate: response.gains(np.exp(log_rate)))
        gains = np.array([gains_at(float(log_rate)) for log_rate in log_rates])
        found: list[Mode] = []
        for k in range(MOST_MODES):
            above = np.flatnonzero(gains[:, k] > 1)
            if not len(above) or (found and not found[0].is_central):
                break
            bracket = np.append(log_rates, log_rates[-1] + 10)[above[-1] : above[-1] + 2]
            log_rate = scipy.optimize.brentq(lambda x, k=k: gains_at(x)[k] - 1, *bracket, xtol=1e-3)
            found.append(self._mode(float(np.exp(log_rate)), response.log_size(np.exp(log_rate), k)))
        return Stability(tuple(found))

    def _mode(self, rate: float, log_size: float) -> Mode:
        within = sum(float(np.exp(model.mass(np.array(log_size)))) for model in self.models)
        share = min(within / sum(own.whole for own in self.scales), 1.0)
        is_central = log_size < self.log_radii[0] + np.log(CENTRAL)
        return Mode(rate, float(np.exp(log_size)), self.scales[0].crossing_time(log_size), share, bool(is_central))
