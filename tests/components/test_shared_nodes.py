"""F on nodes that orbits share, against the direct quadrature and a closed form."""

import numpy as np
import pytest

import qpfit
from qpfit.model.display import energy_grid
from qpfit.model.model import contents_of
from qpfit.profiles import Hernquist, Jaffe, King

CASES = {
    "smooth kernel": (Hernquist(), (0, 0.5, 1, 0.5)),
    "singular kernel": (Hernquist(), (-0.5, 0.9, 2, 1)),
    "narrow kernel and an edge": (King(w0=6), (0, 0.4, 2, 0.95)),
    "falling beta in a bottomless well": (Jaffe(), (0, -1, 1, 1)),
    "the spiky h of an impossible request": (Hernquist(), (-3, 0.5, 1, 0.2)),
}


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize("law, anisotropy", CASES.values(), ids=CASES)
@pytest.mark.parametrize("tolerance", [1e-7, 1e-3])
def test_the_tolerance_is_kept(law, anisotropy, tolerance):
    contents = contents_of(qpfit.fit(law, qpfit.Anisotropy(*anisotropy)).model)
    _, E, L_circular = (np.repeat(column, 5) for column in energy_grid(contents, 25))
    orbits = *contents.core.locate(E), L_circular * np.resize([1e-3, 0.1, 0.4, 0.7, 1], len(E))
    assert contents.core.df(*orbits, tolerance) == pytest.approx(contents.core.df(*orbits), rel=tolerance, abs=0)


def test_orbits_outside_the_well_and_radial_ones():
    core = contents_of(qpfit.fit(Hernquist(), qpfit.Anisotropy(0, 0.5, 1, 0.5)).model).core
    orbits = *core.locate(np.array([-1, 0, 1.5, np.nan, 0.5, 0.5])), np.array([1, 1, 1, 1, 0, np.nan])
    np.testing.assert_array_equal(core.df(*orbits, 1e-7), core.df(*orbits))


def test_the_saved_table_equals_the_paper_s_series(tmp_path):
    from astropy.table import Table

    qpfit.fit(Hernquist(), qpfit.Anisotropy(0.1, 0.5, 1, 0.5)).save(tmp_path)
    table = Table.read(tmp_path / "df.ecsv")[::37]
    exact = qpfit.analytic.hernquist(0.1, 0.5).df(table["E"], table["L"])
    assert np.asarray(table["F"]) == pytest.approx(exact, rel=2e-6, abs=0)


def test_orbits_that_graze_the_kernel_s_singularity():
    core = contents_of(qpfit.fit(Hernquist(), qpfit.Anisotropy(0, 0.95, 2, 1)).model).core
    log_y = np.outer([-1, 1], np.geomspace(1e-9, 1e-2, 30)).ravel()
    orbits = *core.locate(np.full(60, 0.05)), 2 * np.sqrt(0.1 * np.exp(log_y))
    assert core.df(*orbits, 1e-7) == pytest.approx(core.df(*orbits), rel=1e-7, abs=0)


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.slow
def test_a_later_call_does_not_spoil_the_table_of_a_spiky_model():
    model, rng = qpfit.fit(Hernquist(), qpfit.Anisotropy(-3, 0.5, 1, 0.2)).model, np.random.default_rng(0)

    def orbits(low, high, reach):
        E = model.psi(np.exp(rng.uniform(low, high, 40_000)))
        return E, np.sqrt(E) * np.exp(rng.uniform(-reach, reach, 40_000))

    narrow, wide = orbits(0, 2, 8), orbits(1, 16, 3)
    for E, L in (narrow, wide, narrow):
        F = model.df(E, L)
        assert np.isfinite(F).all() and F[:500] == pytest.approx(model.df(E[:500], L[:500]), rel=1e-6, abs=0)
