"""Classes of a user's own."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from chandwich import sandwich as sw
from tests.sandwich.support import DATA, model

WLS = model("wls")
X, W = WLS.model.exog, WLS.model.weights
SCORES = X * (W * WLS.resid.to_numpy())[:, None]
BREAD = 90 * np.linalg.inv(X.T * W @ X)
HAT = W * np.sum(X @ BREAD * X, axis=1) / 90


def own(**answers):
    kind = type("Own", (), {})
    for name, answer in {"estfun": SCORES, "bread": BREAD, **answers}.items():
        getattr(sw, name).register(kind, lambda fit, answer=answer: answer)
    return kind()


@pytest.mark.parametrize(
    "vcov",
    [
        sw.sandwich,
        partial(sw.vcov_hc, type="HC0"),
        partial(sw.vcov_hc, type="HC1"),
        partial(sw.vcov_cl, cluster=DATA.g, type="HC1"),
        partial(sw.vcov_cl, cluster=DATA[["g", "k"]], type="HC0", fix=True),
        partial(sw.kern_hac, weights=[0, 1, 1]),
        partial(sw.newey_west, lag=3, order_by=DATA.when),
    ],
)
def test_estfun_and_bread_are_enough(vcov):
    found = vcov(own())
    assert_allclose(found, vcov(WLS))
    assert list(found.columns) == ["theta[0]", "theta[1]", "theta[2]"]


@pytest.mark.parametrize(
    "vcov",
    [
        sw.vcov_hc,
        sw.kern_hac,
        partial(sw.vcov_hc, type="const"),
        partial(sw.vcov_hc, omega=lambda r, h, df: r**2 / (1 - h)),
        partial(sw.vcov_cl, cluster=DATA.g, type="HC2"),
    ],
)
def test_a_model_matrix_with_zeros_and_leverages_give_the_rest(vcov):
    assert (X == 0).any()
    assert_allclose(vcov(own(model_matrix=X, hatvalues=HAT)), vcov(WLS))


def test_tests_find_the_estimates_and_default_to_the_sandwich():
    fit = own()
    with pytest.raises(TypeError, match=r"@sw.coef.register\(Own\)"):
        sw.coeftest(fit)
    fit.params = WLS.params
    pd.testing.assert_frame_equal(sw.coeftest(fit), sw.coeftest(WLS, sw.sandwich, df=np.inf))
    expected = sw.waldtest(WLS, vcov=sw.sandwich, test="chisq")
    assert sw.waldtest(fit).p_value == pytest.approx(expected.p_value)


def test_an_unsymmetric_bread_is_transposed():
    mixing = np.array([[1.0, 2, 0], [0, 1, 0], [3, 1, 2]])
    mixed = own(estfun=SCORES @ mixing.T, bread=BREAD @ np.linalg.inv(mixing))
    assert_allclose(sw.sandwich(mixed), sw.sandwich(WLS))
    assert_allclose(sw.sandwich(mixed, meat=sw.meat(mixed)), sw.sandwich(WLS))
    assert_allclose(sw.newey_west(mixed, 4), sw.newey_west(WLS, 4))


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda: sw.vcov_hc(object()), TypeError, r"@sw.estfun.register\(object\)"),
        (lambda: sw.vcov_hc(own()), TypeError, r"(?s)'HC0'.*@sw.hatvalues.register\(Own\)"),
        (lambda: sw.vcov_cl(own(), DATA.g, "HC3"), TypeError, "model_matrix.register"),
        (lambda: sw.weave(own()), TypeError, "WEAVE"),
        (lambda: sw.sandwich(own(estfun=SCORES.T)), ValueError, "3 observations and 90 param"),
        (lambda: sw.sandwich(own(bread=np.eye(2))), ValueError, "bread must be 3 by 3"),
        (lambda: sw.meat(own(estfun=np.where(X == 0, np.nan, X))), ValueError, "rows 2, 39"),
        (lambda: sw.vcov_hc(own(hatvalues=HAT + 1)), ValueError, "between 0 and 1"),
        (lambda: sw.vcov_hc(own(model_matrix=X[::-1]), "const"), ValueError, "not multiples"),
        (
            lambda: sw.vcov_cl(own(model_matrix=X, hatvalues=HAT[::-1]), DATA.g, "HC2"),
            ValueError,
            "one weighted regression",
        ),
    ],
)
def test_what_is_missing_or_wrong_is_named(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt()


def test_a_registration_overrides_the_statsmodels_adapter():
    class Doubled(type(WLS)):
        pass

    sw.bread.register(Doubled, lambda fit: 2 * BREAD)
    assert_allclose(sw.vcov_hc(Doubled(WLS._results)), 4 * sw.vcov_hc(WLS))
