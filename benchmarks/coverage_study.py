"""How often do 95% profile intervals cover? python benchmarks/coverage_study.py [runs [model ...]]

In every model the margins are right and the clusters' members are dependent, so the true values
are known. A run with no interval counts as a miss. The last two methods are remedies that
chandwich does not offer, tried beside `small_sample=True` where clusters are few.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr

import chandwich as cw
from chandwich import sandwich as sw

PLAIN = {
    "unadjusted": "none",
    "vertical": "vertical",
    "Cholesky": "cholesky",
    "spectral": "spectral",
}
METHODS = [*PLAIN, "small-sample", "Satterthwaite", "full jackknife"]
SLOPE, SHAPE, SITES = 0.5, 0.1, 5


def shared_normals(rng, cluster, correlation=0.5):
    common = rng.normal(size=cluster.max() + 1)[cluster]
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * rng.normal(size=len(cluster))


def poisson(rng, clusters):
    """12 counts a cluster, with a gamma frailty of variance 1/2."""
    cluster = np.repeat(np.arange(clusters), 12)
    x = shared_normals(rng, cluster)
    y = rng.poisson(np.exp(1 + SLOPE * x) * rng.gamma(2, 0.5, clusters)[cluster])
    return pd.DataFrame({"y": y, "x": x, "cluster": cluster})


def logistic(rng, clusters):
    """Clusters of 4 to 60, log-uniformly, joined by a normal copula with correlation 0.3."""
    sizes = np.exp(rng.uniform(np.log(4), np.log(61), clusters)).astype(int)
    cluster = np.repeat(np.arange(clusters), sizes)
    x = shared_normals(rng, cluster)
    y = ndtr(shared_normals(rng, cluster, 0.3)) < expit(-0.3 + SLOPE * x)
    return pd.DataFrame({"y": y * 1, "x": x, "cluster": cluster})


def gev(rng, clusters):
    """Five sites a year with one GEV, joined by a normal copula with correlation 0.6."""
    cluster = np.repeat(np.arange(clusters), SITES)
    y = stats.genextreme.ppf(ndtr(shared_normals(rng, cluster, 0.6)), -SHAPE)
    return pd.DataFrame({"y": y, "cluster": cluster})


def fit_regression(cumulant, mean, variance, frame, **settings):
    y, X = frame.y.to_numpy(), np.column_stack([np.ones(len(frame)), frame.x])
    return cw.adjust_loglik(
        lambda t: y * (X @ t) - cumulant(X @ t),
        alg_deriv=lambda t: (y - mean(X @ t))[:, None] * X,
        alg_hess=lambda t: -(X.T * variance(X @ t)) @ X,
        init=[0, 0],
        cluster=frame.cluster.to_numpy(),
        **settings,
    )


def fit_gev(frame, **settings):
    y, cluster = frame.y.to_numpy(), frame.cluster.to_numpy()
    if "V" in settings:
        return cw.adjust_loglik(lambda t: cw.log_gev(y, *t), cluster=cluster, **settings)
    return cw.extremes.fit_gev(y, cluster=cluster, **settings)


def level(theta):
    return theta[0] + theta[1] * np.expm1(-theta[2] * np.log(-np.log(0.99))) / theta[2]


FIT_LOGISTIC = partial(
    fit_regression, partial(np.logaddexp, 0), expit, lambda eta: expit(eta) * expit(-eta)
)
# For each model: how to simulate and to fit it, and each target's function and true value.
MODELS = {
    "Poisson": (poisson, partial(fit_regression, np.exp, np.exp, np.exp), {"slope": (1, SLOPE)}),
    "logistic": (logistic, FIT_LOGISTIC, {"slope": (1, SLOPE)}),
    "GEV": (gev, fit_gev, {"shape": (2, SHAPE), "100-year level": (level, level([0, 1, SHAPE]))}),
}


def limits(fit, target, type="vertical", conf=0.95):
    if callable(target):
        return cw.conf_derived(fit, target, type=type, conf=conf).iloc[0, -2:].to_numpy()
    return fit.confint(target, conf, type=type).to_numpy()[0]


def remedies(fit, refit, frame):
    """Functions from a target to its limits, by Satterthwaite's rule and by a full jackknife."""
    count, mle, hessian = fit.n_clusters, fit.mle.to_numpy(), fit.hessian.to_numpy()
    cache = {}

    def satterthwaite(target):
        # The degrees of freedom that the spread of the clusters' shares of the variance implies.
        small = refit(frame, small_sample=True)
        func = target if callable(target) else lambda theta: theta[target]
        gradient = np.array([func(mle + h) - func(mle - h) for h in 1e-6 * np.eye(len(mle))])
        sums = sw.estfun(fit).groupby(frame.cluster.to_numpy()).sum().to_numpy()
        shares = (sums @ np.linalg.solve(hessian, gradient)) ** 2
        df = min(count - 1, 2 * shares.sum() ** 2 / (count * shares.var(ddof=1)))
        return limits(small, target, conf=stats.f.cdf(stats.f.ppf(0.95, 1, df), 1, count - 1))

    def jackknife(target):
        if not cache:
            steps = np.array([refit(frame[frame.cluster != j]).mle - mle for j in range(count)])
            cache["fit"] = refit(frame, mle=mle, V=hessian @ steps.T @ steps @ hessian)
        conf = stats.chi2.cdf(stats.f.ppf(0.95, 1, count - 1), 1)
        return limits(cache["fit"], target, conf=conf)

    return {"Satterthwaite": satterthwaite, "full jackknife": jackknife}


def one_run(model, clusters, run):
    simulate, refit, targets = MODELS[model]
    frame = simulate(np.random.default_rng([list(MODELS).index(model), clusters, run]), clusters)
    rows = []
    with warnings.catch_warnings(action="ignore"):
        try:
            fit = refit(frame)
            methods = {name: partial(limits, fit, type=type) for name, type in PLAIN.items()}
            methods["small-sample"] = lambda target: limits(refit(frame, small_sample=True), target)
            methods |= remedies(fit, refit, frame)
        except cw.FitError:
            methods = {}
        for name, (target, truth) in targets.items():
            for method in METHODS if clusters <= 30 else METHODS[:-1]:
                try:
                    low, high = methods[method](target) if methods else (np.nan, np.nan)
                except (cw.FitError, ValueError):
                    low = high = np.nan
                outcome = low <= truth <= high, truth > high, np.isnan(low)
                rows.append((f"{model} {name}", clusters, method, *outcome))
    return rows


def draw(covered, error, path):
    from matplotlib import pyplot

    targets = covered.index.unique(0)
    figure, axes = pyplot.subplots(
        1, len(targets), figsize=(11, 3.6), sharey=True, layout="constrained", squeeze=False
    )
    colours = ["#999999", "#0072B2", "#009E73", "#CC79A7", "#D55E00"]
    for ax, target in zip(axes[0], targets, strict=True):
        cells = covered.loc[target]
        ax.axhspan(93, 97, color="0.92")
        for method, colour, look in zip(
            METHODS, colours, ["x:", "o--", "^-.", "v:", "s-"], strict=False
        ):
            spread = 2 * error.loc[target][method]
            ax.errorbar(
                cells.index, cells[method], spread, fmt=look, color=colour, ms=4, label=method
            )
        ax.set(title=target, xlabel="clusters", xscale="log")
        ax.set_xticks(cells.index, cells.index)
        ax.minorticks_off()
    axes[0, 0].set_ylabel("coverage of 95% intervals (%)")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(path, dpi=110)


def main(runs=2000, *models):
    jobs = [
        (model, clusters, run)
        for model in models or MODELS
        for clusters in (8, 15, 30, 80)[model == "GEV" :]
        for run in range(int(runs))
    ]
    with ProcessPoolExecutor() as pool:
        rows = [
            row
            for found in pool.map(one_run, *zip(*jobs, strict=True), chunksize=20)
            for row in found
        ]
    table = pd.DataFrame(
        rows, columns=["target", "clusters", "method", "covered", "short", "failed"]
    )
    cells = table.groupby(["target", "clusters", "method"], sort=False)
    share = 100 * cells.mean().unstack(sort=False).sort_index(
        level=0, sort_remaining=False, kind="stable"
    )
    covered = share["covered"]
    error = np.sqrt(covered * (100 - covered) / int(runs))
    shown = covered.round(1).astype(str) + " ± " + error.round(1).astype(str)
    print("Coverage (%) and its Monte Carlo standard error", shown.to_string(), sep="\n")
    print("\nTruth above the upper limit (%)", share["short"].round(1).to_string(), sep="\n")
    print(
        "\nRuns with no interval", (share["failed"] * int(runs) / 100).round().to_string(), sep="\n"
    )
    if not models and int(runs) >= 2000:
        draw(covered, error, Path(__file__).parents[1] / "docs" / "figures" / "coverage.png")


if __name__ == "__main__":
    main(*sys.argv[1:])
