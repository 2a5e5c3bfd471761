# Times R's gmm::gel with confint. Arguments: a CSV file of y, x and three instruments, and a type.
# Prints the seconds, the two estimates, and the ends of the slope's interval.
suppressMessages(library(gmm))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
seconds <- system.time({
  start <- coef(tsls(y ~ x, ~ z1 + z2 + z3, data))
  fit <- gel(y ~ x, ~ z1 + z2 + z3, start, type = arguments[2], data = data)
  ends <- confint(fit, parm = 2, type = "invLR")$test
})[["elapsed"]]
cat(sprintf("%.17g", c(seconds, coef(fit), ends)))
