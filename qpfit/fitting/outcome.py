"""What a fit hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from qpfit.fitting.assumptions import Assumptions
from qpfit.fitting.judgement.findings import Finding
from qpfit.fitting.judgement.intervals import Estimate
from qpfit.fitting.judgement.orbit_checks import OrbitComparison
from qpfit.fitting.priors import Prior
from qpfit.fitting.weights.weighted import Weighted
from qpfit.measurements.comparison import Comparison
from qpfit.model.equilibrium import Equilibrium
from qpfit.numerics.arrays import Array
from qpfit.profiles.mass import DensityErrors

if TYPE_CHECKING:
    from qpfit.fitting.complete.bounds import Bounds
    from qpfit.fitting.posterior.inference import Inference
    from qpfit.fitting.uncertainty import SearchEnd
    from qpfit.measurements.stars.sample import StarSample


@dataclass(eq=False)
class Outcome:
    """A fitted model with its comparisons, estimates and findings, before those are ranked and worded."""

    source: str
    assumptions: Assumptions  # with any fitted anisotropy and masses
    fit: Weighted
    fitted_range: tuple[float, float]  # internal radii; the model is an extrapolation outside
    comparisons: list[Comparison]
    density_rms: float
    self_consistency: float  # the largest error of ln M between the potential and the model's own density
    findings: list[Finding]
    extrapolation: Finding
    notes: list[str] = field(default_factory=list)  # what was assumed in reading the data
    estimates: dict[str, Estimate] = field(default_factory=dict)
    priors: dict[str, Prior] = field(default_factory=dict)
    mass_scale: float = 1.0
    refits: list[Equilibrium] = field(default_factory=list)
    orbits: OrbitComparison | None = None  # if particles were the source
    stars: list[StarSample] = field(default_factory=list)
    membership: list[Array] = field(default_factory=list)  # for each of those lists
    bounds: Bounds | None = None  # if tables were the source
    is_free: bool = False
    density_errors: DensityErrors | None = None  # if it was fitted to data
    interval_method: str = ""
    search_end: tuple[Inference, SearchEnd] | None = None  # from which the posterior can be made, if there is one
