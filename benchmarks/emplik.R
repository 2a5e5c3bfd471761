# Times R's emplik on an interval for the mean of min(T, 2). Argument: a CSV file of time and event.
# Prints the seconds, then the ends.
suppressMessages(library(emplik))
data <- read.csv(commandArgs(trailingOnly = TRUE)[1])
capped <- function(t) as.matrix(pmin(t, 2))
ratio <- function(value) el.cen.EM2(data$time, data$event, fun = capped, mu = value)
seconds <- system.time({
  curve <- WKM(data$time, data$event)
  estimate <- sum(curve$jump * capped(curve$times))
  ends <- findUL(step = 1 / sqrt(nrow(data)), fun = ratio, MLE = estimate)
})[["elapsed"]]
cat(sprintf("%.17g", c(seconds, ends$Low, ends$Up)))
