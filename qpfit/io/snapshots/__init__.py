"""Read particles, in arrays or in files, and turn them into a radial profile with errors.

`recognition` picks a reader, and each reader gives a `ParticleSource`, which `qpfit.measurements.particles` bins.
"""

from qpfit.io.snapshots.reader import bin_particles, profile_particles
from qpfit.io.snapshots.recognition import is_snapshot

__all__ = ["bin_particles", "is_snapshot", "profile_particles"]
