"""What a chain of regressions cannot be trusted for, as findings that name rows and levels."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Protocol

import numpy as np

from incomplete_ct.chain.analysis import Analysis
from incomplete_ct.chain.columns import Column
from incomplete_ct.chain.method_of_weights import COLLAPSED_SHARE, ChainFit
from incomplete_ct.chain.term_tests import RegressionFit
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.exceptions import DataError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.results.diagnostics import (
    MATERIAL_SHARE,
    NeverTogether,
    never_observed_together,
    never_together_findings,
)

_IF_NOT_ASKED = (
    " If it does not apply to those units, say so in applies=, which MultipleImputation and "
    "ict.logit with its kin take."
)


def undetermined_findings(model: RegressionFit) -> list[Finding]:
    """Name the coefficients that separation or empty combinations leave without an estimate."""
    samples, analysis = model.distribution.samples, model.analysis
    if not any(sample.rows.undetermined.size for sample in samples):
        return []
    found, response = model.coefficients(), analysis.formula.names[0]
    lost = [term for term in itertools.compress(found.terms, ~found.known) if term]
    names = dict.fromkeys(factor.name for term in lost for factor in term)
    if analysis.formula.regression_only and not found.known.any():
        alone = _perfect_predictors(analysis)
        cause = f"{in_words(alone)} alone" if alone else f"{in_words(names)} together"
        raise DataError(
            f"{response!r} is predicted perfectly by {cause} (complete separation), so no "
            "coefficient is finite. Leave out a predictor that is computed from the response or "
            "that is seldom observed, or use fewer predictors."
        )
    otherwise = f"{in_words(names)} predict it perfectly in some rows, or are collinear there"
    causes = _separated_levels(analysis) or [otherwise]
    message = (
        f"The data do not determine {listing(found.index[~found.known], 4)}, so NaN is given. "
        f"The cause is separation or an empty cell: of {response!r}, {'; '.join(causes[:4])}. "
        "Merge such levels, or leave the term out. The other coefficients stand."
    )
    return [Finding("separation", message)]


def _perfect_predictors(analysis: Analysis) -> list[object]:
    """Name the predictors that each, alone, separate the response completely."""
    response, found = analysis.encoding.columns[0], []
    for name in dict.fromkeys(factor.name for factor in analysis.bases):
        column = analysis.encoding.columns[analysis.encoding.names.index(name)]
        observed = column.exact & response.exact
        pairs = np.array([column.values[observed], response.values[observed]])
        values, outcomes = np.unique(pairs, axis=1)
        changes = np.count_nonzero(np.diff(outcomes))
        if np.diff(values).all() and (column.levels or changes < response.levels):
            found.append(name)
    return found


def _separated_levels(analysis: Analysis) -> list[str]:
    """Describe the combinations of levels at which some response never occurs."""
    encoding, found = analysis.encoding, list[str]()
    columns, outcomes = encoding.columns, encoding.variables[0].index[encoding.used[0]]
    for term in analysis.terms:
        if not term or any(factor.numeric for factor in term):
            continue
        axes = [encoding.names.index(factor.name) for factor in term]
        observed = np.all([columns[v].exact for v in (*axes, 0)], axis=0)
        seen = np.zeros([columns[v].levels for v in (*axes, 0)], bool)
        seen[tuple(columns[v].values[observed] for v in (*axes, 0))] = True
        # Proportional odds are infinite only if all units are at one end.
        at_one_end = ~(seen[..., 1:].any(-1) & seen[..., :-1].any(-1))
        lacking = at_one_end if analysis.formula.ordinal else ~seen.all(-1)
        for cell in np.argwhere(lacking):
            where = " and ".join(map(encoding.level, axes, cell))
            occurring = outcomes[seen[tuple(cell)]].tolist()
            values = f"only {listing(occurring)}" if occurring else "no value"
            found.append(f"units with {where} have {values}")
    return found


def pairs_left_to_prior(
    data: Dataset, with_priors: Sequence[int]
) -> tuple[list[NeverTogether], list[Finding]]:
    """Give the levels at which one of the variables `with_priors` is never observed.

    Only the prior of its regression supplies that association, so they get a warning. If there are
    none, those of any other variable get a note.
    """
    pairs = never_observed_together(data.patterns, data.weights.counts, len(data.reported))
    if not (by_prior := [pair for pair in pairs if pair.other in with_priors]):
        return [], never_together_findings(data.patterns, pairs)
    consequence = (
        "what rests on it has a NaN or a wide standard error. Merge such levels, or report only "
        "the others, with given=."
    )
    return by_prior, never_together_findings(data.patterns, by_prior, consequence)


class NamedColumns(Protocol):
    """A chain's columns, with names for them and their levels."""

    @property
    def columns(self) -> Sequence[Column]:
        """The columns."""

    @property
    def names(self) -> Sequence[object]:
        """Their names."""

    def level(self, position: int, level: int) -> str:
        """Name a level of a column."""


def pairs_to_check(
    columns: Sequence[Column], named: Sequence[int], analysed: Sequence[int]
) -> list[tuple[int, int]]:
    """List the pairs of columns, one of them `named` in the formula, that may be extrapolated.

    The `analysed` variables' pairs with categories are left to `never_observed_together`, and a
    response's with its own predictors to the formula.
    """
    return [
        (target, other)
        for target, other in itertools.permutations(range(len(columns)), 2)
        if (target in named or other in named)
        and not (target in analysed and (columns[other].levels or other in named))
    ]


def extrapolation_findings(
    encoding: NamedColumns, units: Array, pairs: Iterable[tuple[int, int]], analysed: Sequence[int]
) -> list[Finding]:
    """Report any pair whose first column is never observed over much of the second's range."""
    columns, found, by_outcome, by_level = encoding.columns, [], False, False
    for target, other in pairs:
        if columns[target].observed.all():
            continue
        beyond, where = _beyond(encoding, other, columns[target].observed)
        # Up to 20 units may lie outside the range of the others by chance.
        if units @ beyond > max(MATERIAL_SHARE * units.sum(), 20):
            found.append(f"{encoding.names[target]!r} where {where} ({units @ beyond:,.0f} units)")
            by_outcome = by_outcome or other in analysed
            by_level = by_level or bool(columns[other].levels)
    if not found:
        return []
    message = (
        f"No unit has {'; or '.join(found[:3])}. Its values there are extrapolated, so the "
        "estimates rest on the form of the model. Leave that column out"
    )
    # To drop rows by an analysed variable would bias the rest.
    ending = "." if by_outcome else ", or the rows in that range."
    return [Finding("extrapolation", message + ending + _IF_NOT_ASKED * by_level)]


def _beyond(encoding: NamedColumns, position: int, seen: Array) -> tuple[Array, str]:
    """Mark and describe the rows whose level or number lies beyond those of the rows `seen`."""
    column = encoding.columns[position]
    values = column.values[seen & column.exact]
    if not len(values):
        return column.exact, f"{encoding.names[position]} is known"
    if column.levels:
        unseen = np.bincount(values, minlength=column.levels) == 0
        more = f", or at {unseen.sum() - 1:,} more of its levels" * int(unseen.sum() > 1)
        where = encoding.level(position, unseen.argmax()) + more
        return unseen[column.values] & column.exact, where
    outside = (column.values < values.min()) | (column.values > values.max())
    where = f"{encoding.names[position]} is outside {values.min():.4g} to {values.max():.4g}"
    return outside & column.exact, where


def simplified_findings(names: Sequence[object]) -> list[Finding]:
    """Report analysed variables whose regressions had no room for interactions or curves."""
    if not names:
        return []
    message = (
        f"There are too many columns and levels for the regression of {listing(names, 4)}: it "
        "lacks interactions or curves, or has few units for them. Estimates may be biased, and "
        "standard errors too small. Keep the auxiliary columns that best predict what is missing, "
        "or merge levels."
    )
    return [Finding("too_many_columns", message)]


def collapse_findings(
    fits: Sequence[ChainFit], instead: str, columns: str = "auxiliary columns"
) -> list[Finding]:
    """Check whether a few completions carry all the weight of many rows; `instead` is a remedy."""
    units = np.concatenate([fit.rows.units for fit in fits])
    collapsed = units @ np.concatenate([fit.collapsed() for fit in fits])
    if collapsed <= COLLAPSED_SHARE * units.sum():
        return []
    message = (
        f"{collapsed:,.0f} of {units.sum():,.0f} units lack so much that their weights "
        "collapse onto a few completions, so estimates may be off and standard errors too small. "
        f"Use {instead}, or leave out the {columns} with the most missing values."
    )
    return [Finding("collapsed_weights", message)]
