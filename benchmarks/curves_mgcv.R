# The peer for curves.py and sharp_curves.py: a GAM, averaged over the rows.
# Usage: Rscript curves_mgcv.R DATA.csv FAMILY KIND DOSE...
# DATA has a column `dataset`. KIND "full" has a smooth of each covariate and of its interaction
# with the dose. "cr" and "ad" are additive, with a cubic or an adaptive smooth of the dose.
# For each dose it prints the estimate, and the ends of its interval and of the band.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
everything <- read.csv(arguments[1])
family <- list(gaussian = gaussian(), binomial = binomial(), poisson = quasipoisson())[[arguments[2]]]
kind <- arguments[3]
doses <- as.numeric(arguments[-(1:3)])

term_for <- function(name, d) {
  few <- length(unique(d[[name]])) < 7
  own <- if (few) name else sprintf("s(%s, k = 6)", name)
  if (kind != "full") return(own)
  paste(own, "+", sprintf(if (few) "t:%s" else "ti(t, %s, k = 4)", name))
}

set.seed(0)
for (d in split(everything, everything$dataset)) {
  d$w <- if (is.null(d$sample_weights)) 1 else d$sample_weights / mean(d$sample_weights)
  terms <- vapply(grep("^z", names(d), value = TRUE), term_for, "", d)
  adaptive <- sprintf('s(t, bs = "ad", k = %d)', min(40, length(unique(d$t)) - 1))
  of_dose <- c(full = "s(t, k = 10)", cr = 's(t, bs = "cr")', ad = adaptive)[[kind]]
  model <- suppressWarnings(
    bam(reformulate(c(of_dose, terms), "y"), family, d, weights = w, method = "fREML")
  )
  parts <- lapply(doses, function(dose) {
    design <- predict(model, transform(d, t = dose), type = "lpmatrix")
    predictor <- drop(design %*% coef(model))
    list(each = family$linkinv(predictor), gradient = colMeans(design * (d$w * family$mu.eta(predictor))))
  })
  each <- sapply(parts, `[[`, "each")
  gradient <- sapply(parts, `[[`, "gradient")
  average <- colMeans(d$w * each)
  sampling <- crossprod(d$w * sweep(each, 2, average)) / nrow(d)^2
  covariance <- t(gradient) %*% vcov(model) %*% gradient + sampling
  se <- sqrt(diag(covariance))
  draws <- matrix(rnorm(4000 * length(se)), 4000) %*% t(mroot(cov2cor(covariance), length(se), "svd"))
  reach <- c(qnorm(0.975), quantile(apply(abs(draws), 1, max), 0.95))
  limits <- average + outer(se, c(-reach[1], reach[1], -reach[2], reach[2]))
  write.table(cbind(average, limits), row.names = FALSE, col.names = FALSE)
}
