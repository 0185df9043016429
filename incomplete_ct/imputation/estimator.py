"""Multiple imputation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from incomplete_ct.data.arguments import Accepts, DataOptions
from incomplete_ct.data.cluster_columns import filled_within_design
from incomplete_ct.data.dataset import Dataset
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.reading import require_whole
from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.data.unstated import function_findings, skipped_findings
from incomplete_ct.exceptions import OptionError
from incomplete_ct.imputation.analysed_draws import analyse
from incomplete_ct.imputation.analysis import ImputedProblem, fit_imputed
from incomplete_ct.imputation.filler import Filler
from incomplete_ct.imputation.imputations import DrawnImputations
from incomplete_ct.imputation.model import ImputationModel, read_blocks
from incomplete_ct.imputation.new_rows import NewRowImputer, NewRows
from incomplete_ct.imputation.sampler import Run, Tracer
from incomplete_ct.imputation.supplied import SuppliedImputations
from incomplete_ct.inference.table import SPARSE
from incomplete_ct.kernel.arrays import Axes
from incomplete_ct.kernel.checks import (
    as_generator,
    check_choice,
    check_positive,
    check_repeats,
)
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.parallel import check_jobs
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import VARIABLES_IN_FORMULA, public, refusing
from incomplete_ct.kernel.types import (
    Applies,
    Coarsened,
    Counts,
    Derived,
    ImputationMethod,
    Labels,
    Levels,
    Names,
    Seed,
    StructuralZeros,
)
from incomplete_ct.kernel.wording import listing
from incomplete_ct.results.diagnostics import never_observed_together, never_together_findings
from incomplete_ct.results.estimator import StandardEstimator, with_formula
from incomplete_ct.results.fit import Units
from incomplete_ct.results.results import Results

_BY_DATA = ", with the interactions that the data show"


@public
class MultipleImputation(StandardEstimator):
    """Impute several times, analyse each completed table, and pool. Valid under MAR.

    The formula is the analysis model, and the imputation model is never poorer. Without `variables`
    it takes the whole frame, whose measurements become auxiliary columns. A table of a few
    variables is then counted from the imputations when it is asked for.

    Parameters
    ----------
    data, variables, auxiliary, freq_weights, missing_values, levels, ignore_case
        As in `MLEEM`.
    structural_zeros, coarsened : optional
        As in `MLEEM`.
    design : SurveyDesign, optional
        Its weights, strata and clusters inform the imputations, and the analysis follows it.
    cluster : str, optional
        The column that says which rows belong together, as pupils of a school or visits of a
        subject do. Imputations keep the likeness within a cluster, and standard errors allow for
        it. A column that never varies within a cluster gets one value for each.
    applies : dict, optional
        Questions that only some units are asked, each with its gates and the levels that open
        them: ``{"cigarettes": {"smoker": ["yes"]}}``. Elsewhere the column stays NaN and is not
        missing, and its results are among those to whom it applies. A gate may be incomplete, or
        have gates of its own.
    derived : dict, optional
        Columns that a function computes from a completed frame:
        ``{"bmi": lambda d: d["weight"] / d["height"] ** 2}``. Their parts are imputed, and they
        never are.

    References
    ----------
    Rubin (1987). Multiple Imputation for Nonresponse in Surveys.

    van Buuren (2018). Flexible Imputation of Missing Data, 2nd edition, chapter 4.

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> res = ict.MultipleImputation(ict.datasets.load_little_rubin()).fit(rng=1)
    >>> res.test_independence().method
    'score'
    >>> len(res.imputations), bool(res.imputations[0].isna().any(axis=None))
    (100, False)
    """

    _accepts = Accepts(regressions=True, auxiliary="numbers", each_row=True, whole_frames=True)

    def __init__(
        self,
        data: Data,
        variables: Names = None,
        *,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
        cluster: Hashable = None,
        applies: Applies = None,
        derived: Derived = None,
    ) -> None:
        self._read(data, variables, DataOptions.among(locals()))
        self._data = filled_within_design(self._data)

    @classmethod
    @refusing(variables=VARIABLES_IN_FORMULA)
    def from_formula(
        cls,
        formula: str,
        data: Data,
        *,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
        cluster: Hashable = None,
        applies: Applies = None,
        derived: Derived = None,
    ) -> MultipleImputation:
        """Set up a log-linear model or a regression, to fit to each imputation.

        Parameters
        ----------
        formula : str
            As in `MLEEM.from_formula`. If it has a column of `applies`, it is fitted to the units
            to whom that applies, and cannot have the column's gates.
        data : DataFrame or IncompleteTable
            The data, with NaN for missing.
        auxiliary, freq_weights, missing_values, levels, ignore_case : optional
            As in `MLEEM`.
        structural_zeros, coarsened, design, cluster, applies, derived : optional
            As in `MultipleImputation`.

        Returns
        -------
        MultipleImputation
            Ready for `fit`.
        """
        return with_formula(**locals())

    @classmethod
    @refusing("missing_values", "coarsened")
    def from_imputations(
        cls,
        frames: Data | Iterable[Data] | Mapping[Any, Data],
        variables: Names = None,
        *,
        formula: str | None = None,
        auxiliary: Names = None,
        freq_weights: Counts = None,
        missing_values: Labels = None,
        levels: Levels = None,
        ignore_case: bool = False,
        structural_zeros: StructuralZeros = None,
        coarsened: Coarsened = None,
        design: SurveyDesign | None = None,
        cluster: Hashable = None,
        applies: Applies = None,
        derived: Derived = None,
    ) -> SuppliedImputations:
        """Pool data sets that were completed earlier, or by another program.

        Parameters
        ----------
        frames : DataFrame or iterable of DataFrame
            Two or more completed versions of the same units: a list, a dict or a ``groupby``. Or
            one long frame, from ``imputations.to_long()``, R's mice, Stata, SAS or SPSS.
        variables : list, optional
            Column names; by default every column that no other argument names.
        formula : str, optional
            The analysis model, in place of `variables`.
        auxiliary : list, optional
            Columns that helped to impute, and are not analysed.
        freq_weights, levels, ignore_case, structural_zeros, design : optional
            As in `MLEEM`.
        cluster, applies, derived : optional
            As in `MultipleImputation`.

        Returns
        -------
        Estimator
            Its ``fit()`` takes no options, and gives the pooled `Results`.
        """
        return SuppliedImputations(frames, variables, formula, DataOptions.among(locals()))

    def fit(
        self,
        *,
        m: int = 100,
        method: ImputationMethod = "auto",
        prior: float | None = None,
        n_iter: int | None = None,
        blocks: Iterable[Names] | Mapping[Any, Names] | None = None,
        monitor: Callable[[pd.DataFrame], Any] | None = None,
        imputation_model: str | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> Results:
        """Impute, and pool the completed data sets.

        Parameters
        ----------
        m : int, default 100
            The number of imputations. Fewer lose power.
        method : {"auto", "da", "fcs", "monotone", "regression"}, default "auto"
            Data augmentation on counts, chained equations, one pass of them, or draws from
            `MLEEM`'s chain of regressions. "auto" takes the last for a formula with a spline or a
            number in an interaction, and the first when the units can fill one table of all the
            columns. Otherwise, and for a survey, it takes one pass if that is exact, and chained
            equations if not. They alone take `cluster`, `applies` and `derived`.
        prior : float, optional
            Data augmentation's Dirichlet α for each cell. By default ½, for up to 24 cells.
            In a larger table it adds at most 12 units or 2% of the sample, whichever is more,
            and follows a smooth model of the table.
        n_iter : int, optional
            The iterations before a chain's first imputation; by default it follows from the rate
            of convergence. Chained equations may take further ones, half as many iterations apart.
        blocks : list of lists, optional
            Groups of categorical columns that chained equations impute jointly.
        monitor : callable, optional
            A function of a completed DataFrame that returns a number or a dict of numbers,
            for `Results.diagnostics` to trace.
        imputation_model : str, optional
            A log-linear formula of the variables and auxiliary columns to impute under, in place
            of the default. The terms of the analysis model are added to it, and no others.
        rng : int or numpy.random.Generator, optional
            The source of randomness.
        n_jobs : int, default 1
            The workers that run the chains of chained equations, or -1 for all cores. It needs the
            extra ``parallel``, and the imputations do not depend on it.
        progress : bool, optional
            As in `MLEEM.fit`.

        Returns
        -------
        Results
        """
        check_repeats(m, "m", 2)
        check_jobs(n_jobs)
        check_choice(method, ImputationMethod, "method")
        if n_iter is not None:
            check_repeats(n_iter, "n_iter")
        if monitor is not None and not callable(monitor):
            raise OptionError("monitor= takes a function of a completed DataFrame.")
        if prior is not None:
            check_positive(prior, "prior")
        data, formula, generator = self._data, self._formula, as_generator(rng)
        surveyed = data.weights.totals is not None
        if not surveyed:
            require_whole(data.patterns, "MultipleImputation")
        if (data.records.measurements or surveyed) and data.rows is None:
            raise OptionError(
                "Numeric columns and survey designs need rows, and without_data() has dropped "
                "them. Start from the frame."
            )
        together = read_blocks(blocks, data.patterns)
        model = ImputationModel(formula, data, method, prior, together, imputation_model)
        model.check_room(m)
        sampler = model.sampler(n_jobs)
        schedule = sampler.schedule(m, n_iter)
        patterns, records, size = data.patterns, data.records, len(data.reported)
        structure = data.request.structure
        fill = Filler.of(data) if monitor or structure.derived else None
        tracer = Tracer(patterns, size, monitor, fill, structure.derived)
        findings = warn(
            *little_observed_findings(data),
            *skipped_findings(data),
            *(function_findings(data) if model.method != "da" else ()),
        )
        with progress_bar(progress, "Imputing", schedule.chains * schedule.length) as tick:
            run = sampler.run(schedule, tracer, generator, tick)
        seed, new_rows = int(generator.integers(2**63)), NewRows(data)
        if fill is not None:
            data, draws = fill.with_derived_levels(run.draws)
            run = run._replace(draws=draws)
        data = replace(data, findings=(*data.findings, *findings))
        pooled, llf = analyse(model, data, run, seed)
        is_joint = model.method == "da" and model.analysis is None
        covered = records.names if is_joint else formula.columns
        imputer = NewRowImputer(
            new_rows, run.fitted, pooled.predictor, covered, model.has_no_one_table
        )
        completion = DrawnImputations(
            data.patterns, data.rows, imputer, pooled.tables, data, run.draws, seed, run.kept
        )
        # Regressions use every auxiliary column; a joint table only those that its terms link.
        linked = model.terms if model.method == "da" else None
        goes_by_data = model.counts_when_asked and imputation_model is None
        problem = ImputedProblem(
            assumes=self._mar(),
            formula=formula,
            data=data,
            analysis=pooled,
            completion=completion,
            units=_units(data, records.positions(formula.columns or records.names)),
            words=f"{m} by {sampler.words}" + _BY_DATA * goes_by_data,
            llf=llf,
            n_iter=schedule.n_iter,
            chains=run.chains,
            findings=[
                *mixing_findings(run, sampler.rate, schedule.n_iter),
                *_never_together(data, linked),
                *run.findings,
                *flattening_findings(formula, model.method, data),
            ],
        )
        return Results(fit_imputed(problem), self)


def _units(data: Dataset, named: Sequence[int]) -> Units:
    """Count the units, of which one is complete if it has all the `named` columns that apply."""
    records, units = data.records, data.record_weights.units
    found = Units.of(records, named, units, np.any(records.observed, 1))
    return replace(found, complete=float(units @ (records.exact | data.skipped)[:, named].all(1)))


def little_observed_findings(data: Dataset) -> list[Finding]:
    """Check whether most values are missing, and pairs of columns are seldom observed."""
    units, known = data.record_weights.units, data.records.observed | data.skipped
    share = 1 - float(units @ known.mean(1)) / units.sum()
    if share <= 0.5 or known.shape[1] < 2:
        return []
    together = float(np.median(((known.T * units) @ known)[np.triu_indices(known.shape[1], 1)]))
    message = (
        f"{share:.0%} of the values are missing, and a typical pair of columns is observed "
        f"together in only {together:.0f} unit(s). So little is known of their associations that "
        "the imputations rest mostly on the priors. Keep to the columns that most units have."
    )
    return [Finding("little_observed", message)] if together < 4 * SPARSE else []


def flattening_findings(formula: Formula, method: str, data: Dataset) -> list[Finding]:
    """Check whether imputations flatten the formula's splines, or its products with a number."""
    if method == "regression" or not (lost := formula.beyond_lines):
        return []
    if data.records.exact[:, data.records.positions(formula.columns[1:])].all():
        return []  # the response's own equation has such terms
    instead = "MLEEM" if data.weights.totals else "method='regression', or MLEEM"
    message = (
        f"Chained equations impute the predictors without {listing(lost, 3)} in its own form, "
        f"which pulls such terms towards zero. Use {instead}."
    )
    return [Finding("term_not_imputed", message)]


def mixing_findings(run: Run, rate: float, n_iter: int) -> list[Finding]:
    """Report chains that look unmixed, or are too short for their rate."""
    unmixed = run.chains.unmixed()
    # Chains are too short if 20% of the start's influence would remain.
    if not unmixed and rate**n_iter < 0.2:
        return []
    cause = f"see {listing(unmixed, 3)}" if unmixed else f"their rate is about {rate:.3f}"
    message = (
        f"The chains may not have mixed in {n_iter} iteration(s): {cause}. Look at "
        "diagnostics(), and raise n_iter=."
    )
    return [Finding("chains_not_mixed", message)]


def _never_together(data: Dataset, terms: Sequence[Axes] | None) -> list[Finding]:
    """Find the associations, among those of the `terms`, that only the prior supplies."""
    patterns, zeros = data.patterns, data.request.structural_zeros
    structure = data.request.structure
    pairs = never_observed_together(patterns, data.weights.counts, len(data.reported), terms, zeros)
    # A level at which a question is never asked has no association to estimate.
    asked = ~data.skipped.T
    pairs = [
        pair
        for pair in pairs
        if patterns.names[pair.other] not in structure.derived
        and asked[pair.other, data.records.codes[:, pair.column] == pair.level].any()
    ]
    # Among many columns, a rare level lacks one by chance, which is worth only a note.
    material = [pair for pair in pairs if len(patterns.variables) <= 8 or pair.units >= SPARSE]
    consequence = (
        "its imputations rest on the prior. If the column does not apply to those units, say so in "
        "applies=. Otherwise merge such levels, or leave the column out."
    )
    return never_together_findings(patterns, material or pairs, consequence if material else None)
