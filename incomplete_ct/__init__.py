"""Estimates and valid tests for contingency tables with missing categories."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from incomplete_ct import datasets, exceptions

if TYPE_CHECKING:
    from incomplete_ct.data.incomplete_table import IncompleteTable
    from incomplete_ct.data.survey import SurveyDesign
    from incomplete_ct.imputation.estimator import MultipleImputation
    from incomplete_ct.imputation.imputer import Imputer
    from incomplete_ct.imputation.mixing import Diagnostics
    from incomplete_ct.inference.statistic import HypothesisTest
    from incomplete_ct.kernel.findings import Finding
    from incomplete_ct.latent.estimator import LatentClass
    from incomplete_ct.regression.brant import BrantTest
    from incomplete_ct.regression.functions import (
        glm,
        logit,
        mnlogit,
        ols,
        ordinal,
        poisson,
        probit,
    )
    from incomplete_ct.regression.marginal_effects import MarginalEffects
    from incomplete_ct.regression.model import RegressionModel
    from incomplete_ct.regression.prediction_intervals import PredictionResults
    from incomplete_ct.regression.results import RegressionResults
    from incomplete_ct.repeated.estimator import RepeatedOutcome
    from incomplete_ct.results.completed_frames import Imputations
    from incomplete_ct.results.crosstab import Crosstab
    from incomplete_ct.results.estimates import Estimates
    from incomplete_ct.results.results import Results
    from incomplete_ct.studies.bounds import bounds
    from incomplete_ct.studies.comparison import Comparison, compare
    from incomplete_ct.studies.missing_patterns import MissingPatterns, missing_patterns
    from incomplete_ct.studies.monte_carlo import MonteCarlo, monte_carlo
    from incomplete_ct.studies.simulation import simulate
    from incomplete_ct.studies.subgroups.analysis import subgroups
    from incomplete_ct.studies.subgroups.report import Subgroups
    from incomplete_ct.studies.table_one.table import TableOne, table_one
    from incomplete_ct.studies.tipping_point import TippingPoint, tipping_point
    from incomplete_ct.tables.complete_case import CompleteCase
    from incomplete_ct.tables.complex_outcome import ComplexOutcome
    from incomplete_ct.tables.fefi import FEFI
    from incomplete_ct.tables.mcar import mcar_test
    from incomplete_ct.tables.mleem import MLEEM
    from incomplete_ct.tables.modified_em import ModifiedEM

__version__ = "0.3.0"

__all__ = [
    "FEFI",
    "MLEEM",
    "BrantTest",
    "Comparison",
    "CompleteCase",
    "ComplexOutcome",
    "Crosstab",
    "Diagnostics",
    "Estimates",
    "Finding",
    "HypothesisTest",
    "Imputations",
    "Imputer",
    "IncompleteTable",
    "LatentClass",
    "MarginalEffects",
    "MissingPatterns",
    "ModifiedEM",
    "MonteCarlo",
    "MultipleImputation",
    "PredictionResults",
    "RegressionModel",
    "RegressionResults",
    "RepeatedOutcome",
    "Results",
    "Subgroups",
    "SurveyDesign",
    "TableOne",
    "TippingPoint",
    "bounds",
    "compare",
    "datasets",
    "exceptions",
    "glm",
    "logit",
    "mcar_test",
    "missing_patterns",
    "mnlogit",
    "monte_carlo",
    "ols",
    "ordinal",
    "poisson",
    "probit",
    "simulate",
    "subgroups",
    "table_one",
    "tipping_point",
]

# A name is imported on first use, because scipy takes half as long again as pandas to load.
_HOMES = {
    "Finding": "kernel.findings",
    "SurveyDesign": "data.survey",
    "IncompleteTable": "data.incomplete_table",
    "CompleteCase": "tables.complete_case",
    "ComplexOutcome": "tables.complex_outcome",
    "FEFI": "tables.fefi",
    "LatentClass": "latent.estimator",
    "MLEEM": "tables.mleem",
    "ModifiedEM": "tables.modified_em",
    "Imputer": "imputation.imputer",
    "Imputations": "results.completed_frames",
    "MultipleImputation": "imputation.estimator",
    "RepeatedOutcome": "repeated.estimator",
    "BrantTest": "regression.brant",
    "MarginalEffects": "regression.marginal_effects",
    "PredictionResults": "regression.prediction_intervals",
    "RegressionModel": "regression.model",
    "RegressionResults": "regression.results",
    **dict.fromkeys(
        ["glm", "logit", "mnlogit", "ols", "ordinal", "poisson", "probit"], "regression.functions"
    ),
    "HypothesisTest": "inference.statistic",
    "Crosstab": "results.crosstab",
    "Diagnostics": "imputation.mixing",
    "Estimates": "results.estimates",
    "Results": "results.results",
    "Comparison": "studies.comparison",
    "compare": "studies.comparison",
    "bounds": "studies.bounds",
    "mcar_test": "tables.mcar",
    "MonteCarlo": "studies.monte_carlo",
    "monte_carlo": "studies.monte_carlo",
    "MissingPatterns": "studies.missing_patterns",
    "missing_patterns": "studies.missing_patterns",
    "simulate": "studies.simulation",
    "Subgroups": "studies.subgroups.report",
    "subgroups": "studies.subgroups.analysis",
    "TableOne": "studies.table_one.table",
    "table_one": "studies.table_one.table",
    "TippingPoint": "studies.tipping_point",
    "tipping_point": "studies.tipping_point",
}

# Other functions of statsmodels.formula.api.
_NOT_OFFERED = {
    "wls": ". Pass ols design=SurveyDesign('column') for sampling weights, or freq_weights=.",
    "negativebinomial": ". Use glm with that family, or poisson with fit(cov_type='HC0').",
    **dict.fromkeys(
        ("gee", "gls", "mixedlm", "phreg", "quantreg", "rlm"),
        ". Impute with MultipleImputation, and pool statsmodels' fits.",
    ),
}

if not TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            advice = _NOT_OFFERED.get(name, "")
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}{advice}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
