import numpy as np
import pytest
from scipy.interpolate import BSpline, make_interp_spline

from qpfit.numerics.bsplines import design_matrix, knots_from
from qpfit.numerics.compiled import curve_at
from qpfit.numerics.curves import Curve
from qpfit.numerics.interpolation import interpolation_matrix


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
    assert np.allclose(curve_at(curve, x), curve(x), atol=1e-13)


def test_lowest_points_hold_the_minimum():
    curve, spline = random_spline(-1)
    dense = spline(np.linspace(*curve.breaks[[0, -1]], 200001)).min()
    assert dense - 1e-7 < curve(curve.lowest_points()).min() <= dense + 1e-14


@pytest.mark.parametrize(
    "mesh", [np.arange(6.0), np.linspace(-30, 30, 1201), 1e-7 * np.sinh(np.linspace(-18, 18, 300))]
)
def test_interpolation_equals_scipy(mesh):
    y, x = np.sin(np.arange(len(mesh)) / 3), (0.3 * mesh[1:] + 0.7 * mesh[:-1])
    expected = make_interp_spline(mesh, y, k=5)(x)
    assert np.allclose(Curve.through(mesh, y)(x), expected, rtol=0, atol=1e-12)
    assert np.allclose(interpolation_matrix(mesh, x) @ y, expected, rtol=0, atol=1e-12)
    beyond = interpolation_matrix(mesh, 2 * mesh[[0, -1]] - mesh[[1, -2]]) @ y
    assert np.allclose(beyond, 2 * y[[0, -1]] - y[[1, -2]])


def test_the_design_matrix_equals_scipy():
    curve, spline = random_spline(-1)
    x = np.append(np.linspace(*curve.breaks[[0, -1]], 500), curve.breaks)
    assert np.allclose(design_matrix(curve.breaks, x), BSpline.design_matrix(x, spline.t, 5).toarray(), atol=1e-14)


def test_many_points_at_once_give_exactly_what_few_do():
    rng = np.random.default_rng(0)
    breaks = np.sinh(np.linspace(-6, 6, 50))
    curve, x = Curve.linear(breaks, rng.normal(size=50)), np.concatenate([rng.standard_cauchy(5000), breaks, [np.nan]])
    assert np.array_equal(curve(x), np.concatenate([curve(part) for part in np.array_split(x, 10)]), equal_nan=True)
