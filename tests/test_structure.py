"""The rules of docs/contributing.md that ruff and lint-imports cannot check."""

import ast
import importlib
import inspect
import re
from collections import Counter
from operator import attrgetter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
METHODS = {
    "chain.density_ratio": "DensityRatio",
    "chain.families": "MultinomialLogit OrdinalLogit",
    "chain.influence": "CompletedRows",
    "chain.likelihood": "ObservedLikelihood.derivatives",
    "chain.method_of_weights": "fit_chain",
    "chain.regressions": "Chain",
    "chain.misspecification": "shift_findings",
    "chain.working_model": "WorkingModel",
    "data.clusters": "Clusters.root ClusterGroups.bootstrap",
    "imputation.augmentation": "posterior_draws smooth_shares",
    "imputation.chained.donors": "Donors",
    "imputation.chained.gating": "Gating",
    "imputation.chained.intercepts": "RandomIntercepts",
    "imputation.chained.multilevel": "DesignPredictors Multilevel",
    "imputation.chained.regression": "PosteriorRegression AdaptivePrior",
    "imputation.chained.search": "TermSearch",
    "imputation.chained.sweep": "ChainedEquations",
    "imputation.mixing": "MarkovChains.rhat",
    "imputation.pooled_tests": "d2 d3 d4_statistic pooled_score",
    "inference.delta_method": "DeltaMethod",
    "inference.estimates": "PosteriorSample.limits",
    "inference.intervals": "Wilson Newcombe",
    "inference.rubin": "combine d1",
    "inference.standardisation": "g_formula",
    "kernel.replication": "jackknife",
    "latent.em": "ClassLikelihood search",
    "latent.goodness": "bootstrap_of_classes pairs_by_bootstrap pairs_by_design",
    "latent.identification": "ObservableTable.identifies",
    "likelihood.allocation": "Allocation.allocate",
    "likelihood.em": "squarem",
    "likelihood.information": "ObservedInformation",
    "likelihood.loglinear": "LogLinear.m_step",
    "likelihood.multinomial": "Likelihood missing_information",
    "likelihood.newton": "newton",
    "measures.concordance": "gamma somers_d kendall_tau",
    "measures.cramers_v": "cramers_v",
    "measures.kappa": "kappa fleiss_kappa",
    "measures.mantel": "mantel_score mantel_statistic cochran_mantel_haenszel",
    "measures.odds_ratio": "_breslow_day_statistic common_odds_ratio",
    "measures.paired": "mcnemar_bowker mcnemar_exact marginal_homogeneity",
    "measures.pearson_bootstrap": "bootstrap_of_residuals",
    "measures.probabilities": "totals",
    "measures.rao_scott": "matched_to_chi_square",
    "measures.residuals": "residuals",
    "measures.score_interval": "with_score_interval",
    "measures.wald": "wald",
    "regression.averages": "average",
    "regression.brant": "brant_test",
    "regression.clusters": "Clustered",
    "regression.covariance": "Linearised.sandwich Linearised._jackknifed",
    "regression.standardisation": "Margins",
    "regression.variates": "cluster_variates",
    "repeated.paths": "Pruning",
    "repeated.risks": "group_cells",
    "repeated.trial": "VisitModels.chain",
    "studies.bounds": "bounds",
    "studies.delta_adjustment": "DeltaAdjustment",
    "studies.table_one.differences": "standardised_difference",
    "tables.bootstrap": "Bootstrap",
    "tables.complex_outcome": "permutation",
    "tables.fefi": "FractionalImputation",
    "tables.fisher_exact": "fisher_exact",
    "tables.likelihood_ratio": "lrt score",
    "tables.mcar": "McarTable little",
    "tables.modified_em": "ModifiedEMSolver",
    "tables.not_at_random": "SelectionModel",
}


@pytest.mark.parametrize(
    ("module", "name"), [(module, n) for module, names in METHODS.items() for n in names.split()]
)
def test_each_method_gives_its_equation_and_its_source(module, name):
    thing = attrgetter(name)(importlib.import_module(f"incomplete_ct.{module}"))
    assert getattr(thing, "fget", thing).__module__ == f"incomplete_ct.{module}"
    assert re.search(r"\nNotes\n-+\n.*\nReferences\n-+\n", inspect.getdoc(thing), re.DOTALL)


def test_no_class_name_is_used_twice():
    trees = (ast.parse(p.read_text("utf-8")) for p in (ROOT / "incomplete_ct").rglob("*.py"))
    classes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    names = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in names.items() if count > 1] == []
