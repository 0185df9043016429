"""The structure that imputations must respect: clusters, skipped questions and derived columns."""

from __future__ import annotations

from collections.abc import Container, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from incomplete_ct.data import derived as derivations
from incomplete_ct.data.column_kinds import is_measurement, looks_like
from incomplete_ct.data.counting import no_rows
from incomplete_ct.data.derived import Derivation
from incomplete_ct.data.gates import Gates, stated_gates
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.rows import as_completed, is_missing, without_codes
from incomplete_ct.data.source import Source
from incomplete_ct.exceptions import FormulaError, OptionError
from incomplete_ct.kernel.arrays import Array
from incomplete_ct.kernel.findings import Finding, collected_warnings, warn
from incomplete_ct.kernel.wording import listing


class Stated(NamedTuple):
    """The arguments ``cluster``, ``applies`` and ``derived``, as the user gave them."""

    cluster: Hashable = None
    applies: Any = None
    derived: Any = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Stated:
        """Pick them out of a public call's ``locals()``."""
        return cls(*map(arguments.get, cls._fields))

    def with_derived(self, columns: Iterable[Hashable]) -> list[Hashable]:
        """List a frame's columns and the derived ones, which a formula may name too."""
        return list(dict.fromkeys([*columns, *derivations.stated_functions(self.derived)]))

    @property
    def is_empty(self) -> bool:
        """Whether they state nothing; an error, if their form is wrong."""
        if not isinstance(self.cluster, Hashable):
            raise OptionError(
                "cluster= takes the name of one column. Of nested ones, name the largest."
            )
        has_columns = stated_gates(self.applies) or derivations.stated_functions(self.derived)
        return self.cluster is None and not has_columns


@dataclass(frozen=True, eq=False)
class Structure:
    """The `gates` of a frame's questions, and its `derived` columns in the order of computing.

    Attributes
    ----------
    numbers : frozenset
        The derived columns that are measurements.
    after_imputing : frozenset
        The derived columns that no model can take: they depend on other rows, or are never known.
        Completed frames have them all the same.
    inherited : dict
        For each derived column that is NaN where a question is skipped, those questions.
    """

    gates: Gates = field(default_factory=Gates)
    derived: Mapping[Hashable, Derivation] = field(default_factory=dict)
    numbers: frozenset[Hashable] = frozenset()
    after_imputing: frozenset[Hashable] = frozenset()
    inherited: Mapping[Hashable, Sequence[Hashable]] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.gates.rules or self.derived)

    @property
    def questions(self) -> list[Hashable]:
        """The columns that have gates, and are imputed."""
        return [name for name in self.gates.rules if name not in self.derived]

    def sources(self, names: Iterable[Hashable]) -> list[Hashable]:
        """List the gates and the parts of some columns, and those of these in turn."""
        names = list(names)
        parts = (
            part for name in names if name in self.derived for part in self.derived[name].parts
        )
        found = [*parts, *self.gates.before(names)]
        return list(dict.fromkeys([*found, *self.sources(found)])) if found else []

    def skips(self, names: Iterable[Hashable]) -> list[Hashable]:
        """List the questions that must apply to a unit for it to have all these columns."""
        found = (q for name in names for q in (name, *self.inherited.get(name, ())))
        return [name for name in dict.fromkeys(found) if name in self.gates.rules]

    def scope(self, names: Iterable[Hashable]) -> str:
        """Say which units have all these columns; nothing, if all have."""
        return self.gates.words(self.skips(names))

    def scope_findings(self, names: Iterable[Hashable]) -> list[Finding]:
        """Say of each of some columns to whom it applies."""
        by_scope: dict[str, list[Hashable]] = {}
        for name in names:
            by_scope.setdefault(self.scope([name]), []).append(name)
        notes = (
            f"Whatever involves {listing(each)} is among those to whom it applies: where {scope}."
            for scope, each in by_scope.items()
            if scope
        )
        return [Finding("where_it_applies", note, "note") for note in notes]

    def model_findings(self, names: Sequence[Hashable]) -> list[Finding]:
        """Say to which units a model of some columns is fitted, if not to all."""
        gated = listing(name for name in names if self.skips([name]))
        note = f"All results are among those to whom {gated} applies: where {self.scope(names)}."
        return [Finding("where_it_applies", note, "note")] * bool(gated)

    def new_row_findings(
        self, frame: pd.DataFrame, names: Sequence[Hashable], reading: Reading
    ) -> list[Finding]:
        """Report new rows to which a model of some columns does not apply."""
        if not self.skips(names):
            return []
        count = self.not_asked(frame, names, reading).sum()
        message = (
            f"The model holds where {self.scope(names)}, and {count:,} new row(s) are elsewhere. "
            "They are predicted as if they were not, so leave them out."
        )
        return [Finding("where_it_applies", message)] * bool(count)

    def check_analysed(self, names: Sequence[Hashable]) -> None:
        """Refuse to analyse a derived column that no model can take."""
        if late := [name for name in names if name in self.after_imputing]:
            raise OptionError(
                f"The derived column {late[0]!r} depends on other rows, or no row has all its "
                "parts, so only the completed frames can have it. Leave it out here, and analyse "
                "it with pool() after MultipleImputation; or write a function of one row."
            )

    def check_model(self, names: Sequence[Hashable]) -> None:
        """Refuse a model that has both a question and one of its gates."""
        for name in names:
            if both := [gate for gate in self.gates.before(self.skips([name])) if gate in names]:
                raise FormulaError(
                    f"{name!r} applies only where {self.scope([name])}, so a model that has it is "
                    f"fitted to those units, and cannot have {both[0]!r} too. Leave {both[0]!r} "
                    "out. Or fit everyone, by a column with a value elsewhere too; for a number, "
                    f"derived={{'for_all': lambda d: d[{name!r}].fillna(0)}}."
                )

    def completed(
        self, frame: pd.DataFrame, names: Container[Hashable] | None = None
    ) -> pd.DataFrame:
        """Compute the derived columns, or some `names`, in a completed frame that is our own."""
        plain = frame.drop(columns=list(self.derived), errors="ignore") if self.derived else frame
        for name, derivation in self.derived.items():
            if names is None or name in names:
                frame[name] = plain[name] = derivation.of(plain)
        return frame

    def restated(self, names: Container[Hashable] | None = None) -> Stated:
        """Give the arguments that state it again, for all the columns or for some `names`."""
        applies = {
            question: {name: gate.levels for name, gate in gates.items()}
            for question, gates in self.gates.rules.items()
            if names is None or question in names
        }
        derived = self.derived.items()
        return Stated(
            None, applies, {n: d.function for n, d in derived if names is None or n in names}
        )

    def rederived(self, frame: pd.DataFrame, reading: Reading) -> pd.DataFrame:
        """Compute the derived columns again, in an incomplete frame that now has more values."""
        if not self.derived:
            return frame
        with collected_warnings():  # they have been given
            return read_structure(frame, reading, self.restated()).frame

    def of_new_rows(
        self, frame: pd.DataFrame, names: Sequence[Hashable], reading: Reading
    ) -> pd.DataFrame:
        """Add those of some columns that are derived and absent, wherever their parts are known."""
        absent = [name for name in names if name in self.derived and name not in frame.columns]
        sources = [name for name in self.sources(absent) if name not in self.derived]
        if not absent or not set(sources) <= set(frame.columns):
            return frame
        parts = without_codes(frame, sources, reading)[sources].reset_index(drop=True)
        skipped = self.skipped(parts, reading)
        known = np.all([parts[n].notna() | skipped.get(n, False) for n in sources], 0)
        computed = (
            self.completed(parts[known], [*absent, *self.sources(absent)])
            if known.any()
            else parts[:0]
        )
        added = computed.reindex(parts.index, columns=absent).set_axis(frame.index)
        return pd.concat([frame, added], axis=1)

    def skipped(self, frame: pd.DataFrame, reading: Reading) -> dict[Hashable, Array]:
        """Mark, for each column that applies to some units only, the rows to which it cannot."""
        whole = frame.copy(deep=False)
        for name in {*self.gates.rules, *self.gates.variables}.difference(frame.columns):
            whole[name] = np.nan  # as in new rows
        of_questions = self.gates.settled(whole, reading).skipped
        questions = {name: self.skips([name]) for name in [*self.gates.rules, *self.derived]}
        return {
            n: np.any([of_questions[q] for q in each], 0) for n, each in questions.items() if each
        }

    def not_asked(self, frame: pd.DataFrame, names: Sequence[Hashable], reading: Reading) -> Array:
        """Mark the rows that cannot have all of some columns, of which at least one has a gate."""
        skipped = self.skipped(frame, reading)
        return np.asarray(np.any([skipped[name] for name in names if name in skipped], 0))

    def with_sources(
        self, source: Source, names: Sequence[Hashable], reading: Reading
    ) -> list[Hashable]:
        """List the columns that an imputation of these needs, or can use."""

        def is_data(name: Hashable) -> bool:
            # A complete date or identifier may be a part, but predicts nothing.
            if name in self.kinds or is_missing(source.data[name], reading).any():
                return True
            return not looks_like(source, name, reading)

        found = dict.fromkeys([*names, *self.sources(names)])
        return [name for name in found if name not in self.after_imputing and is_data(name)]

    def unmodelled(self, source: Source, reading: Reading) -> list[Hashable]:
        """List the derived columns and the parts that no model takes."""
        derived = list(self.derived)
        modelled = self.with_sources(source, derived, reading)
        return [name for name in [*derived, *self.sources(derived)] if name not in modelled]

    @property
    def kinds(self) -> dict[Hashable, bool]:
        """Whether it is a number, for each column whose role settles that: a gate never is."""
        return dict.fromkeys(self.numbers, True) | dict.fromkeys(self.gates.variables, False)

    def is_measurement(self, source: Source, name: Hashable, reading: Reading) -> bool:
        """Tell whether a column is to be read as a number."""
        return self.kinds[name] if name in self.kinds else is_measurement(source, name, reading)


class StructuredRows(NamedTuple):
    """A `frame` with its derived columns wherever their parts are known, and its `structure`."""

    frame: pd.DataFrame
    structure: Structure
    findings: list[Finding]


def read_structure(frame: pd.DataFrame, reading: Reading, stated: Stated) -> StructuredRows:
    """Check the gates and the functions against the rows, and compute the derived columns.

    The functions never see a gap. They are called on a copy that is `filled` with stand-ins, and
    their values are kept only in the rows whose parts needed none.
    """
    functions, applies = derivations.stated_functions(stated.derived), stated_gates(stated.applies)
    if not len(frame):
        raise no_rows()
    recorded, frame = frame, frame.copy(deep=False)
    filled, gaps, ordered = _with_parts(frame, functions, reading)
    of_gates = [gate for gates in applies.values() for gate in gates if gate in functions]
    for name in functions:
        if name in of_gates:
            frame[name] = _derived_gate(name, ordered, filled, gaps)
        elif name not in frame.columns:
            frame[name] = np.nan

    gates = Gates.read(applies, frame, reading)
    # A code for "not asked" must not stay in the completed frames.
    frame = without_codes(frame, gates.rules, reading)
    skipped = gates.settled(frame, reading).skipped
    for name in gaps.keys() & skipped.keys():
        filled[name], gaps[name] = filled[name].mask(skipped[name]), gaps[name] & ~skipped[name]

    structure, findings = Structure(gates), list[Finding]()
    first = [*of_gates, *ordered.sources(of_gates)]
    for name in sorted(ordered.derived, key=lambda name: name not in first):
        derivation, inherited = _behind_gates(ordered.derived[name], structure, filled)
        unknown = np.any([np.zeros(len(frame), bool), *(gaps[p] for p in derivation.parts)], 0)
        gaps[name] = unknown = unknown & ~skipped.get(name, np.False_)
        filled[name] = values = derivation.of(filled, ~unknown)
        frame[name] = values.mask(unknown)
        is_category = name in of_gates or reading.declares(name)
        is_number = not is_category and derivations.is_number(values)
        is_late = unknown.any() and (
            frame[name].isna().all()
            or not derivation.is_by_row(filled, values)
            or not structure.after_imputing.isdisjoint(derivation.parts)
        )
        structure = Structure(
            gates,
            {**structure.derived, name: derivation},
            structure.numbers | ({name} if is_number else set()),
            structure.after_imputing | ({name} if is_late else set()),
            {**structure.inherited, name: inherited},
        )
        if name in recorded.columns and not is_late:
            findings += derivations.recorded_findings(recorded[name], values, ~unknown, reading)
    return StructuredRows(frame, structure, list(warn(*findings)))


def _with_parts(
    frame: pd.DataFrame, functions: Mapping[Hashable, Any], reading: Reading
) -> tuple[pd.DataFrame, dict[Hashable, Array], Structure]:
    """Give the other columns with stand-ins, and their gaps; and the functions with their parts."""
    if not functions:
        return frame, {}, Structure()
    Source(frame).require(frame.columns)  # a function may read any of them
    plain = frame.drop(columns=list(functions), errors="ignore")
    gaps = {name: is_missing(plain[name], reading) for name in Source(plain).columns}
    filled = derivations.with_stand_ins(plain, gaps)
    ordered = Structure(derived={d.name: d for d in derivations.in_order(functions, filled)})
    for name in (part for part in ordered.sources(functions) if part not in functions):
        filled[name] = as_completed(filled[name], reading)
    return filled, gaps, ordered


def _derived_gate(
    name: Hashable, structure: Structure, filled: pd.DataFrame, gaps: Mapping[Hashable, Array]
) -> pd.Series:
    """Compute a gate, whose parts must be complete."""
    sources = structure.sources([name])
    if lacking := [part for part in sources if part in gaps and gaps[part].any()]:
        raise OptionError(
            f"The gate {name!r} is derived from {listing(lacking)}, whose imputations could shut "
            "it on a unit that has answered. Add the gate to the data as a column of its own, "
            "with NaN where it is not known."
        )
    return structure.completed(filled.copy(deep=False), [name, *sources])[name]


def _behind_gates(
    derivation: Derivation, structure: Structure, filled: pd.DataFrame
) -> tuple[Derivation, list[Hashable]]:
    """Give a derived column its own gates; also list the questions without which it is NaN."""
    needed = (
        part
        for part in derivation.parts
        if structure.skips([part]) and derivation.is_nan_without(part, filled)
    )
    inherited, gates = structure.skips(needed), structure.gates.rules.get(derivation.name, {})
    parts = list(dict.fromkeys([*derivation.parts, *gates]))
    may_skip = bool(inherited or gates)
    return replace(derivation, parts=parts, gates=gates, may_skip=may_skip), inherited
