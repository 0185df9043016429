"""An exposure's effect at each level of some columns, and each column's test of interaction."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
import patsy

from incomplete_ct.data import labels
from incomplete_ct.data.column_kinds import is_measurement
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.settings import require_distinct_roles
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.survey import SurveyDesign, design_columns
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import DataError, InferenceError, OptionError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.kernel.arrays import ROUNDING, Array
from incomplete_ct.kernel.checks import as_generator, as_names, check_alpha, check_choice
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.types import Counts, Labels, Levels, Names, Seed
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.measures.risks import event_levels
from incomplete_ct.measures.wald import adjusted_for_few_clusters
from incomplete_ct.regression.effects import (
    OF_TABLE,
    Measure,
    effect,
    table_arguments,
    with_welchs_df,
)
from incomplete_ct.regression.functions import logit, ols
from incomplete_ct.regression.model import Missing, RegressionModel
from incomplete_ct.regression.results import RegressionResults
from incomplete_ct.regression.standardisation import Margins, Outcome, Predictors
from incomplete_ct.studies.subgroups.report import SubgroupColumn, Subgroups, SubgroupTitles

# A variance below this share of the squared estimate is rounding.
_NO_VARIANCE = 1e-16


@public
def subgroups(
    data: Data,
    outcome: Hashable,
    exposure: Hashable,
    by: Names,
    *,
    measure: Measure = "risk_difference",
    event: Labels = None,
    adjust: Names = None,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    alpha: float = 0.05,
    m: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Subgroups:
    """Estimate an effect at each level of some columns, and test whether it differs between them.

    Any column may be incomplete. A unit whose subgroup is missing is shared among the levels, as
    `logit` completes its rows, given all the columns that are named here. Valid under MAR.

    Parameters
    ----------
    data : DataFrame
        The data, with NaN for missing.
    outcome, exposure : str
        The columns. Each later level of the exposure is compared with its first.
    by : str or list of str
        The categories that define the subgroups, one column at a time.
    measure : {"risk_difference", "risk_ratio", "odds_ratio", "mean_difference"}
        The effect, by default the first. Interaction is tested on its scale.
    event : level or list of levels, optional
        The event; for a binary outcome by default its last level.
    adjust : str or list of str, optional
        Covariates to standardise over within each subgroup, by a logit or for means by least
        squares. A number gets a slope. By default the effects are crude.
    missing, auxiliary, design, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case : optional
        As in `logit`.
    alpha : float, default 0.05
        One less the level of confidence.
    m, rng, progress : optional
        As in `RegressionModel.fit`.

    Returns
    -------
    Subgroups

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> df = ict.datasets.load_slovenia()
    >>> ict.subgroups(df, "independence", "secession", by="attendance").frame.shape
    (3, 10)
    """
    check_choice(measure, Measure, "measure")
    check_alpha(alpha)
    if isinstance(adjust, bool):
        raise OptionError("adjust= takes the names of the covariates, as in adjust=['age', 'sex'].")
    if measure == "mean_difference" and event is not None:
        raise OptionError("A mean has no event. Leave out event=, or ask for a measure of risks.")
    if not (columns := as_names(by, "by")):
        raise OptionError("by= takes one or more columns, whose levels are the subgroups.")
    covariates, helping = as_names(adjust, "adjust"), as_names(auxiliary, "auxiliary")
    require_distinct_roles([outcome, exposure, *columns])
    require_distinct_roles([outcome, exposure, *covariates])
    reading, source = Reading(freq_weights, missing_values, levels, ignore_case), Source(data)
    named = [outcome, exposure, *columns, *covariates, *helping, *design_columns(design)]
    named += [name for name in (*reading.columns, reading.weight_column) if name is not None]
    frame = source.frame(list(dict.fromkeys(named)), "subgroups")
    with collected_warnings() as findings:  # each fit would repeat them
        binary = [] if measure == "mean_difference" else [outcome]
        variables = _categories(frame, [exposure, *binary], columns, reading)
        stated = {name: list(variable.levels) for name, variable in variables.items()}
        study = _SubgroupStudy(
            frame=frame,
            outcome=outcome,
            exposure=exposure,
            variables=variables,
            event=_event(variables.get(outcome), event),
            measure=measure,
            covariates=covariates,
            auxiliary=list(dict.fromkeys([*columns, *helping])),
            options={
                "missing": missing,
                "design": design,
                "freq_weights": freq_weights,
                "missing_values": missing_values,
                "levels": {**(levels or {}), **stated},
                "ignore_case": ignore_case,
            },
            fit_options={"m": m, "rng": as_generator(rng), "progress": False},
            alpha=alpha,
        )
        parts = []
        with progress_bar(progress, "Subgroups", 1 + len(columns)) as tick:
            for column in (None, *columns):
                parts.append(study.analysed(column))
                tick(1)
    return Subgroups(parts, study.titles, warn(*dict.fromkeys(findings)))


def _categories(
    frame: pd.DataFrame, names: list[Hashable], subgroups: list[Hashable], reading: Reading
) -> dict[Hashable, Variable]:
    """Read some categories; the `subgroups` keep any level of a Categorical that no row has."""
    source, names = Source(frame), [*names, *subgroups]
    if numbers := [name for name in names if is_measurement(source, name, reading)]:
        raise DataError(
            f"{listing(numbers)} is a number with many values. Group an exposure or a subgroup "
            "column with pd.cut. For a numeric outcome, pass measure='mean_difference'."
        )
    found = {v.name: v for v in source.read(names, reading, partial=True).patterns.variables}
    for name, variable in found.items():
        if len(variable.levels) < (1 if name in subgroups else 2):
            has = f"only the value {variable.levels[0]!r}" if variable.levels else "no value"
            raise DataError(f"{name!r} has {has}, so there is nothing to compare. Check the data.")
    for variable in (found[name] for name in subgroups):
        if variable.categorical and not reading.declares(variable.name):
            listed = map(labels.clean, frame[variable.name].cat.categories)
            codes = {label: variable.find(label) for label in listed}
            every = (
                label if code is None else variable.levels[code]
                for label, code in codes.items()
                if code != variable.missing
            )
            found[variable.name] = replace(variable, levels=tuple(dict.fromkeys(every)))
    return found


def _event(outcome: Variable | None, event: Any) -> list[int]:
    return [] if outcome is None else event_levels(outcome, np.arange(len(outcome.levels)), event)


def _codes(variable: Variable, column: pd.Series) -> Array:
    """Give the variable's codes of a column that a formula is evaluated on."""
    places, values = pd.factorize(column)
    return variable.encode(values)[places].astype(int)


def _quoted(name: Hashable) -> str:
    return f"Q({str(name)!r})"


class _AgainstFirst(patsy.Treatment):
    """Codes a covariate against its first level, since the cells already span an intercept."""

    code_with_intercept = patsy.Treatment.code_without_intercept


@dataclass(frozen=True, eq=False)
class _SubgroupStudy:
    """What is asked for. Each subgroup column gets a regression, with the others as auxiliary.

    The regression has a term for each cell: a subgroup at a level of the exposure. Without
    covariates it is fitted by least squares, which gives each cell its own risk even if that is
    zero. `event` has the positions of the outcome's levels that count, and is empty for a mean.
    """

    frame: pd.DataFrame
    outcome: Hashable
    exposure: Hashable
    variables: Mapping[Hashable, Variable]
    event: list[int]
    measure: Measure
    covariates: Sequence[Hashable]
    auxiliary: Sequence[Hashable]
    options: Mapping[str, Any]
    fit_options: Mapping[str, Any]
    alpha: float

    @property
    def _outcome(self) -> Outcome:
        words = (str(self.variables[self.outcome].levels[position]) for position in self.event)
        return Outcome(str(self.outcome), " or ".join(words) or None, np.ones(1))

    @property
    def titles(self) -> SubgroupTitles:
        """What the report is of."""
        name, event = self._outcome[:2]
        how = f"standardised over {in_words(self.covariates)}" if self.covariates else "crude"
        measure = self.measure.replace("_", " ").capitalize()
        outcome = name if event is None else f"{name}={event}"
        return SubgroupTitles(measure, outcome, self.exposure, how, self.alpha)

    def _model(
        self, regression: Any, terms: list[str], columns: list[Hashable], **functions: Any
    ) -> RegressionModel:
        """Set up a regression on some `terms` of the `columns`. Labels stay out of its formula."""
        response = _quoted(self.outcome)
        if self.event:
            outcome, response = self.variables[self.outcome], f"event({response})"
            functions["event"] = lambda y: np.isin(_codes(outcome, y), self.event) * 1.0
        auxiliary = [name for name in self.auxiliary if name not in columns]
        formula, names = f"{response} ~ {' + '.join(terms)}", patsy.EvalEnvironment([functions])
        found = regression(formula, self.frame, auxiliary=auxiliary, eval_env=names, **self.options)
        return cast(RegressionModel, found)

    def _fitted(self, crossed: list[Hashable]) -> RegressionResults:
        """Fit the cells of the `crossed` columns in which the outcome is observed."""
        variables = [self.variables[name] for name in crossed]
        covariates = [name for name in self.covariates if name not in crossed]
        columns = [*crossed, *covariates]

        def cell_of(*values: pd.Series) -> Array:
            return np.ravel_multi_index(tuple(map(_codes, variables, values)), shape_of(variables))

        sample = self._model(ols, list(map(_quoted, columns)), columns)._terms.sample
        seen = ~sample.lacking([self.outcome, *crossed])
        cells = np.unique(cell_of(*(sample.series(n, sample.fields[n][seen]) for n in crossed)))
        terms = ["0", f"cells({', '.join(map(_quoted, crossed))})"]
        for name in covariates:
            terms.append(f"C({_quoted(name)}, first)" if name in sample.labelled else _quoted(name))
        regression = logit if self.event and covariates else ols
        functions = {"cells": lambda *values: (cell_of(*values)[:, None] == cells) * 1.0}
        model = self._model(regression, terms, columns, first=_AgainstFirst, **functions)
        sandwich: Any = None if self.options["design"] else "HC0" if self.event else "HC2"
        try:
            return model.fit(cov_type=sandwich, **self.fit_options)
        except DataError:
            if regression is ols:
                raise
        return model.fit(cov_type=sandwich, firth=True, **self.fit_options)

    def analysed(self, column: Hashable) -> SubgroupColumn:
        """Estimate the effect at each level of a column; with None, in all the units."""
        given = [] if column is None else [column]
        results = self._fitted([*given, self.exposure])
        fitted, predictors = results._fitted, Predictors(results._fitted)
        arms = predictors.exposure(self.exposure)
        if len(arms.values) < 2:
            raise DataError(f"{self.exposure!r} has one level, and so no effect. Check the data.")
        margins = Margins(fitted, self._outcome, list(map(predictors.stratum, given)), [arms])
        sizes, observed = margins.counted()
        # A risk needs a unit, and a mean's variance two.
        is_known = observed >= (1 if self.event else 2)
        values = margins.estimate.value.reshape(observed.shape)
        # A survey's cell that lies in one cluster has no variance, although its outcomes vary.
        is_fixed = (
            np.diagonal(margins.estimate.cov).reshape(values.shape) < _NO_VARIANCE * values**2
        )
        if self.event:
            is_fixed &= (values > ROUNDING) & (values < 1 - ROUNDING)
        is_fixed &= is_known & (self.options["design"] is not None)
        effects, tested = self._effects(margins)
        occurring = margins.variables[0].levels if given else ("",)
        return SubgroupColumn(
            name=column,
            levels=self.variables[column].levels if given else occurring,
            occurring=occurring,
            arms=arms.variable.levels,
            sizes=sizes,
            observed=observed,
            by_arm=np.where(is_known, values, np.nan),
            is_fixed=is_fixed,
            effects=effects.frame(self.alpha),
            test=self._interaction(tested, is_known & ~is_fixed, column) if given else None,
            notes=self._notes(results, column),
        )

    def _notes(self, results: RegressionResults, column: Hashable) -> list[str]:
        """Say what became of the incomplete rows, and whether the fit was penalised."""
        fitted, rows = results._fitted, results._rows
        sample, notes = fitted.terms.sample, []
        which = "For all the units" if column is None else f"For {column}"
        if fitted.method:
            named = dict.fromkeys([self.outcome, self.exposure, *self.covariates, *self.auxiliary])
            notes.append(f"Values are taken to be missing at random, given {listing(named, 12)}.")
        if lacking := sample.weights.units @ sample.lacking([] if column is None else [column]):
            notes.append(f"{lacking:,.0f} unit(s) lack {column}, and are shared among its levels.")
        if rows.dropped and rows.complete < rows.total:
            notes.append(f"{which}, {rows.total - rows.complete:,.0f} incomplete rows are dropped.")
        if fitted.response.firth:
            notes.append(f"{which}, the logit is separated, and so has Firth's penalty.")
        return notes + [each.message for each in results.findings if each.severity == "note"]

    def _effects(self, margins: Margins) -> tuple[LabelledEstimates, JointEstimate]:
        """Give the effects; and the estimates to test, with pseudo-counts if events are few."""
        if not self.event:
            found = effect(margins, self.measure, True)
            assert found.joint is not None
            return with_welchs_df(found, margins), found.joint
        table, arguments = margins.risk_table(True), table_arguments(margins)
        found = tested = OF_TABLE[self.measure](table, arguments)
        if table.is_sparse:
            tested = OF_TABLE[self.measure](table.with_pseudo_counts(), arguments)
        assert tested.joint is not None
        return found, replace(tested.joint, df=margins.fitted.design_df)

    def _interaction(
        self, joint: JointEstimate, is_known: Array, column: Hashable
    ) -> HypothesisTest | None:
        """Run Wald's test that each comparison is the same in the subgroups that have it."""
        is_compared = is_known[:, 1:] & is_known[:, :1]
        places = np.eye(is_compared.size).reshape(*is_compared.shape, -1)
        rows = [np.diff(places[kept, arm], axis=0) for arm, kept in enumerate(is_compared.T)]
        if not len(matrix := np.vstack(rows)):
            return None
        try:
            statistic = joint.finite().mapped(matrix).wald()
        except InferenceError:
            message = f"{column!r} has too many levels for a test of interaction. Merge some."
            warn(Finding("column_test", message))
            return None
        statistic = adjusted_for_few_clusters(statistic) if statistic.df_denom else statistic
        null = f"the {self.measure.replace('_', ' ')} is the same at each level of {column}"
        statistic = replace(statistic, name="Wald test of interaction")
        return statistic.conclude("wald", null, Options(alpha=self.alpha))
