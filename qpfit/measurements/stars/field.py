"""The velocities of the stars that are not members: a sum of components that are uniform on the sky."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from qpfit.numerics.arrays import Array, Mask

FREEDOM = 4.0  # of the t distribution, whose norm is then 3/8; any stray star is likelier in its tails
BROADER = 4.0  # the field is at least this many times broader where it overlaps the members, or it would take some
# A Gaussian overlaps the members if its mean lies within this many times their spread, plus most of its own width.
OVERLAP = 2.0


@dataclass(frozen=True, eq=False)
class Velocities:
    """The projected radii and the measured velocities of n stars.

    `v`, `variance` and `seen` are (components, n); a star need not have every component.
    """

    R: Array
    v: Array
    variance: Array
    seen: Mask
    prior: Array  # the memberships given, or 1
    is_field_counted: bool = False  # `prior` allows for all of the field, which may then move as the members do
    has_field: bool = True  # or else every star is a member

    @classmethod
    def of(cls, R: Array, values: Array, errors: Array, prior: Array) -> "Velocities":
        """Return the stars at projected radii R, from `values` and `errors` (components, n); a missing value is NaN."""
        seen = np.isfinite(values)
        return cls(R, np.where(seen, values, 0), np.where(seen, errors, 1) ** 2, seen, prior)

    def __len__(self) -> int:
        return len(self.R)

    def quantiles(self, values: Array, level: float) -> Array:
        """Return a quantile of each component's `values`, over the stars that have that component, (components, 1)."""
        return np.array([[np.quantile(row[has], level)] for row, has in zip(values, self.seen, strict=True)])

    @cached_property
    def scatter(self) -> Array:
        """The width of all the stars' velocities, (components, 1): a Gaussian's, whatever the strays do."""
        from_range = (self.quantiles(self.v, 0.75) - self.quantiles(self.v, 0.25)) / 1.35
        return np.maximum(from_range, np.sqrt(self.quantiles(self.variance, 0.5)) + 1e-12)

    @cached_property
    def narrowest(self) -> Array:
        """The least dispersion that could be told from none."""
        return np.maximum(np.sqrt(0.1 * self.quantiles(self.variance, 0.5)), 0.003 * self.scatter)

    @cached_property
    def outwards(self) -> Array:
        """The indices of the stars in order of rising radius."""
        return np.argsort(self.R)

    def radius_holding(self, shares: Array | float, weights: Array) -> Array:
        """Return the projected radii that enclose these shares of the stars' total weight."""
        below = np.cumsum(weights[self.outwards] + 1e-12)
        return self.R[self.outwards[below.searchsorted(shares * below[-1])]]

    def gaussian(self, mean: Array, spread2: Array) -> Array:
        """Each star's probability density, with its errors. `spread2` may have leading axes."""
        total = spread2 + self.variance
        return np.exp(-np.sum(self.seen * ((self.v - mean) ** 2 / total + np.log(2 * np.pi * total)), axis=-2) / 2)


def average(weights: Array, quantity: Array) -> Array:
    """Return the weighted mean of a quantity over the stars, (components, 1)."""
    return np.sum(weights * quantity, axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)


Members: TypeAlias = tuple[Array, Array] | None  # their mean and their spread with the errors, each (components, 1)


@dataclass(frozen=True, eq=False)
class Tails:
    """The broad part of a field's velocities: a Student's t, which every field has."""

    mean: Array
    width: Array
    least: Array

    def density(self, stars: Velocities) -> Array:
        """Return the probability density at each star's velocities, (n,). The stars' errors are left out."""
        each = 3 / 8 * (1 + ((stars.v - self.mean) / self.width) ** 2 / FREEDOM) ** -2.5 / self.width
        return np.prod(np.where(stars.seen, each, 1), axis=0)

    def refitted(self, stars: Velocities, weights: Array, members: Members) -> "Tails":
        """Return the part after one step of expectation–maximisation, at least BROADER times as wide as any members."""
        offset2 = ((stars.v - self.mean) / self.width) ** 2
        weights = stars.seen * (weights + 1 / len(stars)) * (FREEDOM + 1) / (FREEDOM + offset2)
        mean = average(weights, stars.v)
        least = self.least if members is None else np.maximum(self.least, BROADER * members[1])
        return replace(self, mean=mean, width=np.maximum(np.sqrt(average(weights, (stars.v - mean) ** 2)), least))


@dataclass(frozen=True, eq=False)
class Bump:
    """A Gaussian part of a field's velocities: a disc or a halo, or if it may be narrow a stream or a wall."""

    mean: Array
    width: Array
    least: Array
    is_stream: bool = False

    def density(self, stars: Velocities) -> Array:
        """Return the probability density at each star's velocities, with its errors, (n,)."""
        return stars.gaussian(self.mean, self.width**2)

    def refitted(self, stars: Velocities, weights: Array, members: Members) -> "Bump":
        """Return the part after one step of expectation–maximisation, kept broad where it overlaps the members."""
        total = self.width**2 + stars.variance
        precision = stars.seen * (weights + 1e-9) / total
        mean, least = average(precision, stars.v), self.least
        if (
            members is not None
            and not stars.is_field_counted
            and np.all(np.abs(mean - members[0]) < OVERLAP * (members[1] + 0.75 * np.minimum(self.width, members[1])))
        ):
            least = np.maximum(least, BROADER * members[1])
        spread2 = average(precision / total, (stars.v - mean) ** 2 - stars.variance)
        return replace(self, mean=mean, width=np.sqrt(np.maximum(spread2, least**2)))


@dataclass(frozen=True, eq=False)
class Flat:
    """A part of the field that is uniform from the least to the greatest velocity.

    The interlopers of a cluster are so between its cuts.
    """

    span: Array  # of the velocities
    length: Array  # longer, if the members themselves would fill the span

    @classmethod
    def of(cls, stars: Velocities, least: Array) -> "Flat":
        """Return the part that spans all the stars' velocities, and at least four times their scatter and `least`."""
        span = np.maximum(
            stars.quantiles(stars.v, 1) - stars.quantiles(stars.v, 0), 4 * np.maximum(stars.scatter, least)
        )
        return cls(span, span)

    def density(self, stars: Velocities) -> Array:
        """Return the probability density of each star, (n,), which depends only on the components that it has."""
        return np.prod(np.where(stars.seen, 1 / self.length, 1), axis=0)

    def refitted(self, stars: Velocities, weights: Array, members: Members) -> "Flat":
        """Return the part, lengthened if need be so that it stays far broader than the members."""
        return self if members is None else replace(self, length=np.maximum(self.span, 2 * BROADER * members[1]))


FieldPart: TypeAlias = Tails | Bump | Flat


@dataclass(frozen=True, eq=False)
class Field:
    """The velocity distribution of the stars that are not members, as parts with shares that sum to 1."""

    parts: tuple[FieldPart, ...]  # the first is the tails
    shares: Array

    def densities(self, stars: Velocities) -> Array:
        """Return each part's probability density at each star, times its share, (parts, n)."""
        return self.shares[:, None] * np.array([part.density(stars) for part in self.parts]) + 1e-300

    def refitted(self, stars: Velocities, weights: Array, members: Members) -> "Field":
        """One step of expectation–maximisation, from each star's `weights` (parts, n)."""
        counts = weights.sum(axis=1) + np.eye(len(self.parts))[0] + 1e-9  # the tails always keep one star
        parts = (part.refitted(stars, own, members) for part, own in zip(self.parts, weights, strict=True))
        return Field(tuple(parts), counts / counts.sum())

    def adding(self, part: FieldPart, share: float) -> "Field":
        """Return the field with one more part, which takes this share from the others."""
        return Field((*self.parts, part), np.append((1 - share) * self.shares, share))

    def without(self, index: int) -> "Field":
        """Return the field without one part, whose share goes to the others in proportion."""
        shares = np.delete(self.shares, index)
        return Field(self.parts[:index] + self.parts[index + 1 :], shares / shares.sum())
