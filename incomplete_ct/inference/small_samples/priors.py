"""The report of a prior that has moved an estimate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from incomplete_ct._checks import listing
from incomplete_ct.core.arrays import Array
from incomplete_ct.inference.variance.estimates import NO_VARIANCE, MarginalEstimates

# A bias of this many standard errors lowers the coverage of a 95% interval to 92%.
_MATERIAL_SHIFT = 0.5


def with_prior_shifts(marginals: MarginalEstimates, shift: Array | None) -> MarginalEstimates:
    """If a prior's `shift` of any estimate is material, add them all, in standard errors."""
    if shift is None:
        return marginals
    variance = marginals.variance
    shifts = shift / np.sqrt(np.where(variance > NO_VARIANCE, variance, np.nan))
    if not (np.abs(shifts) > _MATERIAL_SHIFT).any():
        return marginals
    return replace(marginals, extras=marginals.extras | {"prior_shift": shifts})


def prior_doubts(title: str, index: pd.Index, marginals: MarginalEstimates) -> list[str]:
    """Give a warning's text, in a list, if `with_prior_shifts` found a material shift."""
    if "prior_shift" not in marginals.extras:
        return []
    sizes = np.abs(marginals.extras["prior_shift"])
    moved = sizes > _MATERIAL_SHIFT
    return [
        f"{title}: a prior moves {listing(index[moved], 3)} by up to {sizes[moved].max():.1f} "
        "standard errors (prior_shift in summary_frame()), so the interval may miss. Unless it "
        "stands for real knowledge, use MLEEM's table without prior=, or merge sparse levels."
    ]
