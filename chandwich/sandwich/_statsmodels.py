"""Read a fitted statsmodels model. Nothing of statsmodels is imported: its objects bring it."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from chandwich._errors import FitError, warn
from chandwich._types import Array
from chandwich.sandwich._cox import cox_scores
from chandwich.sandwich._formula_table import formula_table, model_spec
from chandwich.sandwich._generic import derivatives
from chandwich.sandwich._linalg import inverse_information, inverse_root, involved
from chandwich.sandwich._record import Adapted, Traits, Working
from chandwich.sandwich._rows import Rows

GENERIC = "GenericLikelihoodModel"
_NEAR, _FAR = 0.05, 1.0  # standard errors between the estimate and the root of its equations


def _lineage(thing: Any) -> list[str]:
    return [c.__name__ for c in type(thing).__mro__ if c.__module__.startswith("statsmodels.")]


def is_statsmodels(fit: Any) -> bool:
    """Whether `fit` is a statsmodels object of any kind."""
    return bool(_lineage(fit))


def model_kind(fit: Any) -> str | None:
    """The name of the supported statsmodels model that `fit` is a result of, if any."""
    if not is_statsmodels(fit):
        return None
    if not hasattr(fit, "model") and hasattr(fit, "fit"):
        raise TypeError(f"This {type(fit).__name__} has not been fitted. Pass model.fit().")
    model = getattr(fit, "model", None)
    lineage = _lineage(model)
    if GENERIC in lineage:
        return GENERIC
    # Subclasses (GEE, GLMGam, penalised models) solve other equations than their parents do.
    name = type(model).__name__
    return name if name in _ADAPTERS and lineage[:1] == [name] else None


def adapt(fit: Any) -> Adapted | None:
    """What the estimators need of `fit`; None unless it is of a supported statsmodels model."""
    kind = model_kind(fit)
    if kind is None:
        return None
    results = plain_results(fit)
    adapted = _ADAPTERS[kind](results, estimates(results))
    if dependent_cov_type(results) is None:
        return adapted
    df = float(getattr(results, "df_resid_inference", results.df_resid))
    return replace(adapted, vcov_df=df, vcov_uses_t=bool(results.use_t))


def dependent_cov_type(results: Any) -> str | None:
    """The fit's ``cov_type``, if that allows for dependence between rows."""
    name = str(getattr(results, "cov_type", ""))
    return name if name.lower().startswith(("cluster", "hac", "nw-")) else None


def plain_results(fit: Any) -> Any:
    """The results inside their pandas wrapper, once checked to be of an ordinary fit."""
    results = getattr(fit, "_results", fit)
    marks = ("regularized", "nnz_params", "k_constr", "results_constrained")
    if "RegularizedResults" in _lineage(results) or any(hasattr(results, m) for m in marks):
        raise ValueError(
            "This fit is penalised or constrained, so it does not solve the model's estimating "
            "equations. Use fit(); put a constraint into the model matrix and the offset."
        )
    if results.model.endog is None:
        raise ValueError("The data have been removed from this fit (remove_data). Refit it.")
    if np.ndim(results.params) != 1:
        raise ValueError("This fit has several responses. Fit them one at a time.")
    return results


def estimates(results: Any) -> pd.Series:
    """The parameters under statsmodels's names for them."""
    values = np.array(results.params, dtype=float)
    names = [str(name) for name in results.model.data.param_names or ()][: len(values)]
    names += [f"par{j}" for j in range(len(values) - len(names))]
    if not np.isfinite(values).all():
        raise ValueError(
            "The fit's estimates are not finite. If the data have missing values, fit the model "
            "with missing='drop'."
        )
    return pd.Series(values, names)


def model_rows(model: Any) -> Rows:
    """The rows left after statsmodels dropped those with missing values."""
    data, n = model.data, len(model.endog)
    missing = list(getattr(data, "missing_row_idx", ()))
    index, masks = pd.RangeIndex(n + len(missing)), []
    if missing:
        masks.append(~index.isin(missing))
        index = index[masks[0]]
    labelled = data.row_labels is not None and len(data.row_labels) == n
    return Rows(
        pd.Index(data.row_labels) if labelled else index,
        labelled,
        tuple(masks),
        formula_table(model, masks[0] if masks else np.ones(n, dtype=bool)),
    )


def total_offset(model: Any) -> Any:
    """Offset plus exposure, which statsmodels keeps as its logarithm."""
    parts = [getattr(model, name, None) for name in ("offset", "exposure")]
    return sum((np.asarray(part, dtype=float) for part in parts if part is not None), 0.0)


def natural_scale(model: Any) -> Any:
    """A copy that, if negative binomial, takes alpha; an unpickled one takes its logarithm."""
    model = copy.copy(model)
    model._transparams = False
    return model


def formula_terms(model: Any, names: pd.Index) -> dict[str, list[str]]:
    """The coefficients of each term of the model's formula, by patsy or by formulaic."""
    spec = model_spec(model)
    slices = getattr(spec, "term_name_slices", None) or getattr(spec, "term_slices", {})
    columns = list(getattr(spec, "column_names", ()))
    terms = {str(term): columns[where] for term, where in slices.items()}
    return {term: own for term, own in terms.items() if set(own) <= set(names)}


def _traits(model: Any, names: pd.Index, **known: Any) -> Traits:
    family = getattr(model, "family", None)
    setting = {
        "kind of model": type(model).__name__.replace("WLS", "OLS"),
        "family and link": (type(family), type(getattr(family, "link", None))),
        "response": model.endog,
        "censoring": getattr(model, "status", None),
        "offset": total_offset(model),
        "weights": known.pop("prior", 1.0),
    }
    return Traits(terms=formula_terms(model, names), setting=setting, **known)


def _check_root(score: Array, inverse: Array, scale: float) -> float:
    distance = float(np.sqrt(abs(score @ inverse @ score) / scale)) if scale > 0 else 0.0
    if distance <= _NEAR:
        return distance
    message = (
        f"The estimates are {distance:.2g} standard errors from solving the model's estimating "
        "equations. Refit to convergence (raise maxiter, or centre and scale the regressors), "
        "and don't alter the data after fitting. An exact fit can also look like this."
    )
    if not distance <= _FAR:
        raise FitError(message)
    warn(message)
    return distance


def _regression(
    results: Any,
    coef: pd.Series,
    working: Working,
    traits: Traits,
    *,
    used: np.ndarray | None = None,
    inverse: Array | None = None,
    dispersion: float = 1.0,
    solved: bool = False,
) -> Adapted:
    """Finish a model with one linear predictor, leaving out the rows that have no weight."""
    design, rows = np.asarray(results.model.exog, dtype=float), model_rows(results.model)
    if used is not None and not used.all():
        design, rows = design[used], rows.without(~used)
        working = Working(working.residuals[used], working.weights[used], working.variances[used])
        traits = replace(
            traits,
            residuals=None if traits.residuals is None else traits.residuals[used],
            frequencies=None if traits.frequencies is None else traits.frequencies[used],
        )
    if inverse is None:
        root = inverse_root(design, working.weights, list(coef.index))
        inverse = root @ root.T
    if not solved:
        _check_regression(results.model, design, working, inverse, dispersion, list(coef.index))
    robust = getattr(results, "cov_type", "nonrobust") != "nonrobust"
    vcov = np.asarray(results.cov_params()) if robust else dispersion * inverse
    return Adapted(coef, vcov, inverse, rows, traits, design, working)


def _check_regression(
    model: Any, design: Array, working: Working, inverse: Array, dispersion: float, names: list[str]
) -> None:
    score = working.residuals @ design
    distance = _check_root(score, inverse, dispersion)
    if _can_separate(model):
        # With no finite maximum, Newton's step stays large while the gain from it vanishes.
        step = inverse @ score
        if np.abs(design @ step).max() > max(0.02, 30 * distance):
            moving = (step * np.abs(design).max(axis=0))[None]
            warn(
                f"The estimates of {involved(moving, names)} are running off to "
                "infinity (separation), and their sandwich standard errors are far too small. "
                "Drop or merge those terms and refit."
            )


def _can_separate(model: Any) -> bool:
    if not hasattr(model, "family") or "GLM" not in _lineage(model):
        return "DiscreteModel" in _lineage(model)
    discrete = {"Binomial", "Poisson", "NegativeBinomial"} & set(_lineage(model.family))
    return bool(discrete) and "Power" not in _lineage(model.family.link)


def _own_inverse(results: Any) -> Array | None:
    """The inverse of X' W X that least squares left, if it can be trusted; it saves two passes."""
    model, inverse = results.model, np.asarray(results.normalized_cov_params)
    sizes = model.wexog_singular_values
    if len(sizes) < len(inverse) or sizes.dtype != float or sizes.min() <= 1e-6 * sizes.max():
        return None  # it may be a pseudo-inverse
    if (pinv := getattr(model, "pinv_wexog", None)) is None:
        return None
    some = slice(None, None, max(1, len(model.wexog) // 100))
    moves = np.abs(inverse @ model.wexog[some].T - pinv[:, some]).max(axis=1)
    return inverse if (moves < 1e-6 * np.sqrt(inverse.diagonal())).all() else None  # X was altered


def _least_squares(results: Any, coef: pd.Series) -> Adapted:
    model = results.model
    weights = np.asarray(model.weights, dtype=float)
    residuals = np.asarray(results.resid, dtype=float)
    weighted = residuals if type(model).__name__ == "OLS" else weights * residuals
    used = weights > 0
    df = np.count_nonzero(used) - len(coef)
    inverse = _own_inverse(results)
    traits = _traits(
        model,
        coef.index,
        linear=True,
        t_tests=True,
        f_tests=True,
        residuals=residuals,
        prior=weights,
    )
    return _regression(
        results,
        coef,
        Working(weighted, weights, weights),
        traits,
        used=used,
        inverse=inverse,
        solved=inverse is not None,
        dispersion=np.einsum("i,i", weighted, residuals) / df if df > 0 else np.nan,
    )


def _glm(results: Any, coef: pd.Series) -> Adapted:
    model, family = results.model, results.model.family
    mean = family.link.inverse(model.exog @ coef.to_numpy() + total_offset(model))
    residuals, variance, slope = model.endog - mean, family.variance(mean), family.link.deriv(mean)
    prior = model.iweights * model.n_trials
    frequencies = np.asarray(model.freq_weights, dtype=float)
    scale = float(results.scale)
    squares = residuals**2 / variance
    # statsmodels's Pearson dispersion leaves out binomial trials and counts rows of no weight.
    if np.isclose(scale * results.df_resid, model.iweights @ squares, rtol=1e-9, atol=0):
        scale = prior @ squares / (frequencies[prior > 0].sum() - len(coef))
    weights = prior / (variance * slope**2 * scale)
    traits = _traits(
        model,
        coef.index,
        f_tests=True,
        residuals=residuals,
        frequencies=None if np.isin(frequencies, (0, 1)).all() else frequencies,
        prior=prior,
    )
    working = Working(weights * slope * residuals, weights, weights)
    return _regression(results, coef, working, traits, used=prior > 0)


def _single_index(results: Any, coef: pd.Series) -> Adapted:
    model, params = results.model, coef.to_numpy()
    mean = model.predict(params)
    weights = variances = np.abs(model.hessian_factor(params))
    if type(model).__name__ == "Probit":  # the only one whose observed information is random
        predictor = model.exog @ params + total_offset(model)
        spread = model.cdf(predictor) * model.cdf(-predictor)
        variances = model.pdf(predictor) ** 2 / np.maximum(spread, np.finfo(float).tiny)
    working = Working(model.score_factor(params), weights, variances)
    traits = _traits(model, coef.index, residuals=model.endog - mean)
    return _regression(results, coef, working, traits)


def _robust(results: Any, coef: pd.Series) -> Adapted:
    model, scale, names = results.model, float(results.scale), list(coef.index)
    if not scale > 0:
        raise ValueError(
            "The robust fit's scale is zero: most rows are fitted exactly, so it has no covariance."
        )
    residuals = model.endog - model.exog @ coef.to_numpy()
    scaled = residuals / scale
    slopes = np.asarray(model.M.psi_deriv(scaled), dtype=float) / scale
    root = inverse_root(model.exog, np.ones(len(scaled)), names)
    whitened = model.exog @ root
    if slopes.min() >= 0:
        inverse_root(model.exog, slopes, names)
    inverse = root @ inverse_information((whitened.T * slopes) @ whitened, names) @ root.T
    working = Working(model.M.psi(scaled), model.M.weights(scaled), np.ones(len(scaled)))
    traits = _traits(model, coef.index, f_tests=True, residuals=residuals)
    adapted = _regression(results, coef, working, traits, inverse=inverse, dispersion=scale)
    return replace(adapted, vcov=np.asarray(results.cov_params()))


def _likelihood(
    results: Any, coef: pd.Series, scores: Array, hessian: Array, residuals: Array | None = None
) -> Adapted:
    model, names = results.model, list(coef.index)
    inverse = inverse_information(-np.atleast_2d(hessian), names)
    _check_root(scores.sum(axis=0), inverse, 1.0)
    width = 0 if model.exog is None else model.exog.shape[1]
    traits = _traits(model, coef.index, residuals=residuals, ancillary=tuple(names[width:]))
    robust = getattr(results, "cov_type", "nonrobust") != "nonrobust"
    vcov = np.asarray(results.cov_params()) if robust else inverse
    design = model.exog if 0 < width <= len(names) else None
    return Adapted(coef, vcov, inverse, model_rows(model), traits, design, scores=scores)


def _negative_binomial(results: Any, coef: pd.Series) -> Adapted:
    model, params = natural_scale(results.model), coef.to_numpy()
    width = model.exog.shape[1]
    inverse_root(model.exog, np.ones(len(model.exog)), list(coef.index[:width]))
    residuals = model.endog - model.predict(params[:width])
    scores = model.score_obs(params).reshape(len(residuals), -1)
    return _likelihood(results, coef, scores, model.hessian(params), residuals)


def _cox(results: Any, coef: pd.Series) -> Adapted:
    model, params = results.model, coef.to_numpy()
    adapted = _likelihood(results, coef, cox_scores(model, params), model.hessian(params))
    return replace(adapted, vcov=np.asarray(results.cov_params()))


def _generic(results: Any, coef: pd.Series) -> Adapted:
    return _likelihood(results, coef, *derivatives(results.model, coef.to_numpy()))


_ADAPTERS: dict[str, Callable[[Any, pd.Series], Adapted]] = {
    "OLS": _least_squares,
    "WLS": _least_squares,
    "GLM": _glm,
    "Logit": _single_index,
    "Probit": _single_index,
    "Poisson": _single_index,
    "NegativeBinomial": _negative_binomial,
    "RLM": _robust,
    "PHReg": _cox,
    GENERIC: _generic,
}
