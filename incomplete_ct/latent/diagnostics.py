"""The diagnostics of a latent class fit: a missed mode, flat directions and short intervals."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.likelihood import Maximum
from incomplete_ct.inference.estimates import NO_VARIANCE
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.linalg import inverse_root, outer
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.latent.em import Modes, joined
from incomplete_ct.latent.implied import least_chance
from incomplete_ct.latent.mixture import Mixture
from incomplete_ct.latent.results import ClassRegression
from incomplete_ct.results.fit import Dimensions


def search_findings(maximum: Maximum, modes: Modes) -> list[Finding]:
    """Check whether the best mode was reached only once, or was not settled on."""
    findings, n_starts = [], len(modes.theta)
    if modes.at_best.sum() == 1:
        message = (
            f"Only one of {n_starts} start(s) reached the best mode, so a higher one may have been "
            f"missed. Fit again with n_starts={max(5 * n_starts, 50)}, or with fewer classes."
        )
        findings.append(Finding("mode_reached_once", message))
    if not maximum.converged:
        message = "The fit did not converge, so do not rely on it. Fit fewer classes."
        findings.append(Finding("not_converged", message))
    return findings


def unidentified_findings(model: ClassRegression, items: Sequence[Hashable]) -> list[Finding]:
    """Report the `items` whose profiles the data leave free, or else such coefficients."""
    if items:
        message = (
            f"The data do not determine the profiles of {listing(items, 4)}: others would fit as "
            "well, so what rests on them has a NaN standard error. Fit fewer classes, or leave out "
            "an item that the units of some class never answer."
        )
    elif model.distribution.samples[0].rows.undetermined.size:
        found = model.coefficients()
        message = (
            f"The data do not determine {listing(found.index[~found.known], 4)}, so NaN is given. "
            "Some class has no units at a level of a covariate, or beyond some value of it. Merge "
            "such levels, or leave the covariate out."
        )
    else:
        return []
    return [Finding("not_identified", message)]


def entropy(mixture: Mixture) -> dict[str, str]:
    """Give the summary's line on how clearly the answers sort the units, if there are classes.

    Notes
    -----
    With w_ik the chance of class k given row i, the relative entropy of K classes and N units is
    1 + Σ_i n_i Σ_k w_ik log w_ik / (N log K).

    References
    ----------
    Ramaswamy, DeSarbo, Reibstein and Robinson (1993). An empirical pooling approach for estimating
    marketing mix elasticities with PIMS data. Marketing Science 12.
    """
    if mixture.classes == 1:
        return {}
    entropies = special.entr(mixture.posterior).sum(0)
    value = 1 - np.average(entropies, weights=mixture.counts) / math.log(mixture.classes)
    return {"Relative entropy": f"{value:.3f}, where 1 is certainty of every unit's class"}


# A standard error is too small if it should be this many times as large, as so many resamples show.
_UNDERSTATED, _CHECKING_RESAMPLES = 1.5, 30
# Chances of zero that are at most this share of the parameters cannot do that.
_FEW_ZEROS = 0.03
_NEARLY_AS_HIGH = 2.0  # the data cannot tell apart log-likelihoods this close
_OTHER_SIZES = 0.02  # such a mode is a rival if the size of a class differs by this much
# Intervals cover 0.90 to 0.93 if a class has fewer units than this.
_FEW_UNITS = 50


def degree_findings(rows: CompletedRows, *, resampled: bool) -> list[Finding]:
    """Check whether the classes' log odds vary far more than they would if the model held.

    Notes
    -----
    Under the model, the sandwich equals the inverse information. Classes that only cut a continuum
    into parts can be cut elsewhere at little cost, so the likelihood is flatter than the scores'
    variance implies. The sandwich allows for that at the estimate, but not for how the curvature
    changes around it. The factor is the largest ratio of the two standard errors of any contrast.

    References
    ----------
    White (1982). Maximum likelihood estimation of misspecified models. Econometrica 50.
    """
    if not rows.beta.size or rows.undetermined.size:
        return []
    whiten = inverse_root(outer(rows.model_root))[0]
    factor = math.sqrt(np.linalg.eigvalsh(whiten.T @ rows.sandwich @ whiten).max(initial=0))
    if factor <= _UNDERSTATED:
        return []
    finding = (
        f"The classes are {factor:.1f} times as uncertain as the model implies. That happens when "
        "they only cut a matter of degree into parts, or have few units to a parameter."
    )
    if resampled:
        message = f"{finding} Even the bootstrap's intervals may then be too short."
        return [Finding("uncertain_classes", message, "note")]
    advice = (
        "The intervals allow for part of it, and may be too short; those of cov_type='bootstrap' "
        "allow for more."
    )
    return [Finding("uncertain_classes", f"{finding} {advice}")]


def boundary_findings(
    mixture: Mixture, dimensions: Dimensions, rng: np.random.Generator
) -> list[Finding]:
    """Check whether class sizes vary far more in resamples once chances of zero are set free.

    Standard errors hold such chances fixed. If the items hardly tell the classes apart, noise puts
    them at zero, and they then make a class look far better known than it is.
    """
    if dimensions.boundary_cells <= _FEW_ZEROS * dimensions.df_model:
        return []
    answers, counts, spreads = mixture.answers, mixture.counts, []
    weights, profiles = answers.split(mixture.theta[None])
    held = joined(weights, profiles * (profiles > least_chance(counts.sum())))[0]
    resamples = rng.standard_gamma(counts, (_CHECKING_RESAMPLES, len(counts)))
    for start in (mixture.inside, held):
        sizes = np.array([each.sizes for each in Mixture.fitted(answers, resamples, start)])
        spreads.append(((sizes - mixture.sizes) ** 2).mean(0) + NO_VARIANCE)
    factor = np.sqrt(spreads[0] / spreads[1]).max()
    message = (
        "The items hardly tell some classes apart. The standard errors hold the chances of zero "
        f"fixed, and without that a class's size varies {factor:.1f} times as much. Fit with "
        "cov_type='bootstrap', or with fewer classes."
    )
    return [Finding("faint_classes", message)] if factor > _UNDERSTATED else []


def small_class_findings(mixture: Mixture, units: Array) -> list[Finding]:
    """Note if a class has few of the rows' `units`."""
    fewest = (mixture.posterior @ units).min()
    note = (
        f"A class has only about {fewest:.0f} units, so the intervals may be a little too short. "
        "Those of cov_type='bootstrap' are better."
    )
    return (
        [Finding("small_class", note, "note")]
        if fewest < _FEW_UNITS and mixture.classes > 1
        else []
    )


def rival_findings(mixture: Mixture, modes: Modes) -> list[Finding]:
    """Note if another mode, with other sizes, is nearly as high."""
    gaps = modes.log_likelihood.max() - modes.log_likelihood
    rivals = np.flatnonzero(modes.converged & ~modes.at_best & (gaps < _NEARLY_AS_HIGH))
    for start in sorted(rivals, key=gaps.item):
        sizes = -np.sort(-replace(mixture, theta=modes.theta[start]).sizes)
        if np.abs(sizes - mixture.sizes).max() > _OTHER_SIZES:
            message = (
                f"Another mode is only {gaps[start]:.3f} lower in log-likelihood, with the sizes "
                f"{in_words(f'{size:.2f}' for size in sizes)}. Linearised standard errors are of "
                "the best mode alone; those of cov_type='bootstrap' allow for a neighbour too."
            )
            return [Finding("rival_mode", message, "note")]
    return []
