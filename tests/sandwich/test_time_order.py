"""Times reach a HAC estimator in step with the rows, and in their true order."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import chandwich as cw
from chandwich import sandwich as sw

MEAT = partial(sw.newey_west, lag=6, prewhite=0, sandwich=False)


def series(holes):
    rng = np.random.default_rng(0)
    y = signal.lfilter([1], [1, -0.7], rng.gumbel(size=200))
    data = pd.DataFrame({"t": np.arange(200), "y": y, "month": np.arange(200) // 2})
    return data.assign(y=data.y.mask((data.t % 17 == 3) & holes))


def by_loglik(data, **settings):
    def loglik(theta, data):
        return -((data.y - theta[0]) ** 2).fillna(0) / 2

    return cw.adjust_loglik(loglik, data=data, p=1, **settings)


FITS = [
    by_loglik,
    lambda data, **settings: cw.adjust_model(smf.ols("y ~ 1", data).fit(), **settings),
    lambda data, **settings: cw.extremes.fit_gev("y", data, **settings),
    lambda data, **settings: cw.extremes.fit_gpd(
        "y", data, threshold=2.5, fixed_pars="shape", **settings
    ),
]


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize("fit", FITS)
def test_a_meat_matches_its_times_to_the_rows(fit, holes):
    data = series(holes)
    mixed, expected = data.sample(frac=1, random_state=0), fit(data, meat=MEAT).adj_se
    for times in "t", mixed.t, mixed.t.to_numpy():
        assert_allclose(fit(mixed, meat=partial(MEAT, order_by=times)).adj_se, expected, rtol=1e-5)
    for meat in partial(MEAT, order_by=data.t), partial(sw.meat_cl, cluster=data.month):
        with pytest.raises(ValueError, match="in another order"):
            fit(mixed, meat=meat)
    with pytest.raises(ValueError, match="a row for each cluster"):
        fit(mixed, cluster="month", meat=partial(MEAT, order_by="t"))


DAYS = pd.date_range("2019-11-01", periods=200)
NUMBERS = pd.Index(np.arange(200))


@pytest.mark.parametrize(
    "times",
    [
        DAYS.strftime("%d/%m/%Y"),
        DAYS.strftime("%m%d%Y"),
        DAYS.strftime("%Y %b %d"),
        NUMBERS.astype(str),
        pd.Categorical(NUMBERS.astype(str)),
        pd.Index([f"day {k}" for k in NUMBERS]),
        pd.Index([(day.year, day.month_name(), day.day) for day in DAYS], tupleize_cols=False),
    ],
)
def test_text_that_sorts_out_of_time_is_named(times):
    data = series(False)
    with pytest.warns(cw.ChandwichWarning, match="order_by are text"):
        MEAT(by_loglik(data), order_by=times)
    for fit in FITS:
        with pytest.warns(cw.ChandwichWarning, match="labels, which set the order in time, are"):
            fit(data, cluster=times, meat=MEAT)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.date,
        DAYS.strftime("%Y-%m-%d"),
        DAYS.strftime("%Y%m%d"),
        pd.Index([f"day {k:03}" for k in NUMBERS]),
        pd.Categorical(NUMBERS.astype(str), NUMBERS.astype(str)),
    ],
)
def test_labels_that_sort_in_time(times):
    data = series(False)
    expected = by_loglik(data, meat=MEAT).adj_se
    assert_allclose(by_loglik(data, meat=partial(MEAT, order_by=times)).adj_se, expected)
    assert_allclose(by_loglik(data, cluster=times, meat=MEAT).adj_se, expected)
