# The peer for joint_curves.py: te(a, b) with a spline of each covariate, standardized.
# Usage: Rscript joint_mgcv.R DATA.csv POINTS.csv FAMILY KIND
# DATA has a column `dataset`. With KIND "modifier", predictions at each a are smoothed on b.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
everything <- read.csv(arguments[1])
points <- read.csv(arguments[2])
family <- get(arguments[3])()

for (d in split(everything, everything$dataset)) {
  splines <- sprintf("s(%s, k = 6)", grep("^z", names(d), value = TRUE))
  model <- bam(reformulate(c("te(a, b)", splines), "y"), family, d, method = "fREML")
  of_covariates <- rowSums(predict(model, type = "terms")[, -1]) + coef(model)[1]
  surface <- function(a, b) {
    at <- d[rep(1, length(b)), ]
    at$a <- a
    at$b <- b
    predict(model, at, type = "terms")[, 1]
  }
  if (arguments[4] == "modifier") {
    estimates <- numeric(nrow(points))
    for (dose in unique(points$a)) {
      d$predicted <- family$linkinv(surface(dose, d$b) + of_covariates)
      here <- points$a == dose
      estimates[here] <- predict(bam(predicted ~ s(b, bs = "cr"), data = d), points[here, ])
    }
  } else {
    estimates <- sapply(surface(points$a, points$b), function(s) mean(family$linkinv(s + of_covariates)))
  }
  cat(estimates, "\n")
}
