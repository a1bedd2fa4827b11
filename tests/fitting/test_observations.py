import numpy as np
import pytest
from astropy import units as u
from codes import texts
from mocks import observe
from oracles import hernquist_df, plummer_df, relative_error
from scipy.special import i0e
from scipy.stats import norm

import qpfit
from qpfit import Anisotropy, InputError, analytic, profiles

E = np.linspace(0.05, 0.9, 30)
R = np.geomspace(0.05, 10, 25)
SKY = ("surface_density", "sigma_los", "sigma_pmr", "sigma_pmt")
PLUMMER = analytic.plummer(0, 0)


def within(estimate, truth, sigmas=3):
    return abs(estimate.value - truth) < sigmas * (estimate.high - estimate.low) / 2


@pytest.mark.parametrize(("model", "df"), [(analytic.hernquist(0, 0), hernquist_df), (PLUMMER, plummer_df)])
def test_f_from_the_exact_surface_density(model, df):
    radii = np.geomspace(0.01, 100, 40)
    assert (
        relative_error(
            qpfit.fit({"radius": radii, "surface_density": model.surface_density(radii)}).model.df(E, 0), df(E)
        )
        < 1e-3
    )
    assert relative_error(qpfit.fit(model.surface_density, projected=True).model.df(E, 0), df(E)) < 1e-4


def test_mass_and_anisotropy_from_three_dispersions():
    true = qpfit.fit(profiles.Plummer(3, 1), Anisotropy(-0.3, 0.5, 1.5)).model
    result = qpfit.fit(observe(true, R, SKY, mass_scale=3), "fit", mass_scale="fit")
    assert result.ok and within(result.estimates["mass"], 3) and within(result.estimates["mass_scale"], 3)
    for name, r in zip(("beta_inner", "beta_middle", "beta_outer"), np.geomspace(0.05, 10, 7)[1::2], strict=True):
        assert within(result.estimates[name], true.beta(r)), name
    assert result.estimates["beta_middle"].constrained


def test_a_few_line_of_sight_bins_leave_beta_unconstrained():
    tables = [observe(PLUMMER, R, SKY[:1]), observe(PLUMMER, np.geomspace(0.3, 2, 4), ["sigma_los"], 0.15)]
    result = qpfit.fit(tables, "fit", mass_scale="fit")
    assert not result.estimates["beta_inf"].constrained and "beta_inf" in texts(result, "unconstrained")[0]


@pytest.mark.slow
def test_a_halo_and_a_black_hole_are_fitted():
    true = qpfit.fit(profiles.Hernquist(), external=[profiles.PointMass(0.02), profiles.NFW(5, 5)]).model
    guess = [profiles.PointMass(0.1), profiles.NFW(1, 2)]
    tables = (observe(true, np.geomspace(0.01, 20, 30), SKY[:2], 0.03, seed) for seed in range(6))
    trials = [qpfit.fit(table, external=guess, fit_external=True).estimates for table in tables]
    for name, truth in (("external1_mass", 0.02), ("external2_mass", 5), ("external2_scale", 5)):
        errors = [np.log(e[name].value / truth) / np.log(e[name].high / e[name].value) for e in trials]
        assert np.sqrt(np.mean(np.square(errors))) < 2 and all(e[name].constrained for e in trials), name


def counts(background):
    radii = np.geomspace(0.1, 80, 40)
    true = 1e4 * PLUMMER.surface_density(radii) + 0.5
    error = np.hypot(0.04 * true, 0.03)
    return {
        "radius": radii,
        "surface_density": np.random.default_rng(3).normal(true, error) - background,
        "surface_density_error": error,
    }


@pytest.mark.parametrize(("subtracted", "background"), [(0, "fit"), (0, 0.5), (0.5, None)])
def test_backgrounds_and_negative_bins(subtracted, background):
    table = counts(subtracted)
    assert (table["surface_density"].min() < 0) == bool(subtracted)
    result = qpfit.fit(table, background=background)
    assert result.ok and result.model.mass == pytest.approx(1e4, rel=0.03)
    if background == "fit":
        assert within(result.estimates["background"], 0.5)


def test_an_uneven_field_is_not_taken_for_a_halo():
    table = counts(0)
    table["surface_density"][-8:] *= [1.2, 1.3, 1.3, 1.2, 1.1, 0.9, 0.6, 0.4]
    assert qpfit.fit(table, background="fit").model.mass == pytest.approx(1e4, rel=0.05)


def test_psf():
    grid = np.linspace(1e-4, 14, 14001)
    kernel = grid / 0.25 * np.exp(-((grid - R[:, None]) ** 2) / 0.5) * i0e(grid * R[:, None] / 0.25)
    blurred = np.trapezoid(kernel * PLUMMER.surface_density(grid), grid)
    table = {"radius": R, "surface_density": blurred, "surface_density_error": 0.002 * blurred}
    assert qpfit.fit(table, psf=0.5).model.half_light_radius == pytest.approx(1, rel=0.01)
    assert qpfit.fit(table).model.half_light_radius > 1.2


def test_magnitudes_angles_and_proper_motions():
    distance, true = 5 * u.kpc, analytic.plummer(0, 0, 2e5 * u.Msun, 3 * u.pc)
    radii = 3 * R * u.pc
    angles = (radii / distance).to(u.arcsec, u.dimensionless_angles())
    magnitudes = 4.83 + 21.572 - 2.5 * np.log10(true.surface_density(radii).to_value(u.Msun / u.pc**2) / 2)
    motions = (true.sigma_pmr(radii).to_value(u.km / u.s) / (4.74047 * 5)) * u.mas / u.yr
    tables = [
        {"radius": angles, "surface_brightness": magnitudes, "surface_brightness_error": np.full(25, 0.01)},
        {"radius": angles.to(u.arcmin), "sigma_pmr": motions, "sigma_pmr_error": 0.01 * motions},
    ]
    result = qpfit.fit(tables, distance=distance, mass_scale="fit")
    assert result.mass_scale == pytest.approx(2, rel=0.003)
    assert result.model.half_light_radius.to_value(u.pc) == pytest.approx(3, rel=0.005)
    with pytest.raises(InputError, match="distance"):
        qpfit.fit(tables, mass_scale="fit")


def test_likelihood():
    table = observe(PLUMMER, R, SKY[1:3])
    expected = sum(
        norm.logpdf(table[role], getattr(PLUMMER, role)(R), table[f"{role}_error"]).sum() for role in SKY[1:3]
    )
    likelihood = qpfit.Likelihood(table)
    assert likelihood(PLUMMER) == pytest.approx(expected, abs=1e-6)
    assert likelihood(analytic.plummer(0, 0, 1.5)) < expected - 50
    counted = qpfit.Likelihood(counts(0))
    assert counted.chi2(PLUMMER, mass_scale=1e-4, background=0.5) < 70 < counted.chi2(PLUMMER, mass_scale=1e-4)


def test_asymmetric_errors_use_the_side_of_the_model():
    sigma = PLUMMER.sigma_los(R)
    table = {
        "radius": R,
        "sigma_los": 0.9 * sigma,
        "sigma_los_error_low": 0.01 * sigma,
        "sigma_los_error_high": 0.1 * sigma,
    }
    assert qpfit.Likelihood(table).chi2(PLUMMER) == pytest.approx(25)


@pytest.mark.parametrize("seed", range(4))
def test_a_cusp_that_looks_flat_in_projection_is_not_forced_into_a_core(seed):
    true = qpfit.fit(profiles.NFW(truncation=30)).model
    result = qpfit.fit(observe(true, np.geomspace(0.015, 8, 12), SKY[:1], 0.03, seed))
    assert result.ok and result.model.density(0.03) == pytest.approx(true.density(0.03), rel=0.3)
