"""A mixture of a system and the field, in velocity and radius, without any dynamical model.

The members are a Gaussian. If there are many it has wings, which radial orbits need, and a dispersion for each third of
their radii. The odds of the field rise outwards, as the members thin out. Expectation–maximisation fits both.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from qpfit.measurements.stars.field import Field, Velocities, average
from qpfit.numerics.arrays import Array

MOST_ROUNDS, SETTLED = 60, 0.01  # of expectation–maximisation, and the change of ln L that ends it
# The relative widths of the members' two Gaussians, the core and the wings; and the largest share of the wings.
WIDTHS, MOST_WINGS = np.array([1.0, 2.2])[:, None, None], 0.25
MANY = 100  # members, from which their wings and the run of their dispersion are measured
# The odds rise as this power of 1 + (R/R_half)², within this prior. A uniform field around a Plummer sphere has 2.
USUAL_RISE, RISE_WIDTH, STEEPEST_RISE = 2.0, 1.0, 4.0
NO_FIELD = 1e-12  # keeps the likelihood finite for a member that is faster than a trial model allows
NO_MORE = -7.0  # the ln odds of more field than the counts show


@dataclass(frozen=True, eq=False)
class Galaxy:
    """The members' velocity distribution and their odds against the field, for a galaxy or any other system."""

    mean: Array  # (components, 1)
    spread2: Array  # (components, 1 or n): the variance without the errors
    half_radius: float
    level: float  # the ln odds of the field at the centre
    rise: float = USUAL_RISE
    wings: float = 0.0

    def outward(self, stars: Velocities) -> Array:
        """Return ln(1 + R²/R_half²) of each star, in which the ln odds of the field rise linearly."""
        return np.log1p((stars.R / self.half_radius) ** 2)

    def log_odds(self, stars: Velocities) -> Array:
        """Return the ln odds that each star belongs to the field, before its velocity is known."""
        if stars.is_field_counted:
            return np.full(len(stars), NO_MORE)
        return self.level + self.rise * self.outward(stars)


def member_share(stars: Velocities, log_odds: Array) -> Array:
    """Each star's chance of being a member, before its velocity is known. In a field, one may always be a stray."""
    if not stars.has_field:
        return np.full(len(stars), 1 - NO_FIELD)
    return stars.prior * expit(-log_odds) * (1 - 1 / len(stars))


@dataclass(frozen=True, eq=False)
class Mixture:
    """A list of stars described as members and field together. With `galaxy` None it is the field alone."""

    stars: Velocities
    galaxy: Galaxy | None
    field: Field

    @cached_property
    def log_odds(self) -> Array:
        """Each star's ln odds of belonging to the field, beyond what the given memberships say."""
        return self.galaxy.log_odds(self.stars) if self.galaxy else np.full(len(self.stars), np.inf)

    @cached_property
    def _field_densities(self) -> Array:
        return self.field.densities(self.stars)

    @cached_property
    def foreground(self) -> Array:
        """The field's probability density at each star's velocities."""
        return self._field_densities.sum(axis=0)

    @cached_property
    def _gaussians(self) -> Array:
        """The members' probability density at each star, in their core and any wings, (1 or 2, n)."""
        if not (galaxy := self.galaxy):
            return np.zeros((1, len(self.stars)))
        shares = np.array([[1 - galaxy.wings], [galaxy.wings]])[: 1 + bool(galaxy.wings)]
        return shares * self.stars.gaussian(galaxy.mean, WIDTHS[: len(shares)] ** 2 * galaxy.spread2)

    def likelihoods(self, as_member: Array, shift: float = 0.0) -> Array:
        """Return each star's likelihood, from its density `as_member`, with the field's ln odds moved by `shift`."""
        share = member_share(self.stars, self.log_odds + shift)
        return share * as_member + (1 - share) * self.foreground

    def probabilities(self, as_member: Array, shift: float = 0.0) -> Array:
        """Return the probability that each star is a member, for the same arguments as `likelihoods`."""
        if not self.stars.has_field:
            return np.ones(len(self.stars))
        return member_share(self.stars, self.log_odds + shift) * as_member / self.likelihoods(as_member, shift)

    @cached_property
    def membership(self) -> Array:
        """The probability that each star is a member, for the mixture's own Gaussians, (n,)."""
        return self.probabilities(self._gaussians.sum(axis=0))

    @cached_property
    def log_posterior(self) -> float:
        """The ln L of all the stars, plus ln of the prior on how fast the field's odds rise outwards."""
        pull = (self.galaxy.rise - USUAL_RISE) / RISE_WIDTH if self.galaxy else 0.0
        return float(np.log(self.likelihoods(self._gaussians.sum(axis=0))).sum() - pull**2 / 2)

    @property
    def systemic(self) -> Array:
        """The members' mean velocity, (components,)."""
        assert self.galaxy
        return self.galaxy.mean[:, 0]

    @property
    def systemic_error(self) -> Array:
        """The standard error of the members' mean velocity, (components,)."""
        return (self._precisions().sum(axis=(0, 2)) + 1e-300) ** -0.5

    @property
    def dispersion(self) -> Array:
        """The members' velocity dispersion without their errors, (components,)."""
        assert self.galaxy
        widening = 1 + self.galaxy.wings * (WIDTHS[1, 0, 0] ** 2 - 1)
        return np.sqrt(average(self.stars.seen * (self.membership + 1e-12), widening * self.galaxy.spread2))[:, 0]

    def fitted(self, rounds: int = MOST_ROUNDS) -> "Mixture":
        """Return the mixture after expectation–maximisation, until ln L settles or the rounds run out."""
        mixture = self
        for _ in range(rounds):
            mixture, before = mixture._improved(), mixture
            if abs(mixture.log_posterior - before.log_posterior) < SETTLED:
                break
        return mixture

    def _improved(self) -> "Mixture":
        """Return the mixture after one step of expectation–maximisation."""
        galaxy, members, stars = None, None, self.stars
        if self.galaxy:
            galaxy = self._with_new_velocities(self.galaxy)
            if not stars.has_field:
                return replace(self, galaxy=galaxy)
            galaxy = galaxy if stars.is_field_counted else self._with_new_odds(galaxy)
            noise2 = average(stars.seen * self.membership, stars.variance)
            members = galaxy.mean, np.sqrt(self.dispersion[:, None] ** 2 + noise2)
        weights = (1 - self.membership) * self._field_densities / self.foreground
        return Mixture(stars, galaxy, self.field.refitted(stars, weights, members))

    @cached_property
    def _totals(self) -> Array:
        """The variance of each star in the core and any wings, with its errors, (1 or 2, components, n)."""
        assert self.galaxy
        return WIDTHS[: len(self._gaussians)] ** 2 * self.galaxy.spread2 + self.stars.variance

    @cached_property
    def _belongs(self) -> Array:
        """The probability that each star is a member of the core, and of any wings, (1 or 2, n)."""
        return self.membership * self._gaussians / (self._gaussians.sum(axis=0) + 1e-300)

    def _precisions(self) -> Array:
        """Return each star's weight in the members' mean, (1 or 2, components, n)."""
        return self.stars.seen * (self._belongs[:, None] + 1e-12) / self._totals

    def _with_new_velocities(self, galaxy: Galaxy) -> Galaxy:
        """Return the galaxy with its mean, its variance and any wings fitted to the present memberships."""
        stars, widths, precisions = self.stars, WIDTHS[: len(self._gaussians)], self._precisions()
        mean, information = average(precisions.sum(axis=0), stars.v), precisions * widths**4 / self._totals
        excess = np.sum(information * ((stars.v - mean) ** 2 - stars.variance) / widths**2, axis=0)
        information, count = information.sum(axis=0), self.membership.sum()
        spread2 = excess.sum(axis=1, keepdims=True) / information.sum(axis=1, keepdims=True)
        if count < MANY:
            return replace(galaxy, mean=mean, spread2=np.maximum(spread2, stars.narrowest**2), wings=0.0)
        third = stars.radius_holding(np.array([1 / 3, 2 / 3]), self.membership).searchsorted(stars.R)
        in_third, one_star = np.eye(3)[third], information.max(axis=1, keepdims=True)
        by_third = (excess @ in_third + one_star * spread2) / (information @ in_third + one_star)
        wings = float(np.clip(self._belongs[1].sum() / count, 1e-6, MOST_WINGS)) if galaxy.wings else 0.05
        return replace(galaxy, mean=mean, spread2=np.maximum(by_third[:, third], stars.narrowest**2), wings=wings)

    def _with_new_odds(self, galaxy: Galaxy) -> Galaxy:
        """Return the galaxy with the field's odds improved by one Newton step of a logistic regression.

        The step is damped, so that a sample without a field stays finite.
        """
        stars, members = self.stars, self.membership
        extra = expit(self.log_odds)
        field = stars.prior * extra * self.foreground / self.likelihoods(self._gaussians.sum(axis=0))
        half_radius = float(np.sqrt(galaxy.half_radius * stars.radius_holding(0.5, members)))
        moved, count = replace(galaxy, half_radius=half_radius), field + members
        outward, weights = moved.outward(stars), count * extra * (1 - extra) + 1e-12
        middle = np.average(outward, weights=weights)
        level = galaxy.level + galaxy.rise * np.average(galaxy.outward(stars) - outward, weights=weights)
        errors = field - count * expit(level + galaxy.rise * outward)
        pull = errors @ (outward - middle) - (galaxy.rise - USUAL_RISE) / RISE_WIDTH**2
        step = np.clip(pull / (weights @ (outward - middle) ** 2 + RISE_WIDTH**-2), -1, 1)
        rise = float(np.clip(galaxy.rise + step, 0, STEEPEST_RISE))
        level += np.clip(errors.sum() / (weights.sum() + 1), -1, 1) - (rise - galaxy.rise) * middle
        return replace(moved, level=float(level), rise=rise)
