import numpy as np
from scipy.interpolate import BSpline

from qpfit.numerics.bsplines import knots_from
from qpfit.numerics.compiled import curve_at
from qpfit.numerics.curves import Curve


def random_spline(low):
    rng = np.random.default_rng(1)
    knots = knots_from(np.cumsum(rng.uniform(0.01, 1, 30)))
    coefficients = np.maximum(rng.uniform(-1, 1, len(knots) - 6), low)
    return Curve.from_bspline(knots, coefficients), BSpline(knots, coefficients, 5)


def test_bernstein_form_equals_scipy_and_stays_non_negative():
    curve, spline = random_spline(0)
    x = np.linspace(*curve.breaks[[0, -1]], 20001)
    assert np.allclose(curve(x), spline(x), atol=1e-14) and curve(x).min() >= 0


def test_compiled_evaluation_equals_numpy_inside_and_beyond():
    curve = random_spline(-1)[0].continued(2, -3)
    x = np.append(np.random.default_rng(2).uniform(-5, 25, 5000), curve.breaks)
    assert np.allclose(curve_at(curve.packed, x), curve(x), atol=1e-13)


def test_lowest_points_hold_the_minimum():
    curve, spline = random_spline(-1)
    dense = spline(np.linspace(*curve.breaks[[0, -1]], 200001)).min()
    assert dense - 1e-7 < curve(curve.lowest_points()).min() <= dense + 1e-14
