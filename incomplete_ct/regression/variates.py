"""A sample's columns as the working model takes them: on the formula's scale, with its jumps."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from incomplete_ct.chain.density_ratio import MOST_BINS
from incomplete_ct.chain.working_model import Role, Variate
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.regression.families import Generalised, Polytomous, ResponseModel
from incomplete_ct.regression.sample import RegressionRows
from incomplete_ct.regression.terms import Terms

_NONE = np.zeros(0)
# A category has cluster means for at most so many levels. A number has about so many predictors.
_MOST_SHARES, _PREDICTORS_OF_A_NUMBER = 4, 5


class Recoding(NamedTuple):
    """The passage between a field's values and the working model's.

    Attributes
    ----------
    title : str
        The column's name, or that of the function of it that is modelled.
    levels : int
        The number of levels, if it is modelled as a category.
    values, working : ndarray
        Rising values of the field, and what each becomes; or none, to leave them as they are.
    breaks : ndarray
        The working values at which the formula jumps.
    """

    name: Hashable
    title: str
    role: Role
    levels: int = 0
    values: Array = _NONE
    working: Array = _NONE
    breaks: Array = _NONE

    @classmethod
    def of(cls, terms: Terms, response: ResponseModel, name: Hashable) -> Recoding:
        """Decide how to model a column, from what the formula computes from it."""
        formula, sample = terms.formula, terms.sample
        role = Role.PREDICTOR if name in terms.columns else Role.AUXILIARY
        role = Role.RESPONSE if name in formula.responses else role
        if name in sample.labelled:
            return cls(name, str(name), role, len(sample.labelled[name].levels))
        values = np.unique(sample.fields[name])
        values = values[~np.isnan(values)]
        functions = dict(terms.functions_of(name, values))
        has_levels = isinstance(response, Polytomous) and name in formula.responses
        is_category = has_levels and (response.kind == "mnlogit" or len(values) > MOST_BINS)
        is_category &= formula.is_only_bare(name)
        if (
            is_category
            or len(values) <= 2
            or any(m.shape[1] >= len(values) for m in functions.values())
        ):
            return cls(name, str(name), role, len(values), values, np.arange(len(values)))
        used = [factor for factor in formula.factors if name in formula.reads[factor.code]]
        for factor, matrix in functions.items():
            scaled = matrix[:, 0] * np.sign(matrix[-1, 0] - matrix[0, 0])
            if len(used) == matrix.shape[1] == 1 and (np.diff(scaled) > 0).all():
                return cls(name, factor.code, role, 0, values, scaled)
        steps = [np.flatnonzero(np.diff(m, axis=0).any(1)) for m in functions.values()]
        jumps = np.unique(
            [k for each in steps if len(each) < min(MOST_BINS, len(values) - 1) for k in each]
        ).astype(int)
        breaks = (values[jumps] + values[jumps + 1]) / 2
        is_unbounded = role != Role.RESPONSE or (
            isinstance(response, Generalised) and response.is_gaussian
        )
        ends = _NONE if is_unbounded and formula.is_only_bare(name) else values[[0, -1]]
        return cls(name, str(name), role, 0, ends, ends, breaks)

    def variate(self, values: Array) -> Variate:
        """Recode some values of the field; one beyond those known becomes the nearest."""
        if len(self.values):
            values = np.where(np.isnan(values), np.nan, _through(values, self.values, self.working))
        return Variate(
            np.rint(values) if self.levels else values, self.levels, self.role, self.breaks
        )

    def field(self, working: Array) -> Array:
        """Turn the working model's values back into the field's."""
        return _through(working, self.working, self.values) if len(self.values) else working * 1.0


def _through(values: Array, old: Array, new: Array) -> Array:
    """Interpolate; or only clip, which is exact, if the scales are the same."""
    return np.clip(values, old[0], old[-1]) if old is new else np.interp(values, old, new)


def recodings(terms: Terms, response: ResponseModel, names: Sequence[Hashable]) -> list[Recoding]:
    """Decide how to model each of some columns."""
    return [Recoding.of(terms, response, name) for name in names]


def interactions(terms: Terms, names: Sequence[Hashable]) -> list[frozenset[int]]:
    """List the sets of columns, by position among `names`, that a term of the formula combines."""
    combined = (terms.formula.columns_of([term]) for term in terms.right.info.terms)
    return [frozenset(map(names.index, each)) for each in combined if len(each) > 1]


def further_variates(terms: Terms) -> list[tuple[str, Variate]]:
    """Give what else is always observed, and bears on the gaps; each with its name.

    That is any computed term of complete columns, such as a lag or an array of the caller's; and a
    survey's weights and strata.
    """
    formula, sample, right = terms.formula, terms.sample, terms.right
    found: list[tuple[str, Variate]] = []
    for term, place in right.info.term_slices.items():
        is_plain = all(
            formula.is_bare(f) or (formula.reads[f.code] and f.code.startswith("C("))
            for f in term.factors
        )
        if not is_plain and not set(formula.columns_of([term])) & set(terms.incomplete):
            names = right.info.column_names[place]
            variates = (Variate(values, 0, Role.TERM) for values in right.matrix[place])
            found += zip(names, variates, strict=True)
    weights = sample.weights.counts
    if sample.weights.totals is not None and np.ptp(weights):
        found.append(("log(weight)", Variate(np.log(weights), 0, Role.AUXILIARY)))
    if sample.strata is not None:
        strata, codes = np.unique(sample.strata[0], return_inverse=True)
        found.append(("stratum", Variate(codes * 1.0, len(strata), Role.STRATA)))
    return found


def cluster_variates(
    sample: RegressionRows, titled: Sequence[tuple[str, Variate]]
) -> list[tuple[str, Variate]]:
    """Give what the other rows of each cluster show of its columns, the incomplete ones first.

    Notes
    -----
    The working model takes rows one at a time, so it cannot have a random intercept. It gets that
    intercept's best linear predictor instead, from the n other observed values of the cluster::

        Σ (x − mean x) / (n + σ² / τ²)

    σ² and τ² are the variances within and between clusters, by a one-way analysis of variance. The
    predictors are always known, so the rows may be completed given them. They are kept to half as
    many as the clusters, with the cluster's own columns: enough to tell every cluster from the rest
    would give a row's own value away.

    References
    ----------
    Robinson (1991). That BLUP is a good thing: the estimation of random effects. Statistical
    Science 6.
    """
    # A survey's estimate must be the same by its clusters as by replicates, which hide them.
    if sample.clusters is None or sample.weights.totals is not None:
        return []
    clusters, found = np.unique(sample.clusters, return_inverse=True)[1], []
    room = (clusters.max() + 1) // 2
    by_need = sorted(
        zip(sample.fields, titled, strict=True),
        key=lambda each: not sample.lacking([each[0]]).any(),
    )
    for name, (title, (values, levels, *_)) in by_need:
        seen = ~np.isnan(values)
        if name in sample.of_clusters:
            room -= levels - 1 if levels else _PREDICTORS_OF_A_NUMBER
            continue
        for line in (
            [values == k for k in range(1, min(levels, _MOST_SHARES + 1))] if levels else [values]
        ):
            others = _of_other_rows(
                np.where(seen, line, 0.0), sample.weights.units * seen, clusters
            )
            if others is not None:
                found.append((f"{title} in the cluster", Variate(others, 0, Role.TERM)))
    return found[: max(room, 0)]


def _of_other_rows(values: Array, units: Array, clusters: Array) -> Array | None:
    """Give that predictor; None if the clusters differ no more than their rows do."""
    sizes = np.bincount(clusters, units)
    total, count = sizes.sum(), np.count_nonzero(sizes)
    deviations = values - units @ values / total
    sums = np.bincount(clusters, units * deviations)
    between = ratio(sums**2, sizes).sum()
    if count < 2 or total <= count:
        return None
    within = max(units @ deviations**2 - between, 0) / (total - count)
    variance = (between - (count - 1) * within) / (total - sizes @ sizes / total)
    if variance <= 0:
        return None
    own = units > 0
    return ratio(sums[clusters] - own * deviations, sizes[clusters] - own + within / variance)
