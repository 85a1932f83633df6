"""What the estimators ask of a fitted model."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import pandas as pd

from chandwich.sandwich._clusters import Grouping


def _unknown(extractor: str, fit: Any, returns: str) -> TypeError:
    kind = type(fit).__name__
    return TypeError(
        f"chandwich.sandwich has no {extractor} for a {kind}. Pass a fitted model that it knows, "
        f"or register one:\n\n    @sw.{extractor}.register({kind})\n    def _(fit):\n"
        f"        return ...  # {returns}"
    )


@singledispatch
def estfun(fit: Any) -> pd.DataFrame:
    """The estimating functions at the estimate: a row for each observation."""
    raise _unknown("estfun", fit, "the (n, p) scores")


@singledispatch
def bread(fit: Any) -> pd.DataFrame:
    """The inverse of minus the mean derivative of the estimating functions."""
    raise _unknown("bread", fit, "n times the inverse information, (p, p)")


@singledispatch
def coef(fit: Any) -> pd.Series:
    """The estimates."""
    raise _unknown("coef", fit, "the p estimates")


@singledispatch
def model_matrix(fit: Any) -> pd.DataFrame:
    """The regressors."""
    raise _unknown("model_matrix", fit, "the (n, p) regressors")


@singledispatch
def hatvalues(fit: Any) -> pd.Series:
    """The leverages."""
    raise _unknown("hatvalues", fit, "the n leverages")


@singledispatch
def default_clusters(fit: Any) -> tuple[Grouping, ...] | None:
    """The clusters that the fit itself was given, if any."""
    return None


@singledispatch
def default_vcov(fit: Any) -> pd.DataFrame:
    """The covariance that tests use when they are given none."""
    raise TypeError(f"A {type(fit).__name__} has no covariance of its own. Pass vcov=sw.sandwich.")


@dataclass(frozen=True, eq=False)
class Scores:
    """The least that a meat needs: estimating functions and their bread.

    Attributes
    ----------
    values : DataFrame
        A row for each observation or cluster, and a column for each parameter.
    bread : DataFrame
        The number of rows of `values` times the inverse information.
    """

    values: pd.DataFrame
    bread: pd.DataFrame


estfun.register(Scores, lambda fit: fit.values)
bread.register(Scores, lambda fit: fit.bread)
