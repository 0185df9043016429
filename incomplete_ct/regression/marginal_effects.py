"""Marginal effects, as statsmodels defines them: by the columns of the model matrix."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from incomplete_ct.chain.columns import quantiles
from incomplete_ct.data.settings import outside_findings
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.labelled import LabelledEstimates, with_wald_intervals
from incomplete_ct.kernel.arrays import TINY, Array
from incomplete_ct.kernel.checks import as_mapping, check_choice
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.public import public
from incomplete_ct.kernel.wording import listing, suggestion
from incomplete_ct.regression.averages import Quantities, WeightedPart, average, average_in_sample
from incomplete_ct.regression.estimation import FittedFormula
from incomplete_ct.regression.families import Polytomous, ResponseModel
from incomplete_ct.results.estimates import Estimates

MargeffAt: TypeAlias = Literal["overall", "mean", "median", "zero"]
MargeffMethod: TypeAlias = Literal["dydx", "eyex", "dyex", "eydx"]

_HEADINGS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
# statsmodels' headings, as it spells them.
_OTHER_HEADINGS = ["Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
# The relative step of a central difference, whose error is then about its square.
_STEP = 1e-5
# The median is the mean of two values, if they divide the weight equally.
_ABOUT_A_HALF = (0.5 - 1e-12, 0.5 + 1e-12)


@public
class MarginalEffects(Estimates):
    """The `Estimates` that ``get_margeff`` returns, which also have statsmodels' names.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.logit("independence ~ secession", ict.datasets.load_slovenia()).fit()
    >>> res.get_margeff(dummy=True).margeff.round(1).tolist()
    [0.4]
    """

    def __init__(self, estimates: LabelledEstimates, method: str) -> None:
        super().__init__(estimates)
        self._method = method

    def _shaped(self, values: pd.Series) -> Array:
        if values.index.nlevels == 1:
            return values.to_numpy(copy=True)
        return values.to_numpy().reshape(len(values.index.unique(0)), -1).T.copy()

    @property
    def margeff(self) -> Array:
        """`params` as an array; for a response of several levels, with a column for each."""
        return self._shaped(self.params)

    @property
    def margeff_se(self) -> Array:
        """`bse`, shaped as `margeff`."""
        return self._shaped(self.bse)

    @property
    def margeff_cov(self) -> Array:
        """`cov` as an array."""
        return self.cov.to_numpy(copy=True)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give the numbers of the summary, under statsmodels' headings.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the level of confidence.

        Returns
        -------
        DataFrame
        """
        columns = ["estimate", "std_err", "tvalue", "pvalue", "lower", "upper"]
        frame = super().summary_frame(alpha)[columns]
        return frame.set_axis([_HEADINGS[self._method], *_OTHER_HEADINGS], axis=1)


@dataclass(frozen=True, eq=False)
class _Slopes:
    """The effects of some `columns` of the model matrix, after the `fixed` ones have been set.

    A column among the `dummies` or the `counts` takes a finite change in place of a derivative.

    Notes
    -----
    With the linear predictors η = B x and the mean μ(η), column k has the slope Σ_l B_lk ∂μ/∂η_l.

    References
    ----------
    Greene (2012). Econometric Analysis, 7th edition, section 17.3.2.
    """

    response: ResponseModel
    method: str
    columns: Array
    fixed: Mapping[int, float]
    dummies: Array
    counts: Array

    def set_in(self, x: Array) -> Array:
        """Give a model matrix with the `fixed` columns set."""
        x = x.copy()
        x[list(self.fixed)] = np.reshape(list(self.fixed.values()), (-1, 1))
        return x

    def of_part(self, part: WeightedPart, coefficients: Array) -> tuple[Array, Array]:
        """Evaluate the effects as `Quantities`."""
        return self(self.set_in(part.batch.x), part.shares, coefficients)

    def __call__(self, x: Array, shares: Array, coefficients: Array) -> tuple[Array, Array]:
        """Give each row's effects, by level and column, and the slopes of their weighted sums."""
        layout = self.response.layout(len(x))
        matrix = layout @ coefficients
        linear = matrix @ x
        values, slopes = self._derivatives(x, shares, layout, matrix)
        for place, column in enumerate(self.columns):
            if column in self.dummies or column in self.counts:
                ends = (0, 1) if column in self.dummies else (x[column] - 1, x[column] + 1)
                width, moved = (1 if column in self.dummies else 2), x.copy()
                values[:, place], slopes[:, place] = 0, 0
                for sign, end in zip((-1, 1), ends, strict=True):
                    moved[column] = end
                    mean, rates = self._response(linear + matrix[:, [column]] * (end - x[column]))
                    values[:, place] += sign * mean / width
                    slopes[:, place] += (
                        sign * np.tensordot(rates * shares @ moved.T, layout) / width
                    )
        return values.reshape(-1, len(shares)), slopes.reshape(-1, len(coefficients))

    def _response(self, linear: Array) -> tuple[Array, Array]:
        """Give the mean, or its logarithm, and its slopes in the linear predictors."""
        mean, rates = self.response.inverse_link(linear)
        if not self.method.startswith("ey"):
            return mean, rates
        with np.errstate(all="ignore"):
            return np.log(mean), rates / mean[:, None]

    def _derivatives(
        self, x: Array, shares: Array, layout: Array, matrix: Array
    ) -> tuple[Array, Array]:
        linear, own = matrix @ x, matrix[:, self.columns].T
        rates = self._response(linear)[1]
        scale = x[self.columns] if self.method.endswith("ex") else np.ones((1, len(shares)))
        mass = scale * shares
        direct = np.broadcast_to(rates @ mass.T, (*rates.shape[:2], len(own)))
        slopes = np.einsum("jlk,lkp->jkp", direct, layout[:, self.columns])
        for number, row in enumerate(linear):  # the coefficients move each η too
            step = np.zeros_like(linear)
            step[number] = _STEP * (np.abs(row) + np.abs(row).mean()) + TINY
            bends = self._response(linear + step)[1] - self._response(linear - step)[1]
            slopes += (own @ bends * (mass / (2 * step[number]))) @ x.T @ layout[number]
        return own @ rates * scale, slopes


def marginal_effects(
    fitted: FittedFormula, use_t: bool, at: Any, method: Any, atexog: Any, dummy: bool, count: bool
) -> MarginalEffects:
    """Estimate what `get_margeff` documents.

    As in statsmodels, complete and independent rows are taken as fixed. So is any one point.
    """
    at, method = (each.lower() if isinstance(each, str) else each for each in (at, method))
    check_choice(at, MargeffAt, "at")
    check_choice(method, MargeffMethod, "method")
    if (dummy or count) and (method.endswith("ex") or at in ("median", "zero")):
        raise OptionError(
            "dummy= and count= go with method='dydx' or 'eydx', and at='overall' or 'mean'."
        )
    terms, response = fitted.terms, fitted.response
    x, names = terms.right.matrix, terms.right.info.column_names
    if not len(columns := np.flatnonzero(np.ptp(x, axis=1))):
        raise OptionError("The formula has no predictor, and so no marginal effect.")
    is_whole = ~(x % 1).any(1) & (x.min(1) >= 0)
    is_dummy = is_whole & (x.max(1) == 1)
    discrete = np.flatnonzero(is_dummy & dummy), np.flatnonzero(is_whole & ~is_dummy & count)
    slopes = _Slopes(response, method, columns, _fixed_columns(atexog, names), *discrete)
    index = pd.Index(names)[columns]
    if isinstance(response, Polytomous):
        levels = [f"{terms.formula.response}={level}" for level in response.names]
        index = pd.MultiIndex.from_product([levels, index], names=["endog", "exog"])
    if at != "overall":
        joint = _at_a_point(fitted, slopes, at)
    elif fitted.method or terms.sample.weights.totals or terms.sample.clusters is not None:
        joint = average(fitted, Quantities(len(index), slopes.of_part))
    else:
        joint = average_in_sample(fitted, Quantities(len(index), slopes.of_part))
    where = "averaged over the rows" if at == "overall" else f"at the columns' {at}"
    where += "".join(f", {names[k]}={value:g}" for k, value in slopes.fixed.items())
    title = f"Marginal effects on {terms.formula.response}: {_HEADINGS[method]}, {where}"
    found = with_wald_intervals(title, index, joint if use_t else joint.as_normal())
    notes = ("They are for an offset of zero, or an exposure of one.",) * bool(terms.sample.offset)
    findings = _tied_columns(fitted, dummy)
    for column, value in slopes.fixed.items():
        findings += outside_findings(names[column], [value], x[column])
    found = replace(found, findings=tuple(findings), notes=notes)
    return MarginalEffects(found, method)


def _fixed_columns(atexog: Any, names: list[str]) -> dict[int, float]:
    found = {}
    for key, value in as_mapping(atexog, "atexog", "{'age': 50}").items():
        if key not in names and key not in range(len(names)):
            raise OptionError(f"atexog= has {key!r}, which is no column. {suggestion(key, names)}")
        if not (isinstance(value, numbers.Real) and np.isfinite(float(value))):
            raise OptionError(f"atexog= takes one number for {key!r}, not {value!r}.")
        found[names.index(key) if key in names else int(key)] = float(value)
    return found


def _at_a_point(fitted: FittedFormula, slopes: _Slopes, at: str) -> JointEstimate:
    batches = fitted.batches()
    x, counts = slopes.set_in(np.hstack([b.x for b in batches])), fitted.terms.sample.weights.counts
    mass = np.concatenate([batch.weights(counts) for batch in batches])
    if at == "mean":
        point = x @ mass / mass.sum()
    elif at == "median":
        point = np.array([quantiles(row, mass, _ABOUT_A_HALF).mean() for row in x])
    elif slopes.fixed:
        raise OptionError("at='zero' sets every column. Leave out atexog=.")
    else:
        point = np.where(np.isin(np.arange(len(x)), slopes.columns), 0, x[:, 0])
    values, jacobian = slopes(point[:, None], np.ones(1), fitted.joint.value)
    return fitted.joint.transformed(values[:, 0], jacobian)


def _tied_columns(fitted: FittedFormula, dummy: bool) -> list[Finding]:
    """Report the predictors that have several columns, which cannot be changed one at a time."""
    formula, info, uses = fitted.terms.formula, fitted.terms.right.info, Counter[Any]()
    for term, place in info.term_slices.items():
        is_category = all(info.factor_infos[f].type == "categorical" for f in term.factors)
        width = 1 if is_category and not dummy else place.stop - place.start
        uses.update(dict.fromkeys(formula.columns_of([term]), width))
    tied = [name for name, times in uses.items() if times > 1]
    message = (
        f"As in statsmodels, each column of the model matrix is changed alone. Those of "
        f"{listing(tied)} can only change together, so none of them gives that predictor's effect. "
        "For that, use risk_difference() or mean_difference(), with at= for a number."
    )
    return [Finding("effect_by_column", message)] if tied else []
