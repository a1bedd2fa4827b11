"""A point-spread function: a sum of circular Gaussians, and the mean that it takes about each radius."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import i0e

from qpfit.aliases import Scalar
from qpfit.errors import InputError
from qpfit.numerics.arrays import Array
from qpfit.numerics.quadrature import gauss
from qpfit.units import positive

REACH = 6.0  # standard deviations, at which each Gaussian is cut off
MOST_GAUSSIANS = 20  # in one PSF


@dataclass(frozen=True)
class Psf:
    """A point-spread function of circular Gaussians, whose standard deviations are internal lengths."""

    sigmas: tuple[float, ...]
    weights: tuple[float, ...]  # the shares of the light, which sum to 1

    @classmethod
    def of(cls, given: Any, to_length: Callable[[Scalar, str], float]) -> "Psf":
        """Return the PSF of one standard deviation, or of a dict of `sigma` and `weight`."""
        if not isinstance(given, Mapping):
            if isinstance(given, list | tuple) or np.ndim(given):
                raise InputError(
                    'a PSF of several Gaussians is a dict, such as {"sigma": [0.3, 0.9], "weight": [4, 1]}'
                )
            given = {"sigma": given}
        sigmas, weights = (_listed(given.get(key, 1.0)) for key in ("sigma", "weight"))
        if "sigma" not in given or set(given) - {"sigma", "weight"} or not 0 < len(sigmas) == len(weights):
            raise InputError(
                "a PSF's dict takes sigma, the Gaussians' standard deviations, and weight, the share of the light in "
                f"each, with as many values; not {dict(given)!r}"
            )
        if len(sigmas) > MOST_GAUSSIANS:
            raise InputError(f"a PSF has at most {MOST_GAUSSIANS} Gaussians, not {len(sigmas)}")
        shares = np.array([positive(weight, "a PSF's weight") for weight in weights])
        return cls(tuple(to_length(sigma, "psf") for sigma in sigmas), tuple(shares / shares.sum()))

    def blurred(self, log_r: Array, weights: Array) -> tuple[Array, Array]:
        """Return the quadrature rule that takes the same mean of the blurred image as the given one does of the sharp.

        A rule is ln R and weights, each (rows, nodes). The new one is applied to the sharp image, and has more nodes.
        """
        sigmas = np.array(self.sigmas)[:, None]
        R, (nodes, shares) = np.exp(log_r)[..., None, None] / sigmas, gauss(32)
        # Uniform in √R', which is kind to a central cusp.
        low, high = np.sqrt(np.maximum(R - REACH, 0)), np.sqrt(R + REACH)
        root = low + (high - low) * nodes
        kernel = shares * root**3 * np.exp(-((root**2 - R) ** 2) / 2) * i0e(R * root**2)
        kernel *= (weights[..., None] * self.weights)[..., None] / kernel.sum(axis=-1, keepdims=True)
        return np.log(root**2 * sigmas).reshape(len(log_r), -1), kernel.reshape(len(log_r), -1)


def _listed(values: Any) -> list[Any]:
    return list(values) if isinstance(values, list | tuple) or np.ndim(values) else [values]
