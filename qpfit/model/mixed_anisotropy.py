"""The anisotropy of a model whose β(r) has any shape."""

from collections.abc import Callable

import numpy as np

from qpfit.aliases import Result, Values
from qpfit.io import model_format
from qpfit.model.contents import Contents, Record
from qpfit.model.equilibrium import Equilibrium
from qpfit.units import LENGTH, Units, non_negative


class MixedAnisotropy:
    """β(r) from a model's own dispersions. It has no parameters to read."""

    def __init__(self, core: Equilibrium, units: Units | None) -> None:
        self._core, self._units = core, units

    def beta(self, r: Values) -> Result:
        """β = 1 − σ_t²/(2σ_r²) at radius r."""
        with np.errstate(divide="ignore"):
            log_r = np.log(non_negative(r, "r", LENGTH, self._units))
        return (1 - self._core.one_minus_beta(log_r))[()]

    def __reduce__(self) -> tuple[Callable[[str], "MixedAnisotropy"], tuple[str]]:
        """Pickle it as the text of a model file, which later releases can read."""
        return from_text, (model_format.encode(Contents(self._core, self._units, Record("", "")).to_plain()),)

    def _samples(self) -> tuple[float, ...]:
        """Return the rounded 1 − β on the model's mesh, by which two of these are compared."""
        return tuple(self._core.one_minus_beta(self._core.mesh).round(12))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MixedAnisotropy) and self._samples() == other._samples()

    def __hash__(self) -> int:
        return hash(self._samples())

    def __str__(self) -> str:
        origin = f"{len(self._core.parts)} libraries" if self._core.is_sum else "the complete library"
        return f"beta of any shape, from {origin}"

    def __repr__(self) -> str:
        return f"<qpfit anisotropy: {self}>"


def from_text(text: str) -> MixedAnisotropy:
    """Return the anisotropy of the model in a model file's text. Pickles call this by name."""
    contents = model_format.decode(text, Contents.from_plain)
    return MixedAnisotropy(contents.core, contents.units)
