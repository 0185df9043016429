"""The incomplete rows completed: with fractional weights, or by multiple imputation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.diagnostics import extrapolation_findings
from incomplete_ct.chain.method_of_weights import ChainFit
from incomplete_ct.chain.working_fit import WorkingFit
from incomplete_ct.chain.working_model import Role, WorkingModel
from incomplete_ct.data.patterns import unused_name
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.exceptions import LimitError
from incomplete_ct.imputation.estimator import MultipleImputation
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, collected_warnings
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.families import ResponseModel
from incomplete_ct.regression.sample import Fields
from incomplete_ct.regression.terms import Completions, Terms, pick
from incomplete_ct.regression.variates import Recoding, further_variates, interactions, recodings

# Past this many completions, each row keeps a systematic sample of its own: at least a few.
_MOST_COMPLETIONS, _FEWEST_KEPT = 1_000_000, 4
# The findings of chained equations that bear on a regression.
_OF_CHAINS = ("chains_not_mixed", "too_many_columns", "few_donors", "beyond_donors")


@dataclass(frozen=True, eq=False)
class ImputedValues:
    """Imputed values: for each incomplete column, one imputation a row and one of `rows` a column.

    `rows` has each incomplete row once for each of its units, whose share of it is in `fractions`.
    """

    rows: Array
    fractions: Array
    values: Fields

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def in_turn(self, numbers: range) -> Completions:
        """Give some imputations, one after the other."""
        values = {name: each[list(numbers)].ravel() for name, each in self.values.items()}
        times = len(numbers)
        return Completions(np.tile(self.rows, times), np.tile(self.fractions, times), values)

    def stacked(self) -> Completions:
        """Give the imputations as one fractional data set; of very many rows, the first few."""
        m = min(len(self), max(_MOST_COMPLETIONS // len(self.rows), _FEWEST_KEPT))
        values = {name: each[:m].T.ravel() for name, each in self.values.items()}
        return Completions(np.repeat(self.rows, m), np.repeat(self.fractions / m, m), values)


def completions_in(
    block: Block,
    weights: Array,
    columns: Sequence[Column],
    recoded: dict[int, Recoding],
    fields: Fields,
    rows: Array,
) -> Completions:
    """Give a block's completions of the `recoded` columns; its `rows` are among the `fields`."""
    rows, values = block.repeat(rows), {}
    for position, recoding in recoded.items():
        own = fields[recoding.name][rows]
        gaps = np.isnan(own)
        own[gaps] = recoding.field(block.column(position, columns[position])[gaps])
        values[recoding.name] = own
    return Completions(rows, weights, values)


@dataclass(frozen=True, eq=False)
class Completer:
    """The working model of a sample, and the ways to complete the formula's columns by it.

    The model has the rows in the `order` of their values, so that the answer does not depend on how
    the frame is sorted. Its columns are the `recodings` and then some further ones.
    """

    terms: Terms
    recodings: Sequence[Recoding]
    names: Sequence[str]
    model: WorkingModel
    order: Array

    @classmethod
    def of(cls, terms: Terms, response: ResponseModel) -> Completer:
        """Set up the working model."""
        sample, names = terms.sample, list(terms.sample.fields)
        recoded, order = (
            recodings(terms, response, names),
            np.argsort(sample.records, kind="stable"),
        )
        titled = [(each.title, each.variate(sample.fields[each.name])) for each in recoded]
        titled += further_variates(terms)
        variates = [variate._replace(values=variate.values[order]) for _, variate in titled]
        targets = [v for v, variate in enumerate(variates) if np.isnan(variate.values).any()]
        counts, units = sample.weights.counts[order], sample.weights.units[order]
        model = WorkingModel(variates, counts, units, interactions(terms, names), targets)
        return cls(terms, recoded, [title for title, _ in titled], model, order)

    @property
    def columns(self) -> Sequence[Column]:
        """The working model's columns."""
        return self.model.columns

    def level(self, position: int, level: int) -> str:
        """Name a level of a column."""
        if position >= len(self.recodings):
            return "one stratum of the design"
        recoding = self.recodings[position]
        value = self.terms.sample.series(recoding.name, recoding.field(np.array([level]))).item()
        return f"{recoding.name}={value}"

    @cached_property
    def needed(self) -> dict[int, Recoding]:
        """The incomplete columns that the formula needs, by position."""
        return {v: r for v, r in enumerate(self.recodings) if r.name in self.terms.incomplete}

    def findings(self) -> list[Finding]:
        """Check whether a needed column is never observed over much of another's range."""
        others = [v for v, each in enumerate(self.model.variates) if each.role != Role.TERM]
        pairs = [(target, other) for target in self.needed for other in others if other != target]
        responses = [v for v, each in enumerate(self.recodings) if each.role == Role.RESPONSE]
        return extrapolation_findings(self, self.model.units, pairs, responses)

    def fit(self, tick: Tick) -> WorkingFit:
        """Fit the working model; a `LimitError` says why it cannot serve, if it cannot."""
        found = WorkingFit.of(self.model, list(self.needed), tick)
        if found.pilot.collapses():
            raise LimitError("the rows' weights would collapse onto a few completions")
        return found

    @cached_property
    def complete_rows(self) -> Completions:
        """The rows that need no completing."""
        terms = self.terms
        rows = np.flatnonzero(~terms.sample.lacking(terms.incomplete))
        return Completions.unchanged(terms.sample.fields, terms.incomplete, rows)

    def fractional(
        self, fit: ChainFit, rows: Array | None = None, *, bounded: bool = False
    ) -> Completions:
        """Give the incomplete rows' weighted completions, in the order of the fit's blocks.

        `rows` has the fit's rows among the model's, if it has only some. If `bounded` and there are
        very many completions, each row keeps a sample.
        """
        order = self.order if rows is None else self.order[rows]
        blocks = [block for block in fit.filled.blocks if not block.single]
        many = bounded and sum(block.size for block in blocks) > _MOST_COMPLETIONS
        kept = max(_MOST_COMPLETIONS // max(sum(len(b.rows) for b in blocks), 1), _FEWEST_KEPT)
        parts = [self.complete_rows.take(slice(0))]
        for block in blocks:
            weights = fit.filled.posterior(block, fit.maximum.parameters).weights
            part = self._completions(block, weights, fit, order)
            parts.append(
                part.resampled(kept) if many and block.size > kept * len(block.rows) else part
            )
        return Completions.joined(parts)

    def _completions(
        self, block: Block, weights: Array, fit: ChainFit, order: Array
    ) -> Completions:
        fields = self.terms.sample.fields
        return completions_in(
            block, weights, fit.rows.columns, self.needed, fields, order[block.rows]
        )

    def carried(self, working: WorkingFit, weighted: Array) -> tuple[Array, Array]:
        """Carry the working model's uncertainty into the totals of some function of the rows.

        `weighted` is that function of the `of_pilot` completions, times their fractions.
        """
        return working.carried(working.sensitivity(weighted), self.order)

    def of_pilot(self, working: WorkingFit) -> Completions:
        """Give the completions on which the working model's part in a variance is worked out."""
        return self.fractional(working.pilot, working.pilot_rows)

    def drawn(self, working: WorkingFit, m: int, rng: np.random.Generator) -> ImputedValues:
        """Draw the working model's parameters, and then a completion for each unit, `m` times."""
        rows, parts = [], []
        self._check_room(m)
        for block, weights in working.posterior_weights(m, rng):
            every = self._completions(block, weights[0], working.fit, self.order)
            units = np.repeat(np.arange(len(block.rows)), self.model.units[block.rows].astype(int))
            picked = np.array(
                [pick(w, block.starts, units, rng.random(len(units))) for w in weights]
            )
            rows.append(self.order[block.rows[units]])
            parts.append(every.take(picked).values)
        values = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        return self._imputations(np.concatenate(rows), values)

    def chained(
        self, m: int, rng: np.random.Generator, progress: bool | None
    ) -> tuple[ImputedValues, list[Finding]]:
        """Impute by chained equations, whose work grows only in step with the columns."""
        self._check_room(m)
        model, units = (
            self.model,
            np.repeat(np.arange(len(self.order)), self.model.units.astype(int)),
        )
        frame = pd.DataFrame({v: each.values[units] for v, each in enumerate(model.variates)})
        frame = frame.iloc[:, : len(self.recodings)].set_axis(
            [r.name for r in self.recodings], axis=1
        )
        levels = {r.name: list(range(r.levels)) for r in self.recodings if r.levels}
        frame, design = self._with_design(frame, units)
        # Numbers alone are imputed as a whole frame, which needs no variables.
        numbers = [r.name for r in self.recodings if levels and not r.levels]
        # Its warnings about labels would be about our codes.
        with collected_warnings():
            imputer = MultipleImputation(
                frame, list(levels) or None, auxiliary=numbers, levels=levels, design=design
            )
            fitted = imputer.fit(m=m, method="fcs", rng=rng, progress=progress)
        sample = self.terms.sample
        gaps = np.flatnonzero(sample.lacking(self.terms.incomplete)[self.order[units]])
        rows = self.order[units[gaps]]
        values = {
            r.name: np.tile(sample.fields[r.name][rows], (m, 1)) for r in self.needed.values()
        }
        for number, completed in enumerate(fitted.imputations):
            for recoding in self.needed.values():
                own, drawn = values[recoding.name][number], completed[recoding.name].to_numpy(float)
                own[np.isnan(own)] = recoding.field(drawn[gaps][np.isnan(own)])
        findings = [each for each in fitted.findings if each.code in _OF_CHAINS]
        return self._imputations(rows, values), [*findings, *self._flattening_findings()]

    def _with_design(
        self, frame: pd.DataFrame, units: Array
    ) -> tuple[pd.DataFrame, SurveyDesign | None]:
        """Add a survey's weights, strata and clusters to a frame, for chained equations to use."""
        sample, rows = self.terms.sample, self.order[units]
        if sample.weights.totals is None:
            return frame, None
        weight, stratum, psu = (unused_name(n, frame.columns) for n in ("weight", "stratum", "psu"))
        frame = frame.assign(**{weight: sample.weights.counts[rows]})
        if sample.strata is None:
            return frame, SurveyDesign(weight)
        frame = frame.assign(**dict(zip([stratum, psu], sample.strata[:, rows], strict=True)))
        return frame, SurveyDesign(weight, strata=stratum, psu=psu, single_psu="adjust")

    def _flattening_findings(self) -> list[Finding]:
        """Report the terms that chained equations do not have in their own form."""
        formula, lost = self.terms.formula, []
        lines = {r.name: r for r in self.needed.values() if r.role == Role.PREDICTOR}
        for term in self.terms.right.info.terms:
            names = formula.columns_of([term])
            for recoding in (lines[name] for name in names if name in lines):
                is_line = all(formula.is_bare(f) or f.code == recoding.title for f in term.factors)
                if len(names) > 1 or not (recoding.levels or is_line):
                    lost.append(term.name())
        message = (
            f"Chained equations impute the predictors without {listing(dict.fromkeys(lost), 3)} in "
            "its own form, which pulls such terms towards zero. Leave out the columns that are "
            "most often missing, so that the rows can be completed fractionally."
        )
        return [Finding("term_not_imputed", message)] if lost else []

    def _check_room(self, m: int) -> None:
        sample = self.terms.sample
        if sample.weights.totals is None:
            require_whole(sample.patterns, "Imputation")
        units = sample.weights.units.sum()
        if (
            units > limits.UNITS_HANDED_BACK
            or units * m * len(self.needed) > limits.IMPUTED_VALUES / 8
        ):
            raise LimitError(
                f"{m} imputations of {units:,.0f} units are too many to hold. Use a smaller m=, or "
                "missing='fractional' with fewer incomplete columns."
            )

    def _imputations(self, rows: Array, values: dict[Hashable, Array]) -> ImputedValues:
        return ImputedValues(rows, 1 / self.terms.sample.weights.units[rows], values)
