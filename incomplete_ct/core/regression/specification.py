"""The choice of terms for a chain's regressions: the richest that the sample size allows."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from incomplete_ct.core.arrays import Array, subsets
from incomplete_ct.core.regression.chain import Regression
from incomplete_ct.core.regression.columns import Column
from incomplete_ct.core.regression.families import (
    Family,
    MultinomialLogit,
    NormalLinear,
    OrdinalLogit,
)
from incomplete_ct.core.regression.model_matrix import ModelMatrix, Product, width_of

# Standard deviations of the normal priors. A narrower one on the interactions biases effects
# that an auxiliary column modifies.
WEAK_SD, VAGUE_SD = 2.5, 10.0
# A regression should have this many units to a parameter, but may always have the fewest.
_UNITS_TO_A_PARAMETER, _FEWEST_PARAMETERS = 4, 30
# The most parameters for an analysed variable, and for all the other columns together.
ANALYSED_PARAMETERS, OTHER_PARAMETERS = 400, 600

Candidate = tuple[Family, list[Product]]


@dataclass(frozen=True)
class Specification:
    """A regression of the column `target`, before its terms are chosen.

    Attributes
    ----------
    analysed, auxiliary : sequence of int
        The columns that predict it. Analysed ones interact with each other and with each
        auxiliary one.
    most : int
        The number of parameters that it should not exceed.
    required : sequence of Product, optional
        Its terms in the analysed columns, in place of all their interactions.
    bent : collection of int
        Numeric columns whose splines have three knots, and not five.
    """

    target: int
    analysed: Sequence[int]
    auxiliary: Sequence[int]
    most: int
    required: Sequence[Product] | None = None
    bent: Collection[int] = ()

    def choose(self, columns: Sequence[Column], units: Array) -> tuple[Regression, bool]:
        """Choose the richest candidate regression that the rows' numbers of `units` can support.

        Also returns whether that is a rich candidate, with ample units for its parameters and no
        interaction among the analysed columns dropped.
        """
        seen = units @ columns[self.target].shown
        ample = max(min(self.most, seen / _UNITS_TO_A_PARAMETER), _FEWEST_PARAMETERS)
        room = max(min(self.most, seen), _FEWEST_PARAMETERS)
        rich, poor = self._candidates(columns)
        # A crowded regression that has its interactions is less biased than one without them.
        options, limits = (
            [*rich, rich[-1], *poor],
            [ample] * len(rich) + [room] + [ample] * len(poor),
        )
        sizes = (family.size(sum(map(width_of, terms))) for family, terms in options)
        fitting = (n for n, size in enumerate(sizes) if size <= limits[n])
        chosen = next(fitting, len(options) - 1)
        family, terms = options[chosen]
        sufficient = chosen < len(rich) and self._is_saturated(columns)
        vague = [(), *(self.required or ())]
        sd = [VAGUE_SD if term in vague else WEAK_SD for term in terms]
        matrix = ModelMatrix(tuple(terms))
        return Regression(self.target, family, matrix, np.repeat(sd, matrix.widths)), sufficient

    def _is_saturated(self, columns: Sequence[Column]) -> bool:
        """Tell whether there is room for every interaction among the analysed columns."""
        cells = math.prod(columns[v].linear.width + 1 for v in self.analysed)
        return self.required is not None or len(self.analysed) < 3 or cells <= self.most

    def _candidates(self, columns: Sequence[Column]) -> tuple[list[Candidate], list[Candidate]]:
        """List the rich candidates and the poor ones, each in order of preference.

        A rich one has both splines and interactions of analysed with auxiliary columns.
        """
        free, frugal = _families(columns[self.target])
        others = [(v, columns[v]) for v in self.auxiliary if columns[v].linear.width]
        flexible: list[Product] = [(c.bent if v in self.bent else c.flexible,) for v, c in others]
        linear: list[Product] = [(c.linear,) for _, c in others]
        scored: list[Product] = [(c.scored,) for _, c in others]
        own = [columns[v].linear for v in self.analysed if columns[v].linear.width]
        main = list(subsets(own, 1))
        if self.required is None:
            pairs, least = list(subsets(own, 2)), main
            joint = list(subsets(own)) if self._is_saturated(columns) else pairs
        else:
            joint = pairs = least = list(self.required)
        rich: list[Candidate] = [
            (free, [*joint, *flexible, *_crossed(joint, flexible)]),
            (free, [*joint, *flexible, *_crossed(main, flexible)]),
            (free, [*joint, *flexible, *_crossed(main, scored)]),
            (frugal, [*joint, *flexible, *_crossed(main, scored)]),
        ]
        poor: list[Candidate] = [
            (frugal, [*joint, *scored, *_crossed(main, scored)]),
            (free, [*joint, *flexible]),
            (free, [*pairs, *flexible]),
            (free, [*least, *flexible]),
            (free, [*least, *linear]),
            (frugal, [*least, *flexible]),
            (frugal, [*least, *scored]),
        ]
        return rich, poor


def _families(column: Column) -> tuple[Family, Family]:
    """Give a column's default family, and one with fewer parameters if there is one."""
    if column.binned:
        return column.binned, column.binned.with_one_tilt()
    free = NormalLinear(column.scale) if column.scale else MultinomialLogit(column.levels)
    return free, OrdinalLogit(column.levels) if column.ordered else free


def _crossed(terms: Sequence[Product], others: Sequence[Product]) -> list[Product]:
    return [term + other for term in terms if term for other in others]
