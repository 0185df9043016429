"""The modified EM's outside information: reading it, matching it to the study, and checking it."""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from incomplete_ct._checks import check_positive, listing, p_clause, warn
from incomplete_ct.core.arrays import TRACE, Array
from incomplete_ct.core.variance.linearisation import Linearisation
from incomplete_ct.data.pattern_counts import PatternCounts
from incomplete_ct.data.reading.options import Reading
from incomplete_ct.data.reading.source import AlreadyCounted, Source
from incomplete_ct.data.rows import Rows
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, DataWarning, OptionError
from incomplete_ct.inference.hypotheses.missingness.screening import association
from incomplete_ct.inference.variance.sampling import Sampling
from incomplete_ct.results.results import Results

# The level at which the study is said to contradict the outside information.
_CONTRADICTION = 0.01
_TRUE, _FALSE = {"true", "1", "yes"}, {"false", "0", "no"}
# Initial estimates, which may be rounded, must sum to one within this.
_SUM_TO_ONE = 0.01


class ExternalSample(NamedTuple):
    """The outside information, as counts that show the doubtful variables.

    Attributes
    ----------
    words, notes
        Its description for the summary, and the warnings that reading it gave.
    marked : ndarray, optional
        For a recalled subsample, whether each pattern that was read belongs to it.
    is_estimate : bool
        Whether the counts stand for initial estimates, and not for real units.
    root : ndarray, optional
        A root of the covariance of such counts, if the estimates came with one.
    """

    patterns: PatternCounts
    words: str
    notes: list[str]
    marked: Array | None = None
    is_estimate: bool = False
    root: Array | None = None


def recalled(patterns: PatternCounts) -> tuple[PatternCounts, ExternalSample]:
    """Split the units by the last variable: give the study, and the subsample that it marks."""
    marker = patterns.variables[-1]
    words = [str(label).casefold() for label in marker.labels]
    if not set(words) <= _TRUE | _FALSE or not patterns.shown[:, -1].all():
        raise DataError(
            f"external={marker.name!r} must be True or False in every row. Fill it in, or convert "
            "it."
        )
    marked = np.array([word in _TRUE for word in words])[patterns.codes[:, -1]]
    if marked.all() or not marked.any():
        raise DataError(
            f"external={marker.name!r} must mark some rows and not others. If all were recalled, "
            "use MLEEM."
        )
    variables, codes, counts = patterns.variables[:-1], patterns.codes[:, :-1], patterns.counts
    study, units = (
        PatternCounts.merged(variables, codes[at], counts[at]) for at in (~marked, marked)
    )
    return study, ExternalSample(units, f"{units.counts.sum():,.0f} recalled units", [], marked)


def sample(data: Any, columns: list[Hashable], reading: Reading) -> ExternalSample:
    """Read a separate sample as the study was read."""
    source = Source(data)
    if absent := [name for name in columns if name not in source.columns]:
        raise DataError(
            f"external= has no column {listing(absent)}. It needs all of {listing(columns)}."
        )
    counted = reading.weight_column in source.columns and not isinstance(data, AlreadyCounted)
    counts = reading.weight_column if counted else None
    reading = replace(reading.restricted(columns), freq_weights=counts)
    source.choose(columns, [], reading)
    patterns, _, notes = source.read(columns, reading)
    words = f"an external sample of {patterns.counts.sum():,.0f} units"
    return ExternalSample(patterns, words, notes)


def estimates(
    initial: Any, nobs: float | None, columns: list[Hashable], reading: Reading
) -> ExternalSample:
    """Turn initial estimates into the counts of a sample as precise as they are.

    Notes
    -----
    The counts are n θ. For `Results` with the covariance V, the effective sample size is
    n = Σ θ (1 − θ) / tr V, at which a multinomial sample has the same total variance.
    """
    cov = None
    if isinstance(initial, Results) and nobs is None:
        initial, cov = initial.params, initial.cov.to_numpy()
        if not np.trace(cov) > 0:
            raise OptionError(
                "initial= must identify the whole table, with a standard error for every cell."
            )
        nobs = float(initial @ (1 - initial) / np.trace(cov))
    elif not isinstance(initial, pd.Series) or nobs is None:
        raise OptionError(
            "initial= takes Results alone, or a Series of probabilities with initial_nobs=, the "
            "size of their sample."
        )
    check_positive(nobs, "initial_nobs")
    if set(initial.index.names) != set(columns):
        raise DataError(
            f"initial= is indexed by {listing(initial.index.names)}, and needs "
            f"{listing(columns)}. Name the levels of its index."
        )
    frame = initial.index.to_frame(index=False)
    values = pd.to_numeric(initial, errors="coerce").to_numpy(float)
    sums_to_one = (values >= 0).all() and abs(values.sum() - 1) <= _SUM_TO_ONE
    if not sums_to_one or frame.isna().any(axis=None) or frame.duplicated().any():
        raise DataError(
            "initial= must give each cell, once, a probability; and these must sum to one."
        )
    counts = values / values.sum() * nobs
    weighted = reading.restricted(columns).weighted(counts)
    patterns, rows, notes = Source(frame).read(columns, weighted)
    root = None
    if cov is not None and isinstance(rows, Rows):
        variances, vectors = np.linalg.eigh(cov)
        root = np.zeros((len(patterns.counts), len(cov)))
        by_cell = nobs * vectors * np.sqrt(np.maximum(variances, 0))
        np.add.at(root, rows.pattern_of(patterns)[counts > 0], by_cell[counts > 0])
    words = f"initial estimates worth {nobs:,.0f} units"
    return ExternalSample(patterns, words, notes, None, True, root)


def matched(
    study: PatternCounts, other: PatternCounts, doubtful: Sequence[int]
) -> tuple[Variable, ...]:
    """Give each variable the levels of both sources; refuse a level that only the study shows."""
    variables = []
    for axis, (own, theirs) in enumerate(zip(study.variables, other.variables, strict=True)):
        seen, occurring = _levels_seen(other, axis), _levels_seen(study, axis)
        union = own.union(theirs) if own.levels else theirs
        known = set(union.encode(seen).tolist())
        if lacking := [level for level in occurring if union.find(level) not in known]:
            raise DataError(
                f"The study has {listing(lacking)} in {own.name!r}, and the outside information "
                f"only {listing(seen)}. Spell the labels alike in both, or merge rare levels."
            )
        if not seen and not occurring:
            raise DataError(
                f"Column {own.name!r} has no observed value, in the study or in the outside "
                "information. Check external= and missing_values=."
            )
        if axis not in doubtful and not occurring:
            raise DataError(
                f"Column {own.name!r} has no observed value in the study. Name it in incomplete=."
            )
        variables.append(union)
    return tuple(variables)


def _levels_seen(patterns: PatternCounts, axis: int) -> list[Hashable]:
    return list(itertools.compress(patterns.variables[axis].levels, patterns.levels_seen(axis)))


def _differ(
    first: PatternCounts, second: PatternCounts, axes: list[int], rows: Array | slice = slice(None)
) -> float:
    """Give the p-value of Pearson's test that two samples have the same margin over `axes`.

    It uses the units that show that margin, and of `second` only the patterns `rows`.
    """
    codes = np.vstack([first.codes[:, axes], second.codes[rows][:, axes]])
    one, other = (each.counts * each.exact[:, axes].all(1) for each in (first, second))
    counts = np.append(one, other[rows])
    source = np.arange(len(counts)) < len(first.counts)
    return association(codes, source[:, None], counts).pvalue


def _too_few(study: PatternCounts, other: PatternCounts) -> bool:
    """Tell whether the study's complete cases alone exceed the outside sample's share of a cell.

    Notes
    -----
    A cell's complete cases, over all the study's units, bound its probability from below whatever
    the mechanism. Each bound is compared with the outside proportion by a one-sided, two-sample
    z test, with Bonferroni's correction for the number of cells.
    """
    certain, seen = (each.allocation.complete_table(each.counts) for each in (study, other))
    sizes = study.counts.sum(), seen.sum()
    pooled = (certain + seen) / sum(sizes)
    spread = np.sqrt(pooled * (1 - pooled) * (1 / sizes[0] + 1 / max(sizes[1], 1))) + TRACE
    shortfall = (certain / sizes[0] - seen / max(sizes[1], 1)) / spread
    return bool(special.ndtr(-shortfall.max()) * len(seen) < _CONTRADICTION)


def doubts(study: PatternCounts, external: ExternalSample, doubtful: Sequence[int]) -> list[str]:
    """Warn where the study contradicts the outside information, or either falls short."""
    trusted = [axis for axis in range(len(study.variables)) if axis not in doubtful]
    found = []
    if not external.patterns.exact[:, doubtful].all():
        found.append(
            "The outside information lacks the doubtful variable for some units, which are taken "
            "as missing at random. If they are not, the estimate is biased."
        )
    if not study.exact[:, trusted].all():
        found.append(
            "Variables outside incomplete= have missing values in the study, which are taken as "
            "missing at random given the trusted variables. If they may not be, name them there."
        )
    if contradiction := _contradiction(study, external.patterns, trusted):
        if external.marked is not None:
            contradiction += _recall_advice(study, external.patterns, trusted, doubtful)
        found.append(contradiction)
    return [warn(message, DataWarning) for message in found]


def _contradiction(study: PatternCounts, other: PatternCounts, trusted: list[int]) -> str | None:
    """Describe any evidence that the two sources are not of one population."""
    pvalue = _differ(other, study, trusted)
    if pvalue < _CONTRADICTION:
        what = f"margin of {listing(study.names[axis] for axis in trusted)} ({p_clause(pvalue)})"
    elif _too_few(study, other):
        what = "observed counts"
    else:
        return None
    return (
        f"The study's {what} and the outside information contradict each other, so they may not "
        "be of one population."
    )


def _recall_advice(
    study: PatternCounts, marked: PatternCounts, trusted: list[int], doubtful: Sequence[int]
) -> str:
    """Give advice on recalling, and say so if the recalled units resemble the nonrespondents."""
    advice = " Recall a random subsample of all units."
    nonrespondents = ~np.all(study.exact[:, doubtful], 1)
    if _differ(marked, study, trusted, nonrespondents) < _CONTRADICTION:
        return advice
    return (
        " The marked rows look as if they were recalled from the nonrespondents alone, which "
        f"biases the estimate.{advice}"
    )


@dataclass(frozen=True)
class EstimatedCounts(Sampling):
    """Sampling in which the counts marked `estimated` come from another fit.

    `covariance_root` is a root of their covariance.

    Notes
    -----
    With U the influence of each count, the covariance is Σ n U U' over the study's patterns, plus U
    V U' over the estimated counts, whose covariance is V. The two sources are independent.
    """

    counts: Array
    estimated: Array
    covariance_root: Array
    independent = False

    def root(self, own: Linearisation, gradient: Array) -> Array:
        """Give a root of the covariance of some linear functions under this sampling."""
        influence = own.influence(gradient)
        sampled = (influence * np.sqrt(self.counts))[:, ~self.estimated]
        return np.hstack([sampled, influence[:, self.estimated] @ self.covariance_root])
