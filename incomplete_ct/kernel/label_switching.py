"""The numbering of latent classes, kept alike in the fits to several imputations.

Classes of about one size change places between fits, and their pooled estimates then mix them up.

References
----------
Stephens (2000). Dealing with label switching in mixture models. Journal of the Royal Statistical
Society B 62.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import count

import numpy as np

from incomplete_ct.kernel.arrays import Array

# The profiles of the first imputation's fits, and the counter of this imputation's.
_matching: ContextVar[tuple[list[Array], Iterator[int]] | None] = ContextVar(
    "matching", default=None
)


@contextmanager
def classes_matched_to(first: list[Array]) -> Iterator[None]:
    """Match each fit in turn with the profiles in `first`, which are filled in if it is empty."""
    token = _matching.set((first, count()))
    try:
        yield
    finally:
        _matching.reset(token)


def matched_places(profiles: Array) -> Array:
    """Give each class the number of the one that it is most like, in the first imputation."""
    own = np.arange(len(profiles))
    if (matching := _matching.get()) is None:
        return own
    first, turn = matching[0], next(matching[1])
    if turn == len(first):
        first.append(profiles)
    if first[turn].shape != profiles.shape:
        return own
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(((profiles[:, None] - first[turn]) ** 2).sum(-1))[1])
