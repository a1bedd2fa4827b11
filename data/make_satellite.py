"""Write data/satellite_particles.npy from an N-body run of a satellite in a fixed host.

It needs the `benchmarks` extra, and a few minutes.
"""

import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "benchmarks"))


def main() -> None:
    from orbits_and_satellites import stripped

    np.save(HERE / "satellite_particles.npy", stripped(6000, seed=4)[1].astype(np.float32))


if __name__ == "__main__":
    main()
