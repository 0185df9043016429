"""The small-sample policy: when large-sample theory is not trusted, and what is done instead.

====================================  ======================================================
When                                  What is done
====================================  ======================================================
A cell expects few complete units     the default test is exact or resampled, or else warns
A null fit is resampled               it is first shrunk towards a uniform table and MCAR
There are few imputations             the default test is D4, and not the score test
A cell has under five complete units  variances come from the pseudo-count fit, if larger
A cell is estimated as zero           intervals take in the pseudo-count fit's
Imputations all but empty a cell      a ratio, gamma or kappa is treated as if they did
A declared level never occurs         its intervals come from the units that were observed
A cell or a pattern has few units     tests of fit and of MCAR warn
====================================  ======================================================

The pseudo-count fit adds up to half a unit to each cell. If the table `is_sparse`, they are added
to the complete counts and the estimator is run again; otherwise, to the estimated table. That fit
alters intervals and p-values only, and never an estimate or a standard error. The thresholds are
ours, set by the simulations in ``benchmarks/calibration``; the five is Cochran's.

References
----------
Cochran (1954). Some methods for strengthening the common χ² tests. Biometrics 10.

Agresti and Coull (1998). Approximate is better than "exact" for interval estimation of binomial
proportions. The American Statistician 52.
"""
