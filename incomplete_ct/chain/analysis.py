"""A formula's regression: its model matrix, its coefficients, and the checks of its data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg

from incomplete_ct.chain.columns import quantiles, thinned
from incomplete_ct.chain.encoding import Encoding
from incomplete_ct.chain.families import MultinomialLogit, OrdinalLogit
from incomplete_ct.chain.model_matrix import (
    Basis,
    Contrasts,
    Line,
    ModelMatrix,
    NaturalSpline,
    Scale,
)
from incomplete_ct.chain.regressions import Regression, no_prior
from incomplete_ct.data import labels
from incomplete_ct.data.column_kinds import is_too_fine, not_numbers
from incomplete_ct.data.dataset import Dataset, Weights
from incomplete_ct.data.formula import Factor, Formula, Term
from incomplete_ct.data.patterns import Records
from incomplete_ct.data.scales import order_findings
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel.arrays import Array, chunks, group_rows, subsets
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import inverse_root, outer
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.model_matrix import check_parameters
from incomplete_ct.measures.coefficients import coding, logit_labels, term_columns

# For each factor of a term, which of its predictors a column of the model matrix multiplies.
FactorProduct = tuple[tuple[Factor, int], ...]


def hierarchical_terms(formula: Formula) -> list[Term]:
    """List a formula's terms and all their margins, in patsy's order."""
    first = {factor.name: factor for factor in formula.factors}
    written = [
        tuple(dict.fromkeys(f if f.numeric else first[f.name] for f in t)) for t in formula.terms
    ]
    terms: dict[frozenset[Factor], Term] = {}
    for term in written:
        for margin in subsets(term):
            terms.setdefault(frozenset(margin), margin)
    # As in 'cr(age, df=4) + sex:I(age)', a spline already holds the line that a term brings.
    stated = set(map(frozenset, written))
    splines = {key for key in terms if any(f.kind == "spline" for f in key)}
    needed = {key - {f} for key in terms for f in key if f.numeric}
    always, curves = stated | needed | splines, set(map(_lines, splines))
    kept = [term for key, term in terms.items() if key in always or _lines(key) not in curves]
    groups = list(dict.fromkeys(frozenset(f for f in term if f.numeric) for term in kept))

    def place(term: Term) -> tuple[int, int, list[int]]:
        group = groups.index(frozenset(f for f in term if f.numeric))
        return group, len(term), [] if group else [formula.factors.index(f) for f in term]

    # Without a number, factors stand in the order that a table's coefficients have.
    in_order = partial(sorted, key=formula.factors.index)
    return sorted((t if any(f.numeric for f in t) else tuple(in_order(t)) for t in kept), key=place)


def _lines(term: frozenset[Factor]) -> frozenset[object]:
    """Give the names of a term's columns, which a spline and a straight line in them share."""
    return frozenset(factor.name for factor in term)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The analysis model: the regression that the user's formula states. It has no prior.

    Numbers are centred and scaled for the fit, so that their units cannot matter.
    """

    formula: Formula
    encoding: Encoding
    terms: Sequence[Term]
    bases: dict[Factor, tuple[Basis, list[str]]]
    counts: Array
    findings: Sequence[Finding] = ()

    @classmethod
    def of(cls, formula: Formula, encoding: Encoding, counts: Array) -> Analysis:
        """Code each factor on the rows at hand."""
        findings = []
        if formula.ordinal and len(encoding.used[0]) > 2:
            findings = order_findings(encoding.variables[0], formula.factors[0].code)
        terms = hierarchical_terms(formula)
        bases = {f: _basis(f, encoding, counts) for f in dict.fromkeys(itertools.chain(*terms))}
        return cls(formula, encoding, terms, bases, counts, findings)

    def restated(self, smaller: Formula) -> Analysis | None:
        """Code another formula on the same rows; None if it takes a number as a category."""
        if set(smaller.names) & set(self.encoding.measurements):
            return None
        factors = (self.formula.factors[0], *smaller.factors[1:])
        return Analysis.of(replace(smaller, factors=factors), self.encoding, self.counts)

    def without(self, names: Sequence[object]) -> Analysis:
        """Leave out every term that has one of these columns."""
        terms = [term for term in self.terms if not any(factor.name in names for factor in term)]
        return Analysis(self.formula, self.encoding, terms, self.bases, self.counts)

    @cached_property
    def regression(self) -> Regression:
        """The regression as the chain fits it."""
        matrix = ModelMatrix(tuple(tuple(self.bases[f][0] for f in term) for term in self.terms))
        levels = len(self.encoding.used[0])
        family = (OrdinalLogit if self.formula.ordinal else MultinomialLogit)(levels)
        check_parameters(family.size(matrix.width))
        return Regression(0, family, matrix, no_prior(matrix.width, self.counts.sum()))

    @cached_property
    def predictors(self) -> list[FactorProduct]:
        """For each column of the model matrix, the factors and contrasts that it multiplies."""
        factors = list(self.bases)
        numbered = [tuple(map(factors.index, term)) for term in self.terms]
        columns = term_columns(numbered, [basis.width for basis, _ in self.bases.values()])
        return [
            tuple((factors[number], position) for number, position in column) for column in columns
        ]

    @cached_property
    def names(self) -> list[str]:
        """The names of the model matrix's columns, as patsy has them."""
        names = (
            ":".join(self.bases[f][1][position] for f, position in each) for each in self.predictors
        )
        return [name or "Intercept" for name in names]

    @property
    def n_groups(self) -> int:
        """The number of distinct combinations of the predictors, as they were observed."""
        columns = (self.encoding.columns[basis.column] for basis, _ in self.bases.values())
        codes = [np.unique(column.data, return_inverse=True)[1] for column in columns]
        return len(group_rows(np.column_stack(codes))[0]) if codes else 1

    def in_parameters(self, contrasts: Array) -> Array:
        """Turn contrasts of the model matrix's columns into contrasts of the parameters β.

        They must not involve the intercept. A multinomial logit repeats them for each equation.
        """
        later = len(self.encoding.used[0]) - 1
        if self.formula.ordinal:
            return np.hstack([contrasts[:, 1:], np.zeros((len(contrasts), later))])
        return np.kron(np.eye(later), contrasts)

    @cached_property
    def to_coefficients(self) -> Array:
        """The matrix that turns the parameters into coefficients in the data's own units."""
        units, response, used = self._to_units(), self.encoding.variables[0], self.encoding.used[0]
        if self.formula.ordinal:  # what centring adds to the intercept comes off each threshold
            shifts = np.tile(-units[0, 1:], (len(used) - 1, 1))
            thresholds = np.hstack([shifts, np.eye(len(used) - 1)])
            return np.vstack([self.in_parameters(units[1:]), thresholds])
        contrasts = coding(self.formula.factors[0], response, used)[0][used]
        of_response = np.linalg.inv(np.column_stack([np.ones(len(used)), contrasts]))[1:, 1:]
        return np.kron(of_response, units)

    def _to_units(self) -> Array:
        """Give the matrix that undoes the centring and scaling of the numeric predictors.

        It multiplies out each product of (x − centre) / spread, as a sum of products of the x.
        """
        place = {frozenset(each): position for position, each in enumerate(self.predictors)}
        matrix = np.zeros((len(place), len(place)))
        for position, each in enumerate(self.predictors):
            bases = {part: self.bases[part[0]][0] for part in each}
            scales = {part: basis.scale for part, basis in bases.items() if isinstance(basis, Line)}
            spread = math.prod(scale.spread for scale in scales.values())
            for gone in subsets(scales):
                shift = math.prod(-scales[part].centre for part in gone)
                matrix[place[frozenset(each) - set(gone)], position] = shift / spread
        return matrix

    @cached_property
    def labels(self) -> tuple[str, pd.Index, list[Term | None]]:
        """The coefficients' title, their labels and their terms; a threshold has no term."""
        response, used = self.encoding.variables[0], self.encoding.used[0]
        terms: list[Term | None] = [tuple(factor for factor, _ in each) for each in self.predictors]
        if not self.formula.ordinal:
            title, index = logit_labels(self.formula.factors[0], response, used, self.names)
            return title, index, terms * (len(used) - 1)
        cuts = [f"{low}|{high}" for low, high in itertools.pairwise(response.index[used])]
        title = f"Log odds of a higher {response.name}, and thresholds"
        return title, pd.Index([*self.names[1:], *cuts]), [*terms[1:], *[None] * len(cuts)]


def _basis(factor: Factor, encoding: Encoding, counts: Array) -> tuple[Basis, list[str]]:
    """Give a factor's predictors and their names."""
    position = encoding.names.index(factor.name)
    if not factor.numeric:
        matrix, names = coding(factor, encoding.variables[position], encoding.used[position])
        return Contrasts(position, np.ascontiguousarray(matrix[encoding.used[position]].T)), names
    column = encoding.columns[position]
    if column.levels:  # a smaller model may take as a number what the larger takes as levels
        return _of_levels(factor, position, encoding, counts)
    return _of_numbers(factor, position, column.values[column.exact], counts[column.exact])


def _of_levels(
    factor: Factor, position: int, encoding: Encoding, counts: Array
) -> tuple[Basis, list[str]]:
    """Give the basis and names of a numeric term whose column is stored as categories."""
    column = encoding.columns[position]
    levels = encoding.variables[position].index[encoding.used[position]].to_numpy(float)
    numbers = levels[column.values[column.exact]]
    basis, names = _of_numbers(factor, position, numbers, counts[column.exact])
    return Contrasts(position, basis(levels)), names


def _of_numbers(
    factor: Factor, position: int, numbers: Array, weights: Array
) -> tuple[Basis, list[str]]:
    """Give the basis and names of a slope or a spline, scaled by the observed `numbers`."""
    few = thinned(len(numbers))
    low, middle, high = quantiles(numbers[few], weights[few], [0.1, 0.5, 0.9])
    scale = Scale(middle, (high - low) / 2 or np.ptp(numbers) or 1.0)
    if factor.kind == "slope":
        return Line(position, scale), [factor.code]
    spline = _centred_spline(factor, position, scale, numbers, weights)
    return spline, [f"{factor.code}[{number}]" for number in range(factor.df)]


def _centred_spline(
    factor: Factor, position: int, scale: Scale, numbers: Array, weights: Array
) -> NaturalSpline:
    """Make the basis of patsy's and mgcv's centred ``cr``.

    Notes
    -----
    Each of the df + 1 natural cubic splines is 1 at one knot and 0 at the others. Centring keeps
    the df combinations whose mean over the data is zero.

    References
    ----------
    Wood (2017). Generalized Additive Models, 2nd edition, sections 5.3.1 and 5.4.1.
    """
    distinct = np.unique(numbers)
    if len(distinct) <= factor.df:
        raise DataError(
            f"{factor.code} needs more than {factor.df} distinct values, and {factor.name!r} has "
            f"{len(distinct)}. Lower df=, or write its bare name to make it a category."
        )
    knots = scale(np.quantile(distinct, np.linspace(0, 1, factor.df + 1)))
    means = NaturalSpline(position, scale, knots, np.eye(len(knots)))(numbers) @ weights
    return NaturalSpline(position, scale, knots, linalg.qr(means[:, None])[0][:, 1:])


def encoded(
    formula: Formula,
    data: Dataset,
    records: Records,
    weights: Weights,
    auxiliary: Sequence[Hashable] = (),
) -> tuple[Encoding, Analysis | None]:
    """Check the records, and give their coding and the formula's regression, if it has one.

    The `auxiliary` numbers are not taken to be normal.
    """
    check_columns(formula, data, records, weights.units)
    encoding = Encoding.of(records, weights.counts, formula.measurements, (), auxiliary)
    if not formula.has_response:
        return encoding, None
    analysis = Analysis.of(formula, encoding, weights.counts)
    check_collinearity(analysis, weights.counts)
    return encoding, analysis


# A predictor is collinear if the others leave less than this share of its sum of squares.
_COLLINEAR = 1e-10
# A predictor takes part in a dependence if it has this share of the largest multiplier.
_INVOLVED = 1e-5


def check_columns(formula: Formula, data: Dataset, records: Records, units: Array) -> None:
    """Refuse measurements stored as text, and a response or predictors that do not vary."""
    for variable in records.variables:
        levels, name = variable.levels, variable.name
        stated = name in formula.names and name not in formula.bare_names
        chosen = data.request.reading.declares(name) or stated
        words = [level for level in levels if isinstance(level, str)]
        text = [word for word in words if labels.as_number(word.replace(",", "")) is not None]
        if not chosen and is_too_fine(len(text), units.sum()):
            raise not_numbers(name, words)
    exact = records.exact
    for position, name in enumerate(records.names):
        if not records.observed[:, position].any():
            raise DataError(
                f"Column {name!r} has no observed value in the rows used. Leave it out."
            )
        if not formula.has_response or name not in formula.columns:
            continue
        numeric = position - len(records.variables)
        values = records.codes[:, position] if numeric < 0 else records.numbers[:, numeric]
        seen = values[exact[:, position] if numeric >= 0 else records.observed[:, position]]
        if seen.min() < seen.max() or (position and not formula.regression_only):
            continue
        first = seen[0]
        value = records.variables[position].labels[first] if numeric < 0 else labels.clean(first)
        fix = "Leave it out of the formula"
        if not position:
            fix = "Check the data, or analyse another response"
        raise DataError(
            f"{name!r} is {value!r} in every row that is used and has it, so nothing can be "
            f"said of it. {fix}."
        )


def check_collinearity(analysis: Analysis, counts: Array) -> None:
    """Refuse predictors that the others determine, in all the rows where they are observed.

    An empty combination of levels is not refused, nor is any formula that a table could fit. There
    the fit warns and gives NaN, as the fit of a table does.
    """
    if not analysis.formula.regression_only:
        return
    everything = np.arange(len(analysis.predictors))
    for involved in _dependences(analysis, everything, counts):
        factors = [[factor for factor, _ in analysis.predictors[p]] for p in involved]
        crossed = any(len(term) > 1 and not all(f.numeric for f in term) for term in factors)
        if not crossed and _dependences(analysis, involved, counts):
            codes = dict.fromkeys(":".join(f.code for f in term) for term in factors if term)
            raise DataError(
                f"The predictors {in_words(codes)} are collinear: in every row that has them, "
                "one follows from the others. Leave one of them out of the formula."
            )


def _dependences(analysis: Analysis, predictors: Array, counts: Array) -> list[Array]:
    """List the linearly dependent sets among these predictors, in the rows that have them all."""
    columns = analysis.encoding.columns
    involved = {analysis.bases[f][0].column for p in predictors for f, _ in analysis.predictors[p]}
    rows = np.flatnonzero(np.all([counts > 0, *(columns[v].exact for v in involved)], axis=0))
    if len(rows) < len(counts) and counts[rows].sum() < 2 * len(predictors):
        return []  # so few rows are dependent by chance
    gram = np.zeros((len(predictors),) * 2)
    for part in chunks(len(rows), 8 * len(analysis.predictors)):
        values = [column.values[rows[part]] for column in columns]
        gram += outer(analysis.regression.matrix(values)[predictors])
    multipliers = np.abs(inverse_root(gram, _COLLINEAR)[1].T) * np.sqrt(np.diagonal(gram))
    return [predictors[row > _INVOLVED * row.max()] for row in multipliers if row.any()]
