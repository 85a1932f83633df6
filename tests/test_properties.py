"""Seeded invariances and identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import chandwich as cw
from tests import models
from tests.support import assert_limits

SEEDS = range(4)
TYPES = ["vertical", "cholesky", "spectral", "none"]


def regression(seed, **changes):
    return cw.adjust_loglik(models.poisson, **{**models.counts(seed), **changes})


def extremes(seed):
    rng = np.random.default_rng(seed)
    y = stats.genextreme.rvs(rng.uniform(-0.4, 0.3), size=120, random_state=rng)
    return cw.adjust_loglik(models.gev, y=y, init=[0, 2, 0], cluster=rng.integers(40, size=120))


@pytest.mark.parametrize("seed", SEEDS)
def test_units(seed):
    units = 10 ** np.random.default_rng(seed).uniform(-8, 8, 3)
    fit, scaled = (
        regression(seed),
        regression(seed, X=models.counts(seed)["X"] / units, init=[0] * 3),
    )
    assert_allclose(scaled.summary() / units[:, None], fit.summary(), rtol=1e-6, atol=1e-7)
    for type in ("vertical", "cholesky", "none"):
        assert_limits(scaled.confint(type=type) / units[:, None], fit.confint(type=type), 1e-6)
    upper = scaled.confint(1, type="spectral").iloc[0, 1]
    test = cw.compare_models(scaled, fixed_pars={1: upper}, type="spectral")
    assert test.p_value == pytest.approx(0.05, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_row_order_relabelling_and_duplication(seed):
    rng, data, fit = np.random.default_rng(seed), models.counts(seed), regression(seed)
    for copies in (1, 2):
        rows = rng.permutation(np.tile(np.arange(150), copies))
        labels = rng.permutation(30).astype(str)[data["cluster"][rows]]
        other = regression(seed, y=data["y"][rows], X=data["X"][rows], cluster=labels)
        assert_allclose(other.adj_se, fit.adj_se, rtol=1e-6)
        assert_allclose(other.se * np.sqrt(copies), fit.se, rtol=1e-6)
        assert_limits(other.confint(), fit.confint(), 1e-6)


@pytest.mark.parametrize("type", TYPES)
@pytest.mark.parametrize("make", [regression, extremes])
@pytest.mark.parametrize("seed", SEEDS)
def test_limits_invert_the_test(seed, make, type):
    fit, k, level = make(seed), seed % 3, [0.95, 0.8][seed % 2]
    intervals = cw.conf_intervals(fit, k, conf=level, type=type)
    for limit in intervals.prof_ci.to_numpy()[0]:
        point = cw.profile_loglik(fit, k, limit, type=type)
        assert point.value == pytest.approx(intervals.cutoff, abs=2e-6)
        assert fit(point.pars, type) == pytest.approx(point.value, abs=1e-7)
        test = cw.compare_models(fit, fixed_pars=k, fixed_at=limit, type=type)
        assert test.p_value == pytest.approx(1 - level, abs=1e-6)


@pytest.mark.parametrize("make", [regression, extremes])
@pytest.mark.parametrize("seed", SEEDS)
def test_every_adjustment_has_the_adjusted_hessian(seed, make):
    fit = make(seed)
    steps = np.random.default_rng(seed).normal(size=(8, 3)) * fit.adj_se.to_numpy() * 3e-3
    mle = fit.mle.to_numpy()
    for type in TYPES:
        hessian = (fit.hessian if type == "none" else fit.adj_hessian).to_numpy()
        bends = fit(mle + steps, type) + fit(mle - steps, type) - 2 * fit(mle, type)
        assert_allclose(bends, np.einsum("ij,jk,ik->i", steps, hessian, steps), rtol=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
def test_matrices_are_as_defined(seed):
    fit = extremes(seed)
    naive, adjusted = -fit.hessian.to_numpy(), -fit.adj_hessian.to_numpy()
    bread = np.linalg.inv(naive)
    assert_allclose(fit.vcov(adjusted=False), bread)
    assert_allclose(fit.vcov(), bread @ fit.score_cov.to_numpy() @ bread)
    assert_allclose(fit.vcov(), np.linalg.inv(adjusted))
    for c, root in ((fit.c_cholesky, linalg.cholesky), (fit.c_spectral, linalg.sqrtm)):
        assert_allclose(c, np.linalg.solve(root(naive), root(adjusted)), atol=1e-10)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik_obs.sum())
    assert fit.adj_aic == pytest.approx(fit.aic - 6 + 2 * np.trace(fit.score_cov @ bread))


@pytest.mark.parametrize("type", TYPES)
def test_analytic_derivatives_change_no_limit(type):
    exact = regression(0, alg_deriv=models.poisson_scores, alg_hess=models.poisson_hessian)
    assert_limits(exact.confint(type=type), regression(0).confint(type=type), 1e-6)
    smaller = [cw.adjust_loglik(larger=f, fixed_pars={0: 0.7}) for f in (exact, regression(0))]
    assert_allclose(smaller[0].summary(), smaller[1].summary(), rtol=1e-6)
