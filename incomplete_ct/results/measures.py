"""The methods of `Results` that estimate something."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import pandas as pd

from incomplete_ct.data.cells import Event
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.two_way import find_pair
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.types import At, KappaWeights, Labels, Names, Normalize
from incomplete_ct.kernel.wording import adjusted_for, in_words
from incomplete_ct.measures import concordance, kappa, odds_ratio, probabilities, risks
from incomplete_ct.measures.cramers_v import cramers_v
from incomplete_ct.measures.residuals import residuals
from incomplete_ct.measures.risks import ComparedGroups
from incomplete_ct.measures.transform import transform
from incomplete_ct.results.crosstab import Crosstab, crosstab
from incomplete_ct.results.estimates import Estimates
from incomplete_ct.results.fit import Fit, not_adjusted_for


class Measures:
    """Probabilities, effects and associations."""

    _fit: Fit

    def _reported(
        self, estimates: LabelledEstimates, groups: Callable[[], ComparedGroups] | None = None
    ) -> Estimates:
        if notes := self._fit.scope_notes:
            estimates = replace(estimates, notes=(*estimates.notes, *notes))
        return Estimates(estimates, self._fit.formula.columns, groups)

    def _association(
        self,
        estimates: LabelledEstimates,
        pair: Iterable[Hashable],
        given: Names = None,
        *,
        is_adjusted: bool = False,
        groups: Callable[[], ComparedGroups] | None = None,
    ) -> Estimates:
        """Report a measure of a `pair`, under a heading that says what it takes account of.

        The heading of one that `is_adjusted` already names what it is standardised over.
        """
        distribution = self._fit.distribution
        strata = [v.name for v in distribution.pick(distribution.axes(given, "given"))]
        words = f", within each level of {in_words(strata)}" if strata else ""
        notes = estimates.notes
        if not is_adjusted and (others := not_adjusted_for(self._fit, [*pair, *strata])):
            notes += (
                f"This is not adjusted for {in_words(others)}, which the model has too. "
                "odds_ratio(), risk_ratio(), risk_difference() and risks() take adjust=True, and "
                "given= for the effect at each level of a category.",
            )
        title = estimates.title + (words if is_adjusted else words or ", crude")
        return self._reported(replace(estimates, title=title, notes=notes), groups)

    def _of_risks(
        self, estimates: LabelledEstimates, arguments: risks.RiskArguments, *, compared: bool = True
    ) -> Estimates:
        groups = partial(ComparedGroups.of_risks, self._fit.distribution, arguments)
        return self._association(
            estimates,
            arguments[:2],
            arguments.given,
            is_adjusted=risks.is_standardised(estimates),
            groups=groups if compared else None,
        )

    def margin(self, *variables: Names) -> Estimates:
        """Estimate the joint distribution of some variables.

        Parameters
        ----------
        *variables : str
            Their names.

        Returns
        -------
        Estimates
        """
        return self._reported(probabilities.margin(self._fit.distribution, variables))

    def totals(self, *variables: Names) -> Estimates:
        """Estimate the population's totals under a survey design, or else the expected counts.

        The totals add up to the sum of the weights, those of incomplete units included. The
        expected counts add up to that of `fittedvalues`.

        Parameters
        ----------
        *variables : str
            The variables of their table.

        Returns
        -------
        Estimates
        """
        fit = self._fit
        found = probabilities.totals(
            fit.distribution, variables, fit.population, surveyed=fit.totals is not None
        )
        return self._reported(replace(found, notes=fit.count_notes))

    def crosstab(
        self, a: Hashable = None, b: Hashable = None, *, normalize: Normalize | None = None
    ) -> Crosstab:
        """Lay out the estimated table for a report: counts, percentages, intervals and margins.

        Parameters
        ----------
        a, b : str
            The variables of the rows and of the columns.
        normalize : {None, "all", "index", "columns"}, optional
            What the percentages are of: all the units, which is the default; each row; or each
            column.

        Returns
        -------
        Crosstab
        """
        return Crosstab(crosstab(self._fit, a, b, normalize), self._fit.assumes)

    def residuals(
        self, a: Hashable = None, b: Hashable = None, *, given: Names = None
    ) -> Estimates:
        """Estimate each cell's count less what independence expects, to see what drives a test.

        Parameters
        ----------
        a, b : str
            The variables.
        given : str or list of str, optional
            Strata within which they would be independent.

        Returns
        -------
        Estimates
            Their ``tvalues`` are Haberman's adjusted residuals. Under a design the counts are on
            the scale of the sample.
        """
        fit = self._fit
        return self._reported(residuals(fit.distribution.tested, a, b, given, fit.counted))

    def conditional(self, response: Names, given: Names) -> Estimates:
        """Estimate the distribution of some variables at each level of others.

        Parameters
        ----------
        response, given : str or list of str
            The variables. The result is indexed by `given` and then `response`.

        Returns
        -------
        Estimates
        """
        return self._reported(probabilities.conditional(self._fit.distribution, response, given))

    def probability(self, event: Event, given: Event | None = None) -> Estimates:
        """Estimate the probability of an event.

        Parameters
        ----------
        event, given : dict or callable
            ``{column: level}``, where a list of levels means any of them; or a function from
            the frame of cells to True or False.

        Returns
        -------
        Estimates
        """
        return self._reported(probabilities.probability(self._fit.distribution, event, given))

    def coefficients(self, *, exp: bool = False) -> Estimates:
        """Estimate the log-linear coefficients, or for ``Y ~ ...`` the regression's.

        They have patsy's names and the formula's codings. The log-linear constant, which only
        makes the cells sum to one, is left out. Those of ``ordered(Y)`` end with its thresholds,
        in logit P(Y ≤ k) = threshold k − x'β.

        Parameters
        ----------
        exp : bool, default False
            Whether to exponentiate them, which for a logit gives the adjusted odds ratios.

        Returns
        -------
        Estimates
        """
        found, formula = self._fit.model.coefficients().report(exp), self._fit.formula
        words = adjusted_for(formula.columns[1:]) if formula.has_response else ""
        return self._reported(replace(found, title=found.title + words))

    def odds_ratio(
        self,
        a: Hashable = None,
        b: Hashable = None,
        *,
        given: Names = None,
        adjust: Names = None,
        at: At = None,
        log: bool = False,
    ) -> Estimates:
        """Estimate the odds ratios of each later level against the first.

        Parameters
        ----------
        a, b : str
            The variables, which need no naming if there are only two. The summary takes the levels
            of `a` as the groups, or those of `b` if `a` is the formula's response.
        given : str or list of str, optional
            Strata to report by.
        adjust, at : optional
            As in `risks`, for the marginal odds ratio of the standardised risks. The outcome is the
            formula's response, or else `a`. A logit's conditional odds ratios are its
            `coefficients`.
        log : bool, default False
            Whether to report log odds ratios.

        Returns
        -------
        Estimates
        """
        distribution, formula = self._fit.distribution, self._fit.formula
        if at is not None or not (adjust is None or adjust is False):
            if formula.has_response and formula.names[0] not in (a, b):
                raise OptionError(
                    f"An adjusted odds ratio is of the response, {formula.names[0]!r}. Name it as "
                    "one of the two, or leave out adjust= and at=."
                )
            is_first = not (formula.has_response and b == formula.names[0])
            asked = risks.RiskArguments(*((a, b) if is_first else (b, a)), None, given, adjust, at)
            found = risks.standardised_odds_ratio(distribution, asked, log, outcome_first=is_first)
            return self._of_risks(found, asked, compared=False)
        found = odds_ratio.odds_ratio(distribution, a, b, given, log)
        strata = distribution.axes(given, "given")
        pair = [v.name for v in distribution.pick(find_pair(distribution, a, b, strata))]
        exposure, outcome = (
            pair[::-1] if formula.has_response and pair[0] == formula.names[0] else pair
        )
        groups = partial(ComparedGroups.of_odds, distribution, exposure, outcome, given)
        return self._association(found, pair, given, groups=groups)

    def risks(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        adjust: Names = None,
        at: At = None,
    ) -> Estimates:
        """Estimate an event's risk, or prevalence, at each level of an exposure.

        Parameters
        ----------
        outcome, exposure : str
            The variables.
        event : level or list of levels, optional
            The event; for a binary outcome by default its last level (1, True, "yes").
        given : str or list of str, optional
            Strata to report by.
        adjust : bool, str or list of str, optional
            Categorical covariates to standardise the risks over; or True for all the model's
            other predictors, numeric ones too.
        at : dict, optional
            ``{column: values}``, to set for everyone in turn, while standardising over all the
            other predictors. A numeric exposure takes its values here. A range of numbers plots as
            a curve.

        Returns
        -------
        Estimates
        """
        arguments = risks.RiskArguments(outcome, exposure, event, given, adjust, at)
        found = risks.risks_by_exposure(self._fit.distribution, arguments)
        return self._of_risks(found, arguments, compared=False)

    def risk_ratio(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        adjust: Names = None,
        at: At = None,
        log: bool = False,
    ) -> Estimates:
        """Estimate the ratio of an event's risk at each later level of an exposure to the first.

        Parameters
        ----------
        outcome, exposure, event, given, adjust, at
            As in `risks`.
        log : bool, default False
            Whether to report log risk ratios.

        Returns
        -------
        Estimates
        """
        arguments = risks.RiskArguments(outcome, exposure, event, given, adjust, at)
        return self._of_risks(
            risks.risk_ratio(self._fit.distribution, arguments, log=log), arguments
        )

    def risk_difference(
        self,
        outcome: Hashable,
        exposure: Hashable,
        *,
        event: Labels = None,
        given: Names = None,
        adjust: Names = None,
        at: At = None,
    ) -> Estimates:
        """Estimate an event's risk at each later level of an exposure, less that at the first.

        Parameters
        ----------
        outcome, exposure, event, given, adjust, at
            As in `risks`.

        Returns
        -------
        Estimates
            With Newcombe's intervals.
        """
        arguments = risks.RiskArguments(outcome, exposure, event, given, adjust, at)
        return self._of_risks(risks.risk_difference(self._fit.distribution, arguments), arguments)

    def common_odds_ratio(
        self, a: Hashable, b: Hashable, given: Names, *, log: bool = False
    ) -> Estimates:
        """Estimate the Mantel-Haenszel odds ratio of two binary variables.

        Parameters
        ----------
        a, b : str
            The variables.
        given : str or list of str
            The strata.
        log : bool, default False
            Whether to report its logarithm.

        Returns
        -------
        Estimates
        """
        distribution = self._fit.distribution
        found = odds_ratio.common_odds_ratio(distribution, a, b, given, log)
        strata = in_words(v.name for v in distribution.pick(distribution.axes(given, "given")))
        return self._reported(replace(found, title=f"{found.title}, adjusted for {strata}"))

    def kappa(
        self, a: Names = None, b: Hashable = None, *, weights: KappaWeights = None
    ) -> Estimates:
        """Estimate Cohen's kappa, or Fleiss', with the levels matched by label.

        Parameters
        ----------
        a, b : str
            The two ratings. A list of raters as `a` gives Fleiss' kappa.
        weights : {None, "linear", "quadratic"} or array_like, optional
            Partial credit for near misses of ordered levels. A matrix holds agreement weights
            (ones on the diagonal) or costs (zeros on it).

        Returns
        -------
        Estimates
        """
        distribution = self._fit.distribution
        if not pd.api.types.is_list_like(a) or (isinstance(a, tuple) and b is not None):
            rater = cast(Hashable, a)
            return self._association(kappa.kappa(distribution, rater, b, weights), (rater, b))
        if b is not None:
            raise OptionError("Pass two raters for Cohen's kappa, or one list of them for Fleiss'.")
        return self._association(kappa.fleiss_kappa(distribution, a, weights), as_names(a, "a"))

    def cramers_v(self, a: Hashable = None, b: Hashable = None) -> Estimates:
        """Estimate Cramér's V.

        Parameters
        ----------
        a, b : str
            The variables.

        Returns
        -------
        Estimates
            With an interval from the noncentral chi-square, scaled to the table.
        """
        return self._association(cramers_v(self._fit.distribution, a, b), (a, b))

    def gamma(self, a: Hashable = None, b: Hashable = None) -> Estimates:
        """Estimate Goodman and Kruskal's gamma.

        Parameters
        ----------
        a, b : str
            Two variables with ordered levels.

        Returns
        -------
        Estimates
        """
        return self._association(concordance.gamma(self._fit.distribution, a, b), (a, b))

    def somers_d(self, response: Hashable, predictor: Hashable) -> Estimates:
        """Estimate Somers' D: concordant less discordant pairs, among those of unequal predictor.

        For a binary predictor, (D + 1) / 2 is the area under the ROC curve of the response.

        Parameters
        ----------
        response, predictor : str
            Two variables with ordered levels.

        Returns
        -------
        Estimates
        """
        found = concordance.somers_d(self._fit.distribution, response, predictor)
        return self._association(found, (response, predictor))

    def kendall_tau(self, a: Hashable = None, b: Hashable = None) -> Estimates:
        """Estimate Kendall's tau-b.

        Parameters
        ----------
        a, b : str
            Two variables with ordered levels.

        Returns
        -------
        Estimates
        """
        return self._association(concordance.kendall_tau(self._fit.distribution, a, b), (a, b))

    def transform(self, func: Callable[[pd.Series], Any]) -> Estimates:
        """Estimate any smooth function of the cell probabilities.

        Parameters
        ----------
        func : callable
            Maps a Series like `params` to a number, an array, a dict or a Series.

        Returns
        -------
        Estimates
        """
        return self._reported(transform(self._fit.table, func))
