"""Intervals and tests for a measure that lies between -1 and 1."""

from dataclasses import replace

import numpy as np
import pandas as pd

from incomplete_ct.core.arrays import Array
from incomplete_ct.inference.measures.intervals import Fisher
from incomplete_ct.inference.measures.labelled import (
    LabelledEstimates,
    tested_by,
    tested_by_intervals,
    with_wald_intervals,
    without_tests,
)
from incomplete_ct.inference.small_samples.pseudo_counts import (
    all_but_extreme,
    cautious_variances,
    pseudo_counts_would_swamp,
    with_pseudo_counts,
)
from incomplete_ct.inference.small_samples.score_intervals import with_score_interval
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.variance.estimand import Estimand
from incomplete_ct.inference.variance.estimates import NO_VARIANCE


def correlation_like(title: str, label: str, table: Table, estimand: Estimand) -> LabelledEstimates:
    """Report a measure that lies between -1 and 1, with an interval on Fisher's z scale."""
    joint = table.uncertainty.estimate(estimand)
    found = with_wald_intervals(title, pd.Index([label]), joint, 0.0, (-1, 1))
    own = found.marginals
    cautious = own if pseudo_counts_would_swamp(table) else cautious_variances(table, estimand, own)
    found = tested_by(found, cautious)
    nearly = all_but_extreme(table, estimand, own, lambda m: m.variance / (1 - m.value**2) ** 2)
    if own.variance.item() < NO_VARIANCE or nearly.any():  # as when the agreement is perfect
        found, cautious = without_tests(found, nearly), with_pseudo_counts(table, estimand)
    interval = with_score_interval(Fisher(own.value, cautious), table, estimand, own)
    return tested_by_intervals(replace(found, interval=interval))


def total(cube: Array) -> Array:
    """Sum each two-way table, keeping its axes."""
    return np.asarray(cube.sum((-1, -2), keepdims=True))
