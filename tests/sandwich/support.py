"""Simulated data with R's answers for them, and the same models in statsmodels."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from chandwich import sandwich as sw
from tests.support import reference, table

R = reference("sandwich_r")
DATA = pd.DataFrame(R["data"])
TIGHT = {"tol_criterion": "params", "tol": 1e-12}
families, links = sm.families, sm.families.links


def quiet(fit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return fit()


def errors(covariance):
    return np.sqrt(np.diag(covariance))


def _cox(**options):
    return smf.phreg("time ~ x + z", DATA, status="event", **options).fit()


def _huber():
    # R's MAD divides by 0.6745, not by the exact normal quartile.
    robust = smf.rlm("y ~ x + z", DATA)
    robust._estimate_scale = lambda residuals, *_: np.median(np.abs(residuals)) / 0.6745
    return robust.fit(conv="coefs", tol=1e-13)


_MODELS = {
    "ols": lambda: smf.ols("y ~ x + z", DATA).fit(),
    "no_intercept": lambda: sm.OLS(DATA.y.to_numpy(), DATA[["x", "z"]].to_numpy()).fit(),
    "mean": lambda: smf.ols("y ~ 1", DATA).fit(),
    "wls": lambda: smf.wls("y ~ x + z", DATA, weights=DATA.w).fit(),
    "poisson": lambda: smf.glm(
        "count ~ x + z", DATA, family=families.Poisson(), exposure=DATA.w
    ).fit(**TIGHT),
    "binomial": lambda: smf.glm(
        "wins + I(trials - wins) ~ x + z", DATA, family=families.Binomial()
    ).fit(scale="X2", **TIGHT),
    "gamma": lambda: smf.glm(
        "size ~ x + z", DATA, family=families.Gamma(links.Log()), var_weights=DATA.w
    ).fit(**TIGHT),
    "logit": lambda: smf.logit("event ~ x + z", DATA).fit(disp=0),
    "huber": _huber,
    "efron": lambda: _cox(ties="efron"),
    "breslow": lambda: _cox(entry="entry", strata=pd.factorize(DATA.f)[0]),
    "efron_entry": lambda: _cox(
        entry="entry", strata=pd.factorize(DATA.f)[0], offset="w", ties="efron"
    ),
}


@cache
def model(name):
    return _MODELS[name]()


def _schools():
    return table("public_schools").eval("inc = Income / 10000")


def _visits(family, **options):
    data = table("nmes1988")
    columns = pd.get_dummies(data, drop_first=True, dtype=float)
    order = ["health_excellent", "health_poor", "age", "gender_male", "married_yes", "income"]
    design = sm.add_constant(columns[[*order, "insurance_yes"]])
    return sm.GLM(data.visits, design, family).fit(**TIGHT, **options)


AFFAIRS = "age + yearsmarried + religiousness + occupation + rating"
PUBLISHED = {
    "public_schools": lambda: smf.ols("Expenditure ~ inc + I(inc**2)", _schools()).fit(),
    "public_schools_wls": lambda: smf.wls(
        "Expenditure ~ inc", _schools(), weights=1 / _schools().inc
    ).fit(),
    "investment": lambda: smf.ols("RealInv ~ LagGNP + LagInt", table("investment")).fit(),
    "petersen": lambda: smf.ols("y ~ x", table("petersen")).fit(),
    "affairs_probit": lambda: smf.glm(
        f"I(1 * (affairs > 0)) ~ {AFFAIRS}",
        table("affairs"),
        family=families.Binomial(links.Probit()),
    ).fit(**TIGHT),
    "nmes_poisson": lambda: _visits(families.Poisson()),
    "nmes_quasipoisson": lambda: _visits(families.Poisson(), scale="X2"),
    "nmes_negbin": lambda: _visits(families.NegativeBinomial(alpha=1 / 1.070258967)),
    "overdispersed": lambda: smf.poisson("y ~ x + I(x**2)", table("overdispersed")).fit(disp=0),
    "stackloss": lambda: smf.rlm("loss ~ air + temp + acid", table("stackloss")).fit(),
    "lung": lambda: smf.phreg("time ~ age + sex", table("lung"), status="status").fit(),
}


@cache
def published(name):
    return PUBLISHED[name]()


def call(text, fit, **names):
    """Run a reference file's key, such as "vcov_cl(g, 'HC1')", on a fit."""
    return eval("sw." + text.replace("(", "(fit, ", 1), {"sw": sw, "fit": fit, **names})
