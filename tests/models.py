"""The reference models, written as a user would write them."""

import numpy as np
from scipy.special import gammaln
from scipy.stats import binom

import chandwich as cw
from tests.support import table

TWO_SITE_NAMES = ["mu[0]", "mu[1]", "sigma[0]", "sigma[1]", "xi[0]", "xi[1]"]


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, theta, *args, **data):
        self.calls += 1
        return self.function(theta, *args, **data)


def binomial(theta, y, n):
    return binom.logpmf(y, n, theta[0])


def poisson(theta, y, X):
    eta = X @ theta
    return y * eta - np.exp(eta) - gammaln(y + 1)


def poisson_scores(theta, y, X):
    return (y - np.exp(X @ theta))[:, None] * X


def poisson_hessian(theta, y, X):
    return -(X.T * np.exp(X @ theta)) @ X


def logistic(theta, y, X):
    eta = X @ theta
    return y * eta - np.logaddexp(0, eta)


def normal(theta, y):
    return -np.log(theta[1]) - 0.5 * ((y - theta[0]) / theta[1]) ** 2


def gev(theta, y):
    return cw.log_gev(y, *theta)


def two_site(theta, y, site):
    return cw.log_gev(
        y, theta[0] + site * theta[1], theta[2] + site * theta[3], theta[4] + site * theta[5]
    )


def moments(y):
    scale = np.sqrt(6 * np.var(y, ddof=1)) / np.pi
    return np.array([np.mean(y) - 0.57722 * scale, scale, 0.0])


def two_site_arguments(wide):
    wide = np.asarray(wide, dtype=float)
    year, column = np.nonzero(~np.isnan(wide))
    y, site = wide[year, column], 1.0 - 2 * column
    first, second = moments(y[site > 0]), moments(y[site < 0])
    init = np.column_stack([first + second, first - second]).ravel() / 2
    return {"y": y, "site": site, "cluster": year, "init": init, "par_names": TWO_SITE_NAMES}


def arguments(name):
    """The loglikelihood and the other arguments of a model in likelihood.json."""
    if name == "rats":
        rats = cw.datasets.rats()
        return binomial, {"y": rats.y.to_numpy(), "n": rats.n.to_numpy(), "par_names": ["p"]}
    if name == "overdispersed":
        data = table("overdispersed")
        X = np.vander(data.x, 3, increasing=True)
        return poisson, {"y": data.y.to_numpy(), "X": X, "par_names": ["alpha", "beta", "gamma"]}
    if name == "portpirie":
        y = cw.datasets.portpirie().level.to_numpy()
        return gev, {"y": y, "init": moments(y), "par_names": ["loc", "scale", "shape"]}
    return two_site, two_site_arguments(getattr(cw.datasets, name)())


def fitted(name, **changes):
    loglik, given = arguments(name)
    return cw.adjust_loglik(loglik, **{**given, **changes})


def counts(seed, clusters=30, size=5, p=3):
    """Poisson regression data with a gamma frailty for each cluster."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), size)
    X = np.column_stack([np.ones(len(cluster)), rng.normal(size=(len(cluster), p - 1))])
    beta = np.append(0.8, rng.normal(size=p - 1) * 0.5 / np.sqrt(p))
    y = rng.poisson(np.exp(X @ beta) * rng.gamma(4, 0.25, clusters)[cluster]).astype(float)
    return {"y": y, "X": X, "cluster": cluster, "p": p}


def exact_poisson(y, X, cluster=None, p=None):
    """The MLE, and the naive and sandwich covariances, from closed-form derivatives."""
    q, r = np.linalg.qr(X)
    beta = q.T @ np.log(y + 0.5 * y.mean())
    for _ in range(60):
        beta = beta - np.linalg.solve(
            poisson_hessian(beta, y, q), poisson_scores(beta, y, q).sum(0)
        )
    scores = poisson_scores(beta, y, q)
    if cluster is not None:
        scores = np.array([scores[cluster == g].sum(0) for g in np.unique(cluster)])
    naive, back = np.linalg.inv(-poisson_hessian(beta, y, q)), np.linalg.inv(r)
    return back @ beta, back @ naive @ back.T, back @ naive @ scores.T @ scores @ naive @ back.T
