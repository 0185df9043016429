"""The table of outcome, group and visit, whose units are the subjects."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from incomplete_ct.core.arrays import Array, Axes, group_rows
from incomplete_ct.core.linalg.views import Subset
from incomplete_ct.core.models.loglinear import saturated
from incomplete_ct.core.variance.given_root import GivenRoot
from incomplete_ct.exceptions import OptionError
from incomplete_ct.inference.small_samples.pseudo_counts import SPARSE, pseudo_counts
from incomplete_ct.inference.tables.table import GivenTable, Table, Transformed
from incomplete_ct.inference.variance.delta_method import DeltaMethod, Uncertainty
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.rubins_rules import RubinsRules


@dataclass(frozen=True)
class VisitTable(GivenTable):
    """The table of outcome, group and visit, over which the `covariates` are summed.

    `nobs` counts the visits that were due, as a textbook statistic would.
    """

    covariates: tuple[Hashable, ...]

    def axis(self, name: Any) -> int:
        """Give the axis of the variable with this name."""
        if isinstance(name, Hashable) and name in self.covariates:
            raise _not_in_table(f"{name!r} is a covariate, and is in no table")
        return super().axis(name)

    def standardised(self, strata: Axes, exposure: int, outcome: int) -> Table:
        """Standardise over the table's other variable, unless there are covariates too."""
        if self.covariates:
            raise _not_in_table("adjust=True cannot standardise over the covariates")
        return super().standardised(strata, exposure, outcome)

    @property
    def is_imputed(self) -> bool:
        """Whether the table pools imputations."""
        return isinstance(self.uncertainty, RubinsRules)

    @property
    def restricted(self) -> bool:
        """True, since every group has the same share at each visit."""
        return True

    @property
    def is_sparse(self) -> bool:
        """Whether few subjects were seen at some level, in some group at some visit."""
        return self.fewest_complete < SPARSE

    @property
    def nearly_empty(self) -> bool:
        """Whether the model puts less than a subject in a cell, but not nothing."""
        return bool(((self.theta > 0) & (self.theta * self.nobs < 1)).any())

    @cached_property
    def pseudo_count_fit(self) -> Uncertainty:
        """The estimate with pseudo-counts added to those seen in each group at each visit.

        Notes
        -----
        With n subjects seen, a pseudo-count a for each level and s = n / (n + Σ a), the risks p
        become s p + a / (n + Σ a). Their root is s times the old one, and each pseudo-count adds a
        column as a subject would. So a well-filled cell keeps its variance.
        """
        n_levels, _, n_visits = self.model.shape
        theta, seen = (table.reshape(n_levels, -1) for table in (self.theta, self.complete_units))
        added = np.repeat(pseudo_counts(self.model.support[::n_visits]), n_visits).reshape(
            theta.shape
        )
        shares, total = theta.sum(0), (seen + added).sum(0)
        kept = seen.sum(0) / total
        risks = kept * theta / shares + added / total
        # The influence on level j of a pseudo-count at level k, in each group at each visit.
        influence = (np.eye(n_levels)[..., None] - risks[:, None]) * np.sqrt(added) * shares / total
        of_added = np.block([[np.diag(each) for each in row] for row in influence])
        variances, vectors = np.linalg.eigh(self.uncertainty.covariance())
        own = np.tile(kept, n_levels)[:, None] * vectors * np.sqrt(np.maximum(variances, 0))
        smoothed = GivenRoot.of((risks * shares).ravel(), np.hstack([own, of_added]))
        return DeltaMethod(smoothed, self.model)


def _not_in_table(cause: str) -> OptionError:
    return OptionError(
        f"{cause}: they serve only to fill in the missed visits. For an adjusted effect, fit with "
        "m= and pool() a regression; for a subgroup, fit its subjects."
    )


def at_last_visit(table: Table, reference: int = 0) -> Table:
    """Give the table of outcome and group at the last visit, with the `reference` group first."""
    (outcome, group, _), (n_levels, n_groups, n_visits) = table.variables, table.model.shape
    order = np.argsort(np.arange(n_groups) != reference, kind="stable")
    cells = np.arange(len(table.theta)).reshape(table.model.shape)[:, order, -1].ravel()
    view, observed = Subset(cells, len(table.theta)), table.observed
    if observed is not None:
        last = observed.patterns.codes[:, -1] == n_visits - 1
        observed = replace(observed, units=observed.units * last)
    variables = outcome, replace(group, levels=tuple(group.levels[g] for g in order), coarse={})
    model = saturated((n_levels, n_groups), view.take(table.model.support))
    source = Estimand.linear(view, n_visits * np.eye(len(cells)))
    return Transformed(variables, model, table, source, observed=observed)


def completed_cells(groups: Array, outcomes: Array, shape: tuple[int, ...]) -> GivenRoot:
    """Estimate the table from complete subjects, each with a group and a row of `outcomes`.

    Notes
    -----
    With t_i the indicators of subject i's cells, one at each of the T visits, θ = Σ t_i / (N T).
    Its covariance is Σ (t_i / T − θ)(t_i / T − θ)' / N², as for a sample of clusters.
    """
    example, kind = group_rows(np.column_stack([groups, outcomes]))
    counts, visits = np.bincount(kind), np.arange(shape[-1])
    cells = np.ravel_multi_index((outcomes[example], groups[example, None], visits), shape)
    shares = np.zeros((np.prod(shape), len(example)))
    shares[cells, np.arange(len(example))[:, None]] = 1 / len(visits)
    theta = shares @ counts / len(groups)
    return GivenRoot.of(theta, (shares - theta[:, None]) * np.sqrt(counts) / len(groups)).compact()
