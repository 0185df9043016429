"""A joint distribution as a chain of regressions (Lipsitz and Ibrahim 1996), and their terms."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.families import (
    Density,
    Family,
    MultinomialLogit,
    NormalLinear,
    OrdinalLogit,
)
from incomplete_ct.chain.model_matrix import ModelMatrix, Product, Values, width_of
from incomplete_ct.kernel.arrays import Array, subsets

# A regression without a prior has this precision for each unit, up to a million: too little to
# move an estimate, but enough to stop one that runs off to infinity.
_PENALTY, _MOST_PENALISED_UNITS = 1e-12, 1e6


def no_prior(width: int, nobs: float) -> Array:
    """Give the prior standard deviations of a regression that is to have no penalty."""
    return np.full(width, (_PENALTY * min(nobs, _MOST_PENALISED_UNITS)) ** -0.5)


@dataclass(frozen=True, eq=False)
class Regression:
    """The distribution of the column `target`, with a normal prior for each predictor."""

    target: int
    family: Family
    matrix: ModelMatrix
    prior_sd: Array

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.family.size(self.matrix.width)

    @property
    def start(self) -> Array:
        """Parameters to start from."""
        return self.family.start(self.matrix.width)

    @property
    def has_prior(self) -> bool:
        """Whether its prior is more than that of `no_prior`."""
        return bool((self.prior_sd < no_prior(1, math.inf)).any())

    @cached_property
    def parents(self) -> set[int]:
        """The columns that predict it."""
        return {basis.column for term in self.matrix.terms for basis in term}

    @cached_property
    def precision(self) -> Array:
        """The prior's precision."""
        return self.family.precision(self.prior_sd)

    def density(self, values: Values, parameters: Array) -> Density:
        """Evaluate the regression's log density on completed rows."""
        return self.family.density(self.matrix(values), values[self.target], parameters)


@dataclass(frozen=True, eq=False)
class Chain:
    """Regressions, each on some of those before it and of the columns that are always seen.

    Notes
    -----
    With z the columns that are always seen, the joint density is::

        f(x₁, ..., x_k | z) = f(x₁ | z) f(x₂ | x₁, z) ... f(x_k | x₁, ..., x_{k−1}, z)

    References
    ----------
    Lipsitz and Ibrahim (1996). A conditional model for incomplete covariates in parametric
    regression models. Biometrika 83.
    """

    regressions: tuple[Regression, ...]

    @property
    def targets(self) -> list[int]:
        """The modelled columns, in order."""
        return [regression.target for regression in self.regressions]

    @cached_property
    def slices(self) -> list[slice]:
        """The slice of the parameter vector that belongs to each regression."""
        ends = itertools.accumulate((regression.size for regression in self.regressions), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def slice_of(self, target: int) -> slice:
        """Give the slice of the parameter vector that belongs to a column's regression."""
        return self.slices[self.targets.index(target)]

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(regression.size for regression in self.regressions)

    @cached_property
    def precision(self) -> Array:
        """The prior's precision."""
        return linalg.block_diag(np.zeros((0, 0)), *(each.precision for each in self.regressions))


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
    one_knot : collection of int
        Numeric columns whose splines have three knots, and not five.
    """

    target: int
    analysed: Sequence[int]
    auxiliary: Sequence[int]
    most: int
    required: Sequence[Product] | None = None
    one_knot: Collection[int] = ()

    def choose(self, columns: Sequence[Column], units: Array) -> tuple[Regression, bool]:
        """Choose the richest candidate regression that the rows' numbers of `units` can support.

        Also returns whether that is a rich candidate, with ample units for its parameters and no
        interaction among the analysed columns dropped.
        """
        seen = units @ columns[self.target].observed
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
        free, proportional = _families(columns[self.target])
        others = [(v, columns[v]) for v in self.auxiliary if columns[v].linear.width]
        flexible: list[Product] = [
            (c.one_knot if v in self.one_knot else c.flexible,) for v, c in others
        ]
        linear: list[Product] = [(c.linear,) for _, c in others]
        scored: list[Product] = [(c.scored,) for _, c in others]
        analysed = [columns[v].linear for v in self.analysed if columns[v].linear.width]
        main = list(subsets(analysed, 1))
        if self.required is None:
            pairs, least = list(subsets(analysed, 2)), main
            joint = list(subsets(analysed)) if self._is_saturated(columns) else pairs
        else:
            joint = pairs = least = list(self.required)
        rich: list[Candidate] = [
            (free, [*joint, *flexible, *_crossed(joint, flexible)]),
            (free, [*joint, *flexible, *_crossed(main, flexible)]),
            (free, [*joint, *flexible, *_crossed(main, scored)]),
            (proportional, [*joint, *flexible, *_crossed(main, scored)]),
        ]
        poor: list[Candidate] = [
            (proportional, [*joint, *scored, *_crossed(main, scored)]),
            (free, [*joint, *flexible]),
            (free, [*pairs, *flexible]),
            (free, [*least, *flexible]),
            (free, [*least, *linear]),
            (proportional, [*least, *flexible]),
            (proportional, [*least, *scored]),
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
