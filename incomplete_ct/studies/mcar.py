"""The public test of missing completely at random."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from incomplete_ct._checks import Seed, as_names, check_choice, in_words
from incomplete_ct._public import public
from incomplete_ct._refusals import not_taken, refusing
from incomplete_ct._typing import Coarsened, Counts, Data, Labels, Levels, Names, StructuralZeros
from incomplete_ct.data.reading.patterns import require_whole
from incomplete_ct.data.reading.source import Source
from incomplete_ct.estimators.arguments import Accepts, Caller, DataOptions, read_arguments
from incomplete_ct.exceptions import DataError, DesignError, InferenceError
from incomplete_ct.inference.hypotheses.bootstrap import BOOTSTRAPS, resample
from incomplete_ct.inference.hypotheses.missingness.mcar import McarTable
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options, Resampled
from incomplete_ct.inference.small_samples.default_tests import mcar_default
from incomplete_ct.inference.small_samples.sparseness import warn_sparse

McarMethod = Literal["lrt", "pearson", "bootstrap", "little"]
_NO_DESIGN = DesignError(
    "mcar_test cannot honour a survey design. Test an indicator of missingness with "
    "CompleteCase and design=."
)


@public
@refusing("coarsened", design=_NO_DESIGN, **not_taken("mcar_test", "auxiliary", "missing"))
def mcar_test(
    data: Data,
    variables: Names = None,
    *,
    given: Names = None,
    method: McarMethod | None = None,
    alpha: float = 0.05,
    n_resamples: int | None = None,
    rng: Seed = 0,
    progress: bool | None = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    structural_zeros: StructuralZeros = None,
    coarsened: Coarsened = None,
) -> HypothesisTest:
    """Test that data are missing completely at random, against missing at random.

    No test can tell missing at random from not at random.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    variables : list, optional
        Column names; by default every column that no other argument names.
    given : str or list of str, optional
        Fully observed strata, between which the rates of missingness may differ.
    method : {None, "lrt", "pearson", "little", "bootstrap"}, optional
        By default the likelihood ratio test if every pattern expects five units, and otherwise
        Little's test, which compares one-way margins alone. The bootstrap is of G².
    alpha, n_resamples, rng, progress : optional
        As in `Results.test_independence`.
    freq_weights, missing_values, levels, ignore_case, structural_zeros : optional
        As in `MLEEM`.

    Returns
    -------
    HypothesisTest

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> test = ict.mcar_test(ict.datasets.load_little_rubin())
    >>> test.df, bool(test.pvalue < 0.001)
    (2, True)
    """
    check_choice(method, McarMethod, "method", optional=True)
    how = Options(None, alpha, "probability", n_resamples, rng, progress)
    strata = as_names(given, "given")
    options = replace(DataOptions.among(locals()), auxiliary=strata)
    others = [name for name in as_names(variables, "variables") if name not in strata]
    named = None if variables is None else others
    formula, read = read_arguments(Caller("mcar_test"), Accepts(), Source(data), named, options)
    patterns, size = read.patterns, len(formula.names)
    if patterns.coarsened:
        raise DataError(
            "Coarsening depends on the answer by its nature, so MCAR cannot be tested. Leave out "
            "coarsened=."
        )
    if not patterns.exact[:, size:].all():
        raise DataError(
            "The strata in given= must have no missing values. Move such a column to variables=."
        )
    table = McarTable(patterns, read.support, tuple(range(size, len(patterns.variables))))
    chosen = method or mcar_default(table.fewest_expected)
    statistic = table.statistic(chosen)
    if statistic.df <= 0:
        raise InferenceError(
            "There is nothing to compare: MCAR can be tested only if some variable is shown both "
            "by units that show a second one and by units that do not."
        )
    if method == "bootstrap":
        require_whole(patterns, "The bootstrap")
        draw, width = table.sampler(how.generator())
        draws = resample(draw, n_resamples or BOOTSTRAPS, width, how)
        resampled = f"{statistic.name}, parametric bootstrap"
        statistic = Resampled(resampled, statistic.value, statistic.df, draws=draws)
    elif chosen != "little" and table.fewest_expected < 1:
        warn_sparse("Some patterns expect less than one unit", "Leave out method=")
    words = f"{in_words(formula.names)} are missing completely at random"
    within = f" given {in_words(strata)}" if strata else ""
    return statistic.conclude(chosen, words + within, how)
