"""Profiles that are skewed, cut off, level or branched, against closed forms and brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import chandwich as cw
from tests import models
from tests.support import assert_limits

Z = stats.norm.ppf(0.975)


def quadratic_fit(mean, correlation=0.0, outside=None, **settings):
    """A fit whose unadjusted loglikelihood is exactly that of N(mean, unit variances)."""
    p = len(mean)
    covariance = np.where(np.eye(p), 1, correlation)
    noise = np.random.default_rng(0).normal(size=(40, p))
    rows = mean + (noise - noise.mean(0)) @ np.linalg.cholesky(40 * covariance).T
    precision = np.linalg.inv(covariance) / 40

    def loglik(theta):
        if outside is not None and outside(theta):
            return -np.inf
        return -0.5 * np.einsum("ij,jk,ik->i", rows - theta, precision, rows - theta)

    return cw.adjust_loglik(loglik, init=np.add(mean, 0.05), **settings)


def brute_profile(fit, k, value, others, type="vertical"):
    """A two-parameter fit's profile, by a fine scan and then Brent's method."""

    def height(other):
        return fit(np.insert(np.atleast_2d(other).T, k, value, axis=1), type)

    best = np.argmax(height(others))
    found = optimize.minimize_scalar(
        lambda v: -height([v])[0], bounds=others[[best - 1, best + 1]], options={"xatol": 1e-10}
    )
    return -found.fun


def test_limit_far_out_on_a_skewed_profile():
    y = np.array([0.4, 1.1, 2.9])
    fit = cw.adjust_loglik(models.normal, y=y, init=[0, 1])
    limits = fit.confint(1, 0.9999, type="none").to_numpy()[0]
    ratio = (y.std() / limits) ** 2
    assert_allclose(3 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.9999, 1), rtol=1e-6)
    assert limits[1] > fit.mle.iloc[1] + 40 * fit.se.iloc[1]


@pytest.mark.parametrize("mean", [10, 1e3, 1e7])
def test_null_far_from_the_estimate(mean):
    y = np.random.default_rng(0).normal(size=30)
    fit = cw.adjust_loglik(models.normal, y=y, init=[0, 1])
    test = cw.compare_models(fit, fixed_pars={0: mean}, type="none")
    assert test.alrts == pytest.approx(30 * np.log1p((mean - y.mean()) ** 2 / y.var()), rel=1e-7)


@pytest.mark.parametrize("shape", [-0.6, -0.9, 0.9])
def test_null_whose_obvious_start_is_outside_the_support(shape):
    fit, y = models.fitted("portpirie"), cw.datasets.portpirie().level
    assert fit([*fit.mle[:2], shape], "none") == -np.inf
    best = optimize.minimize(
        lambda t: -cw.log_gev(y, *t, shape).sum(), [4, 1], method="Nelder-Mead", tol=1e-10
    )
    test = cw.compare_models(fit, fixed_pars={"shape": shape}, type="none")
    assert test.alrts == pytest.approx(2 * (fit.max_loglik + best.fun), rel=1e-7)
    restricted = cw.adjust_loglik(larger=fit, fixed_pars={"shape": shape})
    assert_allclose(restricted.mle, best.x, rtol=1e-6)
    assert np.isfinite(cw.compare_models(fit, restricted).alrts)


def test_null_outside_the_space():
    fit = models.fitted("portpirie")
    with pytest.raises(cw.FitError, match="outside the parameter space"):
        cw.compare_models(fit, fixed_pars={"scale": -1})
    with pytest.warns(cw.ChandwichWarning, match="-inf"):
        assert cw.profile_loglik(fit, "scale", -1).value == -np.inf


WALLS = [{"bounds": {0: (0, None)}}, {"outside": lambda t: t[0] < 0}]


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("p", [1, 3])
def test_limit_at_the_edge(p, wall):
    fit = quadratic_fit([1.0, 0, 0][:p], 0.5, **wall)
    with pytest.warns(cw.ChandwichWarning, match="lower limit is the edge"):
        limits = fit.confint(0, type="none").to_numpy()[0]
    assert limits[0] == 0
    assert limits[1] == pytest.approx(1 + Z)
    assert cw.compare_models(fit, fixed_pars=0, type="none").alrts == pytest.approx(1)


@pytest.mark.parametrize("wall", WALLS)
@pytest.mark.parametrize("p", [2, 4])
def test_nuisance_parameter_on_the_edge(p, wall):
    fit = quadratic_fit([0.5, 0, 0, 0][:p], 0.8, **wall)
    with pytest.warns(cw.ChandwichWarning, match="another parameter is on the edge"):
        limits = fit.confint(1, type="none")
    assert_limits(limits, [[-0.4 - 0.6 * np.sqrt(Z**2 - 0.25), Z]], tol=1e-6)


def test_nuisance_parameters_in_a_corner():
    fit = quadratic_fit([0.3, 0.4, 0, 0], 0.6, bounds={0: (0, None), 1: (0, None)})
    best = optimize.minimize(
        lambda t: -fit([t[0], t[1], -3, t[2]]),
        [1, 1, 0],
        bounds=[(0, 9), (0, 9), (-9, 9)],
        tol=1e-13,
    )
    with pytest.warns(cw.ChandwichWarning, match="on the edge"):
        assert cw.profile_loglik(fit, 2, -3).value == pytest.approx(-best.fun, abs=1e-6)


def test_nuisance_parameters_on_a_curved_edge():
    fit = quadratic_fit([0, 0, 0], 0.7, outside=lambda t: t[0] ** 2 + 3 * t[1] ** 2 > 1)
    angles = np.linspace(0, np.pi / 2, 5000)
    rim = np.column_stack([np.cos(angles), np.sin(angles) / np.sqrt(3), 3 + 0 * angles])
    with pytest.warns(cw.ChandwichWarning):
        value = cw.profile_loglik(fit, 2, 3, type="none").value
    assert value == pytest.approx(fit(rim * [1 - 1e-12, 1 - 1e-12, 1], "none").max(), abs=1e-4)


@pytest.mark.parametrize("size", [np.exp, lambda t: t])
def test_infinite_limit(size):
    y = np.repeat(np.arange(9), [3, 6, 8, 8, 6, 4, 2, 2, 1])

    def loglik(t):
        return stats.nbinom.logpmf(y, size(t[1]), size(t[1]) / (size(t[1]) + t[0]))

    fit = cw.adjust_loglik(loglik, init=[3, 2])
    assert fit.max_loglik - stats.poisson.logpmf(y, y.mean()).sum() < Z**2 / 2
    with pytest.warns(cw.ChandwichWarning, match="upper limit is infinite"):
        lower, upper = fit.confint(1, type="none").to_numpy()[0]
    assert upper == np.inf
    assert 2 * (fit.max_loglik - loglik([y.mean(), lower]).sum()) == pytest.approx(Z**2)
    with pytest.warns(cw.ChandwichWarning, match="unbounded"):
        region = cw.conf_region(fit, type="none", num=3)
    with pytest.warns(cw.ChandwichWarning, match="unbounded"):
        assert np.isfinite(region.boundary()).all()


def gamma_fit(seed):
    y = np.random.default_rng(seed).gamma(40, size=22)
    return cw.adjust_loglik(lambda t: stats.gamma.logpdf(y, t[0], scale=t[1]), init=[40, 1])


@pytest.mark.parametrize("seed", range(6))
def test_vertical_profile_with_two_branches(seed):
    fit = gamma_fit(seed)
    intervals = cw.conf_intervals(fit, 0)
    scales = fit.mle.iloc[1] * np.geomspace(0.3, 4, 500)
    for limit in intervals.prof_ci.to_numpy()[0]:
        assert brute_profile(fit, 0, limit, scales) == pytest.approx(intervals.cutoff, abs=1e-5)
        assert cw.compare_models(fit, fixed_pars={0: limit}).p_value == pytest.approx(
            0.05, abs=1e-5
        )


def scarce_gamma_regression(seed):
    """Six parameters and twelve clusters."""
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(12), 10)
    x = rng.normal(size=(120, 5)) + 0.7 * rng.normal(size=(12, 5))[cluster]
    x[:, 0] = 1
    y = rng.gamma(4, np.exp(rng.normal(size=12)[cluster]))

    def loglik(t):
        eta = x @ t[1:]
        return (t[0] - 1) * np.log(y) - y * np.exp(-eta) - t[0] * eta - special.gammaln(t[0])

    return cw.adjust_loglik(
        lambda t: loglik(t) if t[0] > 0 else -np.inf, cluster=cluster, init=[1, 1, 0, 0, 0, 0]
    )


@pytest.mark.parametrize(("seed", "k"), [(49, 1), (333, 0), (534, 3)])
def test_a_branch_that_gives_no_sign(seed, k):
    fit, rng = scarce_gamma_regression(seed), np.random.default_rng(0)
    mle, se = np.delete(fit.mle.to_numpy(), k), np.delete(fit.adj_se.to_numpy(), k)
    for limit in fit.confint(k).to_numpy()[0]:

        def drop(z, limit=limit):
            return min(fit.max_loglik - fit(np.insert(mle + se * z, k, limit)), 1e6)

        least = min(optimize.minimize(drop, z).fun for z in rng.normal(size=(12, 5)))
        assert least == pytest.approx(Z**2 / 2, abs=1e-4)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_boundary_of_a_banana(seed):
    fit = gamma_fit(seed)
    region = cw.conf_region(fit, type="none")
    points = region.boundary()
    assert_allclose(fit(points, "none"), region.cutoff, atol=1e-5)
    extent = fit.confint(level=stats.chi2.cdf(stats.chi2.ppf(0.95, 2), 1), type="none")
    assert_limits(np.column_stack([points.min(0), points.max(0)]), extent, tol=3e-3)


def test_region_cut_by_the_edge():
    fit = quadratic_fit([1.0, 0, 0], 0.5, outside=lambda t: t[0] < 0)
    region = cw.conf_region(fit, [0, 1], range1=(-1, 3), range2=(-3, 3), num=4, type="none")
    assert (np.isinf(region.prof_loglik) == (region.grid1 < 0)[:, None]).all()
    with pytest.warns(cw.ChandwichWarning, match="cut off by the edge"):
        assert region.boundary()[:, 0].min() == pytest.approx(0, abs=1e-6)


def test_cells_whose_predicted_start_is_outside_the_support():
    fit = models.fitted("portpirie")
    region = cw.conf_region(fit, [1, 2], range1=(0.05, 0.4), range2=(-0.8, 0.8), num=3, type="none")
    for (i, j), value in np.ndenumerate(region.prof_loglik):
        y, held = cw.datasets.portpirie().level.to_numpy(), (region.grid1[i], region.grid2[j])
        loc = 3.75
        for width in (1.3, 1e-2, 1e-4):
            locs = loc + np.linspace(-width, width, 401)
            scan = cw.log_gev(y, locs[:, None], *held).sum(1)
            loc = locs[scan.argmax()]
        assert value == pytest.approx(scan.max(), rel=1e-6, abs=1e-5)


def test_derived_limits_follow_monotone_transforms():
    fit = models.fitted("sealevel")
    limits = fit.confint("xi[0]").to_numpy()[0]
    table = cw.conf_derived(fit, lambda t: [np.exp(40 * t[4]), -1e9 * t[4], 1e6 + t[4] ** 3])
    found = table[["prof_lower", "prof_upper"]].to_numpy()
    assert_allclose(found[:2], [np.exp(40 * limits), -1e9 * limits[::-1]], rtol=1e-5)
    assert_allclose(found[2] - 1e6, limits**3, rtol=1e-3)


@pytest.mark.parametrize(
    "func",
    [
        lambda t: t[0] * t[1],
        lambda t: t[0] / (t[1] + 1.5),
        lambda t: 2 * (t[0] - 0.6) ** 3 - 2 * t[0],
        lambda t: np.exp(t[0]) + np.exp(-2 * t[1]),
    ],
)
@pytest.mark.parametrize("type", ["vertical", "cholesky"])
def test_derived_limits_are_the_extremes_over_the_set(func, type):
    fit = quadratic_fit([1.0, 1.3], 0.3)
    angles = np.linspace(0, 2 * np.pi, 20000)
    circle = Z * np.array([np.cos(angles), np.sin(angles)])
    values = func(fit.mle.to_numpy()[:, None] + np.linalg.cholesky(fit.vcov()) @ circle)
    found = cw.conf_derived(fit, func, type=type)[["prof_lower", "prof_upper"]]
    assert_limits(found, [[values.min(), values.max()]], tol=1e-6)


def test_derived_quantities_that_are_not_regular():
    fit = quadratic_fit([1.0, 1.3], 0.3)
    with pytest.warns(cw.ChandwichWarning, match="never reaches"):
        square = cw.conf_derived(fit, lambda t: t[0] ** 2, type="none").iloc[0]
    assert_allclose([square.prof_lower, square.prof_upper], [0, (1 + Z) ** 2], atol=1e-5)
    with pytest.warns(cw.ChandwichWarning, match="infinite"):
        ratio = cw.conf_derived(fit, lambda t: t[0] / t[1], type="none").iloc[0]
    assert (ratio.prof_lower, ratio.prof_upper) == (-np.inf, np.inf)
    with pytest.raises(cw.FitError, match="gradient of func is zero"):
        cw.conf_derived(fit, lambda t: (t[0] - fit.mle.iloc[0]) ** 2)
    with pytest.raises(ValueError, match="finite"):
        cw.conf_derived(fit, lambda t: np.log(-t[0]))
    fixed = cw.conf_derived(cw.adjust_loglik(larger=fit, fixed_pars={0: 2}), lambda t: t[0])
    assert fixed.iloc[0].tolist() == [2, 0, 2, 2, 2, 2]


@pytest.mark.parametrize("mean", [1.0, 1.6, 1.8, 1.95])
def test_derived_extreme_inside_the_set(mean):
    fit = quadratic_fit([mean, 0.0], 0.3)
    with pytest.warns(cw.ChandwichWarning, match="edge of its range"):
        table = cw.conf_derived(
            fit, lambda t: [t[0] ** 2, abs(t[0]), -np.cos(t[0] / 2)], type="none"
        )
    assert_allclose(table.prof_lower, [0, 0, -1], atol=1e-5)
    with pytest.raises(cw.FitError, match="gradient of func is zero"):
        cw.conf_derived(fit, lambda t: min(t[0], 0), type="none")


@pytest.mark.parametrize("seed", range(3))
def test_thin_and_sharply_curved_ridge(seed):
    y = np.random.default_rng(seed).normal(30, 4, 120) ** 2

    def box_cox(t):
        return models.normal(t, (y ** t[2] - 1) / t[2]) + (t[2] - 1) * np.log(y)

    def deviance(mean):
        def at(power):
            spread = np.sqrt(np.mean(((y**power - 1) / power - mean) ** 2))
            return 2 * (fit.max_loglik - box_cox([mean, spread, power]).sum())

        power = optimize.brentq(lambda k: np.mean((y**k - 1) / k) - mean, -2, 3)
        return optimize.minimize_scalar(at, (power - 1e-3, power)).fun

    fit = cw.adjust_loglik(box_cox, init=[58, 8, 0.5])
    for limit in fit.confint(0, type="none").to_numpy()[0]:
        assert deviance(limit) == pytest.approx(Z**2, abs=2e-4)
        test = cw.compare_models(fit, fixed_pars={0: limit}, type="none")
        assert test.alrts == pytest.approx(Z**2, abs=2e-4)


@pytest.mark.parametrize("seed", [3, 6, 11, 13, 17])
def test_nuisance_parameter_with_a_plateau(seed):
    y = np.random.default_rng(seed).normal(size=(40, 3))
    y = (
        y
        - y.mean(1, keepdims=True) * (1 - np.sqrt(0.55 * y.var(1).mean() / y.mean(1).var()))
        - y.mean()
    )
    within, means = 3 * y.var(1), y.mean(1) - y.mean()

    def random_effects(t):
        total = np.exp(t[1]) + 3 * np.exp(t[0])
        return -t[1] - 0.5 * (np.log(total) + within / np.exp(t[1]) + 3 * means**2 / total)

    fit = cw.adjust_loglik(random_effects, init=[1, 1])
    scan = np.append(-np.geomspace(1e9, 20, 200), np.linspace(-20, 1, 2000))
    intervals = cw.conf_intervals(fit, 1)
    for limit in intervals.prof_ci.to_numpy()[0]:
        best = fit(np.column_stack([scan, 0 * scan + limit])).max()
        assert best == pytest.approx(intervals.cutoff, abs=3e-4)
