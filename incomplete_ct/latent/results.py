"""The results of a latent class fit, with their tests, their summary and their plot."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from incomplete_ct.chain.term_tests import RegressionFit
from incomplete_ct.exceptions import IncompleteCTError, InferenceError, LimitError, OptionError
from incomplete_ct.inference.labelled import LabelledEstimates
from incomplete_ct.inference.statistic import HypothesisTest, Options
from incomplete_ct.kernel.findings import collected_warnings
from incomplete_ct.kernel.types import Figure, Names, PlotAxes, Summary
from incomplete_ct.kernel.wording import in_words, listing
from incomplete_ct.latent.goodness import ClassGoodness, bootstrap_of_classes
from incomplete_ct.latent.identification import classes_in_words
from incomplete_ct.latent.implied import LatentDistribution
from incomplete_ct.measures import probabilities
from incomplete_ct.measures.coefficients import FormulaCoefficients
from incomplete_ct.measures.family import NamedTests
from incomplete_ct.results.fit import Fit
from incomplete_ct.results.forest_plot import intervals
from incomplete_ct.results.layout import (
    Note,
    coefficient_frame,
    frame_of_tests,
    headed,
    notes_of_tests,
    summary_of,
    without_repeats,
)
from incomplete_ct.results.summary import facts

CLASS = "class"
_OF_FIT = NamedTests(
    {
        "lrt": ClassGoodness.lrt,
        "bootstrap": ClassGoodness.bootstrap,
        "pearson": ClassGoodness.pearson,
        "pearson_bootstrap": ClassGoodness.pearson_bootstrap,
    },
    "lrt",
)
# A larger model may fall this far below a smaller one by the error of the iteration alone.
_AS_HIGH = 1e-3


@dataclass(frozen=True, eq=False)
class ClassRegression(RegressionFit):
    """The logit of the class on the covariates, and the tests of the whole model's fit."""

    of_fit: ClassGoodness

    def coefficients(self) -> FormulaCoefficients:
        """Estimate the coefficients."""
        if self.of_fit.mixture.classes == 1:
            raise InferenceError("One class has no coefficients. Use profiles(), or more classes.")
        return super().coefficients()

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that the variables `a` are independent of `b`, conditionally on those `given`."""
        if a is None and b is None:
            raise OptionError(
                "Name two variables, such as 'class' and a covariate; or two items, with "
                "given='class'. test_fit() tests the whole model."
            )
        return super().independence(a, b, given, options)

    def goodness(self, words: str, options: Options) -> HypothesisTest:
        """Test that the items are independent within the classes."""
        if self.of_fit.df <= 0:
            raise InferenceError(
                "The classes have as many parameters as the items can show, so nothing is left to "
                "test them with. Add items, or fit fewer classes."
            )
        name, test = _OF_FIT.look_up(options.method or self.of_fit.default)
        if options.prompt and name != "lrt":
            raise LimitError("The test takes too long to be run unasked.")
        return test(self.of_fit, options).conclude(name, words, options)


@dataclass(frozen=True, kw_only=True)
class LatentFit(Fit):
    """A fit whose first variable is a latent class, and the best of `n_starts`."""

    distribution: LatentDistribution
    model: ClassRegression
    n_starts: int

    @property
    def classes(self) -> int:
        """The number of classes."""
        return len(self.distribution.variables[0].levels)

    @property
    def items(self) -> list[Hashable]:
        """The names of the items."""
        return [item.name for item in self.distribution.pick(self.distribution.items)]

    def report(self, cells: Callable[[], LabelledEstimates]) -> LatentReport:
        """Give the summary and the plot, which need none of the `cells`."""
        return LatentReport(self)

    def profiles(self, alpha: float) -> pd.DataFrame:
        """Give each class's chance of each answer, with its standard error and interval."""
        each = (probabilities.conditional(self.distribution, [v], [CLASS]) for v in self.items)
        frames = [
            estimates.frame(alpha)[["estimate", "std_err", "lower", "upper"]] for estimates in each
        ]
        labels = [
            (item, level, number)
            for item, frame in zip(self.items, frames, strict=True)
            for number, level in frame.index
        ]
        index = pd.MultiIndex.from_tuples(labels, names=["item", "level", CLASS])
        stacked = pd.concat(frames, ignore_index=True).set_axis(index)
        return stacked.iloc[
            stacked.groupby(level=[0, 1], sort=False).ngroup().argsort(kind="stable")
        ]

    def goodness(self, options: Options) -> HypothesisTest:
        """Test that the items are independent within the classes."""
        words = f"the items are independent within {classes_in_words(self.classes)}"
        return self.model.goodness(words, options)

    def compare(self, restricted: Fit, options: Options) -> HypothesisTest:
        """Test fewer classes, or fewer terms of the covariates, against this fit."""
        self._require_same_data(restricted, fewer_columns=True)
        assert isinstance(restricted, LatentFit)
        if restricted.items != self.items or restricted.units.total != self.units.total:
            raise InferenceError("The two fits are not to the same items. Give both one list.")
        mine, theirs = self.model.analysis, restricted.model.analysis
        if restricted.classes == self.classes and mine.names != theirs.names:
            words = f"the model {theirs.formula.text} holds, given that {mine.formula.text} does"
            return self.model.compare(theirs.formula, words, options)
        if restricted.classes >= self.classes or mine.names != theirs.names:
            raise InferenceError(
                "Call larger.compare_lr_test(smaller), where the smaller has fewer classes and the "
                "same covariates, or the same classes and fewer covariates."
            )
        return self._against_fewer_classes(restricted, options)

    def _against_fewer_classes(self, null: LatentFit, options: Options) -> HypothesisTest:
        if options.method not in (None, "bootstrap"):
            raise OptionError(
                "The likelihood ratio of two numbers of classes is not chi-square. Leave out "
                "method=, for the bootstrap."
            )
        if self.totals is not None:
            raise InferenceError(
                "The test of the number of classes draws independent units, which a survey lacks. "
                "Take the fewest classes whose test_fit() passes; it allows for the design."
            )
        larger, smaller = self.model.of_fit.mixture, null.model.of_fit.mixture
        if larger.log_likelihood < smaller.log_likelihood - _AS_HIGH:
            raise InferenceError(
                "The fit with more classes has the lower likelihood, so it missed its highest "
                "mode. Fit it again with a larger n_starts=."
            )
        df = self.dimensions.df_model - null.dimensions.df_model
        found = bootstrap_of_classes(larger, smaller, df, self.n_starts, options)
        words = f"the items show {classes_in_words(null.classes)}, and not {self.classes}"
        return found.conclude("bootstrap", words, options)


# More degrees of freedom than this are written as a power of ten.
_WRITTEN_OUT = 10**12


@dataclass(frozen=True)
class LatentReport:
    """The sizes and the profiles of a fit's classes, and what predicts them."""

    fit: LatentFit

    @cached_property
    def _sizes(self) -> LabelledEstimates:
        return probabilities.margin(self.fit.distribution, [CLASS])

    @property
    def _covariates(self) -> list[object]:
        return list(self.fit.model.analysis.formula.columns[1:])

    def summary(self, alpha: float) -> Summary:
        """Show the classes' sizes, their profiles, the covariates' coefficients and the tests."""
        fit, (tests, test_notes) = self.fit, self._tests
        frames = [headed(self._sizes.frame(alpha), alpha), self._profiles(alpha)]
        notes: list[Note] = [
            *fit.findings,
            "A profile is a class's chance of each answer (standard error).",
        ]
        if zeros := fit.dimensions.boundary_cells:
            notes.append(
                f"{zeros:,} of those chances are estimated as zero, on the boundary. They are held "
                "there for the standard errors; their intervals allow that they are not."
            )
        if self._covariates and fit.classes > 1:
            frames.append(coefficient_frame(fit.model.coefficients().report(), alpha))
            notes.append("The coefficients are log odds of each class against class 1.")
        frames += [frame_of_tests(tests)] if tests else []
        notes += test_notes
        return summary_of("LatentClass Results", frames, self._facts(), notes, whole=True)

    def _profiles(self, alpha: float) -> pd.DataFrame:
        """Give a row for each answer, and a column for each class."""
        found = self.fit.profiles(alpha)
        texts = found["estimate"].map("{:.3f}".format) + found["std_err"].map(" ({:.3f})".format)
        columns = {
            f"{CLASS} {k}": of_class.droplevel(CLASS) for k, of_class in texts.groupby(CLASS)
        }
        return without_repeats(pd.DataFrame(columns))

    @cached_property
    def _tests(self) -> tuple[dict[str, HypothesisTest], list[Note]]:
        """The tests of the covariates and of fit, where they apply and are quick; and notes."""
        found, options = {}, Options(prompt=True)
        notes: list[Note] = []
        with collected_warnings(notes):
            with suppress(IncompleteCTError):  # calling the test says why there is none
                if self._covariates:
                    found["Covariates"] = self.fit.model.overall_test(options)
            with suppress(IncompleteCTError):
                try:
                    found["Model fit"] = self.fit.goodness(options)
                except LimitError:
                    notes.append(
                        "The test of fit may take a while, and is left out. Call test_fit()."
                    )
        return found, [*notes, *notes_of_tests(found)]

    def _facts(self) -> dict[str, str]:
        fit, (df_model, df_resid, *_) = self.fit, self.fit.dimensions
        found = {name: text for name, text in facts(fit).items() if name != "Formula"}
        found["Model"] = f"{classes_in_words(fit.classes)} of {listing(fit.items)}"
        found["Model"] += f", predicted by {in_words(self._covariates)}" if self._covariates else ""
        left = f"{df_resid:,}" if df_resid < _WRITTEN_OUT else f"over 1e{len(str(df_resid)) - 1}"
        return found | {"Df model, resid": f"{df_model:,}, {left}"}

    def plot(self, alpha: float, ax: PlotAxes) -> Figure:
        """Draw each class's chance of each answer; of an item with two levels, the second."""
        found, frames = self.fit.profiles(alpha), {}
        items = self.fit.distribution.pick(self.fit.distribution.items)
        answers = [(item, level) for item in items for level in item.levels]
        shown = [len(item.levels) != 2 or level == item.levels[1] for item, level in answers]
        labels = pd.Index([f"{item.name}={level}" for item, level in answers])[shown]
        for (number, of_class), size in zip(
            found.groupby(CLASS), self._sizes.marginals.value, strict=True
        ):
            frames[f"{CLASS} {number} ({size:.0%})"] = of_class[shown].set_axis(labels)
        return intervals(frames, "Chance of the answer in each class", ax)
