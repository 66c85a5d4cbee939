# Independent results for surveys and imputations, from the survey and mice packages.
# Usage: Rscript studies.R SURVEY.csv IMPUTED.csv   (make.py calls it; results go to stdout)
suppressPackageStartupMessages({
  library(survey)
  library(jsonlite)
})
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1])
rows$lonely <- ifelse(rows$stratum == 0 & rows$psu == 0, 99, rows$stratum)

surveyed <- function(options, design, formula = y ~ t, family = gaussian()) {
  model <- suppressWarnings(svyglm(formula, design, family = family, epsilon = 1e-14))
  used <- model$survey.design
  list(options = options, params = unname(coef(model)), bse = unname(SE(model)), df = degf(used))
}
nested <- function(strata) svydesign(~psu, strata = strata, weights = ~s, nest = TRUE, data = rows)
usual <- list(design_strata = "stratum", cluster = "psu")
alone <- function(choice) {
  options(survey.lonely.psu = choice)
  surveyed(list(design_strata = "lonely", cluster = "psu", single_cluster = choice), nested(~lonely))
}
cases <- list(
  strata = surveyed(usual, nested(~stratum)),
  domain = surveyed(c(usual, subset = "a > 1"), subset(nested(~stratum), a > 1)),
  `binomial domain` = surveyed(
    c(usual, subset = "site < 30 & b > 4", outcome = "event ~ t", family = "binomial"),
    subset(nested(~stratum), site < 30 & b > 4), event ~ t, quasibinomial()
  ),
  `no clusters` = surveyed(
    list(design_strata = "stratum", subset = "c == 1"),
    subset(svydesign(~1, strata = ~stratum, weights = ~s, data = rows), c == 1)
  ),
  `no strata` = surveyed(
    list(cluster = "site", subset = "site >= 20"),
    subset(svydesign(~site, weights = ~s, data = rows), site >= 20)
  ),
  adjust = alone("adjust"),
  certainty = alone("certainty")
)

imputed <- read.csv(files[2])
pooled <- mice::pool(lapply(split(imputed, imputed$.imp), function(part) lm(y ~ t + I(t^2), part)))
table <- summary(pooled, conf.int = TRUE)
mice <- list(
  estimate = table$estimate, se = table$std.error, df = table$df, fmi = pooled$pooled$fmi,
  lower = table[["2.5 %"]], pvalue = table$p.value
)
cat(toJSON(list(survey = cases, mice = mice), digits = NA, auto_unbox = TRUE))
