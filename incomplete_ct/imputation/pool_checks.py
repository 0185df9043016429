"""What may be wrong with the user's own analysis of the imputations."""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from types import CodeType, FrameType
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data.column_kinds import looks_like
from incomplete_ct.data.misfit import patsy_findings
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import Source
from incomplete_ct.data.structure import Structure
from incomplete_ct.data.survey import ClusterDesign, SurveyDesign
from incomplete_ct.imputation.imputations import MultiplyImputed
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding
from incomplete_ct.kernel.wording import listing


class _Function(NamedTuple):
    package: str
    code: CodeType


class Watch:
    """Runs an analysis, and notes which columns it takes from its frame.

    A function that takes every column in turn, as statsmodels does to look at their dtypes,
    says nothing of what the analysis uses.
    """

    def __init__(self) -> None:
        self._by_line: dict[tuple[_Function, int], set[Hashable]] = defaultdict(set)
        self._sweeping: set[_Function] = set()
        self._selected: set[Hashable] = set()
        self._has_run = False

    def run(self, analysis: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> Any:
        """Give the analysis of a frame."""
        watched = _WatchedFrame(frame.copy())
        watched.attrs, watched._watch = frame.attrs, self
        try:
            fit = analysis(watched)
        except Exception:  # some libraries take no subclass; any other fault is raised again
            return analysis(frame)
        self._has_run = True
        return fit

    def note(self, key: Any, columns: pd.Index) -> None:
        """Note that the nearest caller outside pandas takes a `key` from among some `columns`."""
        caller = sys._getframe(2)
        while caller.f_back and _package(caller) == "pandas":
            if caller.f_code.co_name == "eval":  # which takes every column, named or not
                return
            caller = caller.f_back
        function = _Function(_package(caller), caller.f_code)
        if isinstance(key, list | pd.Index):
            if function.package != "incomplete_ct":
                self._selected.update(each for each in key if isinstance(each, Hashable))
        elif isinstance(key, str | int | tuple):
            (taken := self._by_line[function, caller.f_lineno]).add(key)
            if taken.issuperset(columns) and caller.f_code.co_name != "<lambda>":
                self._sweeping.add(function)

    def note_array(self, columns: pd.Index) -> None:
        """Note that some columns become one array, unless that is the doing of a library."""
        if _package(sys._getframe(2)) not in ("pandas", "incomplete_ct"):
            self._selected.update(columns)

    def _taken(self, *, by_us: bool) -> set[Hashable]:
        return set().union(
            *(
                names
                for (function, _), names in self._by_line.items()
                if function not in self._sweeping and (by_us or function.package != "incomplete_ct")
            )
        )

    @property
    def read(self) -> set[Hashable] | None:
        """The columns that were taken one by one; None if the analysis could not be watched."""
        return self._taken(by_us=True) if self._has_run else None

    @property
    def used(self) -> set[Hashable]:
        """The columns taken in any way, but for those that this library reads to check them."""
        return self._taken(by_us=False) | self._selected if self._has_run else set()


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


class _WatchedFrame(pd.DataFrame):
    """A frame that tells a `Watch` what is taken from it, or from any frame that is made of it."""

    _metadata: ClassVar[list[str]] = ["_watch"]
    _watch: Watch | None = None

    @property
    def _constructor(self) -> type[_WatchedFrame]:
        return _WatchedFrame

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if self._watch is not None:
            self._watch.note(key, self.columns)
        return found

    def eval(self, expr: str, **options: Any) -> Any:
        if self._watch is not None:
            self._watch.note(list(_named_in(str(expr), list(self.columns))), self.columns)
        # The names after @ are one frame further up the stack.
        return super().eval(expr, level=options.pop("level", 0) + 1, **options)

    @property
    def values(self) -> Any:
        if self._watch is not None:
            self._watch.note_array(self.columns)
        return super().values

    def to_numpy(self, *args: Any, **options: Any) -> Any:
        if self._watch is not None:
            self._watch.note_array(self.columns)
        return super().to_numpy(*args, **options)


def analysis_findings(
    fit: Any,
    frame: pd.DataFrame,
    columns: list[Any],
    watch: Watch,
    multiple: MultiplyImputed,
) -> list[Finding]:
    """Check whether an analysis misread its response, dropped rows, or outran the imputations.

    `columns` are those of the completed `frame`, of which `watch` saw the analysis.
    """
    model, request = getattr(fit, "model", None), multiple.request
    design, structure = (request.design, request.structure) if request else (None, Structure())
    found = _reversed_response(model)
    if isinstance(formula := getattr(model, "formula", None), str) and not hasattr(
        fit, "_estimates"
    ):
        found += patsy_findings(formula, [])
    if design is not None and _ignores(design, fit, frame, watch.read):
        found.append(_design_ignored(design))
    named = set(_named_in(_described(fit, model), columns))
    if dropped := len(getattr(getattr(model, "data", None), "missing_row_idx", ())):
        gated = [name for name in named if structure.skips([name]) and name in frame.columns]
        found += _gate_findings(gated, named, structure)
        if dropped > frame[gated].isna().any(axis=1).sum():
            inside = "; and keep to any subpopulation" * bool(design and design.subpopulation)
            message = (
                f"The analysis dropped {dropped:,} row(s) that are still incomplete. Put all its "
                f"columns among the variables or in {multiple.takes_columns}, so that they are "
                f"imputed{inside}."
            )
            return [*found, Finding("rows_dropped", message)]
    outcomes = getattr(model, "endog_names", None)
    products = (term for term in getattr(model, "exog_names", None) or () if ":" in str(term))
    for crossed in dict.fromkeys(_named_in(f"{outcomes} {term}", columns) for term in products):
        multiple.warn_if_lacking(crossed)
    named |= {name for name in watch.used if name in columns and not _numbers_rows(frame, name)}
    if outside := sorted(multiple.unknown_to_imputer(named), key=str):
        message = (
            f"The analysis uses {listing(outside)}, which the imputations know nothing of, so its "
            "associations are pulled towards zero. Impute again with that in "
            f"{multiple.takes_columns}{multiple.takes_clusters}."
        )
        found.append(Finding("term_not_imputed", message))
    return found


def _numbers_rows(frame: pd.DataFrame, name: Hashable) -> bool:
    """Tell whether a column only identifies the rows, as for reshaping or joining them."""
    source = Source(frame)
    if source.columns.count(name) != 1 or not frame[name].astype(str).is_unique:
        return False
    return "identifier" in (looks_like(source, name, Reading()) or "")


def _reversed_response(model: Any) -> list[Finding]:
    outcomes: Any = getattr(model, "endog_names", None)
    two_columns = hasattr(model, "family") and isinstance(outcomes, list) and len(outcomes) == 2
    if not two_columns or not re.search(r"(?i)\[(?!(1|1\.0|true|yes|y)\]).*\]$", str(outcomes[0])):
        return []
    message = (
        f"The response is a category, so statsmodels models the chance of {outcomes[0]}. If "
        "the other level is the event, the signs are reversed: make the response a number in "
        "the analysis, with 1 for the event."
    )
    return [Finding("response_reversed", message)]


def _ignores(
    design: SurveyDesign, fit: Any, frame: pd.DataFrame, read: set[Hashable] | None
) -> bool:
    """Tell whether an analysis leaves out a design's unequal weights, or its clusters."""
    model, cov_type = getattr(fit, "model", None), getattr(fit, "cov_type", None)
    is_ours = hasattr(fit, "_estimates")
    if cov_type == "nonrobust":
        return True
    if read is None:
        return False
    # Weights and groups may also have come from outside the frame, and are then in the model.
    given = (getattr(model, name, 1) for name in ("weights", "freq_weights", "var_weights"))
    is_weighted = not is_ours and any(len(np.unique(each)) > 1 for each in given)
    is_grouped = cov_type == "cluster" or (
        not is_ours and getattr(model, "groups", None) is not None
    )
    lacking = [design.weights] * (not is_weighted) + [design.psu] * (not is_grouped)
    unread = [name for name in lacking if name is not None and name not in read]
    return any(name in frame.columns and frame[name].nunique() > 1 for name in unread)


def _design_ignored(design: SurveyDesign) -> Finding:
    message = (
        "The data are a survey's, but the analysis leaves out its weights or its clusters. Use "
        "ict.logit or one of its kin with design=; or give the analysis the weights and a robust "
        "cov_type, which is 'cluster' if there are clusters."
    )
    if isinstance(design, ClusterDesign):
        message = (
            "The rows are in clusters, but the analysis takes them as independent. Use ict.ols or "
            f"one of its kin with cluster={design.psu!r}, or a mixed model, or cov_type='cluster'."
        )
    return Finding("design_ignored", message)


def _gate_findings(gated: list[Any], named: set[Any], structure: Structure) -> list[Finding]:
    """Report an analysis that has a gate, and only the rows that it lets through."""
    if not (both := named.intersection(structure.gates.before(structure.skips(gated)))):
        return []
    message = (
        f"The analysis has {listing(gated)}, so it keeps only the rows where "
        f"{structure.scope(gated)}; and yet it has {listing(both)} too. To fit everyone, give "
        "the others a value in the analysis, as with fillna(0)."
    )
    return [Finding("rows_dropped", message)]


def _named_in(text: str, columns: list[Any]) -> tuple[Any, ...]:
    """Give the columns that some text names."""
    return tuple(n for n in columns if re.search(rf"(?<![\w.]){re.escape(str(n))}(?![\w.(])", text))


def _described(fit: Any, model: Any) -> str:
    """Give text that names the columns of an analysis, as far as it has kept their names."""
    if isinstance(formula := getattr(model, "formula", None), str):
        return formula
    if hasattr(fit, "_columns"):  # this library's Estimates
        return " ".join(map(str, fit._columns))
    if getattr(getattr(model, "data", None), "row_labels", None) is None:
        return ""
    return f"{getattr(model, 'endog_names', '')} {getattr(model, 'exog_names', '')}"


# No data that bear on a log odds, a log rate or a log hazard leave it a standard error of 50.
_UNBOUNDED_VARIANCE = 50.0**2
_LOG_SCALE = {"Binomial", "Poisson", "NegativeBinomial", "DiscreteModel", "PHReg"}


def separated_terms(fit: Any) -> Array:
    """Give the positions of a statsmodels fit's coefficients that are on their way to infinity.

    Notes
    -----
    Under separation the information vanishes in some direction, so the model's own variance of some
    row's linear predictor grows without bound. Collinear predictors leave that variance small.

    References
    ----------
    Albert and Anderson (1984). On the existence of maximum likelihood estimates in logistic
    regression models. Biometrika 71.
    """
    model, none = getattr(fit, "model", None), np.zeros(0, int)
    family = getattr(model, "family", None)
    kinds = {each.__name__ for each in (*type(model).__mro__, type(family))}
    if not kinds & _LOG_SCALE or type(getattr(family, "link", None)).__name__.lower() == "identity":
        return none
    cov = getattr(fit, "cov_naive", getattr(fit, "normalized_cov_params", None))
    x = np.asarray(getattr(model, "exog", None))
    if cov is None or x.ndim != 2 or hasattr(model, "k_inflate"):
        return none
    cov, size, found = np.asarray(cov), x.shape[1], []
    spreads = np.where(np.ptp(x, 0) > 0, np.ptp(x, 0), 1)
    for start in range(0, len(cov) if np.ndim(fit.params) == 2 else size, size):
        block = cov[start : start + size, start : start + size]
        if block.shape == (size, size) and not ((x @ block) * x).sum(1).max() < _UNBOUNDED_VARIANCE:
            found += [
                start + np.flatnonzero(~(np.diagonal(block) * spreads**2 < _UNBOUNDED_VARIANCE))
            ]
    return np.concatenate([none, *found])


def separation(terms: Iterable[Any]) -> Finding:
    """Report the pooled `terms` that are separated in some imputation."""
    message = (
        f"There is separation in some imputation: {listing(terms, 4)} gives the response perfectly "
        "for some rows, so its estimate is on its way to infinity, and its standard error means "
        "nothing. Merge sparse levels, or use ict.logit or one of its kin with fit(firth=True)."
    )
    return Finding("separation", message)
