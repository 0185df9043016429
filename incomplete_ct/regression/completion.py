"""The incomplete rows completed by the working model: with fractional weights, or by draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.completions import Block
from incomplete_ct.chain.diagnostics import extrapolation_findings
from incomplete_ct.chain.method_of_weights import ChainFit
from incomplete_ct.chain.working_fit import WorkingFit
from incomplete_ct.chain.working_model import Role, WorkingModel
from incomplete_ct.data.reading import require_whole
from incomplete_ct.exceptions import LimitError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.arrays import ROUNDING, Array, ratio
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.families import ResponseModel
from incomplete_ct.regression.sample import Fields, RegressionRows
from incomplete_ct.regression.terms import Completions, Terms, pick
from incomplete_ct.regression.variates import (
    Recoding,
    cluster_variates,
    further_variates,
    interactions,
    recodings,
)

# Past this many completions, each row keeps a systematic sample of its own: at least a few.
_MOST_COMPLETIONS, _FEWEST_KEPT = 1_000_000, 4


@dataclass(frozen=True, eq=False)
class ImputedValues:
    """Imputed values: for each incomplete column, one imputation a row and one of `rows` a column.

    `rows` has each incomplete row once for each of its units, whose share of it is in `fractions`.
    If gates were imputed, `asked` marks those to which the formula applies in each imputation.
    """

    rows: Array
    fractions: Array
    values: Fields
    asked: Array | None = None

    @classmethod
    def of(
        cls, sample: RegressionRows, rows: Array, values: Fields, asked: Array | None = None
    ) -> ImputedValues:
        """Give each of a row's units an equal share of it."""
        return cls(rows, 1 / sample.weights.units[rows], values, asked)

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))

    def shares(self, size: int, numbers: slice) -> Array | None:
        """Give the share of each of `size` rows that is asked, on average over some imputations."""
        if self.asked is None:
            return None
        left_out = np.bincount(self.rows, self.fractions * (1 - self.asked[numbers].mean(0)), size)
        return np.where(left_out > 1 - ROUNDING, 0, 1 - left_out)

    def _fractions(self, numbers: slice) -> Array:
        """Give each imputed unit's share of what is asked of its row, in some imputations."""
        m = len(range(len(self))[numbers])
        every = np.tile(self.fractions / m, (m, 1))
        if self.asked is None:
            return every
        totals = np.bincount(self.rows, (every * self.asked[numbers]).sum(0))[self.rows]
        return np.where(totals > 0, ratio(every * self.asked[numbers], totals), every)

    def in_turn(self, numbers: range) -> Completions:
        """Give some imputations, one after the other."""
        values = {name: each[list(numbers)].ravel() for name, each in self.values.items()}
        fractions = np.hstack([self._fractions(slice(k, k + 1))[0] for k in numbers])
        return Completions(np.tile(self.rows, len(numbers)), fractions, values)

    @property
    def kept(self) -> slice:
        """The imputations that are `stacked`: of very many rows, the first few."""
        return slice(min(len(self), max(_MOST_COMPLETIONS // len(self.rows), _FEWEST_KEPT)))

    def stacked(self) -> Completions:
        """Give the imputations as one fractional data set."""
        fractions = self._fractions(self.kept)
        values = {name: each[self.kept].T.ravel() for name, each in self.values.items()}
        return Completions(np.repeat(self.rows, len(fractions)), fractions.T.ravel(), values)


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
        titled += [*further_variates(terms), *cluster_variates(sample, titled)]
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
        if cause := ties_rows(self.terms):
            raise LimitError(cause)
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
        check_room(self.terms.sample, m, len(self.needed))
        for block, weights in working.posterior_weights(m, rng):
            every = self._completions(block, weights[0], working.fit, self.order)
            units = np.repeat(np.arange(len(block.rows)), self.model.units[block.rows].astype(int))
            picked = np.array(
                [pick(w, block.starts, units, rng.random(len(units))) for w in weights]
            )
            rows.append(self.order[block.rows[units]])
            parts.append(every.take(picked).values)
        values = {name: np.hstack([part[name] for part in parts]) for name in parts[0]}
        return ImputedValues.of(self.terms.sample, np.concatenate(rows), values)


def ties_rows(terms: Terms) -> str:
    """Say what rule ties the gaps together, if any: the working model takes each row by itself."""
    sample = terms.sample
    lacking = [name for name in sample.fields if sample.lacking([name]).any()]
    if shared := [name for name in lacking if name in sample.of_clusters]:
        return f"{listing(shared, 3)} must have one value for each cluster"
    if derived := [name for name in lacking if name in sample.structure.derived]:
        return f"{listing(derived, 3)} must agree with its parts"
    if gated := [name for name in lacking if sample.structure.skips([name])]:
        applies = sample.structure.gates.settled(sample.frame, sample.reading).applies
        if unsure := [name for name in gated if not applies[name].all()]:
            return f"{listing(unsure, 3)} must keep to its gates"
    return ""


def check_room(sample: RegressionRows, m: int, columns: int) -> None:
    """Refuse imputations of fractional counts, or too many of them."""
    if sample.weights.totals is None:
        require_whole(sample.patterns, "Imputation")
    units = sample.weights.units.sum()
    if units > limits.UNITS_HANDED_BACK or units * m * columns > limits.IMPUTED_VALUES / 8:
        raise LimitError(
            f"{m} imputations of {units:,.0f} units are too many to hold. Use a smaller m=, or "
            "missing='fractional' with fewer incomplete columns."
        )
