import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr

from firmlab.numerics.bivariate_normal import cdf, log_cdf, log_cdf_slopes
from firmlab.numerics.newton import jacobian

CORRELATIONS = [-0.999999, -0.999, -0.93, -0.5, 0.0, 0.2, 0.8, 0.999, 0.999999]
limits = st.floats(-12, 12)
correlations = st.floats(-0.9999, 0.9999)


@pytest.mark.parametrize("rho", CORRELATIONS)
def test_agrees_with_scipy(rho):
    points = np.array(list(itertools.product([-8, -5, -2.5, -0.3, 0, 0.3001, 1, 5, 8], repeat=2)))
    expected = stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf(points)
    np.testing.assert_allclose(cdf(*points.T, rho), expected, rtol=0, atol=1e-13)


def slow_log_cdf(x, y, rho):
    """Adaptive quadrature over the second variable, on pieces that shrink towards its features."""
    spread = np.sqrt((1 - rho) * (1 + rho))

    def height(t):
        return -t * t / 2 - np.log(2 * np.pi) / 2 + log_ndtr((x - rho * t) / spread)

    near = np.geomspace(1e-9, 40, 25)
    centres = [y, rho * x, x / rho if rho else 0.0]
    cuts = np.unique([[c - near, c + near] for c in centres])
    cuts = np.append(cuts[cuts < y], y)
    peak = height(cuts).max()
    pieces = (
        integrate.quad(lambda t: np.exp(height(t) - peak), a, b, epsabs=1e-20, full_output=True)[0]
        for a, b in itertools.pairwise(cuts)
    )
    return peak + np.log(sum(pieces))


@pytest.mark.parametrize("rho", [-0.9999, -0.93, -0.5, 0.0, 0.2, 0.8, 0.9999])
def test_tails_keep_their_relative_accuracy(rho):
    for x, y in [(-3, -3), (-4.7, 2), (-6, 6.5), (-7, -6.9), (-2, 1), (-40, -30), (-38, 3)]:
        assert log_cdf(x, y, rho) == pytest.approx(slow_log_cdf(x, y, rho), rel=1e-10)


def test_closed_forms_and_limits():
    rho = np.array(CORRELATIONS)
    np.testing.assert_allclose(cdf(0, 0, rho), 0.25 + np.arcsin(rho) / (2 * np.pi), atol=1e-14)
    assert log_cdf(-50, -60, 0) == pytest.approx(log_ndtr(-50) + log_ndtr(-60), rel=1e-13)
    np.testing.assert_allclose(cdf(0.5, 1, [1, -1]), [ndtr(0.5), ndtr(0.5) - ndtr(-1)])
    np.testing.assert_allclose(cdf([np.inf, -np.inf, np.inf], [1, 1, np.inf], 0.3), [ndtr(1), 0, 1])
    assert cdf(-1, 0.5, -1) == 0
    assert np.isnan(cdf([np.nan, 0, 0], 0, [0, np.nan, 1.5])).all()


@given(limits, limits, correlations)
def test_two_quadrants_make_a_margin(x, y, rho):
    total = np.logaddexp(log_cdf(x, y, rho), log_cdf(x, -y, -rho))
    assert total == pytest.approx(log_ndtr(x), abs=1e-9)
    assert log_cdf(x, y, rho) == log_cdf(y, x, rho)


@pytest.mark.parametrize(
    "point", [(0.3, -1, 0.5), (-2, 1.5, -0.95), (-7, -5, -0.3), (1, 1.1, 0.99)]
)
def test_slopes_agree_with_differences(point):
    def slopes(at):
        return log_cdf_slopes(*at[:, None])

    point = np.array(point, dtype=float)
    _, gradient, hessian = slopes(point)
    by_value = jacobian(lambda at: slopes(at).value, point, 1e-6)
    np.testing.assert_allclose(gradient.T, by_value, rtol=1e-6)
    by_gradient = jacobian(lambda at: slopes(at).gradient[:, 0], point, 1e-6)
    np.testing.assert_allclose(hessian[..., 0], by_gradient, rtol=1e-6)
