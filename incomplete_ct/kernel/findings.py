"""Findings: the one way in which the library says what it has noticed.

The checks of a fit return their findings, which are passed to `warn` and kept for
`Results.findings` and the summary. A measure or a test passes its own to `warn` when it is called.
"""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Any, Literal

from incomplete_ct.exceptions import (
    ConvergenceWarning,
    DataWarning,
    IdentificationWarning,
    InferenceWarning,
)

# Users' programs rely on the codes of docs/findings.md, so add to them and never rename one.
_CODES = {
    DataWarning: """
        assumed_at_random blank_rows column_left_out column_of_cluster copies_as_units
        counts_as_units crosstab_as_rows crosstab_without_missing derived_disagrees derived_not_used
        duration_in_days empty_units exact_function external_contradicted fractional_counts
        heading_as_data identical_imputations identifier_as_variable imputations_as_units
        labels_alike labels_differ_in_case little_observed matched_sets mechanism_contradicted
        missing_code nothing_missing number_as_slope numbers_as_levels numbers_as_text seen_once
        shifted_columns table_of_imputations table_of_weights term_changed totals_as_data
        visits_as_units weights_as_counts where_it_applies wrong_encoding
    """,
    ConvergenceWarning: """
        chains_not_mixed mode_reached_once not_converged
    """,
    IdentificationWarning: """
        level_without_complete_cases mechanism_on_boundary never_observed_together no_donor
        not_identified rival_mode separation thin_group
    """,
    InferenceWarning: """
        absorbing_level already_observed beyond_donors collapsed_weights column_test
        components_ignored depends_on_start design_ignored discrete_test effect_by_column
        estimated_likelihood extrapolation failed_replicates faint_classes few_clusters few_donors
        few_events formula_fills_gaps impossible_pattern imputed_instead infinite_estimate
        influential_prior labels_not_matched level_in_one_cluster level_not_in_reference
        marginal_prediction matched_pairs model_based_errors no_design_variance no_variance
        non_answer_in_scale nothing_to_adjust order_not_stated prediction_out_of_range
        predictor_averaged reference_based_variance reference_not_stated response_by_stratum
        response_reversed rows_dropped shared_replicate_weights shift_without_effect
        singular_covariance small_class small_strata sparse_table term_not_imputed test_on_boundary
        thin_visit too_many_columns uncertain_classes undefined_estimate undetermined_conclusion
        unequal_response uneven_scale
    """,
}
CATEGORIES = {code: category for category, codes in _CODES.items() for code in codes.split()}
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclass(frozen=True)
class Finding:
    """Something that was noticed in the data or in a fit, as `Results.findings` lists it.

    Attributes
    ----------
    code : str
        Its lasting name, such as ``"separation"``, which is also the ``code`` of its warning.
    message : str
        What was noticed, and what to do about it. The wording may change between releases.
    severity : {"warning", "note"}
        Whether it is given as a warning, or only stands among the notes of the summary.
    """

    code: str
    message: str
    severity: Literal["warning", "note"] = "warning"

    def __str__(self) -> str:
        return self.message


_collected: ContextVar[list[Finding] | None] = ContextVar("warnings", default=None)


def callers_frame() -> tuple[FrameType, int]:
    """Give the frame of the user's code, and its ``stacklevel`` from the function that asks."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(*findings: Finding) -> tuple[Finding, ...]:
    """Give the warnings among some findings, at the user's line; return all the findings."""
    for finding in findings:
        if finding.severity != "warning":
            continue
        if (collected := _collected.get()) is not None:
            collected.append(finding)
            continue
        warning = CATEGORIES[finding.code](finding.message)
        warning.code = finding.code
        warnings.warn(warning, stacklevel=callers_frame()[1])
    return findings


@contextmanager
def collected_warnings(into: list[Any] | None = None) -> Iterator[list[Finding]]:
    """Put this thread's warnings `into` a list, by default a new one, and do not give them.

    ``warnings.catch_warnings`` would change the filters of every thread in the process.
    """
    findings = [] if into is None else into
    token = _collected.set(findings)
    try:
        yield findings
    finally:
        _collected.reset(token)
