"""Search all velocities for the system among the field, and say when the answer is in doubt.

Mixtures are compared by their ln L less a cost for each component, which stands for the room that it had to fit noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from scipy.special import expit

from qpfit.measurements.stars.field import BROADER, OVERLAP, Bump, Field, FieldPart, Flat, Tails, Velocities
from qpfit.measurements.stars.membership import USUAL_RISE, Galaxy, Mixture
from qpfit.numerics.arrays import Array

# The search was tuned on mocks of benchmarks/faint.py, with seeds below those on which that measures it.

# The expected number of members that a fit needs. With fewer stars than the second, the densest range of velocity may
# be so by chance, and a wider one is tried too.
FEWEST_MEMBERS, FEW_STARS = 4.5, 100
# In km/s. No part of the Milky Way's field is colder than the first, and none of its satellites hotter than the second.
COLDEST_FIELD, HOTTEST_SATELLITE = 20.0, 25.0
SMALLEST_HOT = 0.3  # kpc; only nuclei are smaller, and hotter than that
# The ln L that a peak, a Gaussian of the field and a uniform part must each gain.
# Tuned on fields without a galaxy, of 60 to 2,000 stars, whose best clump gains the first in under 1%.
PEAK_COST, BUMP_COST, FLAT_COST = 12.0, 6.0, 4.0
HINTED_COST = 5.0  # in ln L, of a peak whose place is known
MAJORITY_BONUS = 8.0  # in ln L; most of the stars are likelier to be the system than a clump among them is
RIVAL = 3.0  # an answer whose score is within this of the best is about as likely
APART = 2.5  # dispersions, by which two answers must differ
# The gain of ln L in the scan for which a peak is fitted; the most peaks that are; and the most Gaussians in a field.
WORTH_FITTING, MOST_PEAKS, MOST_BUMPS = 4.0, 4, 3
# The most stars in a scan; the velocities that it tries for a peak, and for a Gaussian of the field; and the rounds of
# fitting that test whether a part of the field is needed.
SCANNED, PEAK_PLACES, BUMP_PLACES, SHORT_FIT = 1500, 200, 20, 12
COUNTS = np.array([0.02, 0.06, 0.2, 0.5])  # the shares of all stars that a scan tries
FAR_COLDER = 0.1  # a dispersion below this share of the scatter of all the stars
# A hot system's median radius over its 95th percentile is below the first; a uniform field has 0.73. With more than the
# second as its share of members, it need not lie inside the field.
CONCENTRATED, PURE = 0.55, 0.9
# A clump with less than this share of the stars does not beat a nucleus, or a bulk as concentrated as that. Plummer's
# law has 0.23.
HANDFUL, LIKE_A_TRACER = 0.03, 0.35
RAISED = 1.2  # the factor by which field stars must raise the dispersion to be worth a doubt


class Doubt(Enum):
    """A reason to distrust the members that were found."""

    NO_GALAXY = auto()  # no peak stands out, and what is there looks like the field
    NOT_AT_HINT = auto()
    TWO_ANSWERS = auto()
    HOT = auto()  # the stars could all be one system, but hardly any so small is so hot
    FIELD_SEEN = auto()  # all were said to be members, but a colder system stands out among them


@dataclass(frozen=True, eq=False)
class Found:
    """The answer of a search for members: the best mixture, any doubt about it, and any rival answer."""

    mixture: Mixture
    doubt: Doubt | None = None
    rival: Mixture | None = None


def find_members(stars: Velocities, in_milky_way: bool, hint: Array) -> Found:
    """Search the stars' velocities for the system among the field.

    `in_milky_way` says that the velocities are in km/s, and may be that galaxy's. `hint` (components,) is the systemic
    motion, and NaN where that is unknown.
    """
    least = np.full_like(stars.scatter, COLDEST_FIELD) if in_milky_way else stars.scatter / 4
    if not stars.has_field:
        mean, radius = stars.quantiles(stars.v, 0.5), float(np.median(stars.R))
        unused = Field((Tails(mean, np.maximum(stars.scatter, least), least),), np.ones(1))
        whole = Mixture(stars, Galaxy(mean, stars.scatter**2, radius, level=-np.inf), unused).fitted()
        rival = find_members(replace(stars, has_field=True), in_milky_way, hint).mixture
        return Found(whole, Doubt.FIELD_SEEN, rival) if _is_hidden_in(rival, whole) else Found(whole)
    empty = _field_alone(stars, least)
    peaks = _peaks(empty, hint)
    starts = [_peak_start(empty, galaxy, peaks) for galaxy, _ in peaks]
    starts += [_majority_start(empty, hint, share) for share in ((1 / 3, 0.8) if len(stars) < FEW_STARS else (1 / 3,))]
    answers = [_pruned(start.fitted()) for start in starts]
    answers = [answer for answer in answers if answer.membership.sum() >= FEWEST_MEMBERS] or answers
    if np.isfinite(hint).any():
        return _at_hint(answers, empty, hint, in_milky_way)
    return (_in_milky_way if in_milky_way else _elsewhere)(answers, empty)


def _is_hidden_in(part: Mixture, whole: Mixture) -> bool:
    """Whether a part of the stars is clearly a system of its own, whose dispersion the others would raise."""
    gain = part.log_posterior - whole.log_posterior - 0.01 * len(whole.stars)  # no long list is quite Gaussian
    return bool(gain > PEAK_COST and np.any(whole.dispersion > RAISED * part.dispersion))


def _elsewhere(answers: list[Mixture], empty: Mixture) -> Found:
    """Choose among the answers without knowing the field: one that holds the centre, or stands out as far colder.

    `empty` is the field alone.
    """
    possible = [a for a in answers if _holds_centre(a) or (_stands_out(a, empty, PEAK_COST) and _is_far_colder(a))]
    return _against_rivals(max(possible or answers, key=_rank), possible)


def _in_milky_way(answers: list[Mixture], empty: Mixture) -> Found:
    """Choose among the answers where the field is the Milky Way's, so that a cold peak that stands out goes first."""
    answers = [answer for answer in answers if not (_is_cold(answer) and _is_clump(answer, answers))]
    cold = [answer for answer in answers if _is_cold(answer) and not _is_part_of_hotter(answer, answers)]
    if clear := [answer for answer in cold if _stands_out(answer, empty, PEAK_COST)]:
        return _against_rivals(max(clear, key=_rank), cold)
    best = _elsewhere(answers, empty).mixture
    if np.any(best.stars.prior < 1):  # the user has chosen them
        return Found(best)
    if not _is_all_one_system(best):
        return Found(best, Doubt.NO_GALAXY)
    return Found(best, Doubt.HOT if _is_small(best) and not _is_cold(best) else None)


def _at_hint(answers: list[Mixture], empty: Mixture, hint: Array, in_milky_way: bool) -> Found:
    """Choose among the answers near the hinted velocity, with a doubt if none of them is a system."""
    near = [answer for answer in answers if _is_near(answer, hint)]
    clear = [answer for answer in near if _stands_out(answer, empty, HINTED_COST)]
    if in_milky_way:
        clear = [answer for answer in clear if _is_cold(answer) and not _is_part_of_hotter(answer, answers)]
    whole = [
        answer
        for answer in near
        if np.any(answer.stars.prior < 1) or (_is_all_one_system if in_milky_way else _holds_centre)(answer)
    ]
    possible = (clear or whole) if in_milky_way else clear + whole
    return Found(max(possible or near or answers, key=_rank), None if possible else Doubt.NOT_AT_HINT)


def _against_rivals(best: Mixture, others: list[Mixture]) -> Found:
    """Return the best answer, with a doubt if another at a different velocity ranks within RIVAL of it."""
    rivals = [answer for answer in others if are_apart(answer, best) and _rank(answer) > _rank(best) - RIVAL]
    return Found(best, Doubt.TWO_ANSWERS, max(rivals, key=_rank)) if rivals else Found(best)


def _stands_out(answer: Mixture, empty: Mixture, cost: float) -> bool:
    """Return whether an answer's score beats that of the field alone, `empty`, by more than `cost`."""
    return _score(answer) - cost > _score(empty)


def _is_part_of_hotter(cold: Mixture, answers: list[Mixture]) -> bool:
    """Return whether a cold answer is part of a hotter system, such as the sharp peak that radial orbits give."""

    def margin(hot: Mixture) -> float:
        is_centred = np.all(np.abs(hot.systemic - cold.systemic) < hot.dispersion / 3)
        return PEAK_COST + 0.01 * float(cold.membership.sum()) if is_centred else 0.0

    return any(_score(hot) + margin(hot) > _score(cold) for hot in _hot_systems(answers))


def _is_clump(cold: Mixture, answers: list[Mixture]) -> bool:
    """Return whether a cold answer is a handful of stars beside a bulk that does not look like the field."""
    is_handful = cold.membership.sum() < HANDFUL * len(cold.stars)
    return is_handful and any(_is_small(hot) or _spread(hot) < LIKE_A_TRACER for hot in _hot_systems(answers))


def _hot_systems(answers: list[Mixture]) -> list[Mixture]:
    """Return the answers that are too hot for a satellite, and in which the stars are all one system."""
    return [answer for answer in answers if not _is_cold(answer) and _is_all_one_system(answer)]


def _is_small(mixture: Mixture) -> bool:
    """Return whether half of the members lie within SMALLEST_HOT."""
    return bool(mixture.stars.radius_holding(0.5, mixture.membership) < SMALLEST_HOT)


def _spread(mixture: Mixture) -> float:
    """Return the members' median radius over their 95th percentile."""
    median, outer = mixture.stars.radius_holding(np.array([0.5, 0.95]), mixture.membership)
    return float(median / outer)


def _cost(part: FieldPart) -> float:
    """Return the ln L that a part of the field must gain to be worth keeping."""
    if isinstance(part, Bump):
        return PEAK_COST if part.is_stream else BUMP_COST
    return FLAT_COST if isinstance(part, Flat) else 0.0


def _score(mixture: Mixture) -> float:
    """Return a mixture's ln posterior, less the costs of the parts of its field."""
    return mixture.log_posterior - sum(map(_cost, mixture.field.parts))


def _rank(mixture: Mixture) -> float:
    """Return the score by which answers are ordered, with a bonus if most of the stars are members."""
    return _score(mixture) + MAJORITY_BONUS * _is_majority(mixture)


def _is_majority(mixture: Mixture) -> bool:
    return bool(mixture.membership.sum() > mixture.stars.prior.sum() / 2)


def _is_cold(mixture: Mixture) -> bool:
    """Return whether the members are as cold as a satellite, by the component that shows their dispersion best."""
    return bool(mixture.dispersion[np.argmin(mixture.systemic_error)] < HOTTEST_SATELLITE)


def _holds_centre(mixture: Mixture) -> bool:
    """Whether most of the innermost stars are its members."""
    stars = mixture.stars
    inner = stars.radius_holding(max(0.1, min(10 / stars.prior.sum(), 1)), stars.prior) >= stars.R
    return bool(mixture.membership[inner].sum() > stars.prior[inner].sum() / 2)


def _is_far_colder(mixture: Mixture) -> bool:
    """Return whether the members are far colder, beside all the stars, than a group within a cluster would be."""
    return bool(np.min(mixture.dispersion / mixture.stars.scatter[:, 0]) < FAR_COLDER)


def _is_all_one_system(mixture: Mixture) -> bool:
    """Whether most stars are members, and if they are as hot as the field, are not spread as it is."""
    if _is_cold(mixture) or not _is_majority(mixture):
        return _is_majority(mixture)
    stars, members = mixture.stars, mixture.membership
    median = stars.radius_holding(0.5, members)
    is_inside_field = members.mean() > PURE or median < 0.7 * stars.radius_holding(0.5, 1 - members)
    return bool(is_inside_field and _spread(mixture) < CONCENTRATED)


def _reach(mixture: Mixture) -> Array:
    """Return how far a velocity may lie from the systemic one and still be that of the same system, (components,)."""
    return APART * np.hypot(mixture.dispersion, mixture.systemic_error)


def are_apart(first: Mixture, second: Mixture) -> bool:
    """Return whether two answers' systemic velocities differ too much, in any component, to be one system's."""
    return bool(np.any(np.abs(first.systemic - second.systemic) > np.maximum(_reach(first), _reach(second))))


def _is_near(mixture: Mixture, hint: Array) -> bool:
    """Return whether an answer agrees with the hint, which may be rounded by a few percent of the velocity range."""
    return not np.any(np.abs(mixture.systemic - hint) > _reach(mixture) + 0.1 * mixture.stars.scatter[:, 0])


def _field_alone(stars: Velocities, least: Array) -> Mixture:
    """Fit the stars as a field without any system, adding components for as long as each repays its cost."""
    tails = Tails(stars.quantiles(stars.v, 0.5), np.maximum(stars.scatter, least), least)
    mixture = Mixture(stars, None, Field((tails,), np.ones(1))).fitted()
    for _ in range(MOST_BUMPS):
        widths = [np.maximum(factor * stars.scatter, least) for factor in (0.25, 0.5, 1)]
        _, mean, width, share, _ = max(_scan(mixture, BUMP_PLACES, widths, [np.inf]), key=lambda row: row[0])
        wider = replace(mixture, field=mixture.field.adding(Bump(mean, width, least), share)).fitted()
        if _score(wider) < _score(mixture):
            break
        mixture = wider
    return max(mixture, replace(mixture, field=mixture.field.adding(Flat.of(stars, least), 0.2)).fitted(), key=_score)


def _scan(
    field: Mixture, places: int, widths: list[Array], radii: list[float]
) -> Iterator[tuple[float, Array, Array, float, float]]:
    """Try a Gaussian at the velocities of many stars in turn.

    Yield for each its best gain of ln L, mean, width, share and radius. It uses the components that most stars have,
    and with a finite radius the stars nearest to the centre.
    """
    stars, is_central = field.stars, np.isfinite(radii[0])
    counts = stars.seen.sum(axis=1, keepdims=True)
    seen = stars.seen & (counts >= counts.max() / 2)
    prior = stars.prior if is_central else np.ones(len(stars))
    order = stars.outwards[prior[stars.outwards] > 0]
    rows = order[:SCANNED] if is_central else order[:: len(order) // SCANNED + 1]
    some = Velocities(stars.R[rows], stars.v[:, rows], stars.variance[:, rows], seen[:, rows], prior[rows])
    complete = np.flatnonzero(some.seen.sum(axis=0) == some.seen.sum(axis=0).max())
    tried = complete[np.unique((np.linspace(0, 1, places) ** 2 * (len(complete) - 1)).astype(int))]
    means = np.where(some.seen[:, tried], some.v[:, tried], stars.quantiles(stars.v, 0.5)).T[:, :, None]
    below = field.field.densities(some).sum(axis=0)
    ratios = np.array([some.gaussian(means, width**2) / below for width in widths], np.float32)
    shapes = [(radius, count) for radius in radii for count in COUNTS]
    gains = []
    for radius, count in shapes:
        share = some.prior * expit(-_level(some, radius, count) - USUAL_RISE * np.log1p((some.R / radius) ** 2))
        gains.append(np.log1p(np.minimum(share, 0.99).astype(np.float32) * (ratios - 1)).sum(axis=2))
    for place, mean in enumerate(means):
        own = np.array(gains)[:, :, place]
        shape, k = np.unravel_index(own.argmax(), own.shape)
        radius, count = shapes[shape]
        yield float(own.max()), mean, widths[k], count * (len(some) / len(stars) if is_central else 1), radius


def _level(stars: Velocities, half_radius: float, share: float) -> float:
    """The central ln odds of the field at which the members are this share of the stars."""
    levels, rise = np.linspace(-12, 12, 25), USUAL_RISE * np.log1p((stars.R / half_radius) ** 2)
    return float(np.interp(-share, -expit(-levels[:, None] - rise).mean(axis=1), levels))


def _peaks(empty: Mixture, hint: Array) -> list[tuple[Galaxy, float]]:
    """The best narrow peaks that differ, each with its gain; the first is at the hint if there is one."""
    stars, found = empty.stars, list[tuple[Galaxy, float]]()
    widths = [np.maximum(factor * stars.scatter, stars.narrowest) for factor in (0.015, 0.05, 0.15)]
    radii = list(stars.radius_holding(np.array([0.1, 0.5]), stars.prior))
    noise = np.sqrt(stars.quantiles(stars.variance, 0.5))

    def is_hinted(mean: Array, width: Array) -> bool:
        reach = np.hypot(width, noise) + 0.1 * stars.scatter
        return bool(np.isfinite(hint).any() and not np.any(np.abs(mean[:, 0] - hint) > reach[:, 0]))

    rows = sorted(_scan(empty, PEAK_PLACES, widths, radii), key=lambda row: -row[0])
    hinted = [row for row in rows if is_hinted(row[1], row[2])][:1]
    for gain, mean, width, share, radius in hinted + [row for row in rows if row[0] > WORTH_FITTING]:
        reaches = [APART * np.sqrt(galaxy.spread2 + width**2 + noise**2) for galaxy, _ in found]
        if all(np.any(np.abs(mean - other.mean) > reach) for (other, _), reach in zip(found, reaches, strict=True)):
            found.append((_completed(stars, Galaxy(mean, width**2, radius, _level(stars, radius, share))), gain))
        if len(found) == MOST_PEAKS:
            break
    return found


def _completed(stars: Velocities, galaxy: Galaxy) -> Galaxy:
    """Return the galaxy with a mean for the components that the scan left out, from the stars that the others pick."""
    counts = stars.seen.sum(axis=1, keepdims=True)
    is_scanned = counts >= counts.max() / 2
    offset2 = is_scanned * stars.seen * (stars.v - galaxy.mean) ** 2 / (galaxy.spread2 + stars.variance)
    weights = np.exp(-offset2.sum(axis=0) / 2) * expit(-galaxy.log_odds(stars)) * stars.prior + 1e-12
    rows = zip(stars.v, stars.seen * weights, strict=True)
    medians = np.array([[np.quantile(v, 0.5, weights=own, method="inverted_cdf")] for v, own in rows])
    return replace(galaxy, mean=np.where(is_scanned, galaxy.mean, medians))


def _peak_start(empty: Mixture, galaxy: Galaxy, peaks: list[tuple[Galaxy, float]]) -> Mixture:
    """Return a starting mixture with this peak as the system.

    Other clear peaks start as streams, so that only their places on the sky tell them from the system.
    """
    field, stars = empty.field, empty.stars
    for other, gain in peaks:
        if other is not galaxy and gain > PEAK_COST / 2:
            stream = Bump(other.mean, np.sqrt(other.spread2), stars.narrowest, is_stream=True)
            field = field.adding(stream, float(expit(-other.log_odds(stars)).mean()))
    return Mixture(stars, galaxy, field)


def _majority_start(empty: Mixture, hint: Array, share: float) -> Mixture:
    """Return a starting mixture whose system is the narrowest range of velocity with this share of the inner stars."""
    stars = empty.stars
    radius = float(stars.radius_holding(0.5, stars.prior))
    weights = stars.seen * (stars.prior * (1 + (stars.R / radius) ** 2) ** -USUAL_RISE + 1e-9)
    densest = np.array([_densest(row, own, share) for row, own in zip(stars.v, weights, strict=True)])
    mean, width = densest[:, :1], np.maximum(densest[:, 1:], stars.narrowest)
    mean = np.where(np.abs(hint[:, None] - mean) < APART * width, hint[:, None], mean)
    own, *others = empty.field.parts
    assert isinstance(own, Tails)
    tails = replace(own, mean=mean, width=np.maximum(BROADER * width, stars.scatter))
    bumps = [Bump(own.mean, own.width, own.least), *(part for part in others if isinstance(part, Bump))]
    parts: list[FieldPart] = [bump for bump in bumps if np.any(np.abs(bump.mean - mean) > OVERLAP * width)]
    parts += [part for part in others if isinstance(part, Flat)]
    parts += [Bump(mean, width, stars.scatter / 4)] * stars.is_field_counted
    field = Field((tails, *parts), np.full(len(parts) + 1, 1 / (len(parts) + 1)))
    return Mixture(stars, Galaxy(mean, width**2, radius, level=-4.0), field)


def _densest(values: Array, weights: Array, share: float) -> tuple[float, float]:
    """The middle of the narrowest range that holds a share of the weight, and the Gaussian width that it implies."""
    order = np.argsort(values)
    order = order[weights[order] > 0]
    values, below = values[order], np.cumsum(weights[order])
    last = below.searchsorted(below + share * below[-1])
    widths = np.where(last < len(values), values[np.minimum(last, len(values) - 1)] - values, np.ptp(values))
    first = np.argmin(widths)
    return float(values[first] + widths[first] / 2), float(widths[first] / (2.3 * share))


def _pruned(mixture: Mixture) -> Mixture:
    """Return the mixture without the components of the field that do not repay their cost beside its system."""
    for index in range(len(mixture.field.parts) - 1, 0, -1):
        mixture = max(mixture, replace(mixture, field=mixture.field.without(index)).fitted(SHORT_FIT), key=_score)
    return mixture.fitted()
