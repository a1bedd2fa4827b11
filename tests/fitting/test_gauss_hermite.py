"""Gauss–Hermite σ and h₄."""

import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from codes import texts, warned
from scipy.optimize import brentq
from scipy.stats import rice

import qpfit
from qpfit import InputError, Population, analytic, profiles

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")

TABLE = Path(__file__).parents[1] / "cases" / "observed" / "gauss_hermite.csv"  # AGAMA's, for r_a = 5 kpc
GALAXY = profiles.Dehnen(3e11 * u.Msun, 3 * u.kpc, gamma=1.5)
EDGES, PLUMMER = np.array([0, 0.3, 0.6, 1, 1.6, 2.5, 4]), analytic.plummer(0, 0)
R = np.geomspace(0.05, 10, 20)
LIGHT = {"radius": R, "Sigma": PLUMMER.surface_density(R), "Sigma_error": PLUMMER.surface_density(R) / 100}


@cache
def plummer_moments(seeing=0.0):
    """σ and h₄ in rings. F ∝ E^(7/2) gives the line profile ∫ (ψ − v²/2)^(9/2) dz."""
    radii, v = np.exp(np.arange(-5, 3, 0.01)), np.arange(0.005, 1.42, 0.01)
    depth = np.sinh(np.arange(0.025, 5, 0.05))
    psi = (1 + radii[:, None] ** 2 + depth**2) ** -0.5
    lines = (np.maximum(psi[..., None] - v**2 / 2, 0) ** 4.5 * np.hypot(1, depth)[:, None]).sum(axis=1)
    if seeing:
        within = rice.cdf(EDGES[:, None] / seeing, radii / seeing)
    else:
        within = np.clip(np.log(np.maximum(EDGES, 1e-9)[:, None] / radii) / 0.01 + 0.5, 0, 1)

    def moments(line):
        def coefficient(sigma, polynomial):
            return line @ (np.exp(-((v / sigma) ** 2) / 2) * np.polyval(polynomial, (v / sigma) ** 2))

        sigma = brentq(coefficient, 0.1, 1, args=([2, -1],))
        return sigma, coefficient(sigma, [4, -12, 3]) / np.sqrt(24) / coefficient(sigma, [1])

    return np.transpose([moments(line) for line in np.diff(within, axis=0) * radii**2 @ lines])


def rings(seeing=0.0, h4_offset=0.0):
    sigma, h4 = plummer_moments(seeing)
    table = {"r_inner": EDGES[:-1], "r_outer": EDGES[1:], "sigma": sigma, "sigma_err": sigma / 100}
    return table | {"h4": h4 + h4_offset, "h4_err": np.full(6, 0.005)}


@pytest.fixture(scope="module")
def galaxy():
    return qpfit.fit([GALAXY, TABLE], "fit", mass_scale="fit")


@pytest.mark.parametrize("seeing", [0.0, 0.5])
def test_the_moments_are_those_of_each_ring_through_the_seeing(seeing):
    assert qpfit.Likelihood(rings(seeing), psf=seeing or None).chi2(PLUMMER) < 0.05
    assert qpfit.Likelihood(rings(0.5 - seeing), psf=seeing or None).chi2(PLUMMER) > 20


def test_mass_and_anisotropy_are_told_apart(galaxy):
    r = np.geomspace(0.2, 20, 15)
    assert galaxy.verdict == "good" and "columns_unused" not in warned(galaxy)
    assert galaxy.model.dynamical_mass(r * u.kpc).to_value("Msun") == pytest.approx(
        3e11 * (r / (r + 3)) ** 1.5, rel=0.02
    )
    assert galaxy.model.beta(r * u.kpc) == pytest.approx(r**2 / (r**2 + 25), abs=0.06)
    assert {row["role"] for row in galaxy.as_dict()["agreement"] if row["fitted"]} >= {"sigma_los", "h4"}


def test_it_is_drawn_saved_and_sampled(galaxy, tmp_path, blank_figure):
    galaxy.save(tmp_path)
    loaded, given = qpfit.load_fit(tmp_path), qpfit.read_table(TABLE)
    drawn = {line.get_label(): line.get_ydata() for panel in ("h4", "dispersions") for line in loaded.plot(panel).lines}
    assert drawn["model"] == pytest.approx(given["h4"], abs=0.003)
    assert drawn["Gauss–Hermite σ"] == pytest.approx(np.array(given["sigma_los"]), rel=0.01)
    target = galaxy.log_posterior
    assert pickle.loads(pickle.dumps(target))(target.best) == pytest.approx(target(target.best))
    with pytest.raises(InputError, match="Gauss-Hermite"):
        galaxy.bounds("kurtosis_los", 1 * u.kpc)


@pytest.mark.parametrize(("name", "is_rms"), [("sigma_los", False), ("sigma_GH", False), ("v_rms", True)])
def test_a_dispersion_beside_h4_is_the_width_of_the_series(name, is_rms):
    table = {key.replace("sigma", name): column for key, column in rings().items()}
    assert (qpfit.Likelihood(table).chi2(PLUMMER) > 20) == is_rms


def test_h4_may_have_a_table_of_its_own():
    table = rings()
    apart = [{key: table[key] for key in table if word not in key} for word in ("h4", "sigma")]
    apart[0] = {key.replace("sigma", "sigma_los"): column for key, column in apart[0].items()}
    apart[1]["r_outer"] = apart[1]["r_outer"] * 0.998  # as another unit's rounding leaves them
    result = qpfit.fit([LIGHT, *apart], mass_scale="fit")
    assert result.verdict == "good" and result.mass_scale == pytest.approx(1, abs=0.005)
    assert qpfit.Likelihood(apart).chi2(PLUMMER) < 0.05
    with pytest.raises(InputError, match="needs the dispersions"):
        qpfit.fit([LIGHT, apart[1]])


@pytest.mark.parametrize(("offset", "verdict"), [(0, "good"), (0.03, "approximate"), (0.12, "failed")])
def test_h4_is_judged_although_nothing_is_fitted(offset, verdict):
    result = qpfit.fit([LIGHT, rings(h4_offset=offset)])
    assert result.verdict == verdict and ("h4 in the table" in result.message) == bool(offset)


def test_h4_is_a_pure_number_whatever_its_header_says():
    table = {key.replace("h4", "h4 [km/s]") if key == "h4" else key: column for key, column in rings().items()}
    assert np.array(qpfit.read_table(table)["h4"]) == pytest.approx(rings()["h4"])


def test_other_coefficients_are_named_as_unused():
    result = qpfit.fit([LIGHT, rings() | {name: np.linspace(0, 0.02, 6) for name in ("h3", "h5", "h6")}])
    (text,) = texts(result, "columns_unused")
    assert all(f"'h{n}'" in text for n in (3, 5, 6)) and "'h4'" not in text


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(InputError, match="Gauss-Hermite"):
        qpfit.fit([LIGHT, rings()], "free")
    with pytest.raises(InputError, match="must lie within"):
        qpfit.read_table(rings(h4_offset=3))


def test_in_a_system(rough_intervals):
    parts = {
        "stars": Population([LIGHT, rings()], self_gravity=False),
        "all": qpfit.Mass(profiles.Plummer(0.5, 1), "dark", fit="mass"),
    }
    result = qpfit.fit_system(parts, progress=False)
    assert result.verdict == "good" and result.system.dynamical_mass(1.0) == pytest.approx(2**-1.5, rel=0.005)


def test_without_h4_an_undetected_mass_trades_with_beta(rough_intervals):
    options = {"mass_scale": "fit", "external": profiles.Plummer(1, 5), "fit_external": "mass", "progress": False}
    rms = np.sqrt(3 * np.pi / 64) * (1 + R[:15] ** 2) ** -0.25
    for table in (rings(), {"radius": R[:15], "v_rms": rms, "v_rms_error": rms / 30}):
        result = qpfit.fit([LIGHT, table], "constant", **options)
        assert ("undetected_mass_or_beta" in warned(result)) == ("h4" not in table)
