# Fit each station of the input with mgcv, write the fitted values, and print the seconds of fitting.
suppressMessages(library(mgcv))
paths <- commandArgs(trailingOnly = TRUE)
stations <- split(read.csv(paths[1]), ~station)
terms <- list(
  obs ~ s(day, bs = "cc", k = 10) + s(day, bs = "cc", k = 10, by = m),
  ~ s(day, bs = "cc", k = 10) + s(day, bs = "cc", k = 10, by = s)
)
fit_one <- function(rows) gam(terms, family = gaulss(), data = rows, knots = list(day = c(0, 365.25)))
invisible(fit_one(stations[[1]]))
seconds <- system.time(fits <- lapply(stations, fit_one))[["elapsed"]]
fitted <- do.call(rbind, lapply(fits, fitted))
write.csv(data.frame(loc = fitted[, 1], scale = 1 / fitted[, 2]), paths[2], row.names = FALSE)
cat(seconds)
