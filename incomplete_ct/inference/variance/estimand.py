"""Smooth functions of a table, and their derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from incomplete_ct import _limits
from incomplete_ct.core.arrays import Array, chunks
from incomplete_ct.core.linalg.views import Composition, View
from incomplete_ct.core.variance.linearisation import Map
from incomplete_ct.exceptions import LimitError

# A complex step has no cancellation, so it can be small enough to have no truncation either.
_STEP = 1e-40
Weighed: TypeAlias = Literal["used", "all"]


@dataclass(frozen=True)
class Estimand:
    """A vector of quantities to estimate: a smooth function of a `view` of the table.

    The methods' argument `small` is the table that the view gives, or a batch of such tables.

    Attributes
    ----------
    function : callable
        Maps a batch of viewed tables to a batch of vectors. Without a `derivative` it must accept
        complex numbers, since it is differentiated by a complex step, which is exact.
    derivative : callable, optional
        Maps a batch of viewed tables to their Jacobians, quantities by cells, or to one for all.
    on_totals : {"used", "all"}, optional
        Whether, in a survey, the variance is that of the quantities times the total weight of the
        units that the fit used, or of all; it is then brought back to their own scale.
    """

    view: View
    function: Map
    derivative: Map | None = None
    on_totals: Weighed | None = None

    @classmethod
    def linear(cls, view: View, matrix: Array, on_totals: Weighed | None = None) -> Estimand:
        """Make the measure that multiplies the view by a matrix."""
        return cls(view, lambda small: small @ matrix.T, lambda small: matrix, on_totals)

    @classmethod
    def logarithmic(cls, view: View, matrix: Array) -> Estimand:
        """Make the measure that multiplies the view's logarithm by a matrix."""
        return cls(view, lambda p: np.log(p) @ matrix.T, lambda p: matrix / p[..., None, :])

    @classmethod
    def identity(cls, view: View) -> Estimand:
        """Make the measure that is the view itself."""
        return cls(view, _unchanged)

    def of(self, source: Estimand) -> Estimand:
        """Compose two estimands: apply this one to the table that `source` computes."""
        if source.function is _unchanged:
            return replace(self, view=Composition(source.view, self.view))

        def function(small: Array) -> Array:
            return self.function(self.view.take(source.function(small)))

        def derivative(small: Array) -> Array:
            table = source.values(small)
            own = self.view.take(table)
            slopes = self.jacobian(own, self.values(own).shape[-1])
            return self.view.pull(slopes) @ source.jacobian(small, table.shape[-1])

        return Estimand(source.view, function, derivative, self.on_totals)

    def values(self, small: Array) -> Array:
        """Evaluate the quantities; those that an empty cell leaves undefined are not finite."""
        with np.errstate(all="ignore"):
            return self.function(small)

    def jacobian(self, small: Array, count: int) -> Array:
        """Differentiate the `count` quantities, with 0 where no derivative exists.

        Notes
        -----
        Without a `derivative`, it is the relative complex step f'(x) = Im f(x + i h x) / (h x),
        which subtracts nothing and so is exact to rounding. An empty cell gets the derivative 0.

        References
        ----------
        Squire and Trapp (1998). Using complex variables to estimate derivatives of real functions.
        SIAM Review 40.
        """
        size = small.shape[-1]
        check_size(count, size)
        with np.errstate(all="ignore"):
            if self.derivative is not None:
                slopes = self.derivative(small)
            else:
                slopes = np.empty((*small.shape[:-1], count, size))
                for part in chunks(size, 8 * small.size):
                    steps = np.eye(part.stop - part.start, size, part.start) * _STEP * 1j
                    moved = self.function(small[..., None, :] * (1 + steps))
                    slopes[..., part] = moved.imag.swapaxes(-1, -2) / _STEP
                slopes /= small[..., None, :]
        finite = np.isfinite(slopes)
        return slopes if finite.all() else np.where(finite, slopes, 0.0)


def _unchanged(small: Array) -> Array:
    return small


def check_size(count: int, cells: int) -> None:
    """Refuse `count` functions of `cells` cells if their Jacobian or covariance is too large."""
    if count * max(cells, count) > _limits.JACOBIAN_ENTRIES:
        raise LimitError(
            f"{count:,} quantities of {cells:,} cells are too many to treat at once. Ask about "
            "fewer variables, as with margin() or probability(); params and bse cover all cells."
        )
