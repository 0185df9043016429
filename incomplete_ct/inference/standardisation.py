"""Standardising a dense table over all its other variables."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.inference.estimates import Estimand, check_size
from incomplete_ct.kernel.arrays import Array, Axes
from incomplete_ct.kernel.views import Margin
from incomplete_ct.kernel.wording import in_words
from incomplete_ct.likelihood.loglinear import LogLinear

# A combination of 0/1 columns either reproduces a contrast to rounding, or misses it by far more.
_EXACT = 1e-8


def cannot_standardise(covariates: Sequence[Hashable], exposure: Hashable) -> InferenceError:
    """Make the error for covariates at which the risk of some exposure is not known."""
    return InferenceError(
        f"Some level of {in_words(covariates)} has no unit at one level of {exposure!r}, so the "
        "risks cannot be standardised. Merge sparse levels, or fit a formula such as "
        "'outcome ~ exposure + covariate' and pass adjust=True."
    )


def g_formula(
    variables: Sequence[Variable],
    model: LogLinear,
    theta: Array,
    strata: Axes,
    exposures: Axes,
    outcome: int,
    chosen: Sequence[Array] | None = None,
) -> Estimand:
    """Make the estimand that standardises a table over all its other variables z.

    Notes
    -----
    The standardised table is::

        P(exposure) Σ_z P(stratum, z) P(outcome | exposure, stratum, z)

    Where no unit has some exposure and z, the model's coefficients supply the outcome's odds. If
    some levels of each of the `exposures` are `chosen`, the table has just those, in equal shares.

    References
    ----------
    Robins (1986). A new approach to causal inference in mortality studies with a sustained exposure
    period. Mathematical Modelling 7.
    """
    rest = tuple(v for v in range(len(variables)) if v not in (*strata, *exposures, outcome))
    view = Margin(model.shape, (*strata, *rest, *exposures, outcome))
    sizes = [model.shape[axis] for axis in exposures]
    shape = (math.prod(view.sizes[: len(strata)]), -1, math.prod(sizes), view.sizes[-1])
    cube = view.take(theta).reshape(shape)
    units = cube.sum(-1)
    kept, is_needed = np.arange(shape[2]), units.any((0, 1))
    if chosen is not None:
        kept = np.ravel_multi_index(np.ix_(*chosen), sizes).ravel()
        is_needed = np.isin(np.arange(shape[2]), kept)
    gaps = (units == 0) & units.any(-1, keepdims=True) & is_needed
    seen, outcomes = np.flatnonzero(cube), np.any(cube, (0, 1, 2))
    extrapolation = np.zeros((0, shape[-1], len(seen)))
    if gaps.any() and (rest or chosen is not None):
        found = None if model.saturated else _extrapolation(model, view, seen, gaps, outcomes)
        if found is None:
            *others, exposure = (variables[v].name for v in (*(rest or strata), *exposures))
            raise cannot_standardise(others or ["the data"], exposure)
        extrapolation = found

    def function(small: Array) -> Array:
        cube = small.reshape(*small.shape[:-1], *units.shape, shape[-1])
        mass, odds = cube.sum(-1), cube.copy()
        if len(extrapolation):
            log_odds = np.einsum("gkc,...c->...gk", extrapolation, np.log(small[..., seen]))
            odds[..., gaps, :] = np.exp(log_odds) * outcomes
        total = odds.sum(-1, keepdims=True)
        of_exposure = mass.sum((-2, -3), keepdims=True) if chosen is None else 1 / len(kept)
        shares = mass.sum(-1, keepdims=True) * of_exposure
        table = (shares[..., None] * odds / (total + (total == 0))).sum(-3)[..., kept, :]
        return table.reshape(*small.shape[:-1], -1)

    return Estimand(view, function)


def _extrapolation(
    model: LogLinear, view: Margin, seen: Array, gaps: Array, outcomes: Array
) -> Array | None:
    """Write the outcome's log odds in the `gaps` as linear combinations of the log cells `seen`.

    The gaps are the combinations of stratum, covariates and exposure that have no unit. The result
    is indexed by gap, outcome and cell seen; it is None if the model does not determine the odds.
    """
    check_size(model.matrix.size, len(model.support))
    matrix = view.take(model.matrix.expand(np.eye(model.matrix.size))).T
    wanted = matrix.reshape(*gaps.shape, len(outcomes), -1)[gaps]
    wanted = (wanted - wanted[:, [outcomes.argmax()]]) * outcomes[:, None]
    combinations = wanted @ np.linalg.pinv(matrix[seen], _EXACT)
    return combinations if np.allclose(combinations @ matrix[seen], wanted, atol=_EXACT) else None
