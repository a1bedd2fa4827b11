import numpy as np
import pytest
from astropy import units as u
from codes import headline, warned
from mocks import RADII, noisy_halo
from oracles import hernquist_density, hernquist_df, plummer_density, relative_error

import qpfit
from qpfit import Anisotropy, FitWarning, InputError, profiles
from qpfit.fitting.search import best_fit
from qpfit.fitting.search.gauss_newton import search

E = np.linspace(0.05, 0.9, 30)
TRUE = qpfit.analytic.hernquist(0, 0.5)


def test_an_exact_table_gives_the_exact_f():
    assert relative_error(qpfit.fit(noisy_halo(0)).model.df(E, 0), hernquist_df(E)) < 2e-4
    enclosed = {"radius": RADII, "mass": (RADII / (1 + RADII)) ** 2}
    assert relative_error(qpfit.fit(enclosed).model.df(E, 0), hernquist_df(E)) < 2e-4


def median_error_of_f(law, noise, radii=RADII):
    true = qpfit.fit(law).model
    energies = true._core.well.floor + E * true._core.well.span
    fits = [qpfit.fit(noisy_halo(noise, seed, law.density, radii)) for seed in range(20)]
    assert all(fit.ok for fit in fits)
    return np.median([np.median(np.abs(fit.model.df(energies, 0) / true.df(energies, 0) - 1)) for fit in fits])


@pytest.mark.parametrize("law", [profiles.Hernquist(), profiles.Einasto(alpha=0.25)], ids=["Hernquist", "Einasto"])
@pytest.mark.parametrize(("noise", "limit"), [(0.01, 0.012), (0.05, 0.055)])
def test_noisy_bins(law, noise, limit):
    assert median_error_of_f(law, noise) < limit


def test_an_exponential_tail_does_not_ring():
    law, r = profiles.NFW(truncation=10, truncation_power=1), np.geomspace(0.01, 200, 50)
    between = np.sqrt(r[1:] * r[:-1])
    error = np.abs(qpfit.fit({"radius": r, "density": law(r)}).model.density(between) / law(between) - 1)
    assert error[:-4].max() < 3e-5 and error.max() < 5e-3  # across the last gap the density falls by a factor of 70


def test_the_extrapolation_is_physical_and_marked():
    r = np.geomspace(0.05, 5, 30)
    result = qpfit.fit({"radius": r, "density": profiles.NFW().density(r)})
    slopes = np.diff(np.log(result.model.density([1e-7, 1e-6, 1e6, 1e7]))) / np.log(10)
    assert slopes[[0, 2]] == pytest.approx([-1.1, -4], abs=0.1) and np.isfinite(result.model.mass)
    table = result.profiles([0.01, 1, 10])
    assert (
        table["extrapolated"].tolist() == [True, False, True] and "outwards to -4" in result.as_dict()["extrapolation"]
    )


def test_bins_are_averaged_when_their_edges_are_known():
    edges = np.geomspace(0.01, 100, 13)
    mean = np.diff((edges / (1 + edges)) ** 2) / np.diff(4 * np.pi / 3 * edges**3)
    result = qpfit.fit({"r_inner": edges[:-1], "r_outer": edges[1:], "density": mean, "density_error": 1e-3 * mean})
    r = np.geomspace(0.03, 30, 9)
    assert relative_error(result.model.density(r), hernquist_density(r)) < 3e-3


def test_counts_with_empty_bins_are_unbiased():
    edges, total = np.linspace(0, 60, 241), 1500
    counts = np.random.default_rng(1).poisson(total * np.diff((edges / (1 + edges)) ** 2))
    density = counts / total / np.diff(4 * np.pi / 3 * edges**3)
    result = qpfit.fit({"r_inner": edges[:-1], "r_outer": edges[1:], "density": density, "count": counts})
    assert result.ok and (counts == 0).sum() > 30
    assert result.model.enclosed_mass(60) == pytest.approx(counts.sum() / total, rel=0.01)


def test_a_very_long_table_is_merged_without_bias():
    r = np.geomspace(0.01, 100, 50_000)
    assert (
        relative_error(
            qpfit.fit(noisy_halo(0.05, 0, radii=r)).model.sigma_r(RADII), qpfit.analytic.hernquist(0, 0).sigma_r(RADII)
        )
        < 0.02
    )


def test_substructure_is_not_a_miss_but_an_impossible_anisotropy_is():
    table = noisy_halo(0.02)
    table["density"][30:32] *= 1.6
    result = qpfit.fit(table)
    pulled = np.abs(result.model.density(RADII) / hernquist_density(RADII) - 1)
    assert result.ok and pulled.max() < 0.6 / 4 and pulled[:25].max() < 0.03
    with pytest.warns(FitWarning):
        result = qpfit.fit(noisy_halo(0.02, density=plummer_density), Anisotropy(0.5))
    assert not result.ok and "slope_anisotropy_limit" in headline(result)
    with pytest.warns(FitWarning, match="No smooth equilibrium"):
        assert not qpfit.fit(noisy_halo(0.02, density=lambda r: np.sqrt(r) * plummer_density(r))).ok


@pytest.mark.parametrize("roles", [("beta",), ("sigma_r", "sigma_t")])
def test_the_anisotropy_is_fitted(roles):
    rng = np.random.default_rng(1)
    noisy = {role: getattr(TRUE, role)(RADII) + rng.normal(0, 0.02 if role == "beta" else 0.001, 40) for role in roles}
    result = qpfit.fit(noisy_halo() | noisy)
    assert result.ok and np.abs(result.model.beta(RADII) - TRUE.beta(RADII)).max() < 0.03
    held = qpfit.fit(noisy_halo() | noisy, fixed={"beta0": 0, "delta": 0.5}).anisotropy
    assert (held.beta0, held.delta) == (0, 0.5) and held.r_a == pytest.approx(1, rel=0.2)


def test_a_falling_anisotropy_is_fitted():
    true = Anisotropy(0.3, -0.6, 2, 0.8)
    beta = true.beta(RADII) + np.random.default_rng(1).normal(0, 0.02, 40)
    assert np.abs(qpfit.fit(noisy_halo() | {"beta": beta}).model.beta(RADII) - true.beta(RADII)).max() < 0.03


def test_the_fitted_anisotropy_stays_physical():
    beta = np.random.default_rng(1).normal(0.3, 0.03, 40)
    with pytest.warns(FitWarning):
        result = qpfit.fit(noisy_halo(0.01, density=plummer_density) | {"beta": beta})
    assert "limited_by_positivity" in warned(result)
    assert result.density_rms < 0.03 and result.model.beta(0.02) < 0.1 and result.model.beta(10) > 0.2


def test_dispersions_in_other_units_point_to_the_mass_scale():
    table = noisy_halo() | {"sigma_r": 3 * TRUE.sigma_r(RADII) * np.random.default_rng(2).normal(1, 0.01, 40)}
    with pytest.warns(FitWarning, match='not G = 1.*mass_scale="fit"'):
        assert "dispersions_offset" in headline(qpfit.fit(table, TRUE.anisotropy))
    assert qpfit.fit(table, TRUE.anisotropy, mass_scale="fit").mass_scale == pytest.approx(9, rel=0.02)


def test_bands_have_the_width_of_the_scatter_between_trials():
    r = np.geomspace(0.05, 20, 8)
    scatter = np.std([qpfit.fit(noisy_halo(0.05, seed)).model.sigma_r(r) for seed in range(25)], axis=0)
    result = qpfit.fit(noisy_halo(0.05, 30), bands=40, progress=False)
    low, high = result.band("sigma_r", r)
    assert 0.75 < np.mean((high - low) / 2 / scatter) < 1.35
    assert len({float(model.psi(0)) for model in result.refits}) == 40
    assert {"density_low", "sigma_t_high", "beta_low"} <= set(result.profiles().colnames)


def test_units_of_a_table():
    table = {"radius": RADII * u.kpc, "density": 1e10 * hernquist_density(RADII) * u.Msun / u.kpc**3}
    model = qpfit.fit(table, Anisotropy(0, 0.5, 1000 * u.pc, 0.5), r_range=(20 * u.pc, None)).model
    expected = qpfit.analytic.hernquist(0, 0.5, 1e10 * u.Msun, 1 * u.kpc).sigma_r(1 * u.kpc)
    assert model.sigma_r(1 * u.kpc).to_value(u.km / u.s) == pytest.approx(expected.value, rel=1e-4)
    for column in table:
        with pytest.raises(InputError, match="--units"):
            qpfit.fit(table | {column: table[column].value})
    with pytest.raises(InputError, match="units to both"):
        qpfit.fit(table, external=profiles.NFW())


def test_too_few_rows():
    with pytest.raises(InputError, match="too few rows"):
        qpfit.fit(noisy_halo(radii=RADII[::10]))


def test_a_steep_cusp_with_tangential_orbits_keeps_the_density_that_the_search_found():
    law, anisotropy, r = profiles.Sersic(n=6.5), Anisotropy(-1.6), np.geomspace(0.055, 20, 300)
    result = qpfit.fit(noisy_halo(0.03, 0, law.density, r), anisotropy)
    assert result.ok and relative_error(result.model.density(r), law.density(r)) < 0.03


@pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
@pytest.mark.parametrize("seed", range(6))
def test_noise_hides_no_mass_inside_the_first_row(seed):
    true, R = qpfit.fit(profiles.Plummer(), Anisotropy(0.5)).model, np.geomspace(0.07, 11, 100)
    table = noisy_halo(0.25, seed, true.surface_density, R)
    assert qpfit.fit(table, true.anisotropy, projected=True).model.mass == pytest.approx(true.mass, rel=0.15)


@pytest.mark.parametrize("family", [(1, 0, 0.5), (2, -1, 0.5), (2, 0, 0.7), (1, 0.3, -1)])
def test_exact_tables_give_the_exact_anisotropy(family):
    true = qpfit.analytic.veltmann(*family)
    result = qpfit.fit({"radius": RADII, "density": true.density(RADII), "beta": true.beta(RADII)})
    assert result.ok and not result.warnings and np.abs(result.model.beta(RADII) - true.beta(RADII)).max() < 1e-3


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    assert not qpfit.fit(noisy_halo()).warnings
    monkeypatch.setattr(best_fit, "search", lambda fit, **options: search(fit, **options | {"most": 1}))
    with pytest.warns(FitWarning):
        assert "search_not_converged" in warned(qpfit.fit(noisy_halo()))


@pytest.mark.parametrize("seed, beta_inf", [(0, 0.4), (1, 0.4), (0, -0.4)])
def test_the_paper_s_signed_sum_is_non_negative_by_its_own_formula(seed, beta_inf):
    """Noise pushes the sum against F = 0. The published components and weights must not take it below."""
    anisotropy = qpfit.Anisotropy(0, beta_inf, 1, 0.5)
    result = qpfit.fit(noisy_halo(0.05, seed), anisotropy, basis="analytic", weights="signed")
    assert result.ok and result.weights.min() < 0 and result.as_dict()["self_consistency"] < 1e-7
    E = 1 / (1 + np.exp(np.linspace(-8, 8, 801)))
    terms = np.array(
        [c["weight"] * qpfit.Component(c["p"], c["q"], c["s"]).df(E, 0, anisotropy) for c in result.model.components]
    )
    assert np.all(terms.sum(axis=0) > 0)
    depth = result.model.psi(0)
    difference = result.model.df(E * depth, 0) * depth**1.5 - terms.sum(axis=0)
    assert np.all(np.abs(difference) < 1e-8 * np.abs(terms).sum(axis=0))
