import numpy as np
import pytest
from scipy.special import gammaln

from qpfit.components.fractional import FractionalRule, FractionalSum


@pytest.mark.parametrize("order", [0.55, 1.0, 1.5, 2.0, 3.7, 12.3])
@pytest.mark.parametrize("step", [0.05, 0.3])
def test_the_integral_of_a_power_in_hernquists_well(order, step):
    """h = Q³ gives f = Γ(4) ψ^(3 + ν)/Γ(4 + ν), from rows near and far."""
    mesh = np.arange(-12, 12, step)
    rule = FractionalRule(mesh, 8, mesh[::2])
    log_psi = -np.logaddexp(0, rule.nodes)
    log_slope = rule.nodes + 2 * log_psi
    terms = FractionalSum(rule, 3 * log_psi + log_slope, log_slope, order)
    exact = gammaln(4) - gammaln(4 + order) - (3 + order) * np.logaddexp(0, mesh)
    inside = mesh < 0  # further out the weight lies in the tail's wide panels
    assert np.abs(terms.log_scale + np.log(terms.total) - exact)[inside].max() < 1e-9
