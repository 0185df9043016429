# R's p-values for each sample of benchmarks/conventions.py, as CSV.
suppressMessages({library(survey); library(mice)})
arguments <- commandArgs(trailingOnly = TRUE)

clustered <- function(sample) svydesign(~psu, weights = ~w, data = sample)
jobs <- list(
  empty_cell = function(sample) c(svychisq = unname(svychisq(~a + b, clustered(sample))$p.value)),
  svyglm = function(sample) {
    fit <- svyglm(a ~ b + c + d + e + f + g, clustered(sample), family = quasibinomial)
    c(svyglm = coef(summary(fit))["b", 4])
  },
  pooled = function(sample) {
    frames <- split(sample, sample$imputation)
    fits <- function(formula) as.mira(lapply(frames, glm, formula = formula, family = binomial))
    full <- fits(a ~ factor(b))
    null <- fits(a ~ 1)
    c(mice_D1 = D1(full, null)$result[4], mice_D2 = D2(full, null)$result[4])
  }
)

samples <- read.csv(arguments[2])
pvalues <- suppressWarnings(lapply(split(samples, samples$sample), jobs[[arguments[1]]]))
write.csv(do.call(rbind, pvalues), stdout(), row.names = FALSE)
