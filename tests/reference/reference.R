# Independent results for jaxgps's tests, from lm, glm and the survey package.
# Usage: Rscript reference.R DATA.csv CASES.json   (make.py calls it; results go to stdout)
suppressPackageStartupMessages({
  library(survey)
  library(jsonlite)
})
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
tight <- glm.control(epsilon = 1e-14, maxit = 100)

report <- function(model) list(params = unname(coef(model)), bse = unname(sqrt(diag(vcov(model)))))

gps_weights <- function(case, s) {
  design <- model.matrix(as.formula(case$exposure), rows)
  dose <- rows[[all.vars(as.formula(case$exposure))[1]]]
  if (identical(case$density, "lognormal")) dose <- log(dose)
  log_density <- function(x) {
    model <- lm.wfit(x, dose, s)
    spread <- sqrt(sum(s * model$residuals^2) / model$df.residual)
    dnorm(model$residuals, sd = spread, log = TRUE)
  }
  exp(log_density(design[, 1, drop = FALSE]) - log_density(design))
}

surveyed <- function(case, family) {
  s <- if (is.null(case$sample_weights)) rep(1, nrow(rows)) else rows[[case$sample_weights]]
  w <- if (case$method == "weighted") gps_weights(case, s / mean(s)) else 1
  if (!is.null(case$trim)) w <- pmin(w, quantile(w, case$trim))
  ids <- if (is.null(case$cluster)) seq_along(s) else interaction(rows[unlist(case$cluster)], drop = TRUE)
  design <- svydesign(ids = ids, weights = s * w, data = rows)
  quasi <- list(gaussian = gaussian(), binomial = quasibinomial(), poisson = quasipoisson())
  report(svyglm(as.formula(case$outcome), design, family = quasi[[family]], control = tight))
}

stratified <- function(case, family) {
  model <- lm(as.formula(case$exposure), rows)
  score <- drop(model.matrix(model) %*% coef(model))
  stratum <- cut(score, quantile(score, 0:case$strata / case$strata), include.lowest = TRUE)
  fits <- lapply(split(rows, stratum), function(part) {
    report(glm(as.formula(case$outcome), family, part, control = tight))
  })
  share <- as.vector(table(stratum)) / nrow(rows)
  list(
    params = drop(sapply(fits, `[[`, "params") %*% share),
    bse = sqrt(drop(sapply(fits, `[[`, "bse")^2 %*% share^2))
  )
}

answer <- function(case) {
  family <- if (is.null(case$family)) "gaussian" else case$family
  switch(case$variance,
    model = report(glm(as.formula(case$outcome), family, rows, control = tight)),
    sandwich = surveyed(case, family),
    pooled_model = stratified(case, family)
  )
}
cat(toJSON(lapply(read_json(arguments[2]), answer), digits = NA))
