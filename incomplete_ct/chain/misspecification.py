"""Whether maximum likelihood can be trusted with a formula that is only an approximation.

The likelihood uses the formula to fill the gaps, and its standard errors take the formula as true.
Where either matters, these checks name the regressions that do neither.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incomplete_ct.chain.analysis import Analysis
from incomplete_ct.chain.families import OrdinalLogit
from incomplete_ct.chain.influence import CompletedRows, covariance_within_rows
from incomplete_ct.chain.likelihood import Derivatives, newton_step
from incomplete_ct.chain.method_of_weights import ChainFit
from incomplete_ct.chain.model_matrix import ModelMatrix, Product, width_of
from incomplete_ct.chain.ranks import Ranks
from incomplete_ct.chain.regressions import Chain
from incomplete_ct.chain.working_model import FlexibleCoding, Role, flexible_terms
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.wording import listing

# The flexible terms' prior standard deviation, and the most parameters that they may add.
_FLEXIBLE_SD, _MOST_ADDED = 1.5, 100
# A shift is believed at this many times what chance gives, since a true formula has some too.
_BELIEVED = 3.0
# With a standard error this share of the true one, a 95% interval covers 86%.
_FAR_BELOW = 0.75


def _instead(analysis: Analysis) -> str:
    kind = "logit" if len(analysis.encoding.used[0]) == 2 else "mnlogit"
    return f"ict.{'ordinal' if analysis.formula.ordinal else kind}"


def omitted_terms(analysis: Analysis, counts: Array) -> list[Product]:
    """List the curves and products of the predictors that the formula may lack."""
    columns, codings = analysis.encoding.columns, []
    for position in dict.fromkeys(basis.column for basis, _ in analysis.bases.values()):
        column = columns[position]
        ranks = None if column.levels else Ranks.of(position, column.data, counts)
        codings.append((FlexibleCoding.of(column, ranks), Role.PREDICTOR))
    stated = [{basis.column for basis in term} for term in analysis.regression.matrix.terms]
    terms: list[Product] = [(b,) for coding, _ in codings for b in coding.main[1:] if b.width]
    terms += [
        term
        for term in flexible_terms(codings)
        if not all(columns[b.column].levels for b in term) or {b.column for b in term} not in stated
    ]
    each = 1 if analysis.formula.ordinal else len(analysis.encoding.used[0]) - 1
    sizes = np.cumsum([each * width_of(term) for term in terms])
    return terms[: (sizes <= _MOST_ADDED).sum()]


def shift_findings(rows: CompletedRows, analysis: Analysis, errors: Array) -> list[Finding]:
    """Check how far the coefficients would move if flexible terms helped to fill the gaps.

    `errors` are the coefficients' standard errors.

    Notes
    -----
    The response's regression is given the terms, and one step δ of Newton's method from zero is
    that of their score test. It reweights the completions, and so moves the formula's fit to them
    by J⁻¹ C δ, as in `CompletedRows`.

    References
    ----------
    Rao (1948). Large sample tests of statistical hypotheses concerning several parameters with
    applications to problems of estimation. Proceedings of the Cambridge Philosophical Society 44.
    """
    fit = rows.fit
    if not fit.rows.lacking.any() or not (terms := omitted_terms(analysis, fit.counts)):
        return []
    chain, is_old = _extended(fit, terms)
    start = np.zeros(chain.size)
    start[is_old] = fit.maximum.parameters
    few = fit.subsampled  # enough for all but the score, whose noise must be that of all the rows
    found = replace(few.likelihood, chain=chain).derivatives(few.counts, None, start)
    score = found.gradient
    if few is not fit:
        score = replace(fit.likelihood, chain=chain).gradient(fit.counts, None, start)[1]
    step = newton_step(found, chain.precision, score - chain.precision @ start)
    size = analysis.regression.size
    pull, information = np.zeros((size, chain.size)), np.zeros((size, size))
    for block, values, posterior in replace(few.filled, chain=chain).posteriors(start):
        density = analysis.regression.density(values, rows.beta)
        information += density.information(block.repeat(few.counts[block.rows]) * posterior.weights)
        if not block.single:
            weighted = density.scores() * posterior.weights
            pull += covariance_within_rows(weighted, block, posterior, few.counts)
    slopes = analysis.to_coefficients @ np.linalg.solve(information, pull) / errors[:, None]
    shifts, noise = np.abs(slopes @ step), _noise(slopes, found, chain.precision, is_old)
    if not (moved := shifts >= np.maximum(_BELIEVED * noise, 1)).any():
        return []
    message = (
        "Maximum likelihood fills the gaps by the formula itself, and the data depart from it: "
        f"with curves and products to fill them, {listing(analysis.labels[1][moved], 3)} would "
        f"move by up to {shifts[moved].max():.1f} standard errors. Use {_instead(analysis)}, which "
        "keeps the two models apart, or add such terms to the formula."
    )
    return [Finding("formula_fills_gaps", message)]


def _noise(slopes: Array, found: Derivatives, precision: Array, is_old: Array) -> Array:
    """Bound the standard deviations of `slopes` times Newton's step, if the formula is true.

    The step's covariance is at most what the new terms add to the inverse information.
    """
    information, old = found.complete - found.missing + precision, np.ix_(is_old, is_old)
    cov = np.linalg.pinv(information, hermitian=True)
    cov[old] -= np.linalg.pinv(information[old], hermitian=True)
    return np.sqrt(np.maximum((slopes @ cov * slopes).sum(1), 0))


def _extended(fit: ChainFit, terms: list[Product]) -> tuple[Chain, Array]:
    """Add terms to the response's regression, and mark the parameters that were there before."""
    place = fit.chain.slice_of(0)
    old = fit.chain.regressions[fit.chain.targets.index(0)]
    matrix, width = ModelMatrix((*old.matrix.terms, *terms)), old.matrix.width
    added = matrix.width - width
    new = replace(old, matrix=matrix, prior_sd=np.append(old.prior_sd, [_FLEXIBLE_SD] * added))
    before, own, after = np.split(np.ones(fit.chain.size, bool), [place.start, place.stop])
    if isinstance(old.family, OrdinalLogit):
        own = np.insert(own, width - 1, np.zeros(added, bool))
    else:
        own = np.pad(own.reshape(-1, width), [(0, 0), (0, added)]).ravel()
    regressions = tuple(new if each is old else each for each in fit.chain.regressions)
    return Chain(regressions), np.concatenate([before, own, after])


def sandwich_findings(rows: CompletedRows, analysis: Analysis, errors: Array) -> list[Finding]:
    """Check whether the model-based standard `errors` are far below the sandwich's (White 1982)."""
    fit, variances = rows.fit.subsampled, np.zeros(len(errors))
    bread = analysis.to_coefficients @ outer(fit.maximum.root)[rows.beta_slice]
    for block, _, posterior in fit.likelihood.posteriors(fit.maximum.parameters):
        influence = block.total(posterior.mapped_scores(bread) * posterior.weights)
        variances += influence**2 @ fit.counts[block.rows]
    if not (small := errors < _FAR_BELOW * np.sqrt(variances)).any():
        return []
    message = (
        f"The standard error of {listing(analysis.labels[1][small], 3)} takes the formula as true, "
        f"and is as little as {(errors[small] / np.sqrt(variances[small])).min():.2f} of the "
        f"sandwich's, which does not. Use {_instead(analysis)} with fit(cov_type='HC0'), or add "
        "curves for long-tailed predictors."
    )
    return [Finding("model_based_errors", message)]
