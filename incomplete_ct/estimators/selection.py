"""Selection models: log-linear models of the variables and their indicators of missingness."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from incomplete_ct._checks import warn
from incomplete_ct.core.arrays import Array, keep_axes
from incomplete_ct.core.likelihood import Solution
from incomplete_ct.core.model import LogLinear
from incomplete_ct.core.solver import MaximumLikelihood
from incomplete_ct.core.views import leading
from incomplete_ct.data.cells import check_cells
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.mechanism import Indicators
from incomplete_ct.data.tally import Tally
from incomplete_ct.data.variable import Variable, shape_of
from incomplete_ct.exceptions import FormulaError, IdentificationWarning
from incomplete_ct.inference.batteries.likelihood import SelectionTests
from incomplete_ct.inference.fit import Fit
from incomplete_ct.inference.question import reach
from incomplete_ct.inference.table import Solved


class Selection:
    """What a formula with missing() terms adds to a likelihood fit."""

    def __init__(self, formula: Formula, tally: Tally, support: Array) -> None:
        axes = tuple(formula.indicators)
        for axis in axes:
            if tally.shown[:, axis].all():
                raise FormulaError(
                    f"{tally.names[axis]!r} is never missing. Leave its missing() terms out of "
                    "the formula."
                )
        flags = [Variable(f"missing({tally.names[axis]})", (False, True), True) for axis in axes]
        self.variables = (*tally.variables, *flags)
        check_cells(self.variables)
        self.indicators = Indicators(axes)
        self.view = leading(shape_of(self.variables), len(tally.variables))
        self.model = LogLinear(self.view.shape, formula.generators, self.view.pull(support))
        cube = support.reshape(self.view.sizes)
        observable = sum(
            np.count_nonzero(keep_axes(cube, list(set(range(cube.ndim)) - set(hidden)), cube.ndim))
            for size in range(len(axes) + 1)
            for hidden in itertools.combinations(axes, size)
        )
        self.battery = SelectionTests(int(observable))

    def reported_model(self, support: Array) -> LogLinear:
        """Give the smallest model that holds the margin of the real variables."""
        real, terms = self.view.axes, self.model.generators
        # Summing over indicators joins all the variables that they are linked to.
        linked = [reach(terms, (flag,), real) for flag in range(len(real), len(self.variables))]
        joined = [{v for term in terms if group & set(term) for v in term} for group in linked]
        return LogLinear(
            self.view.sizes, [set(term) & set(real) for term in [*terms, *joined]], support
        )

    def climb(self, solver: MaximumLikelihood, counts: Array) -> tuple[Solution, list[str]]:
        """Find the highest mode, and warn if another table is about as likely."""
        maxima, (heights,) = solver.local_maxima(counts[None])
        best = int((heights >= heights.max() * (1 + 1e-10) - 1e-10).argmax())
        tables = self.view.take(maxima.theta)
        distinct = np.abs(tables - tables[best]).max(1) > 1e-3
        rivals = distinct & maxima.converged & (heights > heights[best] - 1.92)
        found = maxima.pick(best)
        if not rivals.any() or not solver.sensitivity(counts, found.theta).identified:
            return found, []
        message = (
            "The likelihood has another mode with a different table, only "
            f"{heights[best] - heights[rivals].max():.2g} lower. Standard errors describe this "
            "mode alone; see bounds() for the whole range."
        )
        return found, [warn(message, IdentificationWarning)]

    def extended(self, fit: Fit) -> Fit:
        """Let the fit's coefficients and degrees of freedom cover the mechanism."""
        assert isinstance(fit.table, Solved)
        whole = replace(
            fit.table, variables=self.variables, model=self.model, view=leading(self.view.shape)
        )
        dimension = self.model.dimension(self.model.support)
        fit = replace(
            fit,
            modelled=whole,
            df_model=dimension,
            df_resid=self.battery.observable - 1 - dimension,
        )
        if not fit.boundary_cells:
            return fit
        message = (
            "The mechanism is estimated on the boundary: some kinds of unit are said never to go "
            "missing. That often means that the model is wrong, and standard errors take it as "
            "known."
        )
        return replace(fit, notes=(*fit.notes, warn(message, IdentificationWarning)))
