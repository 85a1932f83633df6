# Writes sandwich_r.json: simulated data, and R's answers for them. Run it in this folder.
# A key is the Python call. A covariance is stored as its lower triangle, row by row.
suppressMessages({library(sandwich); library(lmtest); library(MASS); library(survival)})
set.seed(4)
n <- 90
ar1 <- function(rho) as.numeric(arima.sim(list(ar = rho), n))
d <- data.frame(x = rexp(n), z = ar1(0.7), w = runif(n, 0.5, 3), when = sample(n),
                g = sample(14, n, TRUE), h = rep(1:9, 10), k = rep(1:10, each = 9),
                f = sample(c("a", "b", "c"), n, TRUE), trials = 1 + rpois(n, 6))
d$x[c(3, 40)] <- 0
d$y <- 1 + d$x + ar1(0.6) * sqrt(1 + d$x)
d$count <- rnbinom(n, size = 2, mu = d$w * exp(0.5 + 0.3 * d$z))
d$wins <- rbinom(n, d$trials, plogis(0.4 * d$z + rnorm(n, 0, 0.5)))
d$event <- rbinom(n, 1, pnorm(0.3 + 0.5 * d$z))
d$size <- rgamma(n, 3) * exp(0.3 * d$z)
d$time <- ceiling(8 * rexp(n, exp(0.4 * d$z)))
d$entry <- floor(d$time * runif(n, 0, 0.6)) + 0.5
d[] <- lapply(d, function(v) if (is.double(v)) round(v, 4) else v)

tight <- list(epsilon = 1e-15, maxit = 200)
# R keeps the weights of the last iteration but one, so start again from the estimate.
refit <- function(m) replace(update(m, start = coef(update(m, start = coef(m)))), "call", list(m$call))
cox <- coxph.control(eps = 1e-11, toler.chol = 1e-13)
models <- list(
  ols = lm(y ~ x + z, d),
  no_intercept = lm(y ~ 0 + x + z, d),
  mean = lm(y ~ 1, d),
  wls = lm(y ~ x + z, d, weights = w),
  poisson = refit(glm(count ~ x + z, poisson, d, offset = log(w), control = tight)),
  binomial = refit(glm(cbind(wins, trials - wins) ~ x + z, quasibinomial, d, control = tight)),
  gamma = refit(glm(size ~ x + z, Gamma("log"), d, weights = w, control = tight)),
  logit = refit(glm(event ~ x + z, binomial, d, control = tight)),
  huber = rlm(y ~ x + z, d, acc = 1e-13, maxit = 500),
  efron = coxph(Surv(time, event) ~ x + z, d, control = cox),
  breslow = coxph(Surv(entry, time, event) ~ x + z + strata(f), d, ties = "breslow", control = cox),
  efron_entry = coxph(Surv(entry, time, event) ~ x + z + strata(f) + offset(w), d, control = cox))

# Andrews's formula with arima run to convergence. bwAndrews stops it early, but must be close.
arma_bandwidth <- function(m, kernel) {
  u <- estfun(m)
  u <- u[, ncol(u) == 1 | colnames(u) != "(Intercept)", drop = FALSE]
  fits <- apply(u, 2, function(v) with(arima(v, c(1, 0, 1), include.mean = FALSE,
    optim.control = list(reltol = 1e-15, ndeps = c(1e-6, 1e-6))), c(coef, sigma2)))
  r <- fits[1, ]; a <- fits[2, ]; s <- fits[3, ]
  q <- if (kernel == "Bartlett") 1 else 2
  top <- 4 * (1 + r * a)^2 * (r + a)^2 * s^2 / (1 - r)^6 / (if (q == 1) 1 + r else 1 - r)^2
  bw <- c(1.1447, 1.3221)[q] * (n * sum(top) / sum(s^2 * (1 + a)^4 / (1 - r)^4))^(1 / (2 * q + 1))
  stopifnot(abs(bw / bwAndrews(m, kernel = kernel, approx = "ARMA(1,1)", prewhite = 0) - 1) < 1e-3)
  bw
}

anything <- alist(
  "sandwich()" = sandwich(m),
  "sandwich(adjust=True)" = sandwich(m, adjust = TRUE),
  "vcov_cl()" = vcovCL(m),
  "vcov_cl(g)" = vcovCL(m, d$g),
  "vcov_cl(g, 'HC1', cadjust=False)" = vcovCL(m, d$g, "HC1", cadjust = FALSE),
  "vcov_cl([g, h], fix=True)" = vcovCL(m, d[c("g", "h")], fix = TRUE),
  "vcov_hac()" = vcovHAC(m),
  "kern_hac()" = kernHAC(m),
  "newey_west()" = NeweyWest(m))
regression <- alist(
  "vcov_hc('HC1')" = vcovHC(m, "HC1"), "vcov_hc('HC2')" = vcovHC(m, "HC2"), "vcov_hc()" = vcovHC(m),
  "vcov_hc('HC4')" = vcovHC(m, "HC4"), "vcov_hc('HC4m')" = vcovHC(m, "HC4m"),
  "vcov_hc('HC5')" = vcovHC(m, "HC5"),
  "vcov_hc(omega=lambda r, h, df: r**2 / (1 - h) * 90 / df)" =
    vcovHC(m, omega = function(residuals, diaghat, df) residuals^2 / (1 - diaghat) * 90 / df),
  "weave()" = weave(m), "weave(method='smooth', C=0.5)" = weave(m, method = "smooth", C = 0.5))
unweighted <- alist(
  "vcov_hc('const')" = vcovHC(m, "const"),
  "vcov_hc(omega=w)" = vcovHC(m, omega = d$w),
  "meat()" = meat(m), "bread()" = bread(m), "meat_hc()" = meatHC(m), "meat_hac()" = meatHAC(m),
  "meat_cl(g)" = meatCL(m, d$g),
  "vcov_cl(g, 'HC2')" = vcovCL(m, d$g, "HC2"), "vcov_cl(g, 'HC3')" = vcovCL(m, d$g, "HC3"),
  "vcov_cl(g, 'HC2', cadjust=False)" = vcovCL(m, d$g, "HC2", cadjust = FALSE),
  "vcov_cl(type='HC3', cadjust=False)" = vcovCL(m, type = "HC3", cadjust = FALSE),
  "vcov_cl([g, h], 'HC3', fix=True)" = vcovCL(m, d[c("g", "h")], "HC3", fix = TRUE),
  "vcov_cl([h, k], 'HC2', fix=True)" = vcovCL(m, d[c("h", "k")], "HC2", fix = TRUE),
  "meat_cl([g, h, k])" = meatCL(m, d[c("g", "h", "k")]),
  "meat_cl([h, k], multi0=True)" = meatCL(m, d[c("h", "k")], multi0 = TRUE),
  "meat_cl([g, h], 'HC0', multi0=True)" = meatCL(m, d[c("g", "h")], "HC0", multi0 = TRUE),
  "vcov_hac(when)" = vcovHAC(m, d$when),
  "vcov_hac(g, prewhite=2)" = vcovHAC(m, d$g, prewhite = 2),
  "vcov_hac(weights=[1, 0.6, 0.2], adjust=False)" = vcovHAC(m, weights = c(1, .6, .2), adjust = FALSE),
  "kern_hac(when, kernel='parzen', prewhite=3)" = kernHAC(m, d$when, kernel = "Parzen", prewhite = 3),
  "kern_hac(kernel='tukey_hanning', bw=12.5)" = kernHAC(m, kernel = "Tukey-Hanning", bw = 12.5),
  "kern_hac(kernel='truncated', prewhite=0)" = kernHAC(m, kernel = "Truncated", prewhite = 0),
  "kern_hac(bw=sw.bw_newey_west)" = kernHAC(m, bw = bwNeweyWest),
  "kern_hac(bw=2, tol=0.01)" = kernHAC(m, bw = 2, tol = 0.01),
  "newey_west(0, prewhite=False)" = NeweyWest(m, 0, prewhite = FALSE),
  "newey_west(20, when, adjust=True)" = NeweyWest(m, 20, d$when, adjust = TRUE),
  "newey_west(prewhite=0)" = NeweyWest(m, prewhite = 0),
  "weave(k, prewhite=1, adjust=True, C=2)" = weave(m, d$k, prewhite = 1, adjust = TRUE, C = 2),
  "bw_andrews(kernel='bartlett', prewhite=2)" = bwAndrews(m, kernel = "Bartlett", prewhite = 2),
  "bw_andrews(approx='ARMA(1,1)', prewhite=0)" = arma_bandwidth(m, "Quadratic Spectral"),
  "bw_andrews(approx='ARMA(1,1)', kernel='bartlett', prewhite=0)" = arma_bandwidth(m, "Bartlett"),
  "bw_newey_west(kernel='parzen', prewhite=0)" = bwNeweyWest(m, kernel = "Parzen", prewhite = 0),
  "bw_newey_west(when, prewhite=2)" = bwNeweyWest(m, d$when, prewhite = 2),
  "weights_andrews(kernel='parzen')" = weightsAndrews(m, kernel = "Parzen"),
  "weights_lumley(method='smooth')" = weightsLumley(m, method = "smooth"))
wald <- function(table) unlist(table[2, 3:4])
inference <- alist(
  "coeftest()" = t(unclass(coeftest(m))[, ]),
  "coeftest(sw.vcov_cl, cluster=g, df=13)" = t(coeftest(m, vcovCL, cluster = d$g, df = 13)[, ]),
  "coefci(level=0.9, vcov=sw.sandwich)" = t(coefci(m, level = 0.9, vcov. = sandwich)),
  "waldtest('z', vcov=sw.sandwich)" = wald(waldtest(m, "z", vcov = sandwich)),
  "waldtest(vcov=sw.vcov_hc, test='Chisq')" = wald(waldtest(m, . ~ 1, vcov = vcovHC, test = "Chisq")))
chosen <- alist(
  "bw_andrews(weights=[2, 0.5, 1])" = bwAndrews(m, weights = c(2, 0.5, 1)),
  "bw_newey_west(weights=[2, 0.5, 1])" = bwNeweyWest(m, weights = c(2, 0.5, 1)))

answers <- lapply(setNames(nm = names(models)), function(name) {
  m <- models[[name]]
  calls <- c(anything, if (inherits(m, "lm")) regression,
             if (name %in% c("ols", "no_intercept", "mean")) unweighted,
             if (name %in% c("ols", "wls", "poisson", "binomial", "gamma")) inference,
             if (name == "ols") chosen)
  lapply(calls, function(call) {
    value <- eval(call)
    if (is.matrix(value) && nrow(value) == ncol(value)) value <- value[upper.tri(value, TRUE)]
    I(as.numeric(value))
  })
})
points <- c(-0.3, 0, 1e-4, 0.3, 0.5, 0.7, 1, 1.5)
kernels <- lapply(setNames(nm = c("Truncated", "Bartlett", "Parzen", "Tukey-Hanning", "Quadratic Spectral")),
                  function(k) list(plain = kweights(points, k), normalized = kweights(points, k, TRUE)))
writeLines(jsonlite::toJSON(list(
  versions = I(c(R.version.string, paste("sandwich", packageVersion("sandwich")))),
  data = as.list(d), points = points, kernels = kernels, answers = answers), digits = I(11), pretty = TRUE),
  "sandwich_r.json")
