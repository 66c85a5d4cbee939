# mgcv at its fastest, with the terms of curves_mgcv.R: the seconds that each of several fits takes.
# Usage: Rscript bam_discrete.R DATA.bin ROWS FAMILY REPEATS
# DATA has doubles: the covariates, the dose and the outcome, one column after another.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
d <- as.data.frame(matrix(values, as.integer(arguments[2])))
covariates <- paste0("z", seq_len(ncol(d) - 2))
names(d) <- c(covariates, "t", "y")
formula <- reformulate(c("s(t, k = 10)", sprintf("s(%1$s, k = 6) + ti(t, %1$s, k = 4)", covariates)), "y")
for (i in seq_len(as.integer(arguments[4]))) {
  taken <- system.time(suppressWarnings(bam(formula, get(arguments[3]), d, discrete = TRUE, nthreads = 2)))
  cat(taken[["elapsed"]], "\n")
}
