"""A latent class model as a chain of regressions, in which the class is always missing."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.analysis import Analysis, check_collinearity, check_columns
from incomplete_ct.chain.encoding import Encoding
from incomplete_ct.chain.families import MultinomialLogit
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Stopping, in_likelihood
from incomplete_ct.chain.method_of_weights import ChainFit, IncompleteRows, fit_chain
from incomplete_ct.chain.model_matrix import Contrasts, ModelMatrix
from incomplete_ct.chain.problem import plan_chain
from incomplete_ct.chain.regressions import Chain, Regression, no_prior
from incomplete_ct.chain.row_average import Tabulation
from incomplete_ct.data.arguments import Accepts, check_formula, refuse_counts_in_design
from incomplete_ct.data.column_kinds import count_distinct, is_measurement, looks_like
from incomplete_ct.data.dataset import Dataset, Request, Weights
from incomplete_ct.data.formula import Factor, Formula, parse_formula
from incomplete_ct.data.misfit import term_findings
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import AlreadyCounted, Source
from incomplete_ct.data.survey import SurveyDesign, design_columns
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.label_switching import matched_places
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.progress import Tick
from incomplete_ct.kernel.types import Names
from incomplete_ct.kernel.wording import listing
from incomplete_ct.latent.em import Answers, Modes, by_falling_size, random_starts, search
from incomplete_ct.latent.identification import ObservableTable
from incomplete_ct.latent.implied import Profile
from incomplete_ct.latent.mixture import Mixture
from incomplete_ct.latent.results import CLASS
from incomplete_ct.results.fit import Dimensions


class ClassFormulas(NamedTuple):
    """The names of the `items`, and the `regression` of the class on the covariates."""

    items: Sequence[Hashable]
    regression: Formula

    @property
    def whole(self) -> Formula:
        """The formula of all the variables: the class, the items and the covariates."""
        latent, *covariates = self.regression.factors
        items, first = list(map(Factor.plain, self.items)), 1 + len(self.items)
        text = f"{' + '.join(item.code for item in items)} ~ {self.regression.text}"
        predicted = (0, *range(first, first + len(covariates)))
        generators = (*((0, item) for item in range(1, first)), *[predicted] * bool(covariates))
        return Formula(
            text, (latent, *items, *covariates), generators, False, self.regression.terms
        )


def read_items(
    source: Source, items: Names, covariates: Names, reading: Reading, design: SurveyDesign | None
) -> tuple[ClassFormulas, Dataset]:
    """Settle which columns are items and which covariates, and read them."""
    refuse_counts_in_design(design, reading)
    terms = as_names(covariates, "covariates")
    _refuse_the_name(terms)
    regression = _regression(source, terms, reading)
    predictors = regression.columns[1:]
    names = source.choose(items, [*predictors, *design_columns(design)], reading)
    _refuse_the_name(names)
    if not isinstance(source.data, AlreadyCounted):
        for name in names:
            _require_categories(source, name, reading, chosen=items is not None)
    variables = [*names, *regression.names[1:]]
    request = Request(variables, (), regression.measurements, reading, [], design)
    findings = [*term_findings(regression), *source.unit_findings([*names, *predictors], design)]
    return ClassFormulas(names, regression), Dataset.read(source, request, findings)


def _refuse_the_name(names: Sequence[Hashable]) -> None:
    if CLASS in names:
        raise OptionError(
            f"The latent variable is named {CLASS!r}, and so is a column of the model. Rename that "
            "column, or leave it out with items=."
        )


def _regression(source: Source, terms: Sequence[Hashable], reading: Reading) -> Formula:
    """Make the formula of the class; a term is a column's name, or else a part of a formula."""
    is_text = [isinstance(term, str) and term not in source.columns for term in terms]
    codes = [
        str(t) if text else Factor.plain(t).code for t, text in zip(terms, is_text, strict=True)
    ]
    if any("~" in code for code, text in zip(codes, is_text, strict=True) if text):
        raise OptionError("covariates= takes only what stands right of '~', as in 'age + sex'.")
    text = f"{Factor.plain(CLASS).code} ~ {' + '.join(codes) or 1}"
    formula = parse_formula(text, [*source.columns, *[CLASS] * (CLASS not in source.columns)])
    source.require(formula.columns[1:])
    bare = (name for name in formula.bare_names if name != CLASS)
    formula = formula.with_slopes([name for name in bare if is_measurement(source, name, reading)])
    check_formula("LatentClass", Accepts(regressions=True), formula, reading)
    return formula


def _require_categories(source: Source, name: Hashable, reading: Reading, *, chosen: bool) -> None:
    """Refuse an item that is an identifier or a measurement; one `chosen` may be a long scale."""
    size, looks = count_distinct(source, name, reading), looks_like(source, name, reading)
    if not looks and is_measurement(source, name, reading):
        # A numeric item that the user names may have 21 values, as a rating from 0 to 20 has.
        looks = None if chosen and size <= 21 else "a measurement"
    if looks:
        raise DataError(
            f"{name!r} looks like {looks}, and an item is categorical. Name the items in items=. "
            "Group a measurement with pd.cut, or put it in covariates=; if it is a category, name "
            "its values in levels=."
        )


# Newton's method starts no chance below this, which is about where it holds one at the boundary.
_LEAST_CHANCE = 1e-11
STOPPING = Stopping(1e-10, 200)


@dataclass(frozen=True, eq=False)
class ClassProblem:
    """The `observed` data, and the model of so many `classes` that is to be fitted to them.

    The chain's columns are the class, the items, and then the covariates.
    """

    formulas: ClassFormulas
    observed: Dataset
    classes: int

    @cached_property
    def data(self) -> Dataset:
        """The data with the class as their first column."""
        return self.observed.with_latent(
            Variable(CLASS, tuple(range(1, self.classes + 1)), latent=True)
        )

    @property
    def items(self) -> range:
        """The positions of the items."""
        return range(1, 1 + len(self.formulas.items))

    @property
    def covariates(self) -> range:
        """The positions of the covariates."""
        return range(self.items.stop, len(self.data.records.names))

    @property
    def assumes(self) -> str:
        """The assumptions, in words."""
        covariates = self.formulas.regression.columns[1:]
        seen = "the items" + f" and of {listing(covariates)}" * bool(covariates)
        return (
            f"items independent within each class; and missing at random (MAR), given what is "
            f"observed of {seen}"
        )

    @cached_property
    def used(self) -> Array:
        """Whether anything is observed in each record."""
        return np.asarray(self.observed.records.observed.any(1))

    @cached_property
    def weights(self) -> Weights:
        """The weights of the records that are used."""
        return self.data.record_weights.take(self.used)

    @cached_property
    def analysis(self) -> Analysis:
        """The regression of the class on the covariates, with the coding of all the columns."""
        formula, counts = self.formulas.regression, self.weights.counts
        seen = self.observed.records.take(self.used)
        check_columns(self.formulas.whole, self.observed, seen, self.weights.units)
        records = self.data.records.take(self.used)
        encoding = Encoding.of(records, counts, formula.measurements)
        analysis = Analysis.of(formula, encoding, counts)
        check_collinearity(analysis, counts)
        return analysis

    @cached_property
    def chain(self) -> Chain:
        """The regressions: of any incomplete covariates, of the class, and of each item on it."""
        analysis, (counts, units, _) = self.analysis, self.weights
        first = plan_chain(analysis.formula, analysis.encoding, analysis, units, later=self.items)
        matrix = ModelMatrix(((Contrasts(0, np.eye(self.classes)),),))
        prior, columns = no_prior(self.classes, counts.sum()), analysis.encoding.columns
        items = (
            Regression(v, MultinomialLogit(columns[v].levels), matrix, prior) for v in self.items
        )
        return Chain((*first.chain.regressions, *items))

    @cached_property
    def _known(self) -> Array:
        """Whether each predictor of the class is known in each row."""
        columns, matrix = self.analysis.encoding.columns, self.analysis.regression.matrix
        always = np.ones(len(self.weights.counts), bool)
        known = [np.all([always, *(columns[b.column].exact for b in t)], 0) for t in matrix.terms]
        return np.repeat(known, matrix.widths, 0)

    def _orthonormal(self, kept: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Give some predictors made orthonormal, and the matrix that turns coefficients back.

        The search cannot fill in a covariate, so a predictor that is not known is put at its mean.
        """
        values = [column.values for column in self.analysis.encoding.columns]
        x, known = self.analysis.regression.matrix(values)[kept], self._known[kept]
        counts = self.weights.counts
        x = np.where(known, x, ratio((x * known) @ counts, known @ counts)[:, None])
        whiten = inverse_root((x * counts) @ x.T / counts.sum())[0]
        return whiten.T @ x, whiten

    @cached_property
    def _predictors(self) -> tuple[Array, Array]:
        return self._orthonormal()

    @cached_property
    def answers(self) -> Answers:
        """The records as the search takes them, without the labels that cannot occur."""
        codes, masks = [], []
        for column in (self.analysis.encoding.columns[v] for v in self.items):
            assert column.mask is not None
            possible = column.mask.any(1)
            codes.append((np.cumsum(possible) - 1)[column.data])
            masks.append(column.mask[possible])
        return Answers(np.column_stack(codes), masks, self._predictors[0])

    @cached_property
    def tested_answers(self) -> Answers:
        """The `answers` without the incomplete covariates, for tests that refit many samples.

        Who lacks a covariate may depend on the items, so one that was put at its mean would seem to
        need a class of its own. Without it, the number of classes is the same.
        """
        if self._known.all():
            return self.answers
        x, _ = self._orthonormal(np.all(self._known, 1))
        return self.answers.with_codes(self.answers.codes, x)

    def in_chain(self, theta: Array, others: Array) -> Array:
        """Turn the search's parameters into the chain's; `others` has those of the covariates."""
        chain, parameters = self.chain, others.copy()
        (weights,), (profiles,) = self.answers.split(theta[None])
        coefficients = np.log(np.maximum(weights, _LEAST_CHANCE)) @ self._predictors[1].T
        logs = np.split(np.log(np.maximum(profiles, _LEAST_CHANCE)).T, self.answers.starts[1:])
        for target, log_odds in enumerate([coefficients, *logs]):
            parameters[chain.slice_of(target)] = (log_odds[1:] - log_odds[0]).ravel()
        return parameters

    def from_mode(self, theta: Array, tick: Tick) -> ChainFit:
        """Maximise the chain's likelihood by Newton's method, from a mode of the search."""
        chain, columns = self.chain, self.analysis.encoding.columns
        start = self.in_chain(theta, np.concatenate([each.start for each in chain.regressions]))
        rows = IncompleteRows(columns, self.weights.counts, self.weights.units)
        wanted = in_likelihood(chain, columns, [0, *self.covariates])
        return fit_chain(chain, rows, STOPPING, tick, start, wanted=wanted)

    def dimensions(self, fit: ChainFit) -> Dimensions:
        """Count the parameters of the class and the items, and what else could be observed."""
        size = self.chain.size - self.chain.slice_of(0).start
        zeros = sum(np.count_nonzero(Profile.of(fit, v).chances == 0) for v in self.items)
        observable = ObservableTable(self.answers.shape, self.answers.observed).dimension
        groups = self.analysis.n_groups
        return Dimensions(size, groups * observable - size, None, int(zeros))


class HighestMode(NamedTuple):
    """The chain's `fit`, the `mixture` that it started from, and the `modes` of the search.

    `tested` is the best mixture of the problem's `tested_answers`.
    """

    fit: ChainFit
    mixture: Mixture
    tested: Mixture
    modes: Modes


def highest_mode(
    problem: ClassProblem, n_starts: int, rng: np.random.Generator, tick: Tick
) -> HighestMode:
    """Search by EM, and fit the chain from the best mode, with the classes by falling size."""
    counts, classes = problem.weights.counts, problem.classes

    def searched(answers: Answers) -> tuple[Mixture, Modes]:
        modes = search(
            answers, counts, random_starts(answers, counts, classes, n_starts, rng), tick
        )
        return Mixture(answers, counts, modes.best, by_pattern=not problem.covariates), modes

    def fitted(mixture: Mixture, sizes: Array) -> tuple[ChainFit, Mixture]:
        mixture = replace(mixture, theta=by_falling_size(mixture.theta, sizes))
        return problem.from_mode(mixture.theta, tick), mixture

    tested, modes = searched(problem.answers)
    candidates = [tested]
    if problem.tested_answers is not problem.answers:
        # Neither way of doing without the missing covariates is sure to lead to the chain's best.
        tested, _ = searched(problem.tested_answers)
        candidates.append(tested.on_predictors(problem.answers))
    fits = (fitted(each, each.sizes) for each in candidates)
    fit, mixture = max(fits, key=lambda pair: pair[0].maximum.penalised)
    sizes = Tabulation((0,), (classes,), [np.arange(classes)]).mean(CompletedRows(fit))
    if (np.diff(sizes) > 0).any():  # classes of about one size have changed places
        fit, mixture = fitted(mixture, sizes)
    if (np.diff(places := matched_places(mixture.profiles)) < 0).any():
        fit, mixture = fitted(mixture, -places)
    return HighestMode(fit, mixture, tested, modes)
