"""The estimator of an outcome at several visits."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from incomplete_ct._checks import Seed, as_names, check_count
from incomplete_ct._public import public
from incomplete_ct._refusals import not_taken, refusing
from incomplete_ct._typing import AfterDropout, Coarsened, Counts, Data, Labels, Levels, Names
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.incomplete_table import IncompleteTable
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.patterns import require_whole
from incomplete_ct.data.reading.source import Source
from incomplete_ct.data.repeated.layout import as_long
from incomplete_ct.data.repeated.subjects import Subjects
from incomplete_ct.estimators.base import Estimator
from incomplete_ct.estimators.repeated_outcome.findings import (
    fit_notes,
    rule_notes,
    shift_notes,
    thin_visit_notes,
)
from incomplete_ct.estimators.repeated_outcome.problem import (
    FittedTrial,
    fit_expected,
    fit_imputed_visits,
)
from incomplete_ct.estimators.repeated_outcome.rules import DropoutRules
from incomplete_ct.exceptions import DesignError, OptionError
from incomplete_ct.inference.tables.scales import require_order
from incomplete_ct.results.results import Results


@public
class RepeatedOutcome(Estimator):
    """Estimate a categorical outcome in each group at each visit, allowing for missed visits.

    Within each group, a visit is modelled given the earlier ones and the covariates. The results
    are the table of outcome, group and visit, with each visit weighted equally, and their units are
    the subjects.

    Parameters
    ----------
    data : DataFrame
        One row for each subject and visit, where an absent row and a NaN both mean a missed visit;
        or one row for each subject.
    outcome : str
        The column of the outcome; with one row for each subject, a name for it.
    subject : str, optional
        The column that identifies the subjects. One row for each subject needs none.
    time : str or list of str
        The column of the visits, which must be numbers, dates or in a stated order. With one row
        for each subject, the outcome's columns in order; the results then call the visit "time".
    group : str
        The column of the groups, such as the arms of a trial.
    covariates : str or list of str, optional
        Baseline columns that help to explain the missed visits. They may have NaNs. A numeric one
        with more than ten distinct values is a measurement, and any other a category.
    freq_weights : str or array_like, optional
        The number of subjects that each one stands for.
    missing_values, levels, ignore_case, coarsened : optional
        As in `MLEEM`.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> df = ict.datasets.load_little_rubin()
    >>> trial = df.assign(arm=df.index % 2)
    >>> model = ict.RepeatedOutcome(trial, "y", time=["y1", "y2"], group="arm")
    >>> model.fit(after_dropout="failure").risks("y", "time").params.round(2).tolist()
    [0.55, 0.39]
    """

    @refusing(
        auxiliary=OptionError("Name the baseline columns that help in covariates=."),
        **not_taken("RepeatedOutcome", "structural_zeros", "missing"),
        design=DesignError(
            "RepeatedOutcome cannot honour a survey design. Make one row for each subject, and "
            "use MLEEM with the other visits as auxiliary=."
        ),
    )
    def __init__(
        self,
        data: Data,
        outcome: Hashable,
        *,
        subject: Hashable = None,
        time: Names,
        group: Hashable,
        covariates: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        coarsened: Coarsened = None,
    ) -> None:
        if group is None or not isinstance(group, Hashable):
            raise OptionError(
                "group= takes one column. For a single group, add a constant one, as in "
                "data.assign(group='all')."
            )
        reading = Reading(freq_weights, missing_values, levels, ignore_case, coarsened)
        names = as_names(covariates, "covariates")
        long = as_long(Source(data), outcome, subject, time, [group, *names], reading)
        self._subjects = Subjects.read(long, group, names)
        require_order(self._subjects.time, "The sequence of visits")
        self._trial: FittedTrial | None = None
        self._formula = Formula.saturated_logit([v.name for v in self._subjects.variables])

    def fit(
        self,
        *,
        after_dropout: AfterDropout | Mapping[Any, AfterDropout] = "mar",
        reference: Hashable = None,
        shift: Mapping[Any, float] | None = None,
        m: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> Results:
        """Estimate the table, under a rule for the visits after each subject's last.

        A gap before a later visit is always missing at random (MAR).

        Parameters
        ----------
        after_dropout : str or dict, default "mar"
            The later outcomes follow the own group given the subject's history (``"mar"``), the
            reference group given that history (``"copy_reference"``), or the reference group given
            the covariates alone (``"jump_to_reference"``); or they are the outcome's first level
            (``"failure"``). With ``{group: rule}``, any group that is not named is MAR.
        reference : level, optional
            The reference group; by default the first. Its own dropouts stay MAR.
        shift : dict, optional
            ``{group: log odds}``, added at each visit after dropout. A positive shift favours the
            outcome's later levels.
        m : int, optional
            The number of imputations, which are pooled by Rubin's rules. By default nothing is
            drawn, and the standard errors are linearised.
        rng : int or numpy.random.Generator, optional
            The imputations' randomness.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Results
        """
        subjects = self._subjects
        rules = DropoutRules.read(subjects.outcome, subjects.group, after_dropout, reference, shift)
        if m is not None:
            check_count(m, "m", 2)
            require_whole(self._counted(), "Multiple imputation")
        notes = rules.doubts(reference) + rule_notes(subjects, rules.continuations)
        fitted, doubts = self._fitted(progress)
        notes += doubts + shift_notes(subjects, fitted.trial, rules.continuations)
        if m is None:
            return Results(fit_expected(fitted, rules, notes), self)
        return Results(fit_imputed_visits(fitted, rules, notes, m, rng, progress), self)

    def _fitted(self, progress: bool | None) -> tuple[FittedTrial, list[str]]:
        """Fit the regressions, once for all rules; also give their warnings."""
        self._trial = self._trial or FittedTrial.of(self._subjects, progress)
        notes = thin_visit_notes(self._subjects, self._trial.attendance)
        return self._trial, notes + fit_notes(self._trial.trial)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trial": None}

    @property
    def table(self) -> IncompleteTable:
        """The subjects' counts, by group, categorical covariates and the outcome at each visit."""
        return IncompleteTable._of(self._counted())

    def _counted(self) -> PatternCounts:
        records = self._subjects.records
        return PatternCounts.merged(records.variables, records.codes, records.counts)

    def _without_data(self) -> RepeatedOutcome:
        bare = copy.copy(self)  # which leaves out the regressions
        bare._subjects = replace(self._subjects, rows=None)
        return bare
