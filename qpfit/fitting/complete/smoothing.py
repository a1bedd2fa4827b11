"""How smooth a free F is. Particles measure F, and a table leaves most of it to the prior.

The constants were tuned on three N-body remnants, Michie's model, and one of AGAMA's.
"""

from dataclasses import dataclass, replace

import numpy as np

from qpfit.fitting.complete.library import CompleteLibrary
from qpfit.fitting.complete.smooth_weights import WeightPrior, WeightTerm, most_probable
from qpfit.model.part import Part
from qpfit.numerics.arrays import Array

LENGTHS = 1.0, 0.5  # over which ln F is correlated: in t, and as a share of the splines of circularity
SIZES = 0.025 * 2.0 ** np.arange(9)  # the rms departures of the particles' ln F from the smooth model's that are tried
ANISOTROPY_SPREAD = 0.5  # the share by which all of that model's anisotropy may be off
TABLE_SIZE, STRENGTHS = 3.0, np.geomspace(1, 1000, 10)  # for tables: a wide prior, and the entropy's λ
# The refits of a table smooth it less, or their band would miss what smoothing takes away. And they start from an F
# whose logarithm is off the isotropic model's by this rms, which stands for all that ρ and β leave open.
WEAKENING, UNKNOWN_SHAPE = 100.0, 0.5


@dataclass(frozen=True, eq=False)
class Entropy:
    """The relative entropy of the weights: Σ share · reference · (q ln q − q + 1), with q = weight/reference."""

    shares: Array
    reference: Array

    def cost(self, weights: Array) -> float:
        """Return the relative entropy of these weights, which is zero at the reference."""
        return float(self.shares @ (weights * np.log(weights / self.reference) - weights + self.reference))

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """Return the cost's gradient (weights,) and its diagonal Hessian (weights, weights)."""
        return self.shares * np.log(weights / self.reference), np.diag(self.shares / weights)


@dataclass(frozen=True, eq=False)
class AboutSmoothModel:
    """The smoothing for particles: ln F is a Gaussian process about that of the four-parameter model."""

    prior: WeightPrior

    @classmethod
    def of(cls, library: CompleteLibrary, smooth: Part, size: float = SIZES[0]) -> "AboutSmoothModel":
        """Return the smoothing about this part's F, from which ln F departs by an rms of `size`."""
        mean = np.log(library.weights_like(smooth))
        return cls(WeightPrior.over(library.basis, mean, ANISOTROPY_SPREAD * mean, LENGTHS, size))

    def fitted(self, terms: list[WeightTerm], start: Array) -> Array:
        """Return the most probable weights, starting from `start`."""
        return most_probable(terms, self.prior, start).weights

    def tuned(self, terms: list[WeightTerm]) -> tuple["AboutSmoothModel", Array]:
        """Return the smoothing at the size that makes the particles most likely, and its weights."""
        best = found = most_probable(terms, prior := self.prior, np.exp(self.prior.mean))
        for size in SIZES[1:]:
            found = most_probable(terms, wider := replace(self.prior, size=size), found.weights)
            if found.evidence > best.evidence:
                best, prior = found, wider
            elif found.evidence < best.evidence - 1:
                break
        return AboutSmoothModel(prior), best.weights

    def for_refit(self, library: CompleteLibrary, smooth: Part, rng: np.random.Generator) -> "AboutSmoothModel":
        """Return the smoothing for one refit: of the same size, about a random draw from the prior."""
        return AboutSmoothModel(self.of(library, smooth, self.prior.size).prior.drawn(rng))


@dataclass(frozen=True, eq=False)
class MostEntropic:
    """The smoothing for tables: the F closest to the isotropic model's, in mass-weighted entropy."""

    prior: WeightPrior
    shares: Array
    strength: float = STRENGTHS[0]

    @classmethod
    def of(cls, library: CompleteLibrary) -> "MostEntropic":
        """Return the smoothing for this library, at the weakest strength λ."""
        nothing = np.zeros(library.size)
        return cls(WeightPrior.over(library.basis, nothing, nothing, LENGTHS, TABLE_SIZE), library.mass_shares)

    def fitted(self, terms: list[WeightTerm], start: Array) -> Array:
        """Return the most probable weights with the entropy as a further term, starting from `start`."""
        entropy = Entropy(self.strength * self.shares, np.exp(self.prior.mean))
        return most_probable([*terms, entropy], self.prior, start).weights

    def tuned(self, terms: list[WeightTerm], excess: float) -> tuple["MostEntropic", Array]:
        """Return the smoothing at the largest λ that adds at most `excess` to the first term's χ², and its weights."""
        best, weights = self, self.fitted(terms, np.ones(len(self.shares)))
        limit = terms[0].cost(weights) + excess / 2
        for strength in STRENGTHS[1:]:
            stronger = replace(self, strength=strength)
            if terms[0].cost(found := stronger.fitted(terms, weights)) > limit:
                break
            best, weights = stronger, found
        return best, weights

    def for_refit(self, library: CompleteLibrary, smooth: Part, rng: np.random.Generator) -> "MostEntropic":
        """Return the smoothing for one refit: towards a random F, and weaker by a random factor."""
        mean = replace(self.prior, size=UNKNOWN_SHAPE).drawn(rng).mean
        return replace(self, prior=replace(self.prior, mean=mean), strength=self.strength / WEAKENING ** rng.random())
