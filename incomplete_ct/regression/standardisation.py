"""Risks and means at the levels of an exposure, standardised over a regression's other columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data import labels
from incomplete_ct.data.cells import product_index
from incomplete_ct.data.column_kinds import MOST_CODES
from incomplete_ct.data.patterns import PatternCounts
from incomplete_ct.data.settings import (
    Setting,
    needs_values,
    read_at,
    require_distinct_roles,
    with_exposure_last,
)
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import FormulaError, OptionError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.outcome_by_group import OutcomeByGroup
from incomplete_ct.kernel.arrays import Array, group_rows
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.wording import in_words, listing, suggestion
from incomplete_ct.measures.risks import RiskArguments, event_levels
from incomplete_ct.regression.averages import Quantities, WeightedPart, average
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.families import Generalised, Polytomous
from incomplete_ct.regression.sample import Fields
from incomplete_ct.regression.terms import Completions


class Outcome(NamedTuple):
    """What is averaged: `constant` plus `weights` times the response's mean, or its chances.

    `event` is None for a mean, and otherwise has the response's levels that count, in words.
    """

    name: str
    event: str | None
    weights: Array
    constant: float = 0.0

    @classmethod
    def of_event(cls, fitted: FittedFormula, name: Any, event: Any) -> Outcome:
        """Take the risk of an event."""
        response, formula = fitted.response, fitted.terms.formula
        shown = _response_named(fitted, name, formula.responses)
        if isinstance(response, Generalised) and not response.is_binomial:
            y = np.concatenate([batch.y[0] for batch in fitted.batches()])
            if not np.isin(y, (0, 1)).all():
                raise OptionError(
                    f"{shown} is a number, and has no risk. Use means() or mean_difference()."
                )
        variable = Variable(shown, tuple(map(labels.clean, response.levels or (0, 1))))
        places = np.arange(len(variable.levels))
        chosen = event_levels(variable, places, event)
        words = " or ".join(str(variable.levels[position]) for position in chosen)
        if isinstance(response, Polytomous):
            return cls(shown, words, np.isin(places, chosen) * 1.0)
        return cls(shown, words, np.ones(1)) if chosen == [1] else cls(shown, words, -np.ones(1), 1)

    @classmethod
    def of_mean(cls, fitted: FittedFormula, name: Any) -> Outcome:
        """Take the response's mean. That of a logarithm must be asked for as such."""
        response, shown = fitted.response, _response_named(fitted, name, [])
        if not isinstance(response, Polytomous):
            return cls(shown, None, np.ones(1))
        if not response.is_numeric:
            raise OptionError(f"{shown} has labels, and so no mean. Use risks() with event=.")
        return cls(shown, None, np.array(response.levels, float))

    def observed(self, y: Array) -> tuple[Array, Array | float]:
        """Give each completed row's own value, and its number of trials."""
        if y.ndim == 1:
            return self.weights[y], 1.0
        return self.constant + self.weights[0] * y[0], y[2]


def _response_named(fitted: FittedFormula, name: Any, others: Sequence[Hashable]) -> str:
    """Check that `name` is the left side, or among `others`; give its name for labels."""
    formula = fitted.terms.formula
    is_bare = len(formula.responses) == 1 and formula.is_only_bare(formula.responses[0])
    shown = str(formula.responses[0]) if is_bare else formula.response
    if str(name).replace(" ", "") not in [
        str(each).replace(" ", "") for each in (shown, formula.response, *others)
    ]:
        raise OptionError(
            f"The response is {shown!r}, and not {name!r}. Name it first, and then the exposure."
        )
    return shown


@dataclass(frozen=True, eq=False)
class Predictors:
    """The columns of a fit's right side, as categories or as numbers."""

    fitted: FittedFormula

    def column(self, name: Hashable) -> Variable | Array:
        """Give a category's variable, with levels in the formula's order; or a number's data."""
        terms = self.fitted.terms
        if not isinstance(name, Hashable) or name not in terms.formula.predictors:
            raise OptionError(
                f"{name!r} is not a predictor of {terms.formula.text!r}. "
                + suggestion(name, terms.formula.predictors)
            )
        if (found := terms.sample.labelled.get(name)) is None:
            return terms.sample.fields[name]
        return Variable(
            name, tuple(map(labels.clean, found.levels)), ignore_case=found.variable.ignore_case
        )

    def levels(self, name: Hashable, most: int) -> Setting | None:
        """Give a column's levels; of a number, if it has at `most` so many or is in ``C()``."""
        column, terms = self.column(name), self.fitted.terms
        if isinstance(column, Variable):
            return Setting.of_levels(column, np.arange(len(column.levels)))
        values = np.unique(column[~np.isnan(column)])
        coded = (
            len(info.categories)
            for factor, info in terms.right.info.factor_infos.items()
            if info.type == "categorical" and terms.formula.reads[factor.code] == (name,)
        )
        if len(values) > most and len(values) not in coded:
            return None
        return Setting(Variable(name, tuple(map(labels.clean, values.tolist()))), values, False)

    def exposure(self, name: Hashable) -> Setting:
        """Give the levels of an exposure that ``at=`` does not name."""
        if (found := self.levels(name, 2)) is None:
            raise needs_values(name)
        return found

    def stratum(self, name: Hashable) -> Setting:
        """Give the levels of a column that sorts the rows into groups."""
        if (found := self.levels(name, MOST_CODES)) is None:
            raise OptionError(
                f"{name!r} is a number with too many values to sort the rows by. Set it for "
                f"everyone, as in at={{{name!r}: [low, high]}}; or fit a column made by pd.cut."
            )
        return found


@dataclass(frozen=True, eq=False)
class Margins:
    """An outcome's averages within `strata`, with some columns given each of their `settings`.

    The exposure is the last of the settings. In a crude average nothing is set: the exposure is the
    last of the strata, and the completed responses take the place of predictions.

    Notes
    -----
    With μ the regression's mean and z the other columns, the standardised value at the setting x in
    the stratum s is E[μ(x, z) | s].

    References
    ----------
    Robins (1986). A new approach to causal inference in mortality studies with a sustained exposure
    period. Mathematical Modelling 7.
    """

    fitted: FittedFormula
    outcome: Outcome
    strata: Sequence[Setting]
    settings: Sequence[Setting]

    @classmethod
    def asked(cls, fitted: FittedFormula, outcome: Outcome, arguments: RiskArguments) -> Margins:
        """Read the arguments of a measure."""
        if not isinstance(arguments.adjust, bool | np.bool_):
            raise OptionError(
                "A regression takes adjust=True, for all its other predictors, or adjust=False. "
                "To adjust for some only, fit a formula that has those."
            )
        predictors, exposure = Predictors(fitted), arguments.exposure
        strata = [predictors.stratum(name) for name in as_names(arguments.given, "given")]
        settings = read_at(arguments.at, predictors.column)
        if arguments.adjust:
            settings = with_exposure_last(settings, exposure, lambda: predictors.exposure(exposure))
        elif settings:
            raise OptionError("at= sets columns in the model. Leave out adjust=False, or at=.")
        else:
            strata.append(predictors.stratum(exposure))
        require_distinct_roles([each.name for each in (*strata, *settings)])
        return cls(fitted, outcome, strata, settings)

    @property
    def variables(self) -> list[Variable]:
        """The columns that label the estimates, with the exposure last."""
        return [each.variable for each in (*self.strata, *self.settings)]

    @property
    def words(self) -> str:
        """The end of a title, which says what the averages are over."""
        strata = [each.name for each in (self.strata if self.settings else self.strata[:-1])]
        within = f", within each level of {in_words(strata)}" if strata else ""
        if not self.settings:
            return within or ", crude"
        named = [variable.name for variable in self.variables]
        others = [name for name in self.fitted.terms.formula.predictors if name not in named]
        others += ["the offset"] * (self.fitted.terms.sample.offset is not None)
        if others:
            return f", standardised over {in_words(others)}{within}"
        return f"{', crude' * (len(named) == 1)}, by the model{within}"

    def index(self, of_exposure: pd.Index) -> pd.Index:
        """Label some estimates, given their labels along the exposure."""
        name, event = self.outcome[:2]
        last = [] if event is None else [pd.Index([f"{name}={event}"], dtype=object, name="event")]
        return product_index([*(each.index for each in self.variables[:-1]), of_exposure, *last])

    @cached_property
    def _totals(self) -> JointEstimate:
        """Each stratum's share of the units; and then that times its average, at each setting."""
        n_strata, n_settings = _combinations(self.strata), _combinations(self.settings)
        return average(self.fitted, Quantities(n_strata * (1 + n_settings), self._evaluate))

    @property
    def shares(self) -> Array:
        """Each stratum's share of the units."""
        return self._totals.value[: _combinations(self.strata)]

    @cached_property
    def estimate(self) -> JointEstimate:
        """The averages, by stratum and setting; NaN in a stratum that has no unit."""
        shares = self.shares
        totals = self._totals.value[len(shares) :]
        stratum = np.repeat(np.arange(len(shares)), len(totals) // len(shares))
        inverse = (shares > 0)[stratum] / np.where(shares > 0, shares, 1)[stratum]
        value = totals * inverse
        slopes = np.hstack([np.eye(len(shares))[stratum] * -value[:, None], np.eye(len(value))])
        return self._totals.transformed(
            np.where(inverse > 0, value, np.nan), slopes * inverse[:, None]
        )

    def _stratum_of(self, fields: Fields, size: int) -> Array:
        """Give the stratum of some rows. A number that was completed takes its nearest level."""
        found = np.zeros(size, int)
        for each in self.strata:
            nearest = np.searchsorted((each.values[1:] + each.values[:-1]) / 2, fields[each.name])
            found = found * len(each.values) + nearest
        return found

    def _evaluate(self, part: WeightedPart, coefficients: Array) -> tuple[Array, Array]:
        completions, batch, shares = part
        response, fields = self.fitted.response, self.fitted.terms.sample.fields
        own = {each.name: completions.field(fields, each.name) for each in self.strata}
        n_strata, n_settings = _combinations(self.strata), _combinations(self.settings)
        observed, trials = self.outcome.observed(batch.y)
        members = (self._stratum_of(own, len(shares)) == np.arange(n_strata)[:, None]) * trials
        values = np.empty((n_strata * (1 + n_settings), len(shares)))
        slopes = np.zeros((len(values), len(coefficients)))
        values[:n_strata] = members
        if not self.settings:
            values[n_strata:] = members * observed
            return values, slopes
        layout, mass = response.layout(len(batch.x)), members * shares
        matrix, offset = layout @ coefficients, batch.y[1] if batch.y.ndim > 1 else 0.0
        layout, weights = layout.reshape(-1, len(coefficients)), self.outcome.weights
        for number, x in enumerate(self._matrices(completions, batch.x)):
            mean, rates = response.inverse_link(matrix @ x + offset)
            # The outcome's slope in each linear predictor.
            rates = np.dot(weights, rates.reshape(len(weights), -1)).reshape(len(matrix), -1)
            rows = slice(n_strata + number, None, n_settings)
            values[rows] = members * (self.outcome.constant + np.dot(weights, mean))
            slopes[rows] = ((mass[:, None] * rates) @ x.T).reshape(n_strata, -1) @ layout
        return values, slopes

    def _matrices(self, completions: Completions, x: Array) -> Iterator[Array]:
        """Yield the completions' model matrix under each setting, overwriting one copy of `x`."""
        terms, x = self.fitted.terms, x.copy()
        grids = np.meshgrid(*(each.values * 1.0 for each in self.settings), indexing="ij")
        grid = {
            each.name: values.ravel() for each, values in zip(self.settings, grids, strict=True)
        }
        changed = [
            (place, self._term(term, grid, completions))
            for term, place in terms.right.info.term_slices.items()
            if grid.keys() & terms.formula.columns_of([term])
        ]
        for number in range(grids[0].size):
            for place, at in changed:
                x[place] = at(number)
            yield x

    def _term(self, term: Any, grid: Fields, completions: Completions) -> Callable[[int], Array]:
        """Compute a term for all its distinct values at once; give it for a setting's number."""
        terms = self.fitted.terms
        names = terms.formula.columns_of([term])
        own = {n: completions.field(terms.sample.fields, n) for n in names if n not in grid}
        settings, setting_of = _distinct({name: grid[name] for name in names if name in grid})
        rows, row_of = _distinct(own)
        n_settings, n_rows = setting_of.max() + 1, row_of.max() + 1
        values = {name: np.repeat(each, n_rows) for name, each in settings.items()}
        values |= {name: np.tile(each, n_settings) for name, each in rows.items()}
        try:
            found = terms.right.term_at(term, values).reshape(-1, n_settings, n_rows)
        except FormulaError:
            raise OptionError(
                f"{term.name()} cannot be computed with {listing(settings)} set to these values. "
                "A spline ends at its outer knots, C() has only the levels of the data, and a term "
                "must not depend on other rows: for x - x.mean(), write center(x)."
            ) from None
        return lambda number: found[:, setting_of[number], row_of]

    def _by_group(self, counts: Array) -> Array:
        """Total the rows' `counts` by the `variables`; the last place along each is for NaN."""
        sample, groups = self.fitted.terms.sample, (*self.strata, *self.settings)
        totals = np.zeros([len(each.values) + 1 for each in groups])
        places = tuple(np.searchsorted(each.values, sample.fields[each.name]) for each in groups)
        np.add.at(totals, places, counts * sample.weights.units)
        return totals

    @property
    def _has_response(self) -> Array:
        return ~self.fitted.terms.sample.lacking(self.fitted.terms.formula.responses)

    def counted(self) -> tuple[Array, Array]:
        """Count the units known to be in each stratum; and by exposure, those with a response."""
        everyone, seen = self._by_group(np.ones(1)), self._by_group(self._has_response)
        known = (slice(-1),) * everyone.ndim
        return everyone.sum(-1)[known[:-1]].ravel(), seen[known].reshape(-1, seen.shape[-1] - 1)

    def risk_table(self, use_t: bool) -> OutcomeByGroup:
        """Put the risks in a table of the event by the groups, whose measures allow for few events.

        The exposure must be a category, and the one column that may be set. A group in which the
        response is never observed is left empty.
        """
        (name, event), terms = self.outcome[:2], self.fitted.terms
        variables = (Variable(name, (f"not {event}", event)), *self.variables)
        y = self.fitted.response.read(terms.left.matrix, np.zeros(len(terms.sample)))
        (value, trials), seen = self.outcome.observed(y), self._has_response
        counts = np.array(
            [self._by_group(each * trials) for each in ((1 - value) * seen, value * seen, ~seen)]
        )
        patterns = PatternCounts.merged(
            variables, np.argwhere(counts).astype(np.int16), counts[counts != 0]
        )
        is_surveyed = terms.sample.weights.totals is not None
        observed = ObservedUnits(patterns, patterns.counts, (), False, is_surveyed, patterns)
        shares = np.repeat(self.shares, len(self.estimate.value) // len(self.shares))
        shares *= observed.complete_counts(variables).reshape(2, -1).any(0)
        risks = replace(self.estimate, df=self.fitted.design_df if use_t else math.inf)
        return OutcomeByGroup.of_risks(variables, risks, shares / shares.sum(), observed)


def _combinations(columns: Sequence[Setting]) -> int:
    return math.prod(len(each.values) for each in columns)


def _distinct(fields: Fields) -> tuple[Fields, Array]:
    """Give the distinct rows of some columns, and the one that each row has; of none, just one."""
    if not fields:
        return {}, np.zeros(1, int)
    example, kind = group_rows(np.column_stack([pd.factorize(v)[0] for v in fields.values()]))
    return {name: values[example] for name, values in fields.items()}, kind
