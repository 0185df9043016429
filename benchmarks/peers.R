# Times one job for speed.py: Rscript peers.R JOB DATA.csv
# Prints the best processor time, then any coefficients or probabilities (first variable fastest).
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], na.strings = "", stringsAsFactors = TRUE)
package <- sub("_.*", "", arguments[1])
suppressMessages(library(package, character.only = TRUE))
set.seed(1)
options(warn = -1)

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
  },
  mice_default = function() {
    few <- vapply(data, function(column) length(unique(na.omit(column))) <= 10, TRUE)
    data[few] <- lapply(data[few], factor)
    complete(mice(data, printFlag = FALSE), "all")
    NULL
  },
  mice_clusters = function() {
    roles <- make.predictorMatrix(data)
    roles[, "school"] <- -2
    roles["school", ] <- 0
    method <- c(school = "", mAch = "2l.lmer", ses = "2l.lmer", minrty = "2l.bin", sx = "2l.bin", sector = "")
    mice(data, method = method, predictorMatrix = roles, printFlag = FALSE)
    NULL
  },
  jomo_clusters = function() {
    known <- data.frame(1, data$sector == "Public")
    lacking <- data[c("mAch", "ses", "minrty", "sx")]
    capture.output(imputed <- jomo(lacking, X = known, clus = data["school"], output = 0))
    NULL
  },
  mice_cart = function() {
    data[] <- lapply(data, factor)
    mice(data, m = 1, maxit = 1, method = "cart", printFlag = FALSE)
    NULL
  },
  mice_visits = function() {
    visits <- grep("^y", names(data), value = TRUE)
    data[visits] <- lapply(data[visits], factor)
    imputed <- mice(data, m = 100, printFlag = FALSE)
    last <- reformulate("arm", sprintf("I(%s == 1)", tail(visits, 1)))
    effect <- pool(lapply(complete(imputed, "all"), function(each) lm(last, each)))$pooled[2, ]
    c(effect$estimate, sqrt(effect$t))
  },
  poLCA_election = function() {
    items <- as.formula(sprintf("cbind(%s) ~ 1", paste(names(data), collapse = ", ")))
    poLCA(items, data, nclass = 3, nrep = 30, na.rm = FALSE, verbose = FALSE)$llik
  },
  mice_pbc = function() {
    for (name in c("hepato", "spiders", "stage")) data[[name]] <- factor(data[[name]])
    imputed <- mice(data, m = 100, printFlag = FALSE)
    pool(with(imputed, glm(
      dead ~ hepato + sex + spiders + stage + age + chol + platelet + logbili, family = binomial
    )))$pooled$estimate
  }
)

# The rule of best_time in harness.py: rounds of at least 0.1 s, for two seconds.
clock <- function() sum(proc.time()[1:2])
times <- c()
begun <- clock()
while (clock() - begun < if (length(times) < 2) 5 else 2) {
  start <- clock()
  calls <- 0
  while (calls == 0 || clock() - start < 0.1) {
    result <- job()
    calls <- calls + 1
  }
  times <- c(times, (clock() - start) / calls)
}
if (package == "cvam") result <- cvam_probabilities(result)
cat(format(c(min(times), result), digits = 17))
