"""How far from missing at random the data must be to change a conclusion."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, partial
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from incomplete_ct.chain.distribution import AveragedTable
from incomplete_ct.data.cells import product_index
from incomplete_ct.data.source import Data
from incomplete_ct.data.survey import SurveyDesign
from incomplete_ct.data.variable import Variable
from incomplete_ct.exceptions import DataError, OptionError
from incomplete_ct.inference.estimates import no_design_variance
from incomplete_ct.inference.labelled import LabelledEstimates, without_tests
from incomplete_ct.inference.point_fit import PointFit
from incomplete_ct.inference.table import Table
from incomplete_ct.inference.two_way import TwoWay
from incomplete_ct.kernel.arrays import Array, ratio
from incomplete_ct.kernel.checks import as_names, check_alpha, check_choice
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.progress import progress_bar
from incomplete_ct.kernel.public import not_taken, public, refusing
from incomplete_ct.kernel.types import (
    Coarsened,
    Counts,
    Figure,
    Labels,
    Levels,
    Names,
    PlotAxes,
    StructuralZeros,
    Summary,
)
from incomplete_ct.kernel.views import Grouping
from incomplete_ct.kernel.wording import in_words, p_clause
from incomplete_ct.measures import risks
from incomplete_ct.measures.odds_ratio import odds_ratio
from incomplete_ct.repeated.dropout import is_stuck, odds_of_zero
from incomplete_ct.repeated.estimator import FittedTrial, RepeatedOutcome
from incomplete_ct.repeated.paths import EXTREME_SHIFT
from incomplete_ct.results.canvas import axes_or_new, fitted
from incomplete_ct.results.layout import Note, Summarised, headed, summary_of
from incomplete_ct.studies.delta_adjustment import (
    Shifted,
    shifted_last_visits,
    shifted_rows,
    shifted_tables,
)
from incomplete_ct.tables.mleem import MLEEM

Effect = Literal["risk_difference", "risk_ratio", "odds_ratio"]
_PASSED_ON = inspect.signature(MLEEM).parameters.keys() - {"data"}


@public
@refusing(**not_taken("tipping_point", "missing", "variables"))
def tipping_point(
    data: Data,
    outcome: Hashable,
    group: Hashable,
    *,
    subject: Hashable = None,
    time: Names = None,
    covariates: Names = None,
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

    A shift of zero gives `MLEEM`'s estimate, and infinite shifts give the bounds. With `time`, the
    effect is that at the last visit, and a shift applies to each visit after dropout, as in
    `RepeatedOutcome.fit`.

    Parameters
    ----------
    data : DataFrame or IncompleteTable
        The data.
    outcome, group : str
        Two columns with two levels each. The second group is compared with the first.
    subject, time, covariates : optional
        For a repeated outcome, as in `RepeatedOutcome`. Here `covariates` and `auxiliary` mean the
        same.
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
    options["auxiliary"] = helpers = [
        *as_names(auxiliary, "auxiliary"),
        *as_names(covariates, "covariates"),
    ]
    if subject is None and time is None:
        start = _at_one_time(data, outcome, group, options)
    else:
        repeated = _repeated(data, outcome, group, subject, time, options)
        start = _at_last_visit(*repeated._fitted(progress))
    mar = start.table
    layout = TwoWay.of(mar, group, outcome)
    layout.require_two_by_two("A tipping point", "a binary outcome and two groups")
    (groups, outcomes), (arms, variable) = layout.used, layout.pair
    position = outcomes[-1] if event is None else variable.position(event)
    first, second = (arms.levels[level] for level in groups)
    grids = _grids(shifts, arms, groups)
    shifted, by_level = start.shifter(position), Grouping(groups, len(arms.levels))
    effect = _effect(measure, variable, position == outcomes[-1], position, group)
    base = effect(mar)
    rows = []
    with (
        progress_bar(progress, "Shifting", len(grids[0]) * len(grids[1])) as tick,
        collected_warnings(),  # the frame shows infinite ratios
    ):
        for pair in itertools.product(*grids):
            each = by_level.take(np.clip(pair, -EXTREME_SHIFT, EXTREME_SHIFT))
            rows.append(effect(shifted(each) if any(pair) else mar).frame(alpha))
            tick(1)
    axes = [
        pd.Index(grids[0], name=f"{group}={first}"),
        pd.Index(grids[1], name=f"{group}={second}"),
    ]
    frame = pd.concat(rows).set_axis(product_index(axes))
    if start.rests_on_prior:
        frame, base = frame.assign(pvalue=np.nan), without_tests(base, np.ones(1, bool))
    words = f"{base.title} of {outcome}={variable.levels[position]}{start.when}"
    words += f", {second} vs {first}, crude"
    words += f"; the gaps alone are predicted from {in_words(helpers)}" if helpers else ""
    findings = [*start.findings, *warn(*_unmoved_findings(layout, shifted, grids))]
    found = TippingPoint(frame, base, words, alpha, findings)
    warn(*found._undetermined())
    return found


class _UnderMar(NamedTuple):
    """The table of the outcome and the group under MAR.

    Attributes
    ----------
    shifter : callable
        Maps the event's position to the function that shifts the table.
    findings : sequence of Finding
        The warnings that the fit gave.
    when : str
        The visit, in words.
    rests_on_prior : bool
        Whether only a prior says what some units would have answered, so that no verdict stands.
    """

    table: Table
    shifter: Callable[[int], Shifted]
    findings: Sequence[Finding]
    when: str = ""
    rests_on_prior: bool = False


def _unmoved_findings(layout: TwoWay, shifted: Shifted, grids: list[Array]) -> list[Finding]:
    """Report the groups whose shifts to some side are finite, and meet many odds of zero."""
    arms, (groups, outcomes) = layout.pair[0], layout.used

    @cache
    def risks_at(shift: float) -> Array:
        table = shifted(np.full(len(arms.levels), shift))
        cells = table.theta.reshape(table.model.shape)[:, groups]
        return ratio(cells[outcomes[-1]], cells.sum(0))

    stuck = np.zeros(2, bool)
    for side in (-1, 1):
        finite = np.array([0 < (side * grid).max() < np.inf for grid in grids])
        stuck |= finite & is_stuck(risks_at, side) if finite.any() else False
    return odds_of_zero(arms.name, arms.index[groups[stuck]].tolist())


def _at_one_time(
    data: Data, outcome: Hashable, group: Hashable, options: Mapping[str, Any]
) -> _UnderMar:
    """Fit `MLEEM`, which chooses between one table and a chain of regressions."""
    fit = MLEEM(data, [outcome, group], **options).fit()._fit
    if fit.totals is not None and not fit.totals.df:
        raise no_design_variance()
    findings = list(fit.findings)
    if fit.completion.patterns.observed[:, 0].all():
        message = (
            f"{outcome!r} is never missing, so there is nothing to shift. If the rows are visits, "
            "name subject= and time=. If the units that lack it were left out, or have no row, add "
            "them with NaN; if a code means missing, name it in missing_values=."
        )
        findings += warn(Finding("nothing_missing", message))
    if isinstance(fit.table, AveragedTable):
        shifter = partial(shifted_rows, fit.table)
        return _UnderMar(fit.table, shifter, findings, rests_on_prior=not fit.identified)
    return _UnderMar(fit.table, partial(shifted_tables, cast(PointFit, fit.table)), findings)


def _repeated(
    data: Data,
    outcome: Hashable,
    group: Hashable,
    subject: Hashable,
    time: Names,
    options: dict[str, Any],
) -> RepeatedOutcome:
    if time is None:
        raise OptionError("subject= is for repeated visits. Name their column in time= too.")
    options["covariates"] = options.pop("auxiliary")
    return RepeatedOutcome(data, outcome, subject=subject, time=time, group=group, **options)


def _at_last_visit(fitted: FittedTrial, findings: list[Finding]) -> _UnderMar:
    outcome, time = fitted.subjects.outcome, fitted.subjects.time
    if not fitted.attendance.dropped.any():
        raise DataError(
            f"Every subject has {outcome.name!r} at the last visit, so there is nothing to "
            "shift. If those who dropped out were left out, add their rows; if a code means "
            "missing, name it in missing_values=."
        )
    shifter = partial(shifted_last_visits, fitted)
    mar = shifter(0)(np.zeros(len(fitted.trial.arms)))
    when = f" at {time.name}={time.levels[-1]}"
    return _UnderMar(mar, shifter, [*fitted.subjects.findings, *warn(*findings)], when)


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


def _effect(
    measure: Effect, outcome: Variable, is_last: bool, event: int, group: Hashable
) -> Callable[[Table], LabelledEstimates]:
    """Make the function that estimates the effect; `is_last` says if `event` is the last level."""
    if measure == "odds_ratio":
        return lambda table: odds_ratio(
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
        self,
        frame: pd.DataFrame,
        base: LabelledEstimates,
        words: str,
        alpha: float,
        findings: Sequence[Finding],
    ) -> None:
        self._base, self._words, self._alpha = base, words, alpha
        self._findings = findings
        self._mar = base.frame(alpha).iloc[0]
        frame = frame[["estimate", "std_err", "lower", "upper", "pvalue"]]
        tipped = self._verdict(frame) != self._verdict(self._mar)
        untested = frame["pvalue"].isna()
        self._frame = frame.assign(
            significant=_flags(frame["pvalue"] < alpha, untested),
            tipped=_flags(tipped, untested | pd.isna(self._mar["pvalue"])),
        )

    def _undetermined(self) -> list[Finding]:
        """Check whether the conclusion is undetermined at some shifts."""
        if not (unknown := int(self._frame["tipped"].isna().sum())):
            return []
        message = (
            f"The conclusion is undetermined at {unknown} of {len(self._frame)} pairs of shifts, "
            "since the effect has no p-value there or under MAR. That is no sign that it is "
            "robust. If there are auxiliary columns, keep only those that best predict the "
            "outcome, or merge their levels; bounds() needs no model."
        )
        return [Finding("undetermined_conclusion", message)]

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
                f"{mar['estimate']:.4f} ({mar['lower']:.4f}, {mar['upper']:.4f}), "
                + p_clause(mar["pvalue"])
            ),
            "Conclusion": conclusion,
        }
        of_rows = [
            "The rows are the smallest shifts in log odds, among those who lack the outcome, "
            "that change it."
        ]
        notes: list[Note] = [*of_rows * bool(len(tipped)), *self._findings, *self._undetermined()]
        return summary_of("Tipping point", [headed(nearest, self._alpha)], facts, notes)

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
        return heat_map(grid, tipped, base.title, base.null or 0, base.log_axis, ax)


# A colour scale needs a range, even if every value is the same.
_LEAST_RANGE = 1e-9


def heat_map(
    estimates: pd.DataFrame, changed: Array, title: str, centre: float, log: bool, ax: Any
) -> Any:
    """Draw an effect over two shifts, with crosses where the conclusion has `changed`.

    That is 1 or 0, or NaN where it is undetermined.
    The colours are centred on the null value: `centre`, or with `log` a ratio of one.
    """
    ax = axes_or_new(ax, 7.5, 5.5)
    with np.errstate(divide="ignore"):
        values = np.log(estimates.to_numpy()) if log else estimates.to_numpy() - centre
    reach = max(np.abs(values[np.isfinite(values)]).max(initial=0), _LEAST_RANGE)
    values = np.clip(values, -reach, reach)
    # The darkest colours would hide the marks.
    mesh = ax.pcolormesh(values, cmap="RdBu_r", vmin=-1.35 * reach, vmax=1.35 * reach)
    bar = ax.figure.colorbar(mesh, ax=ax, label=fitted(f"Log {title.lower()}" if log else title))
    if np.ptp(known := np.append(values[~np.isnan(values)], 0)):
        bar.ax.set_ylim(known.min(), known.max())
    mar = np.argwhere(np.outer(estimates.columns == 0, estimates.index == 0))
    ax.plot(*(mar.T + 0.5), "ko", fillstyle="none")
    for marked, marker in ((changed == 1, "x"), (np.isnan(changed), "$?$")):
        if marked.any() or marker == "x":
            rows, columns = np.nonzero(marked)
            ax.plot(columns + 0.5, rows + 0.5, ls="", marker=marker, color="black", markersize=5)
    for axis, shifts in ((ax.xaxis, estimates.columns), (ax.yaxis, estimates.index)):
        step = max(len(shifts) // 8, 1)
        ticks = np.arange(len(shifts))[::step] + 0.5
        axis.set_ticks(ticks, [f"{shift:.3g}" for shift in shifts[::step]])
        axis.set_label_text(f"Shift in log odds among the missing\n{fitted(shifts.name, 55)}")
    keys = {"× another conclusion": changed == 1, "? undetermined": np.isnan(changed)}
    verdict = "; ".join(key for key, marked in keys.items() if marked.any())
    verdict = verdict or "no shift changes its conclusion"
    ax.set_title(f"○ missing at random; {verdict}", fontsize="medium")
    return ax.figure
