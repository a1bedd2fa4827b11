"""Names for what users may pass and get back. Importing this module does not import Astropy."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Union

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from astropy.units import Quantity

# Each is plain (G = 1) for a plain model, and a quantity for a physical one.
Scalar: TypeAlias = Union[float, "Quantity"]
Values: TypeAlias = Union[ArrayLike, "Quantity"]
Result: TypeAlias = Union[float, NDArray[Any], "Quantity"]  # of the arguments' broadcast shape
Column: TypeAlias = Union[NDArray[Any], "Quantity"]

RadialRange: TypeAlias = Union[Sequence[Scalar | None], NDArray[Any], "Quantity", None]  # an open end is None
Seed: TypeAlias = int | Sequence[int] | np.random.SeedSequence | np.random.Generator | None
Verdict: TypeAlias = Literal["good", "approximate", "failed"]
