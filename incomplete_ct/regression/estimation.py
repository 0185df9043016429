"""The three ways from a sample to coefficients: as it is, completed fractionally, or imputed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np

from incomplete_ct.chain.working_fit import WorkingFit
from incomplete_ct.exceptions import LimitError
from incomplete_ct.inference.estimates import JointEstimate
from incomplete_ct.inference.rubin import PooledEstimate
from incomplete_ct.kernel.arrays import Array, chunks, ratio
from incomplete_ct.kernel.checks import as_generator
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.linalg import outer
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.replication import Replicates
from incomplete_ct.kernel.wording import listing
from incomplete_ct.regression.chained import ChainedCompleter
from incomplete_ct.regression.clusters import Clustered
from incomplete_ct.regression.completion import Completer, ImputedValues, ties_rows
from incomplete_ct.regression.covariance import Linearised, Sandwich, Scale, counts_units
from incomplete_ct.regression.families import ResponseModel
from incomplete_ct.regression.solver import (
    Batch,
    UndeterminedError,
    WhitenedFit,
    batch_of,
    batches_of,
    explained,
    solve,
    solve_observed,
)
from incomplete_ct.regression.terms import Completions, Terms
from incomplete_ct.results.estimator import Covariance
from incomplete_ct.results.fit import convergence_findings

RegressionCovType: TypeAlias = Literal["nonrobust", Sandwich, "cluster", "jackknife", "bootstrap"]

# Where fractional completion cannot serve, so many imputations are drawn from this seed.
_IMPUTATIONS_INSTEAD, _SEED = 100, 0


class ImputedFits(NamedTuple):
    """The `complete` rows, the `imputations` of the others, and each one's fit and covariance.

    `terms` has every row at its full weight, though imputed gates may leave some out.
    """

    terms: Terms
    complete: Completions
    imputations: ImputedValues
    fits: Sequence[tuple[WhitenedFit, Array]]


@dataclass(frozen=True, eq=False)
class FittedFormula:
    """A regression's coefficients, and the completed rows that they describe.

    Attributes
    ----------
    joint : JointEstimate
        The coefficients and their covariance. Its degrees of freedom are those of a t test, whether
        or not one is used.
    completions : Completions
        All the rows, complete or completed.
    cov_type, method : str
        The covariance, and what was done about missing values, in words.
    scale : float
        The dispersion.
    clustered, working, imputed : optional
        What the variance of any further estimate needs: the rows' clusters; and the working model
        that completed them, or else the fits that Rubin's rules pooled.
    """

    terms: Terms
    solution: WhitenedFit
    joint: JointEstimate
    fmi: Array
    completions: Completions
    cov_type: str
    method: str
    scale: float
    findings: Sequence[Finding] = ()
    clustered: Clustered | None = None
    working: tuple[Completer, WorkingFit] | None = None
    imputed: ImputedFits | None = None

    @property
    def response(self) -> ResponseModel:
        """The kind of regression."""
        return self.solution.response

    @property
    def is_pooled(self) -> bool:
        """Whether Rubin's rules gave the covariance, and each coefficient's degrees of freedom."""
        return isinstance(self.joint, PooledEstimate)

    def batches(self) -> list[Batch]:
        """Compute the formula's terms for the completed rows."""
        return batches_of(self.terms, self.response, self.completions)

    @property
    def design_df(self) -> float:
        """The degrees of freedom of a design or of clusters; infinite for independent rows."""
        return self.joint.df if self.terms.sample.weights.totals or self.clustered else np.inf

    def by_imputation(self) -> Iterator[FittedFormula]:
        """Yield each of the fits that were pooled, as if its rows had all been observed."""
        assert self.imputed is not None
        terms, complete, imputations, fits = self.imputed
        for number, (solution, cov) in enumerate(fits):
            rows = Completions.joined([complete, imputations.in_turn(range(number, number + 1))])
            joint = JointEstimate(solution.coefficients, cov, cov[:, :0], self.joint.df)
            own = terms.scaled(imputations.shares(len(terms.sample), slice(number, number + 1)))
            yield replace(
                self, terms=own, solution=solution, joint=joint, completions=rows, imputed=None
            )


@dataclass(frozen=True, eq=False)
class Estimation:
    """A formula, a sample, and the options of `fit`; `m` is None unless imputation is asked for."""

    terms: Terms
    response: ResponseModel
    cov_type: RegressionCovType | None
    resampling: Covariance
    replicates: Replicates | None
    scale: Scale
    maxiter: int
    m: int | None
    clustered: Clustered | None

    def run(self) -> FittedFormula:
        """Check the observed values, complete the rows if need be, and fit."""
        start = solve_observed(self.terms, self.response, self.maxiter)
        try:
            if self.terms.incomplete:
                found = self._completed()
            else:
                found = self._as_observed(cast(WhitenedFit, start))
        except UndeterminedError as error:
            raise explained(self.terms, error) from None
        unsettled = convergence_findings(found.solution.converged, found.solution.n_iter)
        findings = (*found.findings, *warn(*unsettled))
        return replace(found, findings=findings, clustered=self.clustered)

    @property
    def _counts(self) -> Array:
        return self.terms.sample.weights.counts

    @property
    def _sandwich(self) -> Sandwich:
        """The sandwich to use: as asked, a survey's plain one, or one corrected for leverage."""
        if self.cov_type and self.cov_type.startswith("HC"):
            return cast(Sandwich, self.cov_type)
        return "HC0" if self.terms.sample.weights.totals or self.clustered else "HC2"

    def _cov_words(self, analytic: str) -> str:
        totals = self.terms.sample.weights.totals
        if self.clustered and self.clustered.is_corrected:
            analytic = "cluster sandwich, corrected for leverage"
        return self.resampling.describe(self.cov_type or analytic, totals, self.replicates)

    def _joint(self, value: Array, cov: Array) -> JointEstimate:
        _, units, totals = self.terms.sample.weights
        df = totals.df if totals else self.clustered.df if self.clustered else None
        return JointEstimate(value, cov, cov[:, :0], units.sum() - len(cov) if df is None else df)

    def _replicated(
        self,
        linearised: Linearised,
        batches: Callable[[Array], Sequence[Batch]],
        through: Array | float = 0.0,
    ) -> Array:
        """Give the covariance of refits to the replicates, which `batches` completes.

        A replicate that has no finite fit, as when it lacks a rare level, is linearised; `through`
        is what each row adds to its score through the working model.
        """
        assert self.replicates is not None
        start, deviations = linearised.solution, []
        with progress_bar(
            self.resampling.progress, "Replicates", len(self.replicates.scales)
        ) as tick:
            for counts in self.replicates.counts:
                try:
                    refit = solve(self.response, batches(counts), counts, self.maxiter, start)
                    deviations.append(refit.coefficients - start.coefficients)
                except UndeterminedError:
                    change = (linearised.scores + through) @ (counts - self._counts)
                    deviations.append(linearised.bread @ change)
                tick(1)
        return outer(np.transpose(deviations) * np.sqrt(self.replicates.scales))

    def _of_complete_rows(self, linearised: Linearised, *, by_model: bool) -> Array:
        """Give the covariance of rows that are, or are taken to be, all observed."""
        if self.replicates is not None:
            return self._replicated(linearised, lambda counts: linearised.batches)
        if by_model and not (linearised.weights.totals or self.clustered):
            return linearised.model_based(self.scale)
        cov = linearised.sandwich(self._sandwich, None, self.clustered)
        is_counted = self.terms.incomplete and counts_units(linearised.weights, self.clustered)
        return cov + linearised.between_units if is_counted else cov

    def _as_observed(self, solution: WhitenedFit) -> FittedFormula:
        rows = Completions.unchanged({}, [], np.arange(len(self._counts)))
        batches = batches_of(self.terms, self.response, rows)
        linearised = Linearised.of(solution, batches, self.terms.sample.weights)
        cov = self._of_complete_rows(linearised, by_model=self.cov_type in (None, "nonrobust"))
        joint, scale = self._joint(solution.coefficients, cov), linearised.dispersion(self.scale)
        words = self._cov_words("nonrobust")
        return FittedFormula(
            self.terms, solution, joint, np.zeros(len(cov)), rows, words, "", scale
        )

    def _completed(self) -> FittedFormula:
        """Complete the rows by the working model, or by chained equations where it cannot serve."""
        completer, progress = Completer.of(self.terms, self.response), self.resampling.progress
        # Before the long work. Gaps that a rule ties are not the working model's to fill.
        findings = [] if ties_rows(self.terms) else list(warn(*completer.findings()))
        findings += warn(*self.terms.sample.if_completed)
        incomplete = listing(self.terms.incomplete)
        try:
            with progress_bar(progress, "Fitting the working model") as tick:
                working = completer.fit(tick)
        except LimitError as error:
            m, rng = self.m or _IMPUTATIONS_INSTEAD, self.resampling.rng if self.m else _SEED
            chained = ChainedCompleter(self.terms, self.response)
            imputations, of_chains = chained.imputations(m, as_generator(rng), progress)
            cov_of = partial(Estimation._of_complete_rows, by_model=self.cov_type == "nonrobust")
            found = self._imputed(completer, imputations, cov_of)
            how = f"{m} imputations of {incomplete} by chained equations"
            message = (
                f"Fractional completion cannot serve, since {error}. The gaps are imputed by "
                "chained equations" + ("." if self.m else ", with a fixed seed.")
            )
            findings += warn(Finding("imputed_instead", message, "note"), *of_chains)
            return replace(
                found, method=how + ", with a fixed seed" * (not self.m), findings=findings
            )
        maximum = working.fit.maximum
        findings += warn(*convergence_findings(maximum.converged, maximum.n_iter))
        if self.m is None:
            found = self._fractional(completer, working)
            how = f"fractional completion of {incomplete}"
        else:
            imputations = completer.drawn(working, self.m, as_generator(self.resampling.rng))
            found = self._drawn(completer, working, imputations)
            how = f"{self.m} imputations of {incomplete}"
        how += ", under a flexible working model"
        return replace(found, method=how, findings=findings, working=(completer, working))

    def _fractional(
        self, completer: Completer, working: WorkingFit, terms: Terms | None = None
    ) -> FittedFormula:
        """Fit the formula to the weighted completions."""
        filled = completer.fractional(working.fit, bounded=self.replicates is None)
        rows = Completions.joined([completer.complete_rows, filled])
        terms = terms or self.terms.learnt_from(filled)
        as_batches = partial(batches_of, terms, self.response)
        complete, batches = as_batches(completer.complete_rows), as_batches(filled)
        solution = solve(self.response, complete + batches, self._counts, self.maxiter)
        linearised = Linearised.of(solution, complete + batches, terms.sample.weights)
        if len(filled.rows) != working.n_completions or working.pilot is not working.fit:
            batches = as_batches(completer.of_pilot(working))
        weighted = np.hstack([solution.density(b).scores() * b.fractions for b in batches])
        carried = completer.carried(working, weighted)

        def refitted(counts: Array) -> list[Batch]:
            return complete + as_batches(
                completer.fractional(working.refit(counts[completer.order]))
            )

        if self.replicates is not None:
            cov = self._replicated(linearised, refitted, carried[0])
        else:
            cov = linearised.sandwich(self._sandwich, carried, self.clustered)
        if self.cov_type == "nonrobust":
            cov = linearised.trusting_the_model(cov, self.scale)
        independent = linearised.sandwich("HC0", carried, by_design=False)
        fmi = ratio(
            np.diagonal(independent - linearised.complete_sandwich), np.diagonal(independent)
        )
        joint, words = self._joint(solution.coefficients, cov), self._cov_words("sandwich")
        scale = linearised.dispersion(self.scale)
        return FittedFormula(terms, solution, joint, fmi.clip(0, 1), rows, words, "", scale)

    def _drawn(
        self, completer: Completer, working: WorkingFit, imputations: ImputedValues
    ) -> FittedFormula:
        """Average the fits to imputations from the working model.

        Rubin's rules would take that model as true and the rows as independent, and cover too
        seldom. The mean tends to the fractional estimate, so it has that one's variance, plus its
        own Monte Carlo variance (Robins and Wang 2000).
        """
        # Only the spread between the fits is kept, so the cheapest covariance serves within them.
        found = self._imputed(completer, imputations, lambda _, each: each.model_based(None))
        fractional = self._fractional(completer, working, found.terms)
        pooled = cast(PooledEstimate, found.joint)
        joint = self._joint(pooled.value, fractional.joint.cov + pooled.between / pooled.m)
        words = f"{fractional.cov_type}, plus the imputations' Monte Carlo variance"
        return replace(found, joint=joint, fmi=fractional.fmi, cov_type=words, imputed=None)

    def _imputed(
        self,
        completer: Completer,
        imputations: ImputedValues,
        cov_of: Callable[[Estimation, Linearised], Array],
    ) -> FittedFormula:
        """Fit the formula to each imputation, take its covariance, and pool by Rubin's rules."""
        stacked, size = imputations.stacked(), len(imputations.rows)
        terms = self.terms.learnt_from(stacked)
        complete = batches_of(terms, self.response, completer.complete_rows)
        solutions, within, scales = list[WhitenedFit](), [], []
        with progress_bar(self.resampling.progress, "Fitting", len(imputations)) as tick:
            for part in chunks(len(imputations), size * len(terms.right.matrix)):
                numbers = range(part.start, part.stop)
                whole = batch_of(terms, self.response, imputations.in_turn(numbers))
                for place, number in enumerate(numbers):
                    own = self._of_shares(
                        terms, imputations.shares(len(terms.sample), slice(number, number + 1))
                    )
                    batches = [*complete, whole.take(slice(place * size, (place + 1) * size))]
                    start = solutions[0] if solutions else None
                    solutions.append(
                        solve(self.response, batches, own._counts, self.maxiter, start)
                    )
                    linearised = Linearised.of(solutions[-1], batches, own.terms.sample.weights)
                    within.append(cov_of(own, linearised))
                    scales.append(linearised.dispersion(self.scale))
                    tick(1)
        values = np.array([solution.coefficients for solution in solutions])
        on_average = self._of_shares(terms, imputations.shares(len(terms.sample), imputations.kept))
        df = on_average._joint(values[0], within[0]).df
        pooled = PooledEstimate.of(values, np.mean(within, 0), df)
        mean = np.mean([solution.parameters for solution in solutions], 0)
        solution = replace(
            solutions[0], parameters=mean, converged=all(s.converged for s in solutions)
        )
        rows, fmi = (
            Completions.joined([completer.complete_rows, stacked]),
            pooled.marginals().extras["fmi"],
        )
        words = f"{self._cov_words('sandwich')}, pooled by Rubin's rules"
        each = list(zip(solutions, within, strict=True))
        imputed = ImputedFits(terms, completer.complete_rows, imputations, each)
        scale = float(np.mean(scales))
        return FittedFormula(
            on_average.terms, solution, pooled, fmi, rows, words, "", scale, imputed=imputed
        )

    def _of_shares(self, terms: Terms, shares: Array | None) -> Estimation:
        """Give the estimation of the `shares` of the rows that imputed gates leave in, if any."""
        replicates = self.replicates
        if replicates is not None and shares is not None:
            replicates = replicates._replace(counts=replicates.counts * shares)
        return replace(self, terms=terms.scaled(shares), replicates=replicates)
