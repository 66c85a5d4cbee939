# Cox, ordinal, multinomial and gamma fits of samples.with_outcomes(), as JSON.
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
exposure <- lm(t ~ a + b + c, d)
d$w <- dnorm(d$t, mean(d$t), sd(d$t)) / dnorm(d$t, fitted(exposure), sigma(exposure))
d$fifth <- cut(fitted(exposure), quantile(fitted(exposure), 0:5 / 5), include.lowest = TRUE)
d$id <- seq_len(nrow(d))
at <- data.frame(t = c(2, 4))

described <- function(model, ...) {
  list(params = I(unname(coef(model))), bse = I(unname(sqrt(diag(vcov(model))))), ...)
}
cox <- function(model) {
  curves <- survfit(model, at)
  described(
    model,
    risks = 1 - summary(curves, times = c(1, 5))$surv,
    means = unname(summary(curves, rmean = 5)$table[, "rmean"])
  )
}
tight <- list(reltol = 1e-16, maxit = 1000)
ordinal <- function(formula, weights) {
  d$weights <- weights
  start <- c(rep(0, ncol(model.matrix(formula, d)) - 1), -1, 0, 1)
  suppressWarnings(MASS::polr(formula, d, weights, start, Hess = TRUE, control = tight))
}
polr <- function(model) {
  list(
    params = unname(c(coef(model), model$zeta)), bse = unname(sqrt(diag(vcov(model)))),
    chances = unname(predict(model, at, "probs"))
  )
}
multinom <- function(weights) {
  d$weights <- weights
  model <- nnet::multinom(kind ~ t, d, weights, trace = FALSE, reltol = 1e-16, maxit = 1000)
  list(
    params = c(t(coef(model))), bse = unname(sqrt(diag(vcov(model)))),
    chances = unname(predict(model, at, "probs"))
  )
}
within <- ordinal(factor(grade) ~ t + fifth, 1)
exact <- glm.control(1e-15, 200)

cat(jsonlite::toJSON(digits = NA, pretty = TRUE, list(
  efron = cox(coxph(Surv(time, died) ~ t, d, weights = w, robust = TRUE)),
  breslow = cox(coxph(Surv(time, died) ~ t, d, weights = w, robust = TRUE, ties = "breslow")),
  clusters = described(coxph(Surv(time, died) ~ t + I(t^2), d, weights = w * s, cluster = site)),
  entry = cox(coxph(Surv(entry, time, died) ~ t, d, weights = w, cluster = id)),
  strata = described(coxph(Surv(time, died) ~ t + strata(fifth), d, robust = TRUE)),
  strata_entry = described(coxph(Surv(entry, time, died) ~ t + strata(fifth), d, cluster = id)),
  polr = polr(ordinal(factor(grade) ~ t, 1)),
  polr_weighted = polr(ordinal(factor(grade) ~ t, d$w)),
  polr_strata = coef(within)[["t"]],
  multinom = multinom(1),
  multinom_weighted = multinom(d$w),
  gamma = unname(coef(glm(I(cost + 1) ~ t, Gamma("log"), d, w, control = exact)))
)))
