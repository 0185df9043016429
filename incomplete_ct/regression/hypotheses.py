"""Tests of a regression's coefficients, returned as statsmodels returns them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from incomplete_ct.exceptions import InferenceError, OptionError
from incomplete_ct.inference.estimates import JointEstimate, no_design_variance
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.inference.statistic import INFINITE_DF, HypothesisTest
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.goodness import Goodness
from incomplete_ct.regression.terms import Terms


@dataclass(frozen=True, repr=False)
class UnpackableTest(HypothesisTest):
    """A test that also unpacks as statsmodels' ``(statistic, pvalue, df)``."""

    def __iter__(self) -> Iterator[float]:
        return iter((self.statistic, self.pvalue, self.df))

    def __getitem__(self, position: int) -> float:
        return tuple(self)[position]


@dataclass(frozen=True, eq=False)
class CoefficientTests:
    """Wald's tests of a fit; `use_t` says whether they refer to t and F by default."""

    fitted: FittedFormula
    use_t: bool

    @property
    def names(self) -> list[str]:
        """The coefficients, as a constraint names them; a level's as ``level_predictor``."""
        labels = self.fitted.response.labels(self.fitted.terms)
        return ["_".join(each) if isinstance(each, tuple) else each for each in labels]

    def constrained(self, constraints: Any) -> tuple[JointEstimate, Array]:
        """Estimate R β of the constraints R β = q, and give q."""
        try:
            found = patsy.DesignInfo(self.names).linear_constraint(constraints)
        except (patsy.PatsyError, ValueError, TypeError) as error:
            raise OptionError(
                "The constraints cannot be read. Write them as 'x = 0, z = 2 * w', or as a matrix "
                f"with a column for each coefficient: {listing(self.names, 12)}. To test a whole "
                f"term, use wald_test_terms(). {error}"
            ) from None
        if not self.fitted.joint.df:
            raise no_design_variance()
        return self.fitted.joint.mapped(found.coefs), found.constants[:, 0]

    def t_test(self, constraints: Any, use_t: bool | None) -> Any:
        """Test each constraint by itself."""
        joint, null = self.constrained(constraints)
        found = joint.marginals()
        # statsmodels keeps one constraint's error as a matrix.
        errors = np.sqrt(joint.cov if len(null) == 1 else found.variance)
        common = {"effect": found.value, "sd": errors}
        if not (self.use_t if use_t is None else use_t):
            statistic = (found.value - null) / errors
            return ContrastResults(
                statistic=statistic, distribution="norm", df_denom=joint.df, **common
            )
        df = np.minimum(found.df, INFINITE_DF) if isinstance(joint, PooledEstimate) else joint.df
        return ContrastResults(t=(found.value - null) / errors, df_denom=df, **common)

    def wald_test(self, constraints: Any, use_f: bool | None) -> Any:
        """Test the constraints together; pooled estimates by D1."""
        joint, null = self.constrained(constraints)
        # Constraints that repeat others are dropped, and the rest made free of their units.
        root = inverse_root(joint.cov)[0]
        if not root.size:
            raise InferenceError("These constraints have no variance, so there is no test of them.")
        joint, size = replace(joint, value=joint.value - null).mapped(root.T), root.shape[1]
        value, df = float(joint.value @ joint.value) / size, joint.df
        if isinstance(joint, PooledEstimate) or self.fitted.terms.sample.weights.totals:
            found = joint.wald()
            value, df = found.value, min(found.df_denom or INFINITE_DF, INFINITE_DF)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=value, df_num=size, df_denom=df)
        return ContrastResults(
            statistic=value * size, distribution="chi2", df_denom=size, dist_args=(size,)
        )

    def of_terms(
        self, skip_single: bool, extra: Sequence[tuple[str, Any]], combined: Sequence[str]
    ) -> Any:
        """Test each term; then all the terms whose names have one of `combined`; then `extra`."""
        info, response = self.fitted.terms.right.info, self.fitted.response
        identity = np.eye(len(info.column_names))
        by_term = {
            name: response.in_coefficients(identity[place])
            for name, place in info.term_name_slices.items()
            if name != "Intercept" or response.kind != "ordinal"
        }
        tested = [(name, rows) for name, rows in by_term.items() if len(rows) > skip_single]
        for part in combined:
            if not (members := [rows for name, rows in by_term.items() if part in name]):
                raise OptionError(f"No term has {part!r} in its name. They are {listing(by_term)}.")
            tested.append((part, np.vstack(members)))
        tests = [self.wald_test(rows, None) for _, rows in [*tested, *extra]]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
        rows = [
            [t.statistic, float(t.pvalue), *([t.df_num] if self.use_t else []), t.df_denom]
            for t in tests
        ]
        table = pd.DataFrame(rows, [name for name, _ in [*tested, *extra]], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)


def nested_in(larger: Goodness, smaller: FittedFormula) -> tuple[list[Array], Array]:
    """Give a smaller fit's predictors on the larger's completed rows, and the constraints to it."""
    fitted = larger.fitted
    terms, sample, formula = fitted.terms, fitted.terms.sample, smaller.terms.formula
    if (fitted.response.title, terms.formula.response) != (
        smaller.response.title,
        formula.response,
    ):
        raise InferenceError("Both fits must be of the same kind, and have the same response.")
    other = smaller.terms.sample
    if len(other) + other.n_blank != len(sample) + sample.n_blank:
        raise InferenceError(
            "The two fits are of different rows, so their likelihoods cannot be compared. Fit both "
            "to the same frame; with missing='drop', first drop the rows that either would."
        )
    constraints = None
    if set(formula.columns) <= set(terms.formula.columns) and (sample.offset is None) == (
        other.offset is None
    ):
        side = Terms(formula, sample, terms.filled).right
        matrix = side.at(fitted.completions)
        matrices = np.hsplit(matrix, np.cumsum([len(batch.rows) for batch in larger.batches])[:-1])
        constraints = larger.constraints_to(matrices)
    if constraints is None or not len(constraints):
        raise InferenceError(
            f"{formula.text!r} is not a smaller model inside {terms.formula.text!r}. Call this on "
            "the larger fit, and pass one that has fewer terms and the same offset."
        )
    return matrices, constraints
