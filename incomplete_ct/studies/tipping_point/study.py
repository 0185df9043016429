"""How far from missing at random the data must be to change a conclusion."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct._checks import check_alpha, check_choice, collected_warnings, warn
from incomplete_ct._progress import progress_bar
from incomplete_ct._public import public
from incomplete_ct._refusals import not_taken, refusing
from incomplete_ct._typing import (
    Coarsened,
    Counts,
    Data,
    Figure,
    Labels,
    Levels,
    Names,
    PlotAxes,
    StructuralZeros,
    Summary,
)
from incomplete_ct.core.arrays import Array, ratio
from incomplete_ct.core.linalg.views import Grouping, Margin
from incomplete_ct.data.cells import product_index
from incomplete_ct.data.survey.design import SurveyDesign
from incomplete_ct.data.variable import Variable
from incomplete_ct.estimators.mleem.estimator import MLEEM
from incomplete_ct.exceptions import DataError, InferenceWarning, OptionError
from incomplete_ct.inference.measures import odds_ratios, risks
from incomplete_ct.inference.measures.labelled import LabelledEstimates
from incomplete_ct.inference.tables.point_fit import PointFit
from incomplete_ct.inference.tables.table import Table
from incomplete_ct.inference.tables.two_way import TwoWay
from incomplete_ct.inference.variance.estimates import no_design_variance
from incomplete_ct.report import plots, tables
from incomplete_ct.results.shown import Summarised
from incomplete_ct.studies.tipping_point.delta_adjustment import DONOR_TRACE, DeltaAdjustment

Effect = Literal["risk_difference", "risk_ratio", "odds_ratio"]
_PASSED_ON = inspect.signature(MLEEM).parameters.keys() - {"data"}
# Past this log odds, every missing outcome goes one way to within rounding.
_EXTREME = 100.0


@public
@refusing(**not_taken("tipping_point", "missing", "variables"))
def tipping_point(
    data: Data,
    outcome: Hashable,
    group: Hashable,
    *,
    event: Hashable = None,
    measure: Effect = "risk_difference",
    shifts: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    alpha: float = 0.05,
    progress: bool | None = None,
    auxiliary: Names = None,
    freq_weights: Counts = None,
    missing_values: Labels = None,
    levels: Levels = None,
    ignore_case: bool = False,
    structural_zeros: StructuralZeros = None,
    coarsened: Coarsened = None,
    design: SurveyDesign | None = None,
) -> TippingPoint:
    """Shift the odds of a binary outcome among those who lack it, in each of two groups.

    A shift of zero gives `MLEEM`'s estimate, and infinite shifts give the bounds.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    outcome, group : str
        Two columns with two levels each. The second group is compared with the first.
    event : level, optional
        The outcome's event; by default its last level.
    measure : {"risk_difference", "risk_ratio", "odds_ratio"}, default "risk_difference"
        The effect.
    shifts : array_like or dict, optional
        What to add to the log odds that MAR implies, for both groups or as ``{level: shifts}``.
        By default -3 to 3 in steps of 0.5.
    alpha : float, default 0.05
        The level of the test, and one less that of the intervals.
    progress : bool, optional
        Whether to show a progress bar.
    auxiliary, freq_weights, missing_values, levels, ignore_case : optional
        As in `MLEEM`.
    structural_zeros, coarsened, design : optional
        As in `MLEEM`.

    Returns
    -------
    TippingPoint

    Examples
    --------
    >>> import incomplete_ct as ict
    >>> found = ict.tipping_point(ict.datasets.load_little_rubin(), "y2", "y1")
    >>> found.frame.shape, bool(found.frame["tipped"].any())
    ((169, 7), True)
    """
    options = {name: value for name, value in locals().items() if name in _PASSED_ON}
    check_choice(measure, Effect, "measure")
    check_alpha(alpha)
    mar = cast(PointFit, MLEEM(data, [outcome, group], **options).fit(method="table")._fit.table)
    layout = TwoWay.of(mar, group, outcome)
    if not mar.sampling.df:
        raise no_design_variance()
    if mar.solver.allocation.shown[:, 0].all():
        raise DataError(
            f"{outcome!r} is never missing, so there is nothing to shift. If the units that lack "
            "it were left out, or have no row, add them with NaN; if a code means missing, name "
            "it in missing_values=."
        )
    layout.require_two_by_two("A tipping point", "a binary outcome and two groups")
    (groups, outcomes), (arms, variable) = layout.used, layout.pair
    position = outcomes[-1] if event is None else variable.position(event)
    first, second = (arms.levels[level] for level in groups)
    grids = _grids(shifts, arms, groups)
    tilted = _tilter(mar, position, groups)
    effect = _effect(measure, variable, position == outcomes[-1], position, group)
    base = effect(tilted((0.0, 0.0)))
    rows = []
    with (
        progress_bar(progress, "Shifting", len(grids[0]) * len(grids[1])) as tick,
        collected_warnings(),  # the frame shows infinite ratios
    ):
        for pair in itertools.product(*grids):
            rows.append(effect(tilted(pair)).frame(alpha))
            tick(1)
    axes = [
        pd.Index(grids[0], name=f"{group}={first}"),
        pd.Index(grids[1], name=f"{group}={second}"),
    ]
    frame = pd.concat(rows).set_axis(product_index(axes))
    words = f"{base.title} of {outcome}={variable.levels[position]}, {second} vs {first}"
    found = TippingPoint(frame, base, words, alpha)
    if doubt := found._doubt():
        warn(doubt, InferenceWarning)
    return found


def _grids(shifts: Any, arms: Variable, groups: Array) -> list[Array]:
    """Read ``shifts`` as a sorted grid for each group; one left out of a dict is not shifted."""
    given = [np.linspace(-3, 3, 13) if shifts is None else shifts] * 2
    if isinstance(shifts, Mapping):
        placed = {arms.position(level): grid for level, grid in shifts.items()}
        given = [placed.get(level, [0]) for level in groups]
    try:
        grids = [np.unique(np.asarray(grid, float)) for grid in given]
    except (TypeError, ValueError):
        grids = [np.zeros(0)]
    if not all(len(grid) and not np.isnan(grid).any() for grid in grids):
        raise OptionError("shifts= takes a list of log odds, or {level of the group: list}.")
    return grids


def _tilter(mar: PointFit, event: int, groups: Array) -> Callable[[tuple[float, ...]], PointFit]:
    """Make the function that gives the table under a pair of shifts, one for each group.

    `event` is the position of the event among the outcome's levels, and `groups` holds those of
    the two groups among theirs.
    """
    allocation, model = mar.solver.allocation, mar.solver.model
    shape, base = allocation.shape, mar.working + DONOR_TRACE * model.support
    outcome, group = (Margin(shape, (axis,)).pull(np.arange(shape[axis])) for axis in (0, 1))
    within = Grouping(group, shape[1])

    def tilted(pair: tuple[float, ...]) -> PointFit:
        if not any(pair):
            return mar
        shift = Grouping(groups, shape[1]).take(np.clip(pair, -_EXTREME, _EXTREME))
        odds = np.exp(shift[group] * (outcome == event))
        # Only the odds within a group move; its share of the units that show nothing stays.
        odds *= within.pull(ratio(within.take(base), within.take(base * odds)))
        solver = DeltaAdjustment(allocation, model, mar=mar.solver, odds=odds)
        table = replace(mar, solver=solver, working=solver.tilt(mar.counts, mar.working))
        return table.replicated(mar.replicates)

    return tilted


def _effect(
    measure: Effect, outcome: Variable, is_last: bool, event: int, group: Hashable
) -> Callable[[Table], LabelledEstimates]:
    """Make the function that estimates the effect; `is_last` says if `event` is the last level."""
    if measure == "odds_ratio":
        return lambda table: odds_ratios.odds_ratio(
            table, group, outcome.name, None, False, reverse=not is_last
        )
    arguments = risks.RiskArguments(outcome.name, group, outcome.levels[event])
    if measure == "risk_ratio":
        return lambda table: risks.risk_ratio(table, arguments)
    return lambda table: risks.risk_difference(table, arguments)


def _flags(values: Any, unknown: pd.Series) -> pd.Series:
    """Give booleans, with NA for the `unknown` ones."""
    flags = pd.Series(values, unknown.index)
    return flags.astype("boolean").mask(unknown) if unknown.any() else flags


@public
class TippingPoint(Summarised):
    """An effect over a grid of departures from MAR, as `tipping_point` returns it."""

    def __init__(
        self, frame: pd.DataFrame, base: LabelledEstimates, words: str, alpha: float
    ) -> None:
        self._base, self._words, self._alpha = base, words, alpha
        self._mar = base.frame(alpha).iloc[0]
        frame = frame[["estimate", "std_err", "lower", "upper", "pvalue"]]
        tipped = self._verdict(frame) != self._verdict(self._mar)
        untested = frame["pvalue"].isna()
        self._frame = frame.assign(
            significant=_flags(frame["pvalue"] < alpha, untested),
            tipped=_flags(tipped, untested | pd.isna(self._mar["pvalue"])),
        )

    def _doubt(self) -> str | None:
        """Say why, if the conclusion is undetermined at some shifts."""
        if not (unknown := int(self._frame["tipped"].isna().sum())):
            return None
        return (
            f"The conclusion is undetermined at {unknown} of {len(self._frame)} pairs of shifts, "
            "since the effect has no p-value there or under MAR. That is no sign that it is "
            "robust. If there are auxiliary columns, keep only those that best predict the "
            "outcome, or merge their levels; bounds() needs no model."
        )

    def _verdict(self, rows: Any) -> Any:
        """Give the sign of a significant effect, and otherwise 0."""
        return np.where(
            rows["pvalue"] < self._alpha, np.sign(rows["estimate"] - self._base.null), 0
        )

    @property
    def frame(self) -> pd.DataFrame:
        """One row for each pair of shifts.

        The columns are ``estimate``, ``std_err``, ``lower``, ``upper``, ``pvalue``,
        ``significant``, and ``tipped``: whether the conclusion differs from that under MAR. These
        two are NA where a p-value that they need is NaN.
        """
        return self._frame.copy()

    def summary(self) -> Summary:
        """Summarise the effect under MAR, and the smallest shifts that change the conclusion.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        tipped, mar = self._frame[self._frame["tipped"].fillna(False)], self._mar
        known = int(self._frame["tipped"].count())
        conclusion = (
            f"changes at {len(tipped)} of {known} pairs of shifts, at the {self._alpha:g} level"
        )
        if unknown := len(self._frame) - known:
            conclusion = f"undetermined at {unknown} pairs of shifts" + f"; {conclusion}" * bool(
                known
            )
        distance = np.hypot(
            *(tipped.index.get_level_values(level).to_numpy(float) for level in (0, 1))
        )
        nearest = tipped.iloc[np.argsort(distance, kind="stable")[:5], :5]
        facts = {
            "Effect": self._words,
            "Under MAR": (
                f"{mar['estimate']:.4f} ({mar['lower']:.4f}, {mar['upper']:.4f}), p = "
                f"{mar['pvalue']:.4g}"
            ),
            "Conclusion": conclusion,
        }
        notes = [
            "The rows are the smallest shifts in log odds, among those who lack the outcome, "
            "that change it."
        ]
        notes = [*notes * bool(len(tipped)), *filter(None, [self._doubt()])]
        return tables.summary("Tipping point", [tables.headed(nearest, self._alpha)], facts, notes)

    def plot(self, *, ax: PlotAxes = None) -> Figure:
        """Draw the effect as a heat map, and mark where the conclusion changes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        base, grid = self._base, self._frame["estimate"].unstack()
        tipped = self._frame["tipped"].astype(float).unstack().to_numpy()
        return plots.heat_map(grid, tipped, base.title, base.null or 0, base.log_axis, ax)
