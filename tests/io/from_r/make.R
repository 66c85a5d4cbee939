# Writes the small files beside it. Run it here; it needs tibble and haven.
d <- data.frame(
  y = c(1.5, NA, -2.25, 4), t = c(3L, 4L, NA, 6L), ok = c(TRUE, FALSE, NA, TRUE),
  g = factor(c("b b", "é", NA, "b b")), note = c("say \"hi\" twice", "two words", "x", NA),
  day = as.Date("2020-01-01") + 0:3
)
other <- data.frame(a = 1)
saveRDS(d, "plain.rds")
saveRDS(tibble::as_tibble(d), "tibble-xz.rds", compress = "xz")
saveRDS(d, "ascii.rds", ascii = TRUE, compress = FALSE, version = 2)
save(d, other, file = "two-bzip2.RData", compress = "bzip2")
write.table(d, "spaces.txt")
write.table(d, "tabs.txt", sep = "\t", quote = FALSE)
write.table(d, "commas.txt", sep = ",", qmethod = "double")
write.table(d, "no-row-names.txt", row.names = FALSE)
haven::write_sav(d, "spss.sav")
d$t <- haven::labelled(c(3, 4, 999, 6), c("Don't know" = 999))
d$y <- scale(d$y)
saveRDS(d, "labelled.rds")
