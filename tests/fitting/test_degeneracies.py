"""Where mass and anisotropy trade against each other, the data decide and the smoothing does not."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid

import qpfit

pytestmark = pytest.mark.filterwarnings("ignore::qpfit.FitWarning")
LOG_R = np.linspace(-9, 9, 9001)


def cored_galaxy(beta0, beta_inf):
    """σ_r(r), and exact tables of Σ and σ_los, from the Jeans equation by brute force. r_a = 0.5 and δ = ½."""
    r = np.exp(LOG_R)
    density, beta = (1 + r**2) ** -2.2, (beta0 + 2 * r * beta_inf) / (1 + 2 * r)
    mass = cumulative_trapezoid(4 * np.pi * r**3 * density, LOG_R, initial=0)
    factor = np.exp(cumulative_trapezoid(2 * beta, LOG_R, initial=0))
    pressure = cumulative_trapezoid((factor * density * mass / r)[::-1], -LOG_R[::-1], initial=0)[::-1] / factor

    def projected(values, R, across=0):
        stretch = np.cosh(np.arange(0.005, 9, 0.01))
        on_line = np.log(R[:, None] * stretch)
        shares = 1 - across * np.interp(on_line, LOG_R, beta) / stretch**2
        return 0.02 * np.sum(np.interp(on_line, LOG_R, values * r) * shares, axis=1)

    R, at = np.geomspace(0.03, 12, 40), np.geomspace(0.25, 3, 14)
    surface, sigma = projected(density, R), np.sqrt(projected(pressure, at, 1) / projected(density, at))
    light = {"radius": R, "surface_density": surface, "surface_density_error": 0.03 * surface}
    speeds = {"radius": at, "sigma_los": sigma, "sigma_los_error": 0.04 * sigma}
    return lambda x: np.sqrt(np.interp(np.log(x), LOG_R, pressure / density)), [light, speeds]


def test_a_core_does_not_draw_the_best_fit_to_tangential_orbits():
    sigma_r, tables = cored_galaxy(-0.1, 0.6)
    result, r = qpfit.fit(tables, "fit", mass_scale="fit"), np.array([0.3, 0.5, 1.5, 3])
    assert result.verdict == "good"
    assert result.model.sigma_r(r) == pytest.approx(sigma_r(r), rel=0.05)


def test_the_figure_marks_the_anisotropy_beyond_the_dispersions_as_extrapolated(rough_intervals):
    result = qpfit.fit(cored_galaxy(-0.1, 0.6)[1], "fit", mass_scale="fit")
    for panel, ends in (("beta", (0.25, 3)), ("density", (0.03, 12))):
        inner, outer = result.plot(panel, ax=Figure().add_subplot()).patches
        assert (inner.get_x() + inner.get_width(), outer.get_x()) == pytest.approx(ends)
