"""Estimates and valid tests for contingency tables with missing categories."""

from incomplete_ct import datasets, exceptions
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.data.table import IncompleteTable
from incomplete_ct.estimators.complete_case import CompleteCase
from incomplete_ct.estimators.complex_outcome import ComplexOutcome
from incomplete_ct.estimators.fefi import FEFI
from incomplete_ct.estimators.mleem import MLEEM
from incomplete_ct.estimators.modified_em import ModifiedEM
from incomplete_ct.estimators.multiple_imputation import MultipleImputation
from incomplete_ct.inference.hypothesis import HypothesisTest
from incomplete_ct.results.diagnostics import Diagnostics
from incomplete_ct.results.estimates import Estimates
from incomplete_ct.results.results import Results
from incomplete_ct.studies.comparison import Comparison, compare
from incomplete_ct.studies.doubt import bounds, mcar_test
from incomplete_ct.studies.monte_carlo import MonteCarlo, monte_carlo
from incomplete_ct.studies.patterns import MissingPatterns, missing_patterns
from incomplete_ct.studies.simulation import simulate
from incomplete_ct.studies.tipping import TippingPoint, tipping_point

__version__ = "0.1.0"

__all__ = [
    "FEFI",
    "MLEEM",
    "Comparison",
    "CompleteCase",
    "ComplexOutcome",
    "Diagnostics",
    "Estimates",
    "HypothesisTest",
    "IncompleteTable",
    "MissingPatterns",
    "ModifiedEM",
    "MonteCarlo",
    "MultipleImputation",
    "Results",
    "SurveyDesign",
    "TippingPoint",
    "bounds",
    "compare",
    "datasets",
    "exceptions",
    "mcar_test",
    "missing_patterns",
    "monte_carlo",
    "simulate",
    "tipping_point",
]
