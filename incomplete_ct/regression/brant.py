"""Brant's test that an ordinal logit's odds are proportional."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.wording import listing
from incomplete_ct.measures.rao_scott import matched_to_chi_square
from incomplete_ct.regression.averages import Quantities, WeightedPart, average
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.families import Generalised
from incomplete_ct.regression.solver import Batch, UndeterminedError, WhitenedFit, solve
from incomplete_ct.results.layout import frame_of_tests

BrantMethod: TypeAlias = Literal["wald", "score"]

_MAXITER = 100
_NAMES = {"wald": "Brant's test", "score": "Brant's test in its score form"}


@dataclass(frozen=True, repr=False)
class BrantTest(HypothesisTest):
    """The test of all the terms, as ``test_proportional_odds`` returns it, with each one's own.

    Attributes
    ----------
    terms : dict
        The `HypothesisTest` of each term.
    """

    terms: Mapping[str, HypothesisTest] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The ``statistic``, ``df``, ``df_denom`` and ``pvalue`` of all the terms, and of each."""
        tests = {"All terms": self, **self.terms}
        columns = ["statistic", "df", "df_denom", "pvalue"]
        rows = [[getattr(test, name) for name in columns] for test in tests.values()]
        return pd.DataFrame(rows, list(tests), columns, float)

    def __repr__(self) -> str:
        by_term = frame_of_tests(self.terms).drop(columns="method").rename_axis(None)
        return f"{super().__repr__()}\n\n{by_term.round(4)}"


def brant_test(fitted: FittedFormula, method: BrantMethod | None, options: Options) -> BrantTest:
    """Fit a logit at each cut of the response, and test that they have the same slopes.

    Notes
    -----
    With π_k the fitted chance of being above cut k, the scores of cuts k ≤ l have the covariance
    Σ x x' π_l (1 − π_k). That gives Wald's statistic for the slopes' differences. For completed
    rows, clusters or a design it gets Rao and Scott's correction, by the ratio of the scores'
    actual covariance to the one that they show within complete, independent rows.

    The score form evaluates all that at the proportional odds fit, and takes each logit one Newton
    step from there. Unlike Wald's, it holds its level when a predictor has a long tail.

    References
    ----------
    Brant (1990). Assessing proportionality in the proportional odds model for ordinal logistic
    regression. Biometrics 46.
    """
    terms, cuts = fitted.terms, len(fitted.response.levels) - 1
    width, weights = len(terms.right.matrix), terms.sample.weights
    if cuts < 2 or width < 2:
        raise InferenceError(
            "The test needs a predictor, and a response with three or more levels."
        )
    batches = fitted.batches()
    is_plain = not fitted.method and np.isinf(fitted.design_df)
    form = method or ("wald" if is_plain else "score")
    logits = [
        _logit_above(fitted, batches, cut) if form == "wald" else _implied_logit(fitted, cut)
        for cut in range(cuts)
    ]
    total = np.zeros(cuts * width)
    information, expected, shown = np.zeros((3, cuts * width, cuts * width))
    for batch in batches:
        mass = batch.weights(weights.counts)
        squared = mass * (weights.counts / weights.units)[batch.rows]
        x, chances = logits[0].whiten @ batch.x, _chances(logits, batch)
        scores = _scores(logits, batch)
        total += scores @ mass
        shown += outer(scores * np.sqrt(squared))
        for k, other in itertools.product(range(cuts), repeat=2):
            block = np.s_[k * width : (k + 1) * width, other * width : (other + 1) * width]
            spread = chances[max(k, other)] * (1 - chances[min(k, other)])
            expected[block] += x * (squared * spread) @ x.T
            information[block] += x * (mass * spread) @ x.T if k == other else 0
    actual = shown
    if not is_plain:
        quantities = Quantities(len(shown), partial(_as_quantities, logits))
        actual = average(fitted, quantities).cov * weights.counts.sum() ** 2
    bread = np.kron(np.eye(cuts), logits[0].to_coefficients) @ np.linalg.inv(information)
    coefficients = np.concatenate([logit.coefficients for logit in logits]) + bread @ total

    def test(columns: slice, what: str) -> HypothesisTest:
        rows = np.kron(np.diff(np.eye(cuts), axis=0), np.eye(width)[columns])
        rows /= np.sqrt(np.diagonal(rows @ bread @ shown @ bread.T @ rows.T))[:, None]
        presumed, within, found = (
            rows @ bread @ m @ bread.T @ rows.T for m in (expected, shown, actual)
        )
        value = rows @ coefficients @ np.linalg.solve(presumed, rows @ coefficients)
        statistic = Statistic(_NAMES[form], max(float(value), 0), len(rows))
        if not is_plain:
            effects = np.maximum(linalg.eigh(found, within, eigvals_only=True), 0)
            statistic = matched_to_chi_square(statistic, effects, fitted.design_df, "denoised")
        null = f"{what} has the same odds ratio at each cut of {terms.formula.response}"
        return statistic.conclude(form, null, options)

    places = terms.right.info.term_name_slices.items()
    by_term = {name: test(place, name) for name, place in places if name != "Intercept"}
    return BrantTest(**vars(test(slice(1, None), "every term")), terms=by_term)


def _above(batch: Batch, cut: int) -> Batch:
    """Make the response whether it is above a cut; it has no offset, and one trial."""
    return batch._replace(y=np.array([batch.y > cut, 0 * batch.y, 1 + 0 * batch.y], float))


def _logit_above(fitted: FittedFormula, batches: Sequence[Batch], cut: int) -> WhitenedFit:
    counts, right = fitted.terms.sample.weights.counts, fitted.terms.right
    try:
        return solve(Generalised.of("logit"), [_above(b, cut) for b in batches], counts, _MAXITER)
    except UndeterminedError as error:
        names = [right.info.column_names[column] for column in error.columns]
        raise InferenceError(
            f"The logit of {fitted.terms.formula.response} being above "
            f"{fitted.response.names[cut]} is separated, so {listing(names, 4)} would be infinite "
            "there. Pass method='score'."
        ) from None


def _implied_logit(fitted: FittedFormula, cut: int) -> WhitenedFit:
    """Give the logit of being above a cut that the proportional odds fit implies."""
    whiten = fitted.solution.whiten
    coefficients = -fitted.response.layout(len(whiten))[cut] @ fitted.solution.coefficients
    return WhitenedFit(Generalised.of("logit"), whiten, np.linalg.solve(whiten.T, coefficients))


def _chances(logits: Sequence[WhitenedFit], batch: Batch) -> Array:
    return np.vstack(
        [each.response.mean(batch.x, np.zeros(1), each.coefficients) for each in logits]
    )


def _scores(logits: Sequence[WhitenedFit], batch: Batch) -> Array:
    return np.vstack([each.density(_above(batch, cut)).scores() for cut, each in enumerate(logits)])


def _as_quantities(
    logits: Sequence[WhitenedFit], part: WeightedPart, ordinal: Array
) -> tuple[Array, Array]:
    """Give the logits' scores, which do not depend on the `ordinal` coefficients."""
    scores = _scores(logits, part.batch)
    return scores, np.zeros((len(scores), len(ordinal)))
