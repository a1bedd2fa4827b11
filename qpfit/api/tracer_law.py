"""A density law beside kinematics: it stands for a published fit to the tracer."""

from typing import Any

import numpy as np
from astropy.table import Table

from qpfit.io.tables import read_table
from qpfit.profiles.mass import Law
from qpfit.units import DENSITY, LENGTH, Units, attach

STEP, REACH = 0.2, 3.5  # in ln r; the second on either side of the law's scales
ERROR = 0.01  # of each row, which leaves room for F ≥ 0 where no star could tell the difference
FAINTEST = np.log(1e-3)  # rows end where the mass in each e-fold of radius falls to this share of its peak


def table_of_law(law: Law, units: Units | None) -> Table:
    low, high = np.log([min(law.scales), min(max(law.scales) * np.exp(REACH), 0.9 * law.axis.edge)])
    log_r = np.arange(low - REACH, high, STEP)
    per_e_fold = law.log_density(log_r) + 3 * log_r
    log_r = log_r[per_e_fold > per_e_fold.max() + FAINTEST]
    density = attach(np.exp(law.log_density(log_r)), DENSITY, units)
    columns: dict[str, Any] = {"radius": attach(np.exp(log_r), LENGTH, units), "density": density}
    table = read_table(columns | {"density_error": ERROR * density}, projected=False)
    note = f"The law is followed to about {ERROR:.0%}. The intervals leave out the errors of its size and shape."
    table.meta |= {"source": law.name, "law": True, "notes": [note], "columns": {}}
    return table
