"""A regression's rows completed by chained equations, where the working model cannot serve."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.chain.working_model import Role
from incomplete_ct.data.derived import level_only_imputed
from incomplete_ct.data.patterns import unused_name
from incomplete_ct.data.rows import encode_rows, with_columns
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.imputation.estimator import MultipleImputation
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, collected_warnings
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.completion import ImputedValues, check_room, ties_rows
from incomplete_ct.regression.families import ResponseModel
from incomplete_ct.regression.sample import RegressionRows
from incomplete_ct.regression.terms import Terms, stood_in
from incomplete_ct.regression.variates import Recoding, recodings

# The findings of chained equations that bear on a regression.
_OF_CHAINS = ("chains_not_mixed", "too_many_columns", "few_donors", "beyond_donors")


@dataclass(frozen=True, eq=False)
class ChainedCompleter:
    """Imputes the formula's columns by `MultipleImputation`, whose work grows in step with them.

    It takes all the rows that were read, since those who are not asked a question tell of its gate.
    Gates and derived columns, with their parts, go to it as the user has them. Any other column
    goes as the working model would take it.
    """

    terms: Terms
    response: ResponseModel

    @property
    def _whole(self) -> RegressionRows:
        return self.terms.sample.whole or self.terms.sample

    @cached_property
    def _ruled(self) -> list[Hashable]:
        """The columns that a gate or a function ties to others."""
        whole, structure = self._whole, self._whole.structure
        lacking = [name for name in whole.fields if whole.lacking([name]).any()]
        ruled = [name for name in lacking if name in structure.derived or structure.skips([name])]
        return list(dict.fromkeys([*ruled, *structure.sources(ruled)]))

    @cached_property
    def _recodings(self) -> dict[Hashable, Recoding]:
        whole, names = self._whole, list(self._whole.fields)
        terms = self.terms if whole is self.terms.sample else Terms.of(self.terms.formula, whole)
        return dict(zip(names, recodings(terms, self.response, names), strict=True))

    @cached_property
    def _units(self) -> Array:
        """The row of each unit, in an order that does not depend on how the frame is sorted."""
        whole = self._whole
        order = np.lexsort([*([] if whole.clusters is None else [whole.clusters]), whole.records])
        return np.repeat(order, whole.weights.units[order].astype(int))

    def imputations(
        self, m: int, rng: np.random.Generator, progress: bool | None
    ) -> tuple[ImputedValues, list[Finding]]:
        """Impute `m` times, and give the findings."""
        sample, whole, names = self.terms.sample, self._whole, self.terms.incomplete
        check_room(whole, m, len(names))
        with collected_warnings():  # those about labels would be about our codes
            fitted = self._estimator().fit(m=m, method="fcs", rng=rng, progress=progress)
        place = np.full(len(whole), -1)
        place[sample.places_in_whole] = np.where(sample.lacking(names), np.arange(len(sample)), -1)
        gaps = np.flatnonzero(place[self._units] >= 0)
        rows = place[self._units[gaps]]
        values = {name: np.tile(sample.fields[name][rows], (m, 1)) for name in names}
        stand_ins, asked = stood_in(sample.fields, sample.fields), np.ones((m, len(rows)), bool)
        for number, completed in enumerate(fitted.imputations):
            for name in names:
                own = values[name][number]
                drawn = self._as_field(name, completed[[name]].take(gaps))
                asked[number] &= ~np.isnan(drawn)
                # A level that only those who are not asked have is in none of the formula's terms.
                is_usable = ~np.isnan(drawn) & ((drawn >= 0) | (name not in sample.labelled))
                filling = np.where(is_usable, drawn, stand_ins[name][rows])
                np.copyto(own, filling, where=np.isnan(own))
        findings = [each for each in fitted.findings if each.code in _OF_CHAINS]
        imputed = ImputedValues.of(sample, rows, values, None if asked.all() else asked)
        return imputed, [*findings, *self._flattening_findings()]

    def _estimator(self) -> MultipleImputation:
        whole, units, ruled = self._whole, self._units, self._ruled
        free = {name: each for name, each in self._recodings.items() if name not in ruled}
        frame = pd.DataFrame(
            {name: each.variate(whole.fields[name]).values[units] for name, each in free.items()},
            pd.RangeIndex(len(units)),
        )
        frame = with_columns(frame, {name: whole.frame[name].array.take(units) for name in ruled})
        reading, categories = whole.reading, [n for n, r in self._recodings.items() if r.levels]
        levels = {name: list(range(each.levels)) for name, each in free.items() if each.levels}
        levels |= reading.restricted(ruled).levels or {}
        # Numbers alone are imputed as a whole frame, which needs no variables.
        numbers = [name for name in self._recodings if categories and name not in categories]
        _, applies, derived = whole.structure.restated(ruled)
        frame, sampling = self._with_sampling(frame)
        return MultipleImputation(
            frame,
            categories or None,
            auxiliary=numbers,
            missing_values={name: reading.missing_in(name) for name in ruled},
            levels=levels,
            ignore_case=reading.ignore_case,
            applies=applies,
            derived=derived,
            **sampling,
        )

    def _with_sampling(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Add any weights, strata and clusters to a frame; also give the option that names them."""
        whole, rows = self._whole, self._units
        weight, stratum, psu = (unused_name(n, frame.columns) for n in ("weight", "stratum", "psu"))
        if whole.weights.totals is None:
            if whole.clusters is None:
                return frame, {}
            return frame.assign(**{psu: whole.clusters[rows]}), {"cluster": psu}
        frame = frame.assign(**{weight: whole.weights.counts[rows]})
        if whole.strata is None:
            return frame, {"design": SurveyDesign(weight)}
        frame = frame.assign(**dict(zip([stratum, psu], whole.strata[:, rows], strict=True)))
        return frame, {"design": SurveyDesign(weight, strata=stratum, psu=psu, single_psu="adjust")}

    def _as_field(self, name: Hashable, completed: pd.DataFrame) -> Array:
        """Read an imputed column: NaN where it does not apply, and -1 for an unfitted level."""
        sample, whole = self.terms.sample, self._whole
        if name not in sample.labelled:
            numbers = completed[name].to_numpy(float, na_value=np.nan)
            return numbers if name in self._ruled else self._recodings[name].field(numbers)
        column = sample.labelled[name]
        if name not in self._ruled:
            return column.positions(whole.labelled[name].codes[completed[name].to_numpy(int)])
        codes = encode_rows(completed, [column.variable])[:, 0]
        if (codes < 0).any():
            raise level_only_imputed(name, completed[name][codes < 0].unique().tolist())
        return column.positions(codes)

    def _flattening_findings(self) -> list[Finding]:
        """Report the terms that chained equations do not have in their own form."""
        formula, lost = self.terms.formula, []
        needed = (self._recodings[name] for name in self.terms.incomplete)
        lines = {r.name: r for r in needed if r.role == Role.PREDICTOR}
        for term in self.terms.right.info.terms:
            names = formula.columns_of([term])
            for recoding in (lines[name] for name in names if name in lines):
                is_line = all(formula.is_bare(f) or f.code == recoding.title for f in term.factors)
                if len(names) > 1 or not (recoding.levels or is_line):
                    lost.append(term.name())
        fix = (
            "Leave out the columns that are most often missing, so that the rows can be completed "
            "fractionally."
        )
        if ties_rows(self.terms):
            fix = "Compare it with missing='drop', which does not flatten them."
        message = (
            f"Chained equations impute the predictors without {listing(dict.fromkeys(lost), 3)} in "
            f"its own form, which pulls such terms towards zero. {fix}"
        )
        return [Finding("term_not_imputed", message)] if lost else []
