"""statsmodels' regressions with the incomplete rows kept: complete the rows, then fit the formula.

Start at `model`. It reads a `sample` and its `terms`; `completion` fills the gaps; `estimation`
calls the `solver` and the `covariance` for one of the `families`; and `results` reports them.
"""
