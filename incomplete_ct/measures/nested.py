"""A null hypothesis as a log-linear model inside another, on a margin of the table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import check_size, not_identified
from incomplete_ct.inference.statistic import Direction, needs_one_df
from incomplete_ct.inference.table import Distribution, Table
from incomplete_ct.inference.two_way import require_variation
from incomplete_ct.kernel.arrays import Array, Axes, log_ratio_of, normalize, ratio
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.views import Margin, Subset, leading
from incomplete_ct.kernel.wording import as_group, in_words
from incomplete_ct.likelihood.linearisation import ModelCoordinates
from incomplete_ct.likelihood.loglinear import LogLinear, on_margin, separated


@dataclass(frozen=True)
class NestedHypothesis:
    """The hypothesis that a margin follows the log-linear model `null_terms`, against `terms`.

    Attributes
    ----------
    words : str
        The null hypothesis, as it is printed.
    is_submodel : bool
        Whether the null is a submodel of the fit, as a likelihood ratio needs.
    groups : tuple of int
        For independence, the number of cells of each group of variables. The strata follow them.
    orientation : Orientation, optional
        For a one-sided test, the contrast that is tested.
    """

    words: str
    support: Array
    margin: Margin
    null_terms: tuple[Axes, ...]
    terms: tuple[Axes, ...]
    is_submodel: bool = True
    groups: tuple[int, ...] = ()
    orientation: Orientation | None = None

    @cached_property
    def null(self) -> LogLinear:
        """The margin's model under the null hypothesis."""
        return on_margin(self.margin, self.null_terms, self.support)

    @cached_property
    def alternative(self) -> LogLinear:
        """The margin's model under the alternative."""
        return on_margin(self.margin, self.terms, self.support)

    @property
    def is_plain_independence(self) -> bool:
        """Whether the null is independence against the saturated model, with no structural zeros.

        The margins can then be held fixed, as an exact test needs.
        """
        if not (self.groups and self.alternative.saturated and self.null.closed_form):
            return False
        support = self.null.support
        return bool((self.null.m_step(support * 1.0) > 0).sum() == support.sum())

    def counted_cells(self, fitted: Array) -> Array:
        """Mark the cells that count for degrees of freedom, given the null's `fitted` table.

        A test of independence leaves out the cells fitted as zero, as in a stratum's empty row.
        """
        return fitted > 0 if self.groups else self.null.support

    def df(self, fitted: Array) -> int:
        """Give the degrees of freedom for complete data, given the null's `fitted` table."""
        cells = self.counted_cells(fitted)
        return self.alternative.dimension(cells) - self.null.dimension(cells)

    def completed_margins(self, completed: Array) -> tuple[Array, int, int]:
        """Give the margins of imputed tables, their number m, and the degrees of freedom k."""
        tables = self.margin.take(completed)
        k = self.df(self.null.m_step(tables.mean(0)))
        if k < 1:
            raise not_identified()
        return tables, len(tables), k

    def contrasts(self, weights: Array) -> Array:
        """Give a basis of the contrasts that the alternative has and the null lacks, one a row.

        They are orthonormal, and orthogonal to the null's model matrix, in the inner product
        Σ w x y of the cell probabilities `weights`.
        """
        null = model_moves(self.null, weights)
        if self.alternative.saturated:
            cells = Subset(np.flatnonzero(weights), len(weights))
            check_size(len(cells.cells), len(weights))
            scale = np.sqrt(cells.take(weights))
            return cells.pull(_complement(cells.take(null) * scale) / scale)
        moves = model_moves(self.alternative, weights)
        return _complement((null * weights) @ moves.T) @ moves

    def tested_contrasts(self, weights: Array) -> Array:
        """Give the `contrasts`, and refuse a test that would have none."""
        contrasts = self.contrasts(weights)
        if not len(contrasts):
            raise not_identified()
        return contrasts

    def oriented(self, table: Table) -> tuple[NestedHypothesis, Direction]:
        """Set up a one-sided test; also give the direction of the estimated table."""
        small = self.margin.take(table.theta)
        fitted = self.null.m_step(small)
        orientation = Orientation.of(self.tested_contrasts(fitted), table.pick(self.margin.axes))
        return replace(self, orientation=orientation), orientation.direction(small - fitted)

    def signed(self, values: Array, tables: Array) -> Array:
        """For a one-sided test, give statistics the signs of the margins that they come from."""
        if self.orientation is None:
            return values
        return np.abs(values) * self.orientation.signs(normalize(tables) - self.null.m_step(tables))

    def deviance(self, tables: Array) -> Array:
        """Give G² of the null against the alternative, for each table of counts."""
        total = tables.sum(-1, keepdims=True)
        fitted, full = self.null.m_step(tables), self.alternative.m_step(tables)
        return deviance(full * total, fitted * total)

    def pearson(self, tables: Array) -> Array:
        """Give X² for each table of counts; inside an unsaturated model, the score statistic.

        Notes
        -----
        X² = Σ (n − e)² / e, where e is the null's fit. Inside a model whose matrix is X, it is u'
        (X' diag(e) X)⁻¹ u for the score u = X'(n − e).

        References
        ----------
        Agresti (2013). Categorical Data Analysis, 3rd edition, section 3.2.
        """
        expected = self.null.m_step(tables) * tables.sum(-1, keepdims=True)
        if self.alternative.saturated:
            return ratio((tables - expected) ** 2, expected).sum(-1)
        matrix = self.alternative.matrix
        theta = ratio(expected, tables.sum(-1, keepdims=True))
        basis = ModelCoordinates(self.alternative, theta).basis
        score = matrix.collapse(tables - expected)[..., None, :] @ basis
        return (score**2).sum((-1, -2)) / tables.sum(-1)


def deviance(counts: Array, expected: Array) -> Array:
    """Give G² in a form that keeps its precision when the counts are huge.

    Notes
    -----
    G² = 2 Σ (n log(n / e) − (n − e)). The last terms sum to zero, but taking them cell by cell
    avoids cancellation.

    References
    ----------
    Agresti (2013). Categorical Data Analysis, 3rd edition, section 3.2.
    """
    terms = counts * log_ratio_of(counts, expected) - (counts - expected)
    return 2 * np.where(expected > 0, terms, 0).sum(-1)


def model_moves(model: LogLinear, weights: Array) -> Array:
    """Give a basis of the model matrix's column space, one a row, orthonormal under `weights`."""
    check_size(model.matrix.size, len(weights))
    basis = ModelCoordinates(model, weights).basis
    return model.matrix.expand(basis.T[basis.any(0)]) * (weights > 0)


def _complement(rows: Array) -> Array:
    """Give an orthonormal basis of the orthogonal complement of some rows."""
    return np.linalg.qr(rows.T, "complete")[0].T[len(rows) :]


def submodel(table: Table, terms: tuple[Axes, ...], words: str) -> NestedHypothesis:
    """State the hypothesis that the model `terms` holds, against the table's own model."""
    model = table.model
    return NestedHypothesis(words, model.support, leading(model.shape), terms, model.generators)


def independent_groups(
    distribution: Distribution, a: Names, b: Names, given: Names
) -> tuple[list[Axes], Axes]:
    """Give the axes of each group of variables to be tested for independence, and the strata's."""
    strata = distribution.axes(given, "given")
    groups = [distribution.axes(a, "a"), distribution.axes(b, "b")]
    if a is None and b is None:
        groups = [(axis,) for axis in range(len(distribution.variables)) if axis not in strata]
    if len(groups) < 2 or not all(groups):
        raise OptionError(
            "A test of independence needs two variables. Name both, or neither to test all those "
            "of a table that has two or more."
        )
    return groups, strata


def independence(table: Table, a: Names, b: Names, given: Names) -> NestedHypothesis:
    """State the hypothesis that variables, or two groups of them, are independent within strata."""
    model, (groups, strata) = table.model, independent_groups(table, a, b, given)
    margin = table.margin(*groups, strata)
    require_variation(table, sum(groups, ()))
    subject = in_words(as_group([v.name for v in table.pick(group)]) for group in groups)
    words = f"{subject} are {'independent' if len(groups) == 2 else 'mutually independent'}"
    if strata:
        words += f" given {in_words(variable.name for variable in table.pick(strata))}"
    if separated(model, groups, strata):
        raise InferenceError(
            f"The model already says that {words}, so it cannot test that. Fit one with their "
            "interaction, such as 'A * B', or call test_fit() to test this model."
        )
    null, terms = tuple(group + strata for group in groups), (margin.axes,)
    sizes = tuple(math.prod(model.shape[axis] for axis in group) for group in groups)
    if model.saturated or len(margin.axes) < len(model.shape):
        return NestedHypothesis(words, model.support, margin, null, terms, model.saturated, sizes)
    kept = tuple(tuple(v for v in term if v in side) for term in model.generators for side in null)
    return NestedHypothesis(words, model.support, margin, kept, model.generators, True, sizes)


def imposed() -> InferenceError:
    """Make the error for a hypothesis that the fitted model itself decides."""
    return InferenceError(
        "The model itself fixes what this test is about, so there is nothing to test. Fit the "
        "full table, such as 'A * B', or call test_fit() to test this model."
    )


# A cell whose weight is below this share of the largest is no part of a contrast.
_NO_WEIGHT = 1e-8


class Orientation(NamedTuple):
    """A `contrast` of the cells, signed so that the last `cell` in it counts upwards.

    So "greater" is an odds ratio over one in a 2 x 2 table, and a positive coefficient in a model.
    """

    contrast: Array
    cell: str

    @classmethod
    def of(cls, contrasts: Array, variables: Sequence[Variable]) -> Orientation:
        """Orient the one row of `contrasts`, of the table of these variables."""
        if len(contrasts) != 1:
            raise needs_one_df(len(contrasts))
        (contrast,) = contrasts
        last = np.flatnonzero(np.abs(contrast) > _NO_WEIGHT * np.abs(contrast).max())[-1]
        codes = np.unravel_index(last, shape_of(variables))
        labels = (f"{v.name}={v.levels[code]}" for v, code in zip(variables, codes, strict=True))
        return cls(contrast * np.sign(contrast[last]), ", ".join(labels))

    def signs(self, residuals: Array) -> Array:
        """Give the side on which each table lies, from what a fit of the null leaves of it."""
        return np.asarray(np.sign(residuals @ self.contrast))

    def direction(self, residuals: Array) -> Direction:
        """Give the direction of one table."""
        return Direction(float(self.signs(residuals)), f"P({self.cell})", "under H0")
