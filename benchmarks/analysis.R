# The steps of analysis.py in plain R, with ten strata, pooled or sandwich standard errors, and no
# check for bias. Usage: Rscript analysis.R FILE. Prints the balanced slope.
library(boot)
whole <- read.csv(commandArgs(trailingOnly = TRUE)[1])
whole <- transform(whole, t = smkintensity82_71, y = wt82_71)
known <- whole[!is.na(whole$y), ]

stratified <- function(rows, outcome, exposure, family = gaussian()) {
  score <- round(fitted(lm(exposure, rows)), 9)
  parts <- split(rows, cut(score, quantile(score, 0:10 / 10), include.lowest = TRUE))
  fits <- lapply(parts, function(part) glm(outcome, family, part))
  share <- sapply(parts, nrow) / nrow(rows)
  at <- data.frame(t = c(-10, 0, 10))
  list(
    sapply(fits, coef) %*% share,
    sapply(fits, function(fit) diag(vcov(fit))) %*% share^2,
    sapply(fits, predict, at, type = "response") %*% share
  )
}
sandwich <- function(rows, w) {
  fit <- lm.wfit(x <- cbind(1, rows$t), rows$y, w)
  bread <- solve(crossprod(x, w * x))
  list(coef(fit), bread %*% crossprod(x * w * resid(fit)) %*% bread)
}
balanced <- function(rows, exposure) {
  z <- scale(model.matrix(exposure, rows)[, -1])
  features <- cbind(z, t <- drop(scale(rows$t)), z * t)
  weights <- function(at) drop(exp(features %*% at))
  best <- optim(
    rep(0, ncol(features)), function(at) log(mean(weights(at))),
    function(at) drop(crossprod(features, w <- weights(at))) / sum(w),
    method = "BFGS", control = list(reltol = 1e-15, maxit = 1000)
  )
  sandwich(rows, weights(best$par))
}
gps_weights <- function(rows, model) {
  dnorm(rows$t, mean(rows$t), sd(rows$t)) / dnorm(resid(model), 0, sigma(model))
}

exposure <- t ~ race + age + smokeintensity + wt71 + sex
done <- list(stratified(known, y ~ t, exposure), cor(model.matrix(exposure, known)[, -1], known$t))
for (more in c(~ . + factor(education), ~ . + smokeyrs + factor(exercise) + factor(active))) {
  done <- stratified(known, y ~ t, exposure <- update(exposure, more))
}
done <- stratified(known, y ~ t + I(t^2), exposure)
slope <- balanced(known, exposure)[[1]][2]
done <- balanced(known[known$sex == 1, ], update(exposure, ~ . - sex))
done <- stratified(whole[!is.na(whole$t), ], death ~ t, exposure, binomial())
done <- list(summary(lm(y ~ t, known)), sandwich(known, gps_weights(known, lm(exposure, known))))
slim <- known[c("y", all.vars(exposure))]
done <- boot(slim, function(rows, chosen) {
  rows <- rows[chosen, ]
  coef(lm.wfit(cbind(1, rows$t), rows$y, gps_weights(rows, lm(exposure, rows))))
}, 1000)
done <- boot(slim, function(rows, chosen) {
  rows <- rows[chosen, ]
  score <- round(fitted(lm(exposure, rows)), 9)
  parts <- split(seq_along(score), cut(score, quantile(score, 0:10 / 10), include.lowest = TRUE))
  rowSums(sapply(parts, function(i) length(i) * coef(lm.fit(cbind(1, rows$t[i]), rows$y[i]))))
}, 1000)
cat(sprintf("%.10g", slope), "\n")
