"""The loglikelihoods against SciPy's densities, and their derivatives against differences."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import genextreme, genpareto

from chandwich.extremes import _likelihood
from chandwich.extremes._density import PAIRS, derivatives

SHAPES = [-0.3, -1e-3, -1e-9, 0.0, 1e-200, 1e-6, 4e-3, 0.02, 0.6]


@pytest.mark.parametrize("log_scale", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_derivatives_match_differences_in_high_precision(shape, log_scale):
    def term(x, loc, scale, shape):
        scale = scale.exp() if log_scale else scale
        z = (x - loc) / scale
        y = z if abs(shape) < Decimal("1e-100") else (1 + shape * z).ln() / shape
        return -scale.ln() - (1 + shape) * y - (-y).exp()

    x = np.array([-0.5, 0.99, 1.0, 1.3, 2.9, 5.0])
    with np.errstate(all="ignore"):
        first, second = derivatives(x, 1.0, 1.5, shape, log_scale=log_scale)
    with localcontext(prec=90):
        at = np.array([Decimal(v) for v in (1.0, np.log(1.5) if log_scale else 1.5, shape)])
        h = Decimal("1e-15")
        steps = h * np.eye(3, dtype=int).astype(object)
        for k, value in enumerate(map(Decimal, x)):
            for i, a in enumerate(steps):
                slope = (term(value, *(at + a)) - term(value, *(at - a))) / (2 * h)
                assert first[i][k] == pytest.approx(float(slope), rel=1e-11, abs=1e-12)
                for j, b in enumerate(steps):
                    signs = [(s, t) for s in (1, -1) for t in (1, -1)]
                    bend = sum(s * t * term(value, *(at + s * a + t * b)) for s, t in signs)
                    expected = pytest.approx(float(bend / (4 * h * h)), rel=1e-9, abs=1e-10)
                    assert second[PAIRS[i, j]][k] == expected


def problem(family, log_scale, shape):
    """A likelihood with covariates everywhere, a point, and SciPy's contributions there."""
    rng = np.random.default_rng(1)
    matrix = np.column_stack([np.ones(30), rng.integers(-2, 3, 30) / 2])
    theta = np.array([1.0, 0.2, 0.9, 0.1, shape, shape / 10])
    loc, scale, xi = (matrix @ pair for pair in theta.reshape(3, 2))
    scale = np.exp(scale) if log_scale else scale
    values = -np.sort(-rng.uniform(0.5, 3, (30, 4)))
    y, u = values[:, 1], np.where(np.arange(30) % 2, 1.5, 2.0)
    gev = genextreme(-xi, loc, scale)
    if family == "gev":
        found = _likelihood.largest_values(y[:, None], (matrix,) * 3, log_scale)
        return found, theta, gev.logpdf(y)
    if family == "gpd":
        found = _likelihood.excesses(y - u, (matrix[:, :0], matrix, matrix), log_scale)
        return found, theta[2:], genpareto.logpdf(y, xi, u, scale)[y > u]
    if family == "pp":
        u[0] = 500.0  # above the upper end point, if the shape is negative
        found = _likelihood.point_process(y, u, 7.0, (matrix,) * 3, log_scale)
        return found, theta, gev.logcdf(u) / 7 + (y > u) * (gev.logpdf(y) - gev.logcdf(y))
    values[3, 2:] = values[8, 1:] = np.nan
    found = _likelihood.largest_values(values, (matrix,) * 3, log_scale)
    intensity = np.nansum(gev.logpdf(values.T) - gev.logcdf(values.T), axis=0)
    return found, theta, intensity + gev.logcdf(np.nanmin(values, axis=1))


@pytest.mark.parametrize("shape", [-0.25, 0.0, 1e-7, 0.4])
@pytest.mark.parametrize("log_scale", [False, True])
@pytest.mark.parametrize("family", ["gev", "gpd", "pp", "rlargest"])
def test_each_model_with_covariates(family, log_scale, shape):
    likelihood, theta, expected = problem(family, log_scale, shape)
    steps = 1e-6 * np.eye(len(theta))

    def differences(function):
        return np.array([function(theta + h) - function(theta - h) for h in steps]).T / 2e-6

    with np.errstate(all="ignore"):
        assert_allclose(likelihood.loglik(theta), expected, rtol=1e-11, atol=1e-12)
        assert_allclose(likelihood.scores(theta), differences(likelihood.loglik), atol=1e-7)
        numerical = differences(lambda t: likelihood.scores(t).sum(axis=0))
        assert_allclose(likelihood.hessian(theta), numerical, atol=1e-6)
