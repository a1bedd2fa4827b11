"""A damaged binary file gives a profile or an InputError, and no more memory is taken than its size warrants."""

import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from qpfit.errors import InputError
from qpfit.io.snapshots import is_snapshot, profile_particles

CASES = Path(__file__).parents[2] / "cases"
N, TRIALS = 300, 60
HEAD_BYTES = 300
# A text file is recognised by its first 2**20 characters, which take a few megabytes whatever its size.
ALLOWANCE, BYTES_PER_BYTE = 8e6, 50
COUNTS = [struct.pack(f"{order}i", n) for order in "<>" for n in (0, -1, 2**31 - 1, 10**8)]


def gadget2(x, v, labelled):
    counts = [0, N, 0, 0, 0, 0]
    header = struct.pack("<6I8d2i6I2i4d", *counts, *[0] * 6, 0.5, 1, 0, 0, *counts, 0, 1, 1e4, 0.3, 0.7, 0.7)
    arrays = [x + 5e3, v, np.arange(N), np.ones(N)]
    blocks = [header.ljust(256, b"\0"), *(array.astype("<f4").tobytes() for array in arrays)]
    if labelled:
        labels = [name + bytes(4) for name in (b"HEAD", b"POS ", b"VEL ", b"ID  ", b"MASS")]
        blocks = [record for pair in zip(labels, blocks, strict=True) for record in pair]
    return b"".join(size + block + size for block in blocks for size in [struct.pack("<I", len(block))])


@pytest.fixture(scope="module")
def originals(plummer, write_gadget4, write_groups, tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    x, v = plummer.draw(N)
    np.save(folder / "p.npy", np.hstack([x, v]))
    np.savez_compressed(folder / "p.npz", pos=x, vel=v)
    records = np.column_stack([np.ones(N), x, v, np.zeros((N, 2))]).astype(">f4")
    return {
        "gadget format 1": gadget2(x, v, False),
        "gadget format 2": gadget2(x, v, True),
        "gadget-4 format 1": write_gadget4(folder / "g4", x, v, np.ones(N)).read_bytes(),
        "tipsy": struct.pack(">d6i", 0, N, 3, 0, N, 0, 0) + records.tobytes(),
        "gadget hdf5": (CASES / "gizmo_parsecs.hdf5").read_bytes(),
        "plain hdf5": write_groups(folder / "p.h5", {}, {"x": x, "v": v}).read_bytes(),
        "npy": (folder / "p.npy").read_bytes(),
        "npz": (folder / "p.npz").read_bytes(),
    }


def corrupt(content, rng):
    """Most of the damage is to the first bytes, where the counts and sizes are."""
    damaged = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(rng.choice([32, HEAD_BYTES, 3000, len(content)]))
        if rng.random() < 0.5:
            damaged[start // 4 * 4 : start // 4 * 4 + 4] = COUNTS[rng.integers(len(COUNTS))]
        else:
            damaged[start] = rng.integers(256)
    return bytes(damaged)


def outcome(path, content):
    path.write_bytes(content)
    tracemalloc.start()
    try:
        is_snapshot(path)
        result = profile_particles(path)
    except InputError as error:
        result = error
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < ALLOWANCE + BYTES_PER_BYTE * len(content)
    return result


FORMATS = [
    "gadget format 1",
    "gadget format 2",
    "gadget-4 format 1",
    "tipsy",
    "gadget hdf5",
    "plain hdf5",
    "npy",
    "npz",
]


@pytest.fixture(params=FORMATS)
def original(request, originals, tmp_path):
    """Reading it and an unknown file first keeps imports out of the memory that is measured."""
    (tmp_path / "whole").write_bytes(originals[request.param])
    assert is_snapshot(tmp_path / "whole") and len(profile_particles(tmp_path / "whole"))
    (tmp_path / "unknown").write_bytes(b"\0\1")
    with pytest.raises(InputError):
        profile_particles(tmp_path / "unknown")
    return originals[request.param]


def test_a_file_cut_short_is_refused(original, tmp_path):
    rng = np.random.default_rng(0)
    for size in [*rng.integers(HEAD_BYTES, size=10), *rng.integers(len(original), size=10), len(original) - 1]:
        assert isinstance(outcome(tmp_path / "cut", original[:size]), InputError), size


def test_a_corrupted_file_gives_a_profile_or_an_error(original, tmp_path):
    rng = np.random.default_rng(1)
    for _ in range(TRIALS):
        result = outcome(tmp_path / "corrupted", corrupt(original, rng))
        if isinstance(result, InputError):
            assert "\n" not in str(result) and "allocate" not in str(result)
        else:
            assert np.all(np.isfinite(result["density"]) & (result["density"] > 0))
