"""Every fit, limit and test of tests/reference/likelihood.json, and the call budgets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import chandwich as cw
from tests import models
from tests.support import assert_fit, assert_limits, needs_owtemps, reference

REFERENCE = reference("likelihood")
OWTEMPS = pytest.param("owtemps", marks=needs_owtemps)
NAMES = ["rats", "overdispersed", "portpirie", "sealevel", OWTEMPS]
TYPES = ["vertical", "cholesky", "spectral", "none"]


@pytest.mark.parametrize("name", NAMES)
def test_fit(name):
    fit, expected = models.fitted(name), REFERENCE[name]
    assert fit.par_names == expected["par_names"]
    assert_fit(fit, expected)
    assert fit.max_loglik == pytest.approx(expected["max_loglik"], abs=1e-7)
    scale = np.outer(expected["adj_se"], expected["adj_se"])
    assert_allclose(fit.vcov() / scale, expected["adj_vcov"] / scale, atol=1e-5)
    for type in TYPES:
        value = fit(expected["loglik_at"]["point"], type=type)
        assert value == pytest.approx(expected["loglik_at"][type], abs=1e-5)


@pytest.mark.parametrize("type", TYPES)
@pytest.mark.parametrize("name", NAMES)
def test_limits(name, type):
    limits = cw.conf_intervals(models.fitted(name), type=type).prof_ci
    assert_limits(limits, REFERENCE[name]["prof_ci_95"][type])


@pytest.mark.parametrize("name", ["overdispersed", "sealevel", OWTEMPS])
def test_comparisons(name):
    full = models.fitted(name)
    for case in REFERENCE[name]["tests"]:
        larger = full
        if case["larger_fixed"]:
            larger = cw.adjust_loglik(larger=full, fixed_pars=case["larger_fixed"])
        smaller = cw.adjust_loglik(larger=larger, fixed_pars=case["smaller_fixed"])
        for key, expected in case["alrts"].items():
            how = {"type": key.removesuffix("_approx"), "approx": key.endswith("_approx")}
            by_fit = cw.compare_models(larger, smaller, **how)
            by_null = cw.compare_models(larger, fixed_pars=case["smaller_fixed"], **how)
            assert_allclose([by_fit.alrts, by_null.alrts], expected, rtol=1e-4)
            assert by_fit.df == by_null.df == 1


@pytest.mark.parametrize("approx", [False, True])
def test_simple_null(approx):
    test = cw.compare_models(models.fitted("rats"), fixed_pars="p", fixed_at=0.12, approx=approx)
    assert test.alrts == pytest.approx(REFERENCE["rats"]["simple_null"]["alrts"], rel=1e-5)


@pytest.mark.parametrize("type", ["vertical", "none"])
def test_return_level(type):
    def level(theta):
        return theta[0] + theta[1] * np.expm1(-theta[2] * np.log(-np.log(0.99))) / theta[2]

    row = cw.conf_derived(models.fitted("portpirie"), level, type=type).iloc[0]
    estimate, *limits = REFERENCE["portpirie"]["return_level_100"][type]
    assert row.estimate == pytest.approx(estimate, abs=1e-6)
    assert_limits([[row.prof_lower, row.prof_upper]], [limits])


def test_gev_from_the_default_start():
    assert_fit(models.fitted("portpirie", init=None), REFERENCE["portpirie"])


def simulated_sites(seed):
    rng = np.random.default_rng(seed)
    shared = rng.exponential(size=(rng.integers(50, 120), 1))
    unit = np.minimum(2 * shared, 2 * rng.exponential(size=(len(shared), 2)))
    shape = rng.uniform(-0.25, 0.25) + np.array([0.03, -0.03])
    return 10 ** rng.uniform(-2, 3) * ([20, 18] + np.array([1.2, 1]) * (unit**-shape - 1) / shape)


@pytest.mark.parametrize("source", ["sealevel", OWTEMPS, 0, 1, 2, 3])
def test_call_budgets(source):
    wide = getattr(cw.datasets, source)() if isinstance(source, str) else simulated_sites(source)
    loglik = models.Counted(models.two_site)
    fit = cw.adjust_loglik(loglik, **models.two_site_arguments(wide))
    assert loglik.calls <= 500
    loglik.calls = 0
    cw.conf_intervals(fit)
    assert loglik.calls <= 900
    loglik.calls = 0
    region = cw.conf_region(fit, ["sigma[0]", "sigma[1]"])
    assert loglik.calls <= 5000
    assert region.prof_loglik.shape == (21, 21)
    assert not np.isnan(region.prof_loglik).any()
