import ctypes
import struct

import h5py
import numpy as np
import pytest


class Plummer:
    """An isotropic Plummer sphere with G = M = a = 1, and Gaussian velocities of the right dispersion."""

    @staticmethod
    def draw(n, seed=0):
        rng = np.random.default_rng(seed)
        r = (rng.random(n) ** (-2 / 3) - 1) ** -0.5
        direction = rng.normal(size=(n, 3))
        direction /= np.linalg.norm(direction, axis=1)[:, None]
        return r[:, None] * direction, rng.normal(size=(n, 3)) * Plummer.sigma(r)[:, None]

    @staticmethod
    def mass(r):
        return r**3 / (1 + r**2) ** 1.5

    @staticmethod
    def sigma(r):
        return (36 * (1 + r**2)) ** -0.25

    @staticmethod
    def density_pulls(table):
        inner, outer = np.array(table["r_inner"]), np.array(table["r_outer"])
        truth = (Plummer.mass(outer) - Plummer.mass(inner)) / (4 / 3 * np.pi * (outer**3 - inner**3))
        return np.array((table["density"] - truth) / table["density_error"])


@pytest.fixture(scope="session")
def plummer():
    return Plummer


@pytest.fixture(scope="session")
def same_profile():
    def check(table, expected, rtol=1e-6):
        assert table.colnames == expected.colnames
        for name in expected.colnames:
            assert table[name].unit == expected[name].unit
            np.testing.assert_allclose(table[name], expected[name], rtol=rtol, atol=rtol * name.startswith("beta"))

    return check


@pytest.fixture(scope="session")
def write_groups():
    def write(path, attributes, datasets):
        with h5py.File(path, "w") as file:
            for group, values in attributes.items():
                file.create_group(group).attrs.update(values)
            for name, values in datasets.items():
                file[name] = values
        return path

    return write


@pytest.fixture(scope="session")
def write_gadget4():
    """Gadget-4's SnapFormat 1. ctypes lays out the header, with the padding that a C compiler gives it."""

    def write(path, x, v, masses, types=6, total=None, pieces=1, velocity_type="f4", **facts):
        class Header(ctypes.Structure):
            _fields_ = [
                *[(name, ctypes.c_longlong * types) for name in ("count", "total")],
                ("mass", ctypes.c_double * types),
                *[(name, ctypes.c_double) for name in ("time", "redshift", "box")],
                ("pieces", ctypes.c_int),
                ("trees", ctypes.c_longlong * 2),
            ]

        header = Header(pieces=pieces, **facts)
        header.count[1], header.total[1], header.mass[1] = len(x), total or len(x), 0 if np.ndim(masses) else masses
        blocks = [header, x.astype("f8"), v.astype(velocity_type), np.arange(len(x), dtype="u4")]
        blocks += [masses.astype("f4")] if np.ndim(masses) else []
        records = [bytes(block) for block in blocks]
        path.write_bytes(b"".join(size + data + size for data in records for size in [struct.pack("I", len(data))]))
        return path

    return write
