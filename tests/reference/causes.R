# Cause-specific Cox models of samples.with_causes(), and their cumulative incidences, as JSON.
library(survival)
d <- read.csv(commandArgs(TRUE)[1])
exposure <- lm(t ~ a + b + c, d)
d$w <- dnorm(d$t, mean(d$t), sd(d$t)) / dnorm(d$t, fitted(exposure), sigma(exposure))
d$person <- seq_len(nrow(d))
d$one <- 1

causes <- function(weights) {
  d$weights <- d[[weights]]
  model <- coxph(
    Surv(time, factor(status)) ~ t, d, weights = weights, id = person, robust = TRUE,
    ties = "breslow", control = coxph.control(eps = 1e-12, toler.chol = 1e-13)
  )
  curves <- survfit(model, data.frame(t = c(2, 4)))
  by <- findInterval(c(1, 5), curves$time)
  widths <- diff(pmin(c(curves$time, 5), 5))
  list(
    params = unname(coef(model)), bse = unname(sqrt(diag(vcov(model)))),
    risks = curves$pstate[by, , -1], lost = apply(curves$pstate[, , -1] * widths, 2:3, sum)
  )
}
cat(jsonlite::toJSON(list(naive = causes("one"), weighted = causes("w")), digits = NA))
