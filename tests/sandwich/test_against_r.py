"""Values from R's sandwich and lmtest: the published examples, then simulated data."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from chandwich import sandwich as sw
from tests.sandwich.support import DATA, PUBLISHED, R, call, errors, model, published
from tests.support import reference, table

EXPECTED = reference("sandwich")
TOLERANCES = {"stackloss": 1e-4, "nmes_negbin": 1e-4}


@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name in PUBLISHED for key in EXPECTED[name]["se"]]
)
def test_published_standard_errors(name, key):
    fit, tolerance = published(name), TOLERANCES.get(name, 1e-6)
    if key == "model_based":
        found = sw.coeftest(fit).se
    else:
        found = errors(call(key, fit, **table("petersen"), inst=table("lung").inst))
    assert_allclose(found, EXPECTED[name]["se"][key], rtol=tolerance)
    assert_allclose(sw.coef(fit), EXPECTED[name]["coef"], rtol=tolerance)


@pytest.mark.parametrize(("key", "expected"), EXPECTED["investment"]["bandwidth"].items())
def test_published_bandwidths(key, expected):
    assert call(key, published("investment")) == pytest.approx(expected, rel=1e-6)


def test_published_hypotheses():
    fit, expected = published("public_schools"), EXPECTED["public_schools"]["tests"]
    hc4, slopes = sw.vcov_hc(fit, "HC4"), "both slopes = 0, HC4, F"
    null = smf.ols("Expenditure ~ 1", table("public_schools")).fit()
    for key, test in [
        (slopes, sw.waldtest(fit, vcov=hc4)),
        (slopes, sw.waldtest(null, fit, vcov=sw.vcov_hc, type="HC4")),
        (slopes, sw.waldtest(fit, ["I(inc ** 2)", 1], vcov=hc4)),
        (slopes, sw.linear_hypothesis(fit, ["inc", "I(inc**2) = 0"], vcov=hc4)),
        (
            "slopes sum to 0, HC3, chi-squared",
            sw.linear_hypothesis(fit, "inc + I(inc ** 2) = 0", vcov=sw.vcov_hc, test="chisq"),
        ),
    ]:
        assert test.statistic == pytest.approx(expected[key]["statistic"], rel=1e-6)
        assert test.p_value == pytest.approx(expected[key]["p_value"], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "key"), [(name, key) for name, calls in R["answers"].items() for key in calls]
)
def test_simulated(name, key):
    found = call(key, model(name), **DATA)
    found = np.array([found.statistic, found.p_value] if key.startswith("wald") else found)
    if found.ndim == 2 and len(found) == len(found.T):
        found = found[np.tril_indices(len(found))]
    # The ARMA values rest on a numerical optimiser on each side.
    assert_allclose(found.ravel(), R["answers"][name][key], rtol=1e-5 if "ARMA" in key else 1e-7)


@pytest.mark.parametrize(("kernel", "expected"), R["kernels"].items())
def test_kernels(kernel, expected):
    assert_allclose(sw.kweights(R["points"], kernel), expected["plain"], atol=1e-9)
    assert_allclose(sw.kweights(R["points"], kernel, True), expected["normalized"], atol=1e-9)


def test_an_intercept_is_found_without_its_name():
    fit = sm.OLS(DATA.y, DATA[["x"]].assign(one=1.0, z=DATA.z)).fit()
    assert sw.bw_andrews(fit) == pytest.approx(sw.bw_andrews(model("ols")))


def test_bandwidths_take_a_matrix_of_scores():
    fit = model("ols")
    assert sw.bw_andrews(sw.estfun(fit)) == pytest.approx(sw.bw_andrews(fit))
    bare = sw.estfun(fit).to_numpy()
    assert sw.bw_newey_west(bare) == pytest.approx(sw.bw_newey_west(fit, weights=[1, 1, 1]))
