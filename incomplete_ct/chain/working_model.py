"""The working model: a chain of regressions flexible enough to complete rows for any formula.

A formula is an approximation, and if it filled the gaps too its faults would leak into every
coefficient. So the rows are completed under a richer model, with curves and products whose priors
keep them in check, and the formula is fitted afterwards (Kim 2011; Yang and Kim 2016).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.columns import (
    Column,
    categorical_column,
    numeric_column,
    predictors,
    thinned,
)
from incomplete_ct.chain.density_ratio import MOST_BINS, DensityRatio, binned
from incomplete_ct.chain.encoding import spreads_with_its_size
from incomplete_ct.chain.families import Family, MultinomialLogit, NormalLinear
from incomplete_ct.chain.model_matrix import Basis, ModelMatrix, Product, width_of
from incomplete_ct.chain.ranks import Ranks, independent, standardised
from incomplete_ct.chain.regressions import VAGUE_SD, Chain, Regression
from incomplete_ct.kernel.arrays import Array, subsets
from incomplete_ct.kernel.linalg import inverse_root, outer

# Standard deviations of the priors, in log odds for predictors that are scaled as 0/1 columns are.
_LINEAR_SD, _CURVE_SD, _PRODUCT_SD = 5.0, 4.0, 2.0
# A number may follow a straight line far more closely than a category does.
_SLOPE_SD = 20.0
# A category's priors are widened at most this much, where numbers all but determine it.
_MOST_WIDENING = 100
# For the tilts by a number's value, its rank, a jump and a curve: the widest prior, and the share
# of the regression's parameters.
_WIDEST, _CLAIMS = (_SLOPE_SD, 4.0, 2.5, 1.0), (3, 3, 2, 1)
_CURVED_TILTS = 3
# A regression has a parameter for so many units, within these limits.
_UNITS_TO_A_PARAMETER, _FEWEST_PARAMETERS, _MOST_PARAMETERS = 3, 60, 300
# A category with more levels than this enters no products.
_MANY_LEVELS = 12
# If the other columns leave less than this share of a number's variance, bins would blur it.
_TIGHT = 0.05


class Role(IntEnum):
    """Why a column is in the working model. Where parameters are scarce, earlier roles have them.

    A `TERM` is a column of the formula's model matrix, and `STRATA` are a survey's. They are always
    observed, and have main effects only.
    """

    RESPONSE = 0
    PREDICTOR = 1
    AUXILIARY = 2
    TERM = 3
    STRATA = 4


class Variate(NamedTuple):
    """A column as the working model takes it.

    Attributes
    ----------
    values : ndarray
        Each row's number, or the position of its level; NaN if it is missing.
    levels : int
        The number of levels, all of which occur; 0 for a number.
    breaks : ndarray
        The values at which the formula jumps, as ``I(age > 65)`` does.
    """

    values: Array
    levels: int
    role: Role
    breaks: Array = np.zeros(0)

    @property
    def data(self) -> Array:
        """The values, as `Column.data` has them."""
        if not self.levels:
            return self.values
        return np.nan_to_num(self.values, nan=self.levels).astype(np.int16)


class FlexibleCoding(NamedTuple):
    """A column's predictors: `main` effects, `curves`, and the `factors` of its products.

    The first factor is a rank or a set of contrasts, and any others bend it.
    """

    main: list[Basis]
    curves: list[Basis]
    factors: list[Basis]

    @classmethod
    def of(cls, column: Column, ranks: Ranks | None) -> FlexibleCoding:
        """Code a category, or a number that has these `ranks`."""
        if ranks is None:
            return cls([column.linear], [], [column.linear] * (0 < column.levels <= _MANY_LEVELS))
        bends = np.vstack([ranks.jumps.matrix, ranks.curves.matrix[:1]])
        factors: list[Basis] = [ranks.score, replace(ranks.curves, matrix=bends)]
        return cls([column.linear, ranks.score, ranks.jumps], [ranks.curves], factors)


def flexible_terms(codings: Sequence[tuple[FlexibleCoding, Role]]) -> list[Product]:
    """List the columns' curves and pairwise products, from the most to the least needed."""
    ranked: list[tuple[int, Product]] = [
        (role, (curve,)) for coding, role in codings for curve in coding.curves
    ]
    for (first, one), (second, other) in itertools.combinations(codings, 2):
        for (i, a), (j, b) in itertools.product(*map(enumerate, (first.factors, second.factors))):
            ranked.append((one + other + 4 * (i + j), (a, b)))
    return [term for _, term in sorted(ranked, key=lambda pair: pair[0]) if width_of(term)]


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The columns of some rows, and a flexible regression of any of them on any others.

    Attributes
    ----------
    counts, units : ndarray
        Each row's weight, and the number of units that it stands for.
    terms : collection of frozenset
        The columns that each term of the formula has, apart from the response.
    targets : collection of int
        The columns that may be modelled.
    logarithms : bool
        Whether a positive number predicts by its logarithm, as it does for a logarithm.

    Notes
    -----
    A category has a multinomial logit. A number is grouped into bins, so that a completion is
    always within the data's range, and has the density ratio model::

        P(bin k | x) ∝ exp(α_k + T(k)' B φ(x))

    Both T and φ hold a number's value, a natural spline of its rank, and indicators of its spikes.
    φ also has the pairwise products of the columns. Curves and products are shrunk by their priors,
    but not the products that the formula's interactions imply.

    References
    ----------
    Rathouz and Gao (2009). Generalized linear models with unspecified reference distribution.
    Biostatistics 10.

    Yang and Kim (2016). Fractional imputation in survey sampling: a comparative review. Statistical
    Science 31.
    """

    variates: Sequence[Variate]
    counts: Array
    units: Array
    terms: Collection[frozenset[int]]
    targets: Collection[int]
    logarithms: bool = False

    @cached_property
    def _plain(self) -> list[Column]:
        """The columns, before any is put into bins."""
        columns = []
        for v, variate in enumerate(self.variates):
            if variate.levels:
                mask = np.vstack([np.eye(variate.levels), np.ones(variate.levels)])
                columns.append(categorical_column(v, variate.data, mask, False, self.counts))
            else:
                log = self.logarithms and np.nanmin(variate.data) > 0
                columns.append(numeric_column(v, variate.data, self.counts, log))
        return columns

    @cached_property
    def _ranks(self) -> list[Ranks | None]:
        return [
            None
            if variate.levels or variate.role == Role.TERM
            else Ranks.of(v, variate.values, self.counts, variate.breaks)
            for v, variate in enumerate(self.variates)
        ]

    @cached_property
    def _codings(self) -> list[FlexibleCoding]:
        return list(map(FlexibleCoding.of, self._plain, self._ranks))

    @cached_property
    def columns(self) -> list[Column]:
        """The columns. A number that may be modelled has bins; or if tight, its best scale."""
        found = list(self._plain)
        for v in (v for v in self.targets if not found[v].levels):
            if not self._is_tight(v):
                found[v] = replace(found[v], binned=self._density_ratio(v))
            elif spreads_with_its_size(self._plain, v, self.counts):
                found[v] = numeric_column(v, found[v].data, self.counts, log=True)
        return found

    def _is_tight(self, position: int) -> bool:
        """Tell whether the other columns all but determine a number that has many values."""
        seen = np.flatnonzero(self._plain[position].exact)
        rows = seen[thinned(len(seen))]
        others = [column for v, column in enumerate(self._plain) if v != position]
        whole = rows[np.all([np.ones(len(rows), bool), *(c.exact[rows] for c in others)], 0)]
        for part in (rows, whole) if others else ():
            y, x = self._plain[position].data[part], predictors(others, part)
            if len(part) > 3 * len(x) and len(np.unique(y)) > MOST_BINS:
                y, x = y - y.mean(), x - x.mean(1, keepdims=True)
                explained = (x @ y) @ inverse_root(x @ x.T)[0]
                if explained @ explained > (1 - _TIGHT) * (y @ y):
                    return True
        return False

    def _density_ratio(self, position: int) -> DensityRatio:
        """Bin a number, and tilt the bins by its own predictors; `reach` has each tilt's claim."""
        column, ranks = self._plain[position], self._ranks[position]
        assert ranks is not None
        seen = column.exact
        edges, points, shares = binned(column.data[seen], self.counts[seen], ranks.breaks)
        smooth = replace(ranks.curves, matrix=ranks.curves.matrix[:_CURVED_TILTS])
        bases = [column.linear, ranks.score, ranks.jumps, smooth]
        tilts = standardised(np.vstack([basis(points) for basis in bases]), shares)
        kept, widths = independent(tilts, shares), [basis.width for basis in bases]
        claims, widest = (np.repeat(each, widths)[kept] for each in (_CLAIMS, _WIDEST))
        return DensityRatio(edges, points, tilts[kept], claims, widest)

    def order(self) -> list[int]:
        """Order the `targets` so that the likelihood needs few completions.

        What a row lacks after the last column that it has integrates out. So the next column is the
        one that is cheapest to fill in the rows that have a later one. The response follows the
        formula's predictors, so that its regression holds the formula.
        """
        left, order = sorted(self.targets), []
        roles = [variate.role for variate in self.variates]

        def cost(v: int) -> tuple[float, float]:
            column = self.columns[v]
            later = np.any([self.columns[w].exact for w in left], 0)
            choices = math.log(column.levels or MOST_BINS)
            lacking = self.units * ~column.exact
            return choices * float(lacking @ later), float(lacking.sum())

        while left:
            waits = any(roles[v] == Role.PREDICTOR for v in left)
            order.append(min((v for v in left if roles[v] != Role.RESPONSE or not waits), key=cost))
            left.remove(order[-1])
        return order

    def chain(self, order: Sequence[int], parameters: float) -> Chain:
        """Regress each column of `order` on all before it, with about so many `parameters`."""
        everything = range(len(self.variates))
        return Chain(
            tuple(
                self._regression(
                    target,
                    [v for v in everything if v not in order[place:]],
                    parameters / len(order),
                )
                for place, target in enumerate(order)
            )
        )

    def _regression(self, target: int, earlier: Sequence[int], most: float) -> Regression:
        """Give a column's regression: the required terms, and the flexible ones that have room."""
        column = self.columns[target]
        supported = max(self.units @ column.exact / _UNITS_TO_A_PARAMETER, _FEWEST_PARAMETERS)
        room = min(most, supported, _MOST_PARAMETERS)
        earlier = sorted(earlier, key=lambda v: self.variates[v].role)
        is_logged = column.scale is not None and column.scale.floor is not None
        coded = replace(self, logarithms=True) if is_logged else self
        required = coded._required(target, earlier)
        least = sum(map(width_of, required))
        family: Family
        if column.binned:
            claims = column.binned.reach
            assert claims is not None
            reach = np.maximum((room - len(column.binned.edges)) * claims // claims.sum(), 2)
            reach[0] = width = max(reach[0], least)
        else:
            width = room // max(column.levels - 1, 1)
        roles = (self.variates[v].role for v in earlier)
        codings = [(coded._codings[v], role) for v, role in zip(earlier, roles, strict=True)]
        flexible = flexible_terms([pair for pair in codings if pair[1] < Role.TERM])
        if not (column.levels or column.binned):
            # Ranks flatten in the tails, where a tight number must still be followed.
            bent = (coded._plain[v] for v in earlier if self._ranks[v])
            flexible = [(tails,) for each in bent if (tails := each.to_the_ends).width] + flexible
        widths = least + np.cumsum([width_of(term) for term in flexible])
        widening = self._widening(target, earlier) if column.levels else 1
        terms = {term: sd * widening for term, sd in ({(): VAGUE_SD} | required).items()}
        for term in flexible[: (widths <= width).sum()]:
            terms.setdefault(term, _CURVE_SD if len(term) == 1 else _PRODUCT_SD)
        matrix = ModelMatrix(tuple(terms))
        if column.binned:
            family = replace(column.binned, reach=np.minimum(reach, matrix.width - 1).astype(int))
        else:
            family = NormalLinear(column.scale) if column.scale else MultinomialLogit(column.levels)
        return Regression(target, family, matrix, np.repeat(list(terms.values()), matrix.widths))

    def _widening(self, target: int, earlier: Sequence[int]) -> float:
        """Give the factor on a category's priors that lets numbers tell its levels apart.

        Shrunken slopes would confuse the levels, and so blur the formula's slopes within them.
        Their size is judged by linear discriminant analysis, as W⁻¹ μ_k.
        """
        numbers = [self._plain[v] for v in earlier if not self.columns[v].levels]
        categories = [self.columns[v] for v in (target, *earlier) if self.columns[v].levels]
        rows = np.flatnonzero(np.all([each.exact for each in (categories[0], *numbers)], 0))
        rows = rows[thinned(len(rows))]
        width = 1 + sum(each.linear.width for each in categories)
        if not numbers or len(rows) - width < 3 * len(numbers):
            return 1
        x, given = (
            np.vstack([each.linear(each.values[rows]) for each in columns]).T
            for columns in (numbers, categories)
        )
        x, given = x - x.mean(0), given - given.mean(0)
        effects = np.linalg.lstsq(given, x, rcond=None)[0]
        within = outer((x - given @ effects).T) / (len(rows) - width)
        contrasts = categories[0].linear(np.arange(categories[0].levels))
        slopes = contrasts.T @ effects[: len(contrasts)] @ np.linalg.pinv(within, 1e-8)
        return float(np.clip(3 * slopes.std(0).max() / _LINEAR_SD, 1, _MOST_WIDENING))

    def _required(self, target: int, earlier: Sequence[int]) -> dict[Product, float]:
        """Give the main effects and the formula's products, each with its prior.

        Those with many columns come last, since a number's later tilts have leading terms only.
        """
        terms: dict[Product, float] = {}
        for v in earlier:
            for basis in self._codings[v].main:
                is_slope = basis is self._plain[v].linear and not self.variates[target].levels
                terms[(basis,)] = _SLOPE_SD if is_slope else _LINEAR_SD
                if self.variates[v].role == Role.STRATA:
                    terms[(basis,)] = _PRODUCT_SD
        for product in self._implied(target, earlier):
            terms[tuple(self._plain[v].linear for v in product)] = _LINEAR_SD
        kept = sorted(filter(width_of, terms), key=lambda term: width_of(term) >= _MANY_LEVELS)
        return {term: terms[term] for term in kept}

    def _implied(self, target: int, earlier: Sequence[int]) -> Iterable[tuple[int, ...]]:
        """List the products of two or three `earlier` columns that the formula implies.

        If y depends on x z, then so does any other column; and x depends on y z.
        """
        response = {v for v in earlier if self.variates[v].role == Role.RESPONSE}
        found: list[tuple[int, ...]] = []
        for term in self.terms:
            members = term | response if target in term else term
            found += subsets([v for v in earlier if v in members], 3)
        return (product for product in dict.fromkeys(found) if len(product) > 1)
