# The paper's two bootstraps with lm and boot: the peer that jaxgps's speed is held against.
# Usage: Rscript paper_method.R DATA.csv REPLICATES
# Prints a line for each method: its name, seconds per refit, the slope, and the slope's error.
library(boot)
arguments <- commandArgs(trailingOnly = TRUE)
sample <- read.csv(arguments[1])
replicates <- as.integer(arguments[2])
exposure_model <- reformulate(grep("^z", names(sample), value = TRUE), "t")

estimators <- list(
  weighted = function(rows) {
    model <- lm(exposure_model, rows)
    w <- dnorm(rows$t, mean(rows$t), sd(rows$t)) / dnorm(resid(model), 0, sigma(model))
    coef(lm.wfit(cbind(1, rows$t), rows$y, w))
  },
  stratified = function(rows) {
    # Rounding keeps repeated rows tied, which lm's fitted values do not guarantee.
    score <- round(fitted(lm(exposure_model, rows)), 9)
    decile <- cut(score, quantile(score, 0:10 / 10), include.lowest = TRUE)
    parts <- sapply(split(rows, decile), function(part) {
      nrow(part) * coef(lm.fit(cbind(1, part$t), part$y))
    })
    rowSums(parts) / nrow(rows)
  }
)

set.seed(1)
for (name in names(estimators)) {
  refit <- function(rows, chosen) estimators[[name]](rows[chosen, ])
  seconds <- system.time(found <- boot(sample, refit, replicates))[["elapsed"]]
  cat(name, sprintf("%.15g", c(seconds / (replicates + 1), found$t0[2], sd(found$t[, 2]))), "\n")
}
