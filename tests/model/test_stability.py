import warnings

import numpy as np
import pytest
from astropy import constants
from astropy import units as u
from codes import texts

import qpfit
from qpfit import Anisotropy, FitWarning, profiles
from qpfit.model import stability
from qpfit.model.model import contents_of
from qpfit.model.orbit_angles import HalfOrbits

pytestmark = pytest.mark.filterwarnings("ignore:The radial orbits are unstable")


def osipkov_merritt(law, r_a, **options):
    return qpfit.fit(law, Anisotropy(0, 1, r_a), **options).model


def test_frequencies_are_those_of_the_isochrone():
    well = contents_of(qpfit.fit(profiles.Isochrone()).model).core.well
    peri, apo = np.array([1e-4, 0.01, 0.5, 3.0]), np.array([0.1, 50, 0.6, 20])
    orbits = HalfOrbits.between(well, np.log(peri), np.log(apo), 64)
    E = 1 / (1 + np.hypot(1, apo)) - orbits.L**2 / (2 * apo**2)
    assert orbits.radial_frequency == pytest.approx((2 * E) ** 1.5, rel=1e-6)
    ratio = (1 + orbits.L / np.sqrt(orbits.L**2 + 4)) / 2
    assert orbits.azimuthal_frequency / orbits.radial_frequency == pytest.approx(ratio, rel=1e-6)


@pytest.mark.parametrize(("r_a", "published"), [(0.8, 0.0377), (0.9, 0.0204), (1.0, 0.0046), (1.05, 0)])
def test_plummer_grows_at_the_rates_of_petersen_et_al(r_a, published):
    rate = osipkov_merritt(profiles.Plummer(), r_a).growth_rate()
    assert rate == pytest.approx(published, abs=0.002) and (rate > 0) == (published > 0)


def test_the_rate_scales_with_mass_and_size():
    plain = osipkov_merritt(profiles.Plummer(), 0.8).growth_rate()
    assert osipkov_merritt(profiles.Plummer(7, 3), 2.4).growth_rate() == pytest.approx(plain * (7 / 27) ** 0.5, 0.01)
    mass, size = 1e5 * u.Msun, 2 * u.pc
    physical = osipkov_merritt(profiles.Plummer(mass, size), 0.8 * size).growth_rate()
    assert physical.unit == 1 / u.Myr
    assert (physical / np.sqrt(constants.G * mass / size**3)).to_value("") == pytest.approx(plain, 0.01)


@pytest.mark.parametrize(
    "law", [profiles.Plummer(), profiles.Jaffe(), profiles.NFW(), profiles.King(w0=3), profiles.Sersic(n=1)]
)
def test_isotropic_models_are_stable_as_antonov_showed(law):
    assert qpfit.fit(law).model.growth_rate() == 0


@pytest.mark.parametrize("factor", [0.5, 1])
def test_hernquist_s_threshold_is_that_of_n_body_runs(factor):
    searches = [
        stability.ModeSearch([contents_of(osipkov_merritt(profiles.Hernquist(), r_a)).core]) for r_a in (1.1, 1.3)
    ]
    below, above = (search.modes(search.response(stability.USUAL.times(factor))).rate for search in searches)
    assert below > 0 and above == 0


def test_the_verdict_is_right_where_the_ratio_of_energies_is_wrong():
    stable = qpfit.fit(profiles.Plummer(), Anisotropy(0, 1, 1.2))
    assert stable.model.radial_orbit_ratio > 1.7 and not stable.warnings
    unstable = qpfit.fit(profiles.Hernquist(), Anisotropy(0, 0.4, 0.05))
    assert unstable.model.radial_orbit_ratio < 1.7 and unstable.verdict == "good"
    (warning,) = texts(unstable, "unstable")
    assert unstable.warnings == [warning]
    assert "mode of size" in warning and "crossing time" in warning and "converged" not in warning
    with pytest.warns(FitWarning, match="these particles will not stay spherical"):
        unstable.model.sample(10)


def test_a_host_is_held_fixed_and_a_tracer_has_no_mode():
    law, anisotropy = profiles.Hernquist(), Anisotropy(0, 1, 0.8)
    assert qpfit.fit(law, anisotropy, external=law, self_gravity=False).model.growth_rate() == 0
    assert qpfit.fit(law, anisotropy, external=profiles.Hernquist(3)).model.growth_rate() == 0


def test_modes_at_the_centre_of_a_radial_cusp_are_called_unconverged_and_slow_ones_raise_no_alarm():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = qpfit.fit(profiles.Hernquist(), 0.2).model
        model.sample(10)
    with pytest.warns(FitWarning, match="not converged: ever smaller modes"):
        assert model.growth_rate() > 0
    assert not stability.stability_of(contents_of(model).core).bar


def test_other_bases_give_the_same_rate():
    rate = qpfit.analytic.plummer(-0.5, 0.9).growth_rate(), qpfit.analytic.hernquist(0, 0.9).growth_rate()
    assert rate[0] == qpfit.fit(profiles.Plummer(), Anisotropy(-0.5, 0.9)).model.growth_rate() == 0
    assert qpfit.fit(profiles.Hernquist(), Anisotropy(0, 0.9, 1, 0.5)).model.growth_rate() == pytest.approx(
        rate[1], 0.02
    )
    assert rate[1] > 0
