"""The tests of fractional imputation."""

from __future__ import annotations

from dataclasses import dataclass, replace

from incomplete_ct.core.fefi import FractionalImputation
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.inference.batteries.base import Options
from incomplete_ct.inference.batteries.likelihood import LikelihoodTests
from incomplete_ct.inference.batteries.resampling import BootstrapTests
from incomplete_ct.inference.hypothesis import Statistic
from incomplete_ct.inference.question import Question
from incomplete_ct.inference.table import Solved


@dataclass(frozen=True)
class FractionalTests(BootstrapTests):
    """The corrected tests, and a bootstrap that suits one step or the iteration."""

    def bootstrap(self, table: Solved, question: Question, options: Options) -> Statistic:
        """Resample G² after one step, and the likelihood ratio after the iteration.

        The iteration drives every unit out of a cell that has no donor. G² then turns on the
        chance of an empty cell, which resamples estimate too poorly for it to hold its level.
        """
        own = table.solver
        assert isinstance(own, FractionalImputation)
        if not own.iterate:
            return super().bootstrap(table, question, options)
        solver = MaximumLikelihood(own.allocation, own.model).for_model(own.model, table.counts)
        maximum = replace(table, solver=solver, working=solver.solve(table.counts[None]).theta[0])
        return LikelihoodTests().bootstrap(maximum, question, options)
