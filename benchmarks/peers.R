# Times one job for speed.py: Rscript peers.R JOB DATA.csv
# Prints the best processor time, then any fitted probabilities with the first variable fastest.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], na.strings = "", stringsAsFactors = TRUE)
package <- sub("_.*", "", arguments[1])
suppressMessages(library(package, character.only = TRUE))
set.seed(1)

cvam_probabilities <- function(fit) {
  cells <- get.fitted(fit, type = "prob")
  tapply(cells$fit, cells[names(data)], sum)
}

job <- switch(arguments[1],
  cat_saturated = function() {
    em.cat(prelim.cat(data.matrix(data)), showits = FALSE, eps = 1e-8)
  },
  cat_two_way = function() {
    margins <- head(c(rbind(combn(ncol(data), 2), 0)), -1)
    ecm.cat(prelim.cat(data.matrix(data)), margins, showits = FALSE, eps = 1e-8)
  },
  cat_augmentation = function() {
    counts <- prelim.cat(data.matrix(data))
    theta <- em.cat(counts, showits = FALSE)
    rngseed(1)
    for (imputation in 1:20) {
      theta <- da.cat(counts, theta, steps = 50)
      imp.cat(counts, theta)
    }
  },
  cvam_test = function() {
    fit <- cvam(~ v0 * v1, data = data)
    anova(cvam(~ v0 + v1, data = data), fit, pval = TRUE)
    get.coef(fit, withSE = TRUE)
    fit
  },
  cvam_two_way = function() {
    pairs <- combn(names(data), 2, paste, collapse = " * ")
    fit <- cvam(reformulate(pairs), data = data)
    get.coef(fit, withSE = TRUE)
    fit
  },
  mice_chained = function() {
    mice(data, m = 5, maxit = 5, printFlag = FALSE)
    NULL
  }
)

timed <- function(calls) {
  sum(system.time(for (call in seq_len(calls)) result <<- job())[1:2]) / calls
}

# The clock counts milliseconds, so a short job is called many times in each of several rounds.
best <- timed(1)
if (best < 0.2) best <- timed(10)
if (best < 5) best <- min(replicate(3, timed(ceiling(0.1 / best))))
cat(format(c(best, if (package == "cvam") cvam_probabilities(result) else result), digits = 17))
