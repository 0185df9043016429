"""How the groups of a baseline table differ: standardised differences, and tests."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from incomplete_ct.data.patterns import unused_name
from incomplete_ct.data.survey import design_columns
from incomplete_ct.exceptions import InferenceError
from incomplete_ct.imputation.estimator import MultipleImputation
from incomplete_ct.inference.estimates import no_design_variance
from incomplete_ct.inference.statistic import HypothesisTest, Options, Statistic
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.linalg import inverse_root
from incomplete_ct.kernel.types import Applies
from incomplete_ct.measures.sparseness import warn_of_cell
from incomplete_ct.studies.table_one.description import Description, Sample
from incomplete_ct.tables.complete_case import CompleteCase

# A difference of shares below this is rounding.
_SAME_SHARE = 1e-9
# Welch's weights divide by each variance, so that of a constant is this share of the largest.
_ALL_BUT_CONSTANT = 1e-12


def standardised_difference(description: Description, first: int, second: int) -> float:
    """Give the standardised difference of the `second` group from the `first`.

    Notes
    -----
    For a number it is (m₂ − m₁) / √((s₁² + s₂²) / 2). For a category it is √(d' S⁻¹ d), which has
    no sign; d is the difference of the shares, and S the mean of their multinomial covariances.

    References
    ----------
    Yang and Dalton (2012). A unified approach to measuring the effect size between two groups using
    SAS. SAS Global Forum, paper 335.
    """
    pair = [first + 1, second + 1]
    means = description.mean_of("means")[pair]
    difference = means[1] - means[0]
    if np.isnan(difference).any():
        return math.nan
    if description.parts[0].is_numeric:
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(difference[0] / np.sqrt(description.mean_of("variances")[pair].mean()))
    root, fixed = inverse_root((np.diag(means.sum(0)) - means.T @ means) / 2, _SAME_SHARE)
    if np.abs(difference @ fixed).max(initial=0) > _SAME_SHARE**0.5:  # the groups share no level
        return math.inf
    return float(np.linalg.norm(difference @ root))


def compare_numbers(
    description: Description, null: str, *, by_ranks: bool, classical: bool
) -> HypothesisTest:
    """Test that a number has the same mean, or mean rank, in every group that has units.

    Notes
    -----
    One sample has Welch's test, or Kruskal and Wallis's. A design has the Wald F test of its k − 1
    differences, on k − 1 fewer degrees of freedom than its own. Imputations have D1, with either's
    degrees of freedom for those of complete data.

    References
    ----------
    Welch (1951). On the comparison of several mean values: an alternative approach. Biometrika 38.

    Lumley and Scott (2013). Two-sample rank tests under complex sampling. Biometrika 100.
    """
    described = description.ranked() if by_ranks else description
    sizes, means, variances = (
        described.mean_of(n).ravel() for n in ("sizes", "means", "variances")
    )
    groups = np.flatnonzero(sizes[1:]) + 1
    sizes, means, variances = sizes[groups], means[groups], variances[groups]
    constant = sizes[~(variances > 0)]
    is_plain = len(described.parts) == 1 and described.parts[0].totals is None
    if len(groups) < 2:
        raise InferenceError("It is observed in fewer than two groups.")
    if is_plain and by_ranks:
        statistic = _kruskal_wallis(sizes, means, np.nan_to_num(variances))
    elif len(constant) > 1 or (constant < SPARSE).any():
        raise InferenceError(
            "It does not vary within a small group, or within several. Merge groups, or name it in "
            "median=."
        )
    elif is_plain:
        statistic = _anova(sizes, means, variances, equal=classical and len(groups) > 2)
    else:
        found = described.estimate()
        if not found.df:
            raise no_design_variance()
        df = found.df - len(groups) + 1
        if math.isinf(df):
            df = _anova(sizes, means, variances, equal=False).df_denom or df
        if df < 1:
            raise InferenceError("The design has fewer degrees of freedom than there are groups.")
        differences = np.diff(np.eye(len(found.value))[groups], axis=0)
        statistic = replace(found.finite().mapped(differences), df=max(df, len(groups))).wald()
        name = f"{statistic.name} of {'mean ranks' if by_ranks else 'means'}"
        statistic = replace(statistic, name=name, df_denom=min(statistic.df_denom or df, df))
    return statistic.conclude("ranks" if by_ranks else "means", null, Options())


def _anova(sizes: Array, means: Array, variances: Array, *, equal: bool) -> Statistic:
    """Run the one-way analysis of variance, with `equal` variances or by Welch's method."""
    from statsmodels.stats.oneway import anova_generic

    variances = np.maximum(variances, _ALL_BUT_CONSTANT * variances.max())
    found = anova_generic(means, variances, sizes, use_var="equal" if equal else "unequal")
    name = "Welch's t test" if len(sizes) == 2 else "Welch's ANOVA"
    return Statistic("One-way ANOVA" if equal else name, found.statistic, *found.df)


def _kruskal_wallis(sizes: Array, means: Array, variances: Array) -> Statistic:
    """Give n − 1 times the share of the ranks' sum of squares that lies between the groups."""
    between = sizes @ (means - sizes @ means / sizes.sum()) ** 2
    if not (total := between + (sizes - 1) @ variances):
        raise InferenceError("It does not vary.")
    return Statistic("Kruskal-Wallis test", (sizes.sum() - 1) * between / total, len(sizes) - 1)


def compare_categories(samples: Sequence[Sample], name: Hashable) -> HypothesisTest:
    """Run the estimators' default test of independence, on one sample or on imputations."""
    first = samples[0]
    names, frames = [name, first.by], [_two_columns(sample, name) for sample in samples]
    if not all(frame.equals(frames[0]) for frame in frames):  # a few draws may all agree
        applies = _as_asked(frames, names) if first.structure.skips(names) else None
        pooled = MultipleImputation.from_imputations(
            frames, names, design=first.design, applies=applies
        )
        return pooled.fit().test_independence()
    counts = None if first.design else first.weights.counts
    model = CompleteCase(frames[0], names, freq_weights=counts, design=first.design)
    return model.fit().test_independence()


def _as_asked(frames: Sequence[pd.DataFrame], names: Sequence[Hashable]) -> Applies:
    """Give completed frames one gate, which is open where both columns apply; and state it."""
    gate = unused_name("asked", frames[0].columns)
    for frame in frames:
        is_asked = frame[list(names)].notna().all(axis=1)
        frame[gate] = is_asked
        for name in names:
            frame[name] = frame[name].where(is_asked)
    return {name: {gate: [True]} for name in names}


def _two_columns(sample: Sample, name: Hashable) -> pd.DataFrame:
    """Give a column and the groups as they were read; a design keeps its other rows too."""
    kept = sample.inside | (sample.design is not None)
    frame = sample.frame.loc[kept, design_columns(sample.design)].reset_index(drop=True)
    for variable in (sample.categories[name], sample.categories[sample.by]):
        codes = np.zeros(len(frame), np.int64)
        values = np.where(sample.asked(name), sample.values(variable.name), np.nan)
        codes[sample.inside[kept]] = np.nan_to_num(values, nan=-1)
        frame[variable.name] = pd.Categorical.from_codes(codes, variable.index)
    return frame


def classical_chi_square(
    sample: Sample, description: Description, name: Hashable
) -> HypothesisTest:
    """Run Pearson's test; for a 2 x 2 table with Yates' correction, or if it is sparse Fisher's."""
    counts = description.parts[0].counts[:-1]
    counts = counts[np.ix_(counts.any(1), counts.any(0))]
    expected = ratio(np.outer(counts.sum(1), counts.sum(0)), counts.sum())
    is_square = counts.shape == (2, 2)
    if min(counts.shape) < 2 or (is_square and expected.min() < SPARSE):
        return compare_categories([sample], name)
    if expected.min() < SPARSE:
        warn_of_cell(expected.min(), "Pass tests=True for an exact test")
    excess = np.maximum(np.abs(counts - expected) - is_square / 2, 0)
    title = "Pearson chi-square test" + ", with Yates' correction" * is_square
    statistic = Statistic(
        title, (excess**2 / expected).sum(), math.prod(n - 1 for n in counts.shape)
    )
    return statistic.conclude("pearson", f"{name} and {sample.by} are independent", Options())
