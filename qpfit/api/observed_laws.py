"""Laws as observers publish them: with lengths as angles, and standing for the photometry of a tracer."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import softmax

from qpfit.profiles.base import Profile, as_seen_from, is_angular
from qpfit.profiles.external import Mass
from qpfit.profiles.mass import Law
from qpfit.units import DENSITY, LENGTH, Units, attach, has_unit

if TYPE_CHECKING:
    from astropy.table import Table

STEP, REACH = 0.2, 3.5  # in ln r: the rows' spacing, and their reach on either side of the law's scales
STARS = 3000  # each row has the error of a count of so many, which fix the size to about 2%
LARGEST_ERROR = 0.5  # of a row, as a share of its density
FAINTEST = np.log(1e-3)  # rows end where the mass in each e-fold of radius falls to this share of its peak


def at_distance(source: Any, distance: Any) -> Any:
    """Return a source or an external mass with the angular sizes of any law turned into lengths.

    Without a distance it stays as it is.
    """
    if type(source) in (list, tuple):
        return type(source)(at_distance(item, distance) for item in source)
    if isinstance(source, Mass):
        return replace(source, source=at_distance(source.source, distance))
    if isinstance(source, Profile) and is_angular(source) and has_unit(distance):
        return as_seen_from(source, distance)
    return source


def table_of_law(law: Law, units: Units | None) -> "Table":
    """Return a law as a table of density with the errors of a count of STARS stars, to serve as photometry."""
    from qpfit.io.tables import read_table  # it loads Astropy, which a plain law does without

    low, high = np.log([min(law.scales), min(max(law.scales) * np.exp(REACH), 0.9 * law.axis.edge)])
    log_r = np.arange(low - REACH, high, STEP)
    per_e_fold = law.log_density(log_r) + 3 * log_r
    shares = softmax(per_e_fold)
    log_r, shares = (values[per_e_fold > per_e_fold.max() + FAINTEST] for values in (log_r, shares))
    error = np.minimum(1 / np.sqrt(STARS * shares), LARGEST_ERROR)
    density = attach(np.exp(law.log_density(log_r)), DENSITY, units)
    columns: dict[str, Any] = {"radius": attach(np.exp(log_r), LENGTH, units), "density": density}
    table = read_table(columns | {"density_error": error * density}, projected=False)
    note = f"The law stands for photometry of {STARS} stars. The intervals leave out any larger error of its size."
    table.meta |= {"source": law.name, "law": True, "notes": [note], "columns": {}}
    return table
