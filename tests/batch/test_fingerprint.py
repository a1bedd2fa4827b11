"""A rerun reuses a fit only if nothing that decides it has changed."""

import os
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import Planck18
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from mocks import noisy_halo, write_csv
from scipy import stats

import qpfit
from qpfit import profiles
from qpfit.batch.fingerprint import fingerprints
from qpfit.batch.items import find_items

ROWS = noisy_halo()
DENSITY = ROWS["density"]


def mark(source=ROWS, **options):
    return fingerprints(find_items({"halo": source}, None, options))[0]


def first(count):
    return np.arange(40) < count


def frame(columns):
    return pytest.importorskip("pandas").DataFrame(columns)


def long_meta(k):
    return Table(ROWS, meta={"counted": np.where(np.arange(5000) == 2500, k, 0)})


SOURCES = {
    "a masked array": lambda k: ROWS | {"density": np.ma.array(DENSITY, mask=first(k))},
    "a masked quantity": lambda k: ROWS | {"density": Masked(DENSITY * u.Msun / u.pc**3, first(k))},
    "a masked column": lambda k: Table(ROWS | {"density": MaskedColumn(DENSITY, mask=first(k))}),
    "masked records": lambda k: Table(ROWS | {"density": MaskedColumn(DENSITY, mask=first(k))}).as_array(),
    "the names of fields": lambda k: np.rec.fromarrays(list(ROWS.values()), names=["r", ("rho", "Sigma")[k]]),
    "the order of columns": lambda k: dict(list(ROWS.items())[:: 1 - 2 * k]),
    "a unit": lambda k: QTable(ROWS, units={"radius": (u.pc, u.kpc)[k]}),
    "a unit's meaning": lambda k: ROWS | {"radius": ROWS["radius"] * u.def_unit("own", (1 + k) * u.pc)},
    "magnitudes": lambda k: ROWS | {"mu": DENSITY * (u.ABmag, u.STmag)[k]},
    "the last digit": lambda k: ROWS | {"density": np.nextafter(DENSITY, k)},
    "the middle of a long array": long_meta,
    "text": lambda k: ROWS | {"name": np.array([f"row{k}"] * 40, object)},
    "a frame's cell": lambda k: frame(ROWS | {"density": np.where(first(k), np.nan, DENSITY)}),
    "a frame's index": lambda k: frame(ROWS | {"radius": ROWS["radius"] + k}).set_index("radius"),
    "a law": lambda k: profiles.NFW(1 * u.Msun, (1 + k) * u.pc),
    "particles": lambda k: qpfit.analytic.plummer().sample(10, rng=k),
    "stars": lambda k: qpfit.read_stars({"x": DENSITY, "y": DENSITY[::-1]}, center=(k, 0)),
}
OPTIONS = {
    "priors": lambda k: {"beta0": stats.norm(0, 1 + k)},
    "cosmology": lambda k: Planck18.clone(name="Planck18", m_nu=[0, 0, 0.06 + 1e-12 * k] * u.eV),
    "anisotropy": lambda k: qpfit.Anisotropy(0.1 * k),
    "external": lambda k: [qpfit.PointMass(1), ROWS | {"density": np.ma.array(DENSITY, mask=first(k))}],
}


@pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)
def test_a_change_of_the_source_is_seen_and_a_copy_is_no_change(make):
    assert mark(make(0)) == mark(make(0)) != mark(make(1))


@pytest.mark.parametrize("name", OPTIONS)
def test_a_change_of_an_option_is_seen_and_a_copy_is_no_change(name):
    before, again, after = (mark(**{name: OPTIONS[name](k)}) for k in (0, 0, 1))
    assert before == again != after


@dataclass(frozen=True)
class OwnLaw(profiles.Plummer):
    pass


class WithUnits(np.ndarray):
    units = "kpc"


@pytest.mark.parametrize(
    "arguments",
    [
        {"priors": {"beta0": stats.rv_histogram(([1, 2], [-1, 0, 1]))()}},
        {"priors": {"beta0": stats.rv_histogram(([1, 2], [-1, 0, 1]), name="norm")()}},
        {"rng": np.random.default_rng(0)},
        {"source": np.exp},
        {"source": OwnLaw()},
        {"source": ROWS | {"density": DENSITY.view(WithUnits)}},
    ],
    ids=["a histogram", "a histogram in disguise", "a generator", "a function", "a subclass", "a foreign array"],
)
def test_what_cannot_be_fingerprinted_is_never_reused(arguments):
    assert mark(**arguments) != mark(**arguments)


@pytest.mark.parametrize(
    ("given", "changed"),
    [
        ("~/run/halo.csv", "run/halo.csv"),
        ("run/snap", "run/snap.1.hdf5"),
        ("run/snap.0.hdf5", "run/snap.1.hdf5"),
        ("run/halo.csv", "run/ReadMe"),
        ("run/ReadMe", "run/halo.csv"),
        ("run/halo.tipsy", "other.param"),
        ("run/snap.0.hdf5", "run/parameters-usedvalues"),
        (".", "run/halo.csv"),
    ],
)
def test_a_change_in_any_file_behind_a_path_is_seen(given, changed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path), monkeypatch.setenv("HOME", str(tmp_path)), os.mkdir("run")
    for name in ("halo.csv", "snap.0.hdf5", "snap.1.hdf5", "ReadMe", "halo.tipsy"):
        Path("run", name).write_text("before")
    before = mark(given), mark(external=Path(given))
    assert before == (mark(given), mark(external=Path(given)))
    Path(changed).write_text("after")
    assert mark(given) != before[0] and mark(external=Path(given)) != before[1]


@pytest.mark.parametrize("virtual", [True, False])
def test_a_change_behind_an_hdf5_link_is_seen(virtual, tmp_path):
    layout, marks = h5py.VirtualLayout((40,), float), []
    layout[:] = h5py.VirtualSource("piece.h5", "rho", (40,))
    with h5py.File(tmp_path / "halo.h5", "w") as file:
        if virtual:
            file.create_virtual_dataset("rho", layout)
        else:
            file["rho"] = h5py.ExternalLink("piece.h5", "rho")
    for factor in (1, 2):
        with h5py.File(tmp_path / "piece.h5", "w") as file:
            file["rho"] = factor * DENSITY
        marks.append(mark(tmp_path / "halo.h5"))
    assert marks[0] != marks[1]


def test_an_object_of_a_catalogue_is_kept_when_another_changes(tmp_path):
    def marks(others):
        rows = {name: np.append(column[:others], column) for name, column in ROWS.items()}
        path = write_csv(tmp_path / "halos.csv", {"id": np.repeat([1, 2], [others, 40])} | rows)
        return fingerprints(find_items(path, "id", {}))

    before, after = marks(40), marks(30)
    assert before[0] != after[0] and before[1] == after[1]


def test_masking_more_rows_fits_again(tmp_path, batch_in_process):
    spoilt = ROWS | {"density": np.where(first(6), 3, 1) * DENSITY}
    tables = [
        qpfit.fit_many({"halo": spoilt | {"density": np.ma.array(spoilt["density"], mask=first(k))}}, tmp_path)
        for k in (1, 6, 6)
    ]
    assert [table.meta["reused"] for table in tables] == [0, 0, 1]
    assert qpfit.load(tmp_path / "models" / "halo.json").fitted_range[0] == pytest.approx(ROWS["radius"][6])
