"""The halo and cluster laws that are known by name, against their published definitions."""

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM

import qpfit
from qpfit import profiles
from qpfit.api.text_values import law

R = np.array([1e-3, 0.05, 0.3, 2, 15])


def nfw_mass(x):
    return np.log1p(x) - x / (1 + x)


def test_burkert():
    expected = (np.log1p(R) + np.log1p(R**2) / 2 - np.arctan(R)) / 2
    assert profiles.Burkert().enclosed_mass(R) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("n", [1, 0.4])
def test_cored_nfw(n):
    halo = profiles.CoredNFW(3, 2, core=0.5, n=n)
    assert halo.enclosed_mass(R) == pytest.approx(3 * nfw_mass(R / 2) * np.tanh(R / 0.5) ** n, rel=1e-8)
    assert qpfit.fit(halo).ok


def test_the_taper_starts_at_the_virial_radius_with_the_same_slope():
    halo = law("nfw:virial_mass=2,concentration=8,virial_radius=5,decay=0.1")
    assert halo.enclosed_mass(5) == pytest.approx(2, rel=1e-5)
    inner, outer = np.diff(np.log(halo(5 * np.exp([-1e-6, 0, 1e-6])))) / 1e-6
    assert inner == pytest.approx(outer, rel=1e-5)
    assert halo(10) / halo(5) == pytest.approx(2 ** (10 - 25 / 9) * np.exp(-10), rel=1e-9)


def test_nfw_at_a_redshift():
    halo = profiles.NFW.from_virial(1e12 * u.Msun, 4, redshift=2)
    mean = 1e12 * u.Msun / (4 / 3 * np.pi * (4 * halo.scale) ** 3)
    assert (mean / FlatLambdaCDM(70, 0.3).critical_density(2)).to_value("") == pytest.approx(200, rel=1e-6)
    with pytest.raises(qpfit.InputError, match="redshift"):
        profiles.NFW.from_virial(1, 4, redshift=2)


def test_king_by_its_tidal_radius():
    cluster = law("king:mass=1e5Msun,tidal_radius=40pc,w0=6")
    inside, outside = cluster([39.99, 40.01] * u.pc).value
    assert inside > 0 == outside
    assert np.log10(40 / cluster.scale.to_value(u.pc)) == pytest.approx(1.255, abs=1e-3)  # King's (1966) concentration
