"""What a list of stars shows that its binned dispersions do not."""

from collections.abc import Iterator

import numpy as np

from qpfit.fitting.judgement.findings import Finding, Severity, What
from qpfit.measurements.stars.sample import StarSample

SIGNIFICANT, LARGE_GRADIENT = 16.0, 0.5  # χ² of a gradient's two components; its rise across the system, in spreads


def check_stars(sample: StarSample) -> Iterator[Finding]:
    members = sample.mixture.membership
    yield Finding(What.FOREGROUND, details={"members": members.sum(), "stars": len(members), "source": sample.source})
    for motion in sample.motions:
        if motion.direction == "los" and sample.offsets is not None:
            weights, offsets = members[motion.stars], sample.offsets[:, motion.stars]
            radius = np.hypot(*offsets)
            # Capped, so that a few distant stars do not decide.
            design = offsets / np.maximum(radius, np.median(radius)) * np.sqrt(weights)
            target = motion.v / sample.spread(motion) * np.sqrt(weights)
            slope = np.linalg.lstsq(design.T, target)[0]
            if np.sum((slope @ design) ** 2) > SIGNIFICANT and (rise := 2 * float(np.hypot(*slope))) > LARGE_GRADIENT:
                yield Finding(What.ROTATION, Severity.APPROXIMATE, rise, details={"source": sample.source})
