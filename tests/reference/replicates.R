# Variances from the replicate weights of samples.with_replicates(), as JSON.
suppressPackageStartupMessages(library(survey))
d <- read.csv(commandArgs(TRUE)[1])
design <- function(scale, each = 1) {
  svrepdesign(
    data = d, repweights = "w[0-9]+", weights = ~s, type = "other", scale = scale, rscales = each,
    combined.weights = TRUE, mse = TRUE
  )
}
fay <- design(1 / (20 * 0.7^2))
described <- function(model, used = fay) {
  list(params = I(unname(coef(model))), bse = I(unname(SE(model))), df = degf(used))
}
# Both models again under each column. Weights average one, as for the divisors n - 1 and n - 4.
both_stages <- function(w, data) {
  w <- w / mean(w)
  spread <- function(model) sqrt(sum(w * resid(model)^2) / model$df.residual)
  density <- function(model) dnorm(data$t, fitted(model), spread(model))
  gps <- density(lm(t ~ 1, data, weights = w)) / density(lm(t ~ a + b + c, data, weights = w))
  coef(lm(y ~ t, data, weights = w * gps))
}
domain <- subset(fay, a > 0)
cat(jsonlite::toJSON(digits = NA, auto_unbox = TRUE, list(
  line = described(svyglm(y ~ t, fay)),
  risk = described(svyglm(event ~ t, fay, family = quasibinomial(), epsilon = 1e-14)),
  domain = described(svyglm(y ~ t, domain), domain),
  scales = described(svyglm(y ~ t, design(1, 1:20 / 100))),
  weighted = described(withReplicates(fay, both_stages))
)))
