"""The methods of `Results` that test something."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.inference.table import Distribution
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.types import (
    Alternative,
    CmhKind,
    ManyCellsMethod,
    Names,
    Scores,
    Seed,
    SymmetryMethod,
    TestMethod,
    TextbookMethod,
    TrendMethod,
    WaldScale,
)
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.measures import mantel, odds_ratio, paired
from incomplete_ct.measures.constraints import Constraints, wald_test
from incomplete_ct.results.fit import Fit, not_adjusted_for


class Hypotheses:
    """Tests, each in the version that is valid for the estimator."""

    _fit: Fit

    @property
    def _tested(self) -> Distribution:
        return self._fit.distribution.tested

    def _of_pair(self, test: HypothesisTest, a: Names, b: Names, given: Names) -> HypothesisTest:
        """Say which of the model's predictors the hypothesis of a pair takes no account of."""
        if a is None or b is None:  # the test is of all the variables
            return test
        named = [name for names in (a, b, given) for name in as_names(names, "given")]
        if not (others := not_adjusted_for(self._fit, named)):
            return test
        return replace(test, null=f"{test.null}, not adjusted for {in_words(others)}")

    def test_independence(
        self,
        a: Names = None,
        b: Names = None,
        *,
        given: Names = None,
        method: TestMethod | None = None,
        scale: WaldScale = "probability",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that two variables are independent. The other variables still inform the fit.

        Parameters
        ----------
        a, b : str or list of str, optional
            The variables, or two groups of them; by default all, for mutual independence.
        given : str or list of str, optional
            Strata within which they are independent.
        method : str, optional
            ``"wald"``, ``"lrt"`` and ``"pearson"`` work on every fit. Some also have
            ``"exact"``, ``"score"``, ``"bootstrap"``, ``"pearson_bootstrap"``, ``"D1"`` to
            ``"D4"``, ``"permutation"``, ``"corrected"``, ``"naive"``, ``"adjusted_wald"`` or
            ``"first_order"``. By default, the test that holds its level for this much data.
        scale : {"probability", "log"}, default "probability"
            Whether Wald's test is of differences of probabilities or of log odds ratios.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            For a test on one degree of freedom, the side. "greater" is that the later levels go
            together: an odds ratio over one, a rising trend or a positive coefficient. The result
            prints it in words.
        alpha : float, default 0.05
            The level of the critical value.
        n_resamples : int, optional
            By default 999 bootstrap samples, or 9,999 permutations; if no `method` is named and
            those would be slow, 199 or 999.
        rng : int or numpy.random.Generator, default 0
            The resamples' randomness.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method, alpha, scale, n_resamples, rng, progress, alternative)
        return self._of_pair(self._fit.model.independence(a, b, given, options), a, b, given)

    def compare_lr_test(
        self,
        restricted: Hypotheses,
        *,
        method: TestMethod | None = None,
        scale: WaldScale = "probability",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test a smaller model against this one.

        Parameters
        ----------
        restricted : Results
            The smaller model, fitted to the same data by the same estimator. A logit model may
            leave predictors out.
        method, scale, alternative, alpha, n_resamples, rng, progress : optional
            As in `test_independence`.

        Returns
        -------
        HypothesisTest
        """
        if not isinstance(restricted, Hypotheses):
            raise OptionError(
                "compare_lr_test takes the Results of a smaller model. Call its fit() first."
            )
        options = Options(method, alpha, scale, n_resamples, rng, progress, alternative)
        return self._fit.compare(restricted._fit, options)

    def test_fit(
        self,
        *,
        method: TestMethod | None = None,
        scale: WaldScale = "probability",
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test the model against the saturated one.

        Parameters
        ----------
        method, scale, alternative, alpha, n_resamples, rng, progress : optional
            As in `test_independence`.

        Returns
        -------
        HypothesisTest
        """
        return self._fit.goodness(
            Options(method, alpha, scale, n_resamples, rng, progress, alternative)
        )

    def wald_test(
        self,
        constraints: Constraints,
        *,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
    ) -> HypothesisTest:
        """Test constraints on the coefficients or the cells. Redundant ones do not count.

        Parameters
        ----------
        constraints : str, array_like, tuple or callable
            The name of a coefficient, or of a term for all its coefficients; an equation of
            coefficients such as ``"stage[T.3] = stage[T.4]"``; or a list of these. Of the cells:
            text such as ``"p[yes, no] = p[no, yes]"``; a matrix R for R p = 0; a pair (R, q)
            for R p = q; or a function of `params` that is zero under the null.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            For one constraint, how its left side compares with its right.
        alpha : float, default 0.05
            The level of the critical value.

        Returns
        -------
        HypothesisTest
        """
        fit, options = self._fit, Options(alpha=alpha, alternative=alternative)
        return wald_test(fit.distribution, fit.model.coefficients, constraints, options)

    def test_trend(
        self,
        a: Hashable = None,
        b: Hashable = None,
        *,
        given: Names = None,
        scores: Scores = None,
        method: TrendMethod | None = None,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test for a linear trend between two variables with ordered levels.

        Parameters
        ----------
        a, b : str
            The variables, which need no naming if there are only two.
        given : str or list of str, optional
            Strata to sum the trend over.
        scores : dict, optional
            ``{column: scores}``, as a list or as ``{level: score}``; by default 0, 1, 2, ...
        method : {None, "pearson", "wald", "score", "bootstrap"}, optional
            By default "pearson", the textbook statistic over its design effect. If a cell has
            under five complete units, "score", from the likelihood of the observed counts; and if
            the trend rests on a few units, the "bootstrap" of that score.
        alternative, alpha, n_resamples, rng, progress : optional
            As in `test_independence`.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method, alpha, "probability", n_resamples, rng, progress, alternative)
        test = mantel.linear_trend(self._tested, a, b, given, scores, options)
        return self._of_pair(test, a, b, given)

    def test_cmh(
        self,
        a: Hashable,
        b: Hashable,
        given: Names = None,
        *,
        kind: CmhKind = "general",
        scores: Scores = None,
        method: TrendMethod | None = None,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test for an association that is alike across strata (Cochran-Mantel-Haenszel).

        For two binary variables, the null is a common odds ratio of one.

        Parameters
        ----------
        a, b : str
            The variables.
        given : str or list of str, optional
            The strata, which may be many and small; by default all other variables.
        kind : {"general", "row_means", "column_means", "correlation"}, default "general"
            In a larger table, what to look for: any association; a mean score of `b` that differs
            between the levels of `a`; the reverse; or a trend in both scores. A variable that is
            scored must be ordered.
        scores, method, alternative, alpha, n_resamples, rng, progress : optional
            As in `test_trend`.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method, alpha, "probability", n_resamples, rng, progress, alternative)
        test = mantel.cochran_mantel_haenszel(self._tested, (a, b, given), kind, scores, options)
        return self._of_pair(test, a, b, given)

    def test_equal_odds(
        self,
        a: Hashable,
        b: Hashable,
        given: Names = None,
        *,
        method: ManyCellsMethod | None = None,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that two binary variables have the same odds ratio in every stratum (Breslow-Day).

        Parameters
        ----------
        a, b, given
            As in `test_cmh`.
        method : {None, "pearson", "wald", "pearson_bootstrap"}, optional
            By default "pearson", the textbook statistic over its design effect; and in sparse
            tables "pearson_bootstrap". ``"wald"`` is Woolf's test.
        alternative, alpha, n_resamples, rng, progress : optional
            As in `test_independence`.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method, alpha, "probability", n_resamples, rng, progress, alternative)
        return odds_ratio.breslow_day(self._tested, a, b, given, options)

    def test_symmetry(
        self,
        a: Hashable = None,
        b: Hashable = None,
        *,
        method: SymmetryMethod | None = None,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that the table of two paired variables is symmetric (McNemar, Bowker).

        Parameters
        ----------
        a, b : str
            The variables, whose levels are matched by label.
        method : {None, "pearson", "wald", "exact", "pearson_bootstrap"}, optional
            As in `test_equal_odds`; ``"wald"`` is Wald's test of the differences. ``"exact"`` is
            McNemar's binomial test; with missing values or a design, of the effective counts.
            It is the default of a one-sided test if under ten complete units differ either way.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            With two levels, "greater" is that `a` has the later one more often than `b` does.
        alpha, n_resamples, rng, progress : optional
            As in `test_independence`.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method, alpha, "probability", n_resamples, rng, progress, alternative)
        return paired.mcnemar_bowker(self._tested, a, b, options)

    def test_homogeneity(
        self,
        *variables: Names,
        method: TextbookMethod | None = None,
        alternative: Alternative = "two-sided",
        alpha: float = 0.05,
    ) -> HypothesisTest:
        """Test that paired variables have the same distribution.

        Parameters
        ----------
        *variables : str
            Two or more, whose levels are matched by label; by default all.
        method : {None, "wald", "pearson"}, optional
            Bhapkar's Wald test, which is the default, or Stuart and Maxwell's.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            As in `test_symmetry`.
        alpha : float, default 0.05
            The level of the critical value.

        Returns
        -------
        HypothesisTest
        """
        options = Options(method or "wald", alpha, alternative=alternative)
        return paired.marginal_homogeneity(self._tested, variables, options)
