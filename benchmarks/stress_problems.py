"""Seeded problems for the stress run, each written twice.

`loglik` is what a user would write, in awkward units. `tidy` is the same model in standard units,
safe for complex arguments, for the independent solver. Their parameters are related by
theta = matrix @ phi + shift.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, gammaln, loggamma

import chandwich as cw

FAMILIES = ("GEV", "GPD", "logistic", "Poisson", "gamma", "Weibull")


@dataclass
class Problem:
    loglik: Callable
    tidy: Callable
    truth: np.ndarray
    start: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray | float = 0.0
    cluster: np.ndarray | None = None


def design(rng, n, columns):
    """Standard covariates Z, raw ones X, and the matrix that maps Z's coefficients to X's."""
    Z = np.column_stack([np.ones(n), rng.normal(size=(n, columns))])
    mixing = np.eye(columns + 1)
    for j in range(1, columns + 1):
        kind = rng.integers(4)
        if kind == 0:
            Z[:, j] = Z[:, j] > 0.5
        spread = 10 ** rng.uniform(-4, 5)
        mixing[[0, j], j] = [(0, 1), (1980, 25), (300, 80), (0, spread)][kind]
    return Z, Z @ mixing, np.linalg.inv(mixing)


def outside(values, positive):
    return values if (np.real(positive) > 0).all() else np.full(len(values), -np.inf)


def gev(rng, n, unit):
    Z, X, back = design(rng, n, rng.integers(2))
    k, shape = Z.shape[1], rng.uniform(-0.45, 1)
    truth = np.array([*[0, 0.3][:k], 1, shape])
    z = Z @ truth[:k] + (rng.exponential(size=n) ** -shape - 1) / shape
    offset = rng.choice([0, 5 * unit, 1e4 * unit])
    y = unit * z + offset

    def tidy(phi):
        w = 1 + phi[-1] * (z - Z @ phi[:k]) / phi[-2]
        return outside(-np.log(phi[-2]) - (1 + 1 / phi[-1]) * np.log(w) - w ** (-1 / phi[-1]), w)

    start = np.zeros(k + 2)
    start[[0, -2, -1]] = rng.normal() * 3, 10 ** rng.uniform(-0.7, 1.7), rng.choice([0, 0.1])
    if rng.random() < 0.4:  # the method of moments, which a heavy tail makes poor
        start[[0, -2]] = z.mean() - 0.45 * z.std(), 0.78 * z.std()
    return Problem(
        lambda t: cw.log_gev(y, X @ t[:k], t[-2], t[-1]),
        tidy,
        truth,
        start,
        block_diag(unit * back, unit, 1),
        offset * np.eye(k + 2)[0],
    )


def gpd(rng, n, unit):
    shape = rng.uniform(-0.45, 1)
    z = (rng.random(n) ** -shape - 1) / shape
    y = unit * z

    def loglik(t):
        if t[1] == 0:
            return -np.log(t[0]) - y / t[0]
        return -np.log(t[0]) - (1 + 1 / t[1]) * np.log1p(t[1] * y / t[0])

    def tidy(phi):
        w = 1 + phi[1] * z / phi[0]
        return outside(-np.log(phi[0]) - (1 + 1 / phi[1]) * np.log(w), w)

    start = np.array([z.mean() * 10 ** rng.uniform(-1.5, 1.5), rng.choice([0, 0.1, 1])])
    return Problem(loglik, tidy, np.array([1, shape]), start, np.diag([unit, 1]))


def regression(rng, n, draw, cumulant, tidy_cumulant, constant):
    Z, X, back = design(rng, n, rng.integers(1, 5))
    truth = rng.normal(size=Z.shape[1]) * 0.7
    y = draw(Z @ truth).astype(float)
    default = np.linalg.solve(back, np.full(len(truth), 0.1))
    start = [default, default, 0 * truth, rng.normal(size=len(truth)) * 3][rng.integers(4)]
    offset = constant(y)
    return Problem(
        lambda t: y * (X @ t) - cumulant(X @ t) - offset,
        lambda phi: y * (Z @ phi) - tidy_cumulant(Z @ phi) - offset,
        truth,
        start,
        back,
    )


def logistic(rng, n, unit):
    return regression(
        rng,
        n,
        lambda eta: rng.random(n) < expit(eta),
        lambda eta: np.logaddexp(0, eta),
        lambda eta: np.log(1 + np.exp(eta)),
        lambda y: 0,
    )


def poisson(rng, n, unit):
    def draw(eta):
        return rng.poisson(np.exp(eta + rng.uniform(0, 5)) * rng.gamma(3, 1 / 3, n))

    return regression(rng, n, draw, np.exp, np.exp, lambda y: gammaln(y + 1))


def gamma(rng, n, unit):
    shape = 10 ** rng.uniform(-0.7, 2)
    z = rng.gamma(shape, size=n)
    y = unit * z

    def loglik(t):
        if t[0] <= 0:
            return -np.inf
        return (t[0] - 1) * np.log(y) - y / t[1] - t[0] * np.log(t[1]) - gammaln(t[0])

    def tidy(phi):
        return outside(phi[0] * np.log(z / phi[1]) - z / phi[1] - loggamma(phi[0]), phi)

    truth = np.array([shape, 1])
    return Problem(loglik, tidy, truth, truth * 10 ** rng.uniform(-2, 2, 2), np.diag([1, unit]))


def weibull(rng, n, unit):
    Z, X, back = design(rng, n, rng.integers(3))
    truth = np.append(rng.normal(size=Z.shape[1]) * 0.5, 10 ** rng.uniform(-0.4, 0.8))
    z = np.exp(Z @ truth[:-1]) * rng.weibull(truth[-1], n)
    limit = np.quantile(z, rng.uniform(0.3, 1)) * rng.uniform(0.7, 1.5, n)
    event, z = z <= limit, np.minimum(z, limit)
    y = unit * z

    def loglik(t):
        scaled = t[-1] * (np.log(y) - X @ t[:-1])
        return event * (np.log(t[-1] / y) + scaled) - np.exp(scaled)

    def tidy(phi):
        hazard = (z / np.exp(Z @ phi[:-1])) ** phi[-1]
        return outside(event * np.log(phi[-1] * hazard) - hazard, phi[-1:])

    start = np.append(rng.normal(size=Z.shape[1]) * 2, 10 ** rng.uniform(-1, 1))
    shift = np.log(unit) * np.eye(len(truth))[0]
    return Problem(loglik, tidy, truth, start, block_diag(back, 1), shift)


def problem(seed):
    """The family's name, a problem, and a start at which its loglikelihood is finite."""
    rng = np.random.default_rng([2007, seed])
    n, unit = int(10 ** rng.uniform(1.3, 3.3)), 10 ** rng.uniform(-6, 8)
    made = (gev, gpd, logistic, poisson, gamma, weibull)[seed % 6](rng, n, unit)
    if rng.random() < 0.5:
        made.cluster = rng.integers(max(12, n // rng.integers(2, 12)), size=n)
    start = made.start
    with np.errstate(all="ignore"):
        while not np.isfinite(np.sum(made.loglik(init := made.matrix @ start + made.shift))):
            start = (start + made.truth) / 2
    return FAMILIES[seed % 6], made, init
