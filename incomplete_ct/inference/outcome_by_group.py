"""The table of an outcome's risks in groups whose sizes are taken as fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.inference.delta_method import DeltaMethod, Uncertainty
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.observed import ObservedUnits
from incomplete_ct.inference.table import SPARSE, GivenTable, pseudo_counts
from incomplete_ct.kernel.arrays import ROUNDING, Array, ratio
from incomplete_ct.kernel.linalg import covariance_root
from incomplete_ct.likelihood.linearisation import GivenRoot
from incomplete_ct.likelihood.loglinear import saturated


@dataclass(frozen=True)
class OutcomeByGroup(GivenTable):
    """A table whose first variable is the outcome, and whose others define the groups."""

    @classmethod
    def of_risks(
        cls,
        variables: Sequence[Variable],
        risks: JointEstimate,
        shares: Array,
        observed: ObservedUnits,
    ) -> OutcomeByGroup:
        """Make the table of a binary outcome, from each group's risk and its share of the units."""
        risks = risks.finite()
        is_inside = (risks.value > ROUNDING) & (risks.value < 1 - ROUNDING)
        value = np.where(is_inside, risks.value, risks.value > 0.5)
        root = covariance_root(risks.cov) * (shares * is_inside)[:, None]
        cells = GivenRoot.of(
            np.append(shares * (1 - value), shares * value), np.vstack([-root, root])
        )
        model = saturated(shape_of(variables), np.tile(shares > 0, 2))
        estimate = DeltaMethod(cells, model, risks.df)
        return cls(tuple(variables), model, estimate, observed.units.sum(), observed=observed)

    @property
    def restricted(self) -> bool:
        """True, since the groups' shares are fixed."""
        return True

    @property
    def is_sparse(self) -> bool:
        """Whether few units were observed at some level, in some group."""
        return self.fewest_complete < SPARSE

    @property
    def nearly_empty(self) -> bool:
        """Whether the model puts less than a unit in a cell, but not nothing."""
        return bool(((self.theta > 0) & (self.theta * self.nobs < 1)).any())

    @property
    def _pseudo_counts(self) -> Array:
        return pseudo_counts(self.model.support)

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The estimate with pseudo-counts added to those observed in each group.

        Notes
        -----
        With n units observed, a pseudo-count a for each level and s = n / (n + Σ a), the risks p
        become s p + a / (n + Σ a). Their root is s times the old one, and each pseudo-count adds a
        column as a unit would. So a well-filled cell keeps its variance.
        """
        n_levels = self.model.shape[0]
        tables = self.theta, self.complete_units, self._pseudo_counts
        theta, seen, added = (table.reshape(n_levels, -1) for table in tables)
        shares, total = theta.sum(0), (seen + added).sum(0)
        kept = ratio(seen.sum(0), total)
        risks = kept * ratio(theta, shares) + ratio(added, total)
        # The influence on level j of a pseudo-count at level k, in each group.
        scale = np.sqrt(added) * ratio(shares, total)
        influence = (np.eye(n_levels)[..., None] - risks[:, None]) * scale
        of_added = np.block([[np.diag(each) for each in row] for row in influence])
        of_fit = np.tile(kept, n_levels)[:, None] * covariance_root(self.uncertainty.covariance())
        smoothed = GivenRoot.of((risks * shares).ravel(), np.hstack([of_fit, of_added]))
        return DeltaMethod(smoothed, self.model)
