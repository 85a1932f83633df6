"""A smaller fit is the larger one with its extra parameters at 0, or the test is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import chandwich as cw
from chandwich import sandwich as sw

RNG = np.random.default_rng(0)
DOSE = np.geomspace(0.1, 20, 60)
RATE = 10 * DOSE / (2 + DOSE) + RNG.normal(0, 0.3, 60)
X = sm.add_constant(RNG.normal(size=(300, 2)))
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + 0.4 * X[:, 1])))
TIMES, STRATA = RNG.exponential(np.exp(X[:, 1])), np.arange(300) % 3


def saturating(x, top, half):
    return top * x / (half + x)


def test_a_curve_whose_extra_parameter_is_not_zero():
    plain = sw.nls(saturating, DOSE, RATE, [8, 1])
    hill = sw.nls(lambda x, top, half, h: saturating(x**h, top, half), DOSE, RATE, [8, 1, 1])
    with pytest.raises(ValueError, match="with 'h' at 0, the larger does not reproduce"):
        sw.waldtest(hill, plain)
    raised = sw.nls(
        lambda x, base, top, half: base + saturating(x, top, half), DOSE, RATE, [0, 8, 1]
    )
    plain = pickle.loads(pickle.dumps(plain))
    assert sw.waldtest(raised, plain) == sw.waldtest(raised, "base")
    with pytest.warns(cw.ChandwichWarning, match="lost in pickling"):
        sw.waldtest(pickle.loads(pickle.dumps(raised)), plain)


def test_equations_whose_extra_parameter_is_not_zero():
    def fit(mean, names):
        def psi(theta):
            return (COUNTS - mean(theta))[:, None] * X[:, : len(names)]

        return cw.m_estimate(psi, np.ones(len(names)), par_names=names)

    level = fit(lambda t: t[0], ["a"])
    sloped = fit(lambda t: t[0] + t[1] * X[:, 1], ["a", "b"])
    assert sw.waldtest(sloped, level) == sw.waldtest(sloped, "b")
    with pytest.raises(ValueError, match="does not reproduce"):
        sw.waldtest(fit(lambda t: t[0] * t[1] ** X[:, 1], ["a", "b"]), level)


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        (lambda x, v: sm.NegativeBinomial(COUNTS, x, v).fit(disp=0), "nb2", "nb1"),
        (lambda x, v: sm.NegativeBinomial(COUNTS, x, v).fit(disp=0), "nb2", "geometric"),
        (lambda x, v: sm.GLM(COUNTS, x, sm.families.NegativeBinomial(alpha=v)).fit(), 0.5, 2.0),
        (lambda x, v: sm.PHReg(TIMES, x[:, 1:], strata=v).fit(), STRATA, None),
        (lambda x, v: sm.RLM(TIMES, x, sm.robust.norms.HuberT(v)).fit(), 1.3, 2.5),
    ],
)
def test_settings_of_a_statsmodels_model_must_agree(make, one, other):
    larger = make(X, one)
    assert sw.waldtest(larger, make(X[:, :2], one)).df == 1
    with pytest.raises(ValueError, match="not nested"):
        sw.waldtest(larger, make(X[:, :2], other))


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series])
def test_nls_on_float32(wrap):
    x, y = wrap(DOSE.astype("f4")), wrap(RATE.astype("f4"))
    expected = sw.nls(saturating, DOSE, RATE, [8, 1]).summary()
    np.testing.assert_allclose(sw.nls(saturating, x, y, [8, 1]).summary(), expected, rtol=1e-5)
