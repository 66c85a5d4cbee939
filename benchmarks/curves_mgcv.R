# The peer for curves.py: a GAM with a smooth of each covariate and of its interaction with the dose,
# averaged over the rows. Usage: Rscript curves_mgcv.R DATA.csv FAMILY DOSE...
# DATA has a column `dataset`. Prints dataset, seconds, estimate and standard error for each dose.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
everything <- read.csv(arguments[1])
family <- list(gaussian = gaussian(), binomial = binomial(), poisson = quasipoisson())[[arguments[2]]]
doses <- as.numeric(arguments[-(1:2)])

term_for <- function(name, d) {
  if (length(unique(d[[name]])) < 7) return(sprintf("%s + t:%s", name, name))
  sprintf("s(%s, k = 6) + ti(t, %s, k = 4)", name, name)
}

for (d in split(everything, everything$dataset)) {
  began <- proc.time()[["elapsed"]]
  d$w <- if (is.null(d$sample_weights)) 1 else d$sample_weights / mean(d$sample_weights)
  terms <- vapply(grep("^z", names(d), value = TRUE), term_for, "", d)
  model <- suppressWarnings(
    bam(reformulate(c("s(t, k = 10)", terms), "y"), family, d, weights = w, method = "fREML")
  )
  curve <- vapply(doses, function(dose) {
    design <- predict(model, transform(d, t = dose), type = "lpmatrix")
    predictor <- drop(design %*% coef(model))
    each <- family$linkinv(predictor)
    average <- mean(d$w * each)
    gradient <- colMeans(design * (d$w * family$mu.eta(predictor)))
    sampling <- mean((d$w * (each - average))^2) / nrow(d)
    c(average, sqrt(drop(gradient %*% vcov(model) %*% gradient) + sampling))
  }, numeric(2))
  seconds <- proc.time()[["elapsed"]] - began
  cat(sprintf("%d %g %.9g %.9g\n", d$dataset[1], seconds, curve[1, ], curve[2, ]), sep = "")
}
