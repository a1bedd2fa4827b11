"""A density law beside kinematics: it stands for a published fit to the tracer."""

from typing import Any

import numpy as np
from astropy.table import Table
from scipy.special import softmax

from qpfit.io.tables import read_table
from qpfit.profiles.mass import Law
from qpfit.units import DENSITY, LENGTH, Units, attach

STEP, REACH = 0.2, 3.5  # in ln r; the second on either side of the law's scales
STARS = 3000  # each row has the error of a count of so many, which fix the size to about 2%
LARGEST_ERROR = 0.5
FAINTEST = np.log(1e-3)  # rows end where the mass in each e-fold of radius falls to this share of its peak


def table_of_law(law: Law, units: Units | None) -> Table:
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
