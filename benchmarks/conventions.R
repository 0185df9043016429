# R's p-values for each sample of benchmarks/conventions.py, as CSV.
suppressMessages({library(survey); library(mice)})
arguments <- commandArgs(trailingOnly = TRUE)

clustered <- function(sample) svydesign(~psu, weights = ~w, data = sample)
first_slope <- function(sample) {
  formula <- reformulate(intersect(letters[2:7], names(sample)), "a")
  c(svyglm = coef(summary(svyglm(formula, clustered(sample), family = quasibinomial)))["b", 4])
}
jobs <- list(
  empty_cell = function(sample) c(svychisq = unname(svychisq(~a + b, clustered(sample))$p.value)),
  svyglm = first_slope,
  svyglm_of_clusters = first_slope,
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
