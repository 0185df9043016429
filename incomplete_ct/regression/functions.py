"""The functions that take the place of ``statsmodels.formula.api``'s."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

from numpy.typing import ArrayLike

from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.exceptions import OptionError
from incomplete_ct.kernel.public import public, refusing
from incomplete_ct.kernel.types import Applies, Counts, Derived, Labels, Levels, Names
from incomplete_ct.regression.families import BaselineLogit, Generalised, ProportionalOdds
from incomplete_ct.regression.model import Missing, RegressionModel

_WEIGHTS = OptionError(
    "Say what the weights are: design=SurveyDesign('column') for sampling weights, or "
    "freq_weights= for the number of units that each row stands for. Others are not supported."
)
_answering_weights = refusing(weights=_WEIGHTS, var_weights=_WEIGHTS)


@public
@_answering_weights
def logit(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    offset: ArrayLike | None = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a logistic regression that keeps the incomplete rows. Valid under MAR.

    It estimates what ``smf.logit`` would have found had nothing been missing, whether or not the
    formula is true. The rows are completed under a flexible working model, and the formula is then
    fitted to them.

    Parameters
    ----------
    formula : str
        In patsy's language, as statsmodels takes it. The columns are completed, and the terms
        computed from them. The response may be 0 and 1, booleans or two labels, of which the later
        is the event.
    data : DataFrame
        A pandas frame with NaNs, or any frame that narwhals reads.
    subset : array_like, optional
        The rows to use, as ``data.loc`` takes them.
    missing : {"fractional", "impute", "drop", "raise"}, default "fractional"
        What to do with incomplete rows: complete them with fractional weights, which needs no
        seed; impute them several times; drop them, as statsmodels does; or refuse them.
    auxiliary : list, optional
        Columns that help to explain what is missing, but are not in the formula.
    design : SurveyDesign, optional
        Sampling weights, strata and clusters.
    cluster : str, optional
        The column that says which rows belong together. The other rows of a cluster help to fill
        a gap, and standard errors are cluster-robust, on the clusters less one degrees of freedom.
    applies, derived : dict, optional
        Questions that only some units are asked, and columns that are computed from others, as in
        `MultipleImputation`. A formula that has such a question is fitted to those who are asked
        it, and cannot have its gates.
    freq_weights : str or array_like, optional
        The number of units that each row stands for.
    offset : str or array_like, optional
        A term whose coefficient is one.
    missing_values, levels, ignore_case : optional
        How to read codes and labels, as in `MLEEM`.
    eval_env : int or patsy.EvalEnvironment, default 0
        Where the formula finds names that are no columns; by default, where it is called.

    Returns
    -------
    RegressionModel
        Ready for `fit`.

    References
    ----------
    Kim (2011). Parametric fractional imputation for missing data analysis. Biometrika 98.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.logit("independence ~ secession", ict.datasets.load_slovenia()).fit()
    >>> res.params.round(1).tolist()
    [0.4, 4.4]
    """
    return RegressionModel(Generalised.of("logit"), locals())


@public
@_answering_weights
def probit(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    offset: ArrayLike | None = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a probit regression that keeps the incomplete rows. Valid under MAR.

    Parameters
    ----------
    formula : str
        As in `logit`. The response is binary.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.
    offset : str or array_like, optional
        A term whose coefficient is one.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    return RegressionModel(Generalised.of("probit"), locals())


@public
@_answering_weights
def ols(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a linear regression that keeps the incomplete rows. Valid under MAR.

    Parameters
    ----------
    formula : str
        As in `logit`. The response is a number.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    return RegressionModel(Generalised.of("ols"), locals())


@public
@_answering_weights
def poisson(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a Poisson regression that keeps the incomplete rows. Valid under MAR.

    Parameters
    ----------
    formula : str
        As in `logit`. The response is a count.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.
    offset : str or array_like, optional
        A term whose coefficient is one.
    exposure : str or array_like, optional
        The time or size at risk, whose logarithm is added to the offset.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    return RegressionModel(Generalised.of("poisson"), locals())


@public
@_answering_weights
def glm(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    family: Any = None,
    offset: ArrayLike | None = None,
    exposure: ArrayLike | None = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a generalised linear model that keeps the incomplete rows. Valid under MAR.

    Parameters
    ----------
    formula : str
        As in `logit`. A binomial response may also be ``successes + failures``.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.
    family : statsmodels.genmod.families.Family, optional
        Such as ``sm.families.Gamma(sm.families.links.Log())``; by default the normal.
    offset : str or array_like, optional
        A term whose coefficient is one.
    exposure : str or array_like, optional
        The time or size at risk, whose logarithm is added to the offset.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    response = Generalised.of("glm", family)
    if exposure is not None and not response.has_log_link:
        raise OptionError("exposure= needs a logarithmic link. Pass offset= instead.")
    return RegressionModel(response, locals())


@public
@_answering_weights
def mnlogit(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a multinomial logit that keeps the incomplete rows. Valid under MAR.

    Parameters
    ----------
    formula : str
        As in `logit`. Each later level of the response is compared with the first.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    return RegressionModel(BaselineLogit("mnlogit"), locals())


@public
@_answering_weights
def ordinal(
    formula: str,
    data: Data,
    subset: Any = None,
    *,
    missing: Missing = "fractional",
    auxiliary: Names = None,
    design: SurveyDesign | None = None,
    cluster: Hashable = None,
    applies: Applies = None,
    derived: Derived = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    eval_env: Any = 0,
) -> RegressionModel:
    """Set up a proportional odds model that keeps the incomplete rows. Valid under MAR.

    Its slopes are those of ``OrderedModel(distr="logit")``. The thresholds follow, named as in R:
    the log odds of a level or a lower one are its threshold less the predictors' effect.

    Parameters
    ----------
    formula : str
        As in `logit`. The response is numbers, or labels in a stated order.
    data : DataFrame
        The data, with NaN for missing.
    subset, missing, auxiliary, design, cluster, applies, derived, freq_weights : optional
        As in `logit`.
    missing_values, levels, ignore_case, eval_env : optional
        As in `logit`.

    Returns
    -------
    RegressionModel
        Ready for `fit`.
    """
    return RegressionModel(ProportionalOdds("ordinal"), locals())
