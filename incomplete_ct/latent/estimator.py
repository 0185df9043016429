"""Latent class analysis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from incomplete_ct.chain.diagnostics import collapse_findings
from incomplete_ct.chain.distribution import sampled
from incomplete_ct.chain.influence import CompletedRows
from incomplete_ct.chain.prediction import ChainPredictor, WeightedRecords
from incomplete_ct.chain.term_tests import LIKELIHOOD_TERMS, SURVEY_TERMS
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.exceptions import OptionError
from incomplete_ct.kernel import limits
from incomplete_ct.kernel.checks import as_generator, check_count, check_repeats
from incomplete_ct.kernel.findings import warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import not_taken, public, refusing
from incomplete_ct.kernel.types import Coarsened, Counts, CovType, Labels, Levels, Names, Seed
from incomplete_ct.latent.diagnostics import (
    boundary_findings,
    degree_findings,
    entropy,
    rival_findings,
    search_findings,
    small_class_findings,
    unidentified_findings,
)
from incomplete_ct.latent.goodness import ClassGoodness
from incomplete_ct.latent.identification import check_classes
from incomplete_ct.latent.implied import LatentDistribution, flat_directions_of_profiles
from incomplete_ct.latent.mixture import Mixture
from incomplete_ct.latent.problem import STOPPING, ClassProblem, highest_mode, read_items
from incomplete_ct.latent.results import ClassRegression, LatentFit
from incomplete_ct.measures.family import COMPLETED_ROWS, survey_tests_for
from incomplete_ct.results.diagnostics import few_cluster_findings, few_clusters
from incomplete_ct.results.estimator import Covariance, Estimator
from incomplete_ct.results.fit import Units
from incomplete_ct.results.results import Results


@public
class LatentClass(Estimator):
    """Sort the units into unseen classes, within which the items are independent. Valid under MAR.

    The results have the variable ``"class"``, whose levels 1, 2, ... go by falling size, then the
    items, and then any categorical covariates.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data, with NaN for a missing answer.
    items : list, optional
        The categorical columns that measure the class; by default all that have no other role.
    classes : int
        The number of classes.
    covariates : str or list of str, optional
        Columns that predict the class by a multinomial logit; they may have NaNs. A numeric one
        with more than ten distinct values has one slope, and any other is a category. The terms of
        a formula work too, such as ``"I(grade)"``, ``"cr(age, df=3)"`` or ``"sex * region"``.
    freq_weights, missing_values, levels, ignore_case, coarsened, design : optional
        As in `MLEEM`.

    References
    ----------
    Lazarsfeld and Henry (1968). Latent Structure Analysis.

    Examples
    --------
    Four tests for HIV of 428 patients (Alvord and others 1988), with no gold standard:

    >>> import pandas as pd
    >>> import incomplete_ct as ict
    >>> found = ["0000", "0001", "0100", "1000", "1001", "1011", "1100", "1101", "1111"]
    >>> tests = pd.DataFrame(map(list, found), columns=list("ABCD"))
    >>> tests["n"] = [170, 15, 6, 4, 17, 83, 1, 4, 128]
    >>> res = ict.LatentClass(tests, classes=2, freq_weights="n").fit()
    >>> res.margin("class").params.round(3).tolist()
    [0.54, 0.46]
    """

    @refusing(
        auxiliary=OptionError("Name the columns that predict the class in covariates=."),
        variables=OptionError("Name the columns that show the class in items=."),
        **not_taken("LatentClass", "structural_zeros", "missing"),
    )
    def __init__(
        self,
        data: Data,
        items: Names = None,
        *,
        classes: int,
        covariates: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
    ) -> None:
        check_count(classes, "classes")
        reading = Reading(freq_weights, missing_values, levels, ignore_case, coarsened)
        self._formulas, self._data = read_items(Source(data), items, covariates, reading, design)
        self._formula, self._classes = self._formulas.whole, int(classes)

    def fit(
        self,
        *,
        n_starts: int = 50,
        cov_type: CovType | None = None,
        n_resamples: int | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> Results:
        """Find the highest mode of the likelihood, by EM from many starts.

        Parameters
        ----------
        n_starts : int, default 50
            The number of random starts. The summary says how many reached the best mode.
        cov_type, n_resamples : optional
            As in `MLEEM.fit`. Each replicate is refitted from the estimate.
        rng : int or numpy.random.Generator, default 0
            The randomness of the starts, and of any bootstrap.
        progress : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        Results
            ``margin("class")`` has the classes' sizes, ``profiles()`` their chances of each answer,
            ``coefficients()`` the covariates' logit, and ``predict(data, "class")`` each row's
            chances of the classes.
        """
        check_repeats(n_starts, "n_starts", most=limits.STARTS)
        generator = as_generator(rng)
        covariance = Covariance(cov_type, n_resamples, generator, progress)
        problem = ClassProblem(self._formulas, self._data, self._classes)
        return Results(fit_classes(problem, n_starts, generator, covariance), self)


def fit_classes(
    problem: ClassProblem, n_starts: int, rng: np.random.Generator, covariance: Covariance
) -> LatentFit:
    """Check that the classes can be identified, find their highest mode, and make the `Fit`."""
    check_classes(problem.classes, problem.answers, problem.formulas.items)
    data, used, items, totals = problem.data, problem.used, problem.items, problem.weights.totals
    formula, encoding = problem.formulas.whole, problem.analysis.encoding
    with progress_bar(covariance.progress, "Fitting") as tick:
        fit, mixture, tested, modes = highest_mode(problem, n_starts, rng, tick)
    flat, undetermined = flat_directions_of_profiles(fit, items)
    rows = CompletedRows(fit, problem.analysis.regression, flat=flat if undetermined else None)

    replicates, reweighting = covariance.replicates(data.record_weights, used, data.patterns)
    starts = []
    if replicates is not None and covariance.cov_type == "bootstrap":
        # EM can leave a boundary, where Newton's method in the log odds would stay.
        refits = Mixture.fitted(mixture.answers, replicates.counts[:, used], mixture.inside)
        starts = [problem.in_chain(each.theta, rows.parameters) for each in refits]
    sample = sampled(rows, data, used, replicates, covariance.progress, starts)
    sample = replace(sample, sandwich=True)
    numeric, dimensions = tuple(formula.measurements), problem.dimensions(fit)
    distribution = LatentDistribution(
        data.reported, [sample], encoding.used, True, measurements=numeric, items=items
    )

    few = few_clusters(formula, problem.observed)
    tests = survey_tests_for(few_clusters=bool(few)) if totals else COMPLETED_ROWS
    of_terms = SURVEY_TERMS if totals else LIKELIHOOD_TERMS
    goodness = ClassGoodness(tested, dimensions.boundary_cells > 0, totals)
    model = ClassRegression(problem.analysis, distribution, tests, of_terms, STOPPING, goodness)

    findings = search_findings(fit.maximum, modes)
    findings += unidentified_findings(model, [encoding.names[v] for v in undetermined])
    if starts and not undetermined:
        findings += degree_findings(rows, resampled=True)
    elif not undetermined:  # the first reason is enough, since each has the same remedy
        findings += (
            degree_findings(rows, resampled=False)
            or boundary_findings(mixture, dimensions, rng)
            or small_class_findings(mixture, problem.weights.units)
        )
        findings += rival_findings(mixture, modes)
    findings += collapse_findings([fit], "fewer covariates", "covariates")
    findings += few_cluster_findings(few) if replicates is None else []

    columns, reading = range(len(encoding.names)), data.without_rows().request.reading
    predictor = ChainPredictor(distribution, encoding, columns, reading)
    fitted, empty = np.flatnonzero(used), np.flatnonzero(~used)
    patterns, answered = problem.observed.patterns, np.any(data.records.observed[:, items], 1)
    return LatentFit(
        estimator="LatentClass",
        assumes=problem.assumes,
        formula=formula,
        distribution=distribution,
        model=model,
        n_starts=n_starts,
        completion=WeightedRecords(
            patterns, data.rows, predictor, data, fitted, empty, replicates, reweighting, items
        ),
        units=Units.of(data.records, columns[1:], data.record_weights.units, answered),
        counted=data.record_weights.counts.sum(),
        llf=fit.log_likelihood_from(0) * (totals.unit if totals else 1),
        dimensions=dimensions,
        converged=fit.maximum.converged,
        n_iter=fit.maximum.n_iter,
        cov_type=covariance.describe("linearisation", totals, replicates),
        totals=totals,
        moments=data.records.moments,
        details={
            "Starts": f"{modes.at_best.sum()} of {n_starts} reached the best mode",
            **entropy(mixture),
        },
        findings=(*data.findings, *warn(*findings)),
    )
