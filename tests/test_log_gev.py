from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import chandwich as cw


def test_matches_scipy_and_broadcasts():
    x, shape = np.linspace(-4.1, 9, 30)[:, None], np.array([-1.3, -1, -0.4, 0, 0.2, 1.5])
    assert_allclose(
        cw.log_gev(x, 1, 2, shape), stats.genextreme.logpdf(x, -shape, 1, 2), rtol=1e-12
    )
    assert isinstance(cw.log_gev(0.5), float)


@pytest.mark.parametrize("size", [1e-320, 1e-200, 1e-17, 1e-12, 1e-8, 1e-6, 1e-3])
@pytest.mark.parametrize("sign", [1, -1])
def test_accurate_near_shape_zero(sign, size):
    with localcontext(prec=400):
        shape = Decimal(sign * size)
        log_t = (1 + shape * Decimal("2.5")).ln()
        exact = float(-(1 + 1 / shape) * log_t - (-log_t / shape).exp())
    assert cw.log_gev(2.5, shape=sign * size) == pytest.approx(exact, rel=1e-15)
    assert cw.log_gev(2.5, shape=[sign * size])[0] == pytest.approx(exact, rel=1e-15)


def test_outside_the_support_and_missing_values():
    outside = [(3, 0, 1, -0.5), (-2, 0, 1, 0.5), (0, 0, 0, 0), (0, 0, -1, 0.1), (np.inf, 0, 1, 0)]
    for case in [*outside, (-np.inf, 0, 1, 0), (-1e4, 0, 1, 0), (0.5, 0, 1, -2)]:
        assert cw.log_gev(*case) == -np.inf
    assert_allclose(cw.log_gev([np.nan, 0, 9], shape=-0.5), [np.nan, -1, -np.inf])
