"""The small-sample policy: every default holds its level, or warns and names a call that does.

========================================  ====================================================
When                                      What is done
========================================  ====================================================
A cell expects few complete units         the default test is exact or resampled, or warns
Many cells do, or strata are small        the observed counts are tested, under the null alone
A pattern expects few units               the test of MCAR compares one-way margins
A survey has a thin cell or few clusters  its design effects are taken at the null fit
There are few imputations                 the default test is D4, and not the score test
A likelihood ratio is resampled           its null fit is shrunk towards even, and MCAR
A cell has under five complete units      variances come from the pseudo-count fit, if larger;
                                          kappa, gamma and V take in their score intervals
A cell is estimated as zero               intervals take in the pseudo-count fit's
Imputations all but empty a cell          a ratio, gamma or kappa is treated as if they did
A declared level never occurs             its intervals come from the units that were observed
A p-value turns on a unit or two          the test warns
Clusters, or events to a term, are few    the fit warns
A prior moves an estimate far             that estimate warns, and shows by how much
========================================  ====================================================

`default_tests` has the rules, `sparseness` what they measure, and `resampling` what they afford.
Nothing here alters a standard error, or any estimate but the common odds ratio of small strata. The
thresholds are ours, set by the simulations in ``benchmarks/calibration``; the five is Cochran's.

References
----------
Cochran (1954). Some methods for strengthening the common χ² tests. Biometrics 10.
"""
