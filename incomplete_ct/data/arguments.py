"""From an estimator's arguments to its formula and its data."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

from incomplete_ct.data.cells import check_cells
from incomplete_ct.data.column_kinds import bare_slopes, measurements_among
from incomplete_ct.data.dataset import Dataset, Request
from incomplete_ct.data.formula import Formula
from incomplete_ct.data.misfit import slope_findings, term_findings
from incomplete_ct.data.patterns import as_rules
from incomplete_ct.data.reading import Reading
from incomplete_ct.data.source import Data, Source
from incomplete_ct.data.structure import Stated, Structure
from incomplete_ct.data.structured_source import StructuredSource
from incomplete_ct.data.survey import SurveyDesign, design_columns
from incomplete_ct.exceptions import DesignError, FormulaError, OptionError
from incomplete_ct.kernel.checks import as_names
from incomplete_ct.kernel.findings import Finding, warn
from incomplete_ct.kernel.types import Names, StructuralZeros


@dataclass(frozen=True)
class Accepts:
    """The kinds of formula and of data that an estimator accepts.

    Attributes
    ----------
    indicators : bool
        Whether its formulas may have missing() terms.
    regressions : bool
        Whether they may have I(), cr() and ordered(), which only a regression can fit.
    auxiliary : {"categories", "numbers", "ignored"}
        How it reads an auxiliary column of measurements, or that it ignores all auxiliary columns.
    chains : bool
        Whether, given auxiliary columns, it can fit a chain of regressions and no joint table.
    whole_frames : bool
        Whether it needs no joint table of any number of variables, and takes the measurements of
        a frame without `variables` as auxiliary columns.
    each_row, partial : bool
        As in `Request`.
    """

    indicators: bool = False
    regressions: bool = False
    auxiliary: Literal["categories", "numbers", "ignored"] = "categories"
    chains: bool = False
    whole_frames: bool = False
    each_row: bool = False
    partial: bool = False


@dataclass(frozen=True)
class DataOptions:
    """The options that all estimators share, which `MLEEM` documents."""

    reading: Reading
    auxiliary: Names = None
    structural_zeros: StructuralZeros = None
    design: SurveyDesign | None = None
    stated: Stated = field(default_factory=Stated)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> DataOptions:
        """Pick the shared options out of a public call's ``locals()``; absent ones are None."""
        reading = Reading(*(arguments[each.name] for each in fields(Reading)))
        zeros, design = arguments["structural_zeros"], arguments.get("design")
        return cls(reading, arguments.get("auxiliary"), zeros, design, Stated.among(arguments))


class Caller(NamedTuple):
    """The public call that is reading its arguments, and what to tell one who gave it a formula."""

    name: str
    for_formula: str = "It takes a list of columns, and no formula."

    @classmethod
    def estimator(cls, name: str) -> Caller:
        """Describe an estimator's constructor."""
        return cls(name, f"Use {name}.from_formula(formula, data).")


def read_arguments(
    caller: Caller,
    accepts: Accepts,
    data: Data | Source,
    variables: Names,
    options: DataOptions,
    markers: Sequence[Hashable] = (),
) -> tuple[Formula, Dataset]:
    """Work out the formula, and read the columns that it and the options name.

    `variables` may be a parsed `Formula`; otherwise the
    model is saturated. `markers` are further columns, which are read after the auxiliary ones.
    """
    if isinstance(data, str) and not isinstance(variables, list | str | None):
        raise OptionError(
            f"The data come first, and {data!r} seems a formula. {caller.for_formula}"
        )
    source = data if isinstance(data, Source) else Source(data)
    zeros, auxiliary = as_rules(options.structural_zeros), as_names(options.auxiliary, "auxiliary")
    refuse_counts_in_design(options.design, options.reading)
    source, reading, design, structure, reserved = StructuredSource.of(
        source, options.reading, options.design, options.stated
    )
    reserved, findings = [*design_columns(design), *markers, *reserved], list[Finding]()
    taken = [*auxiliary, *reserved]
    if isinstance(variables, Formula):
        source.choose(variables.columns, taken, reading)
        slopes, findings = bare_slopes(source, variables, reading, regressions=accepts.regressions)
        formula = variables.with_slopes(slopes)
        check_formula(caller.name, accepts, formula, reading)
        findings += term_findings(formula)
    else:
        _refuse_formula_as_name(caller, variables, source)
        unfit = structure.unmodelled(source, reading) if variables is None else []
        names = source.choose(variables, [*taken, *unfit], reading)
        if accepts.whole_frames and variables is None:
            plain = [name for name in names if name not in structure.kinds]
            numbers = [*measurements_among(source, plain, reading), *structure.numbers]
            auxiliary = [*auxiliary, *(name for name in names if name in numbers)]
        formula = Formula.saturated([name for name in names if name not in auxiliary])
    if structure:
        _check_structure(structure, formula, auxiliary)
        # Every gate and part is imputed, or a completed frame could break a rule.
        ruled = [*structure.gates.rules, *structure.derived]
        named = [*formula.columns, *auxiliary, *reserved]
        auxiliary += [n for n in structure.with_sources(source, ruled, reading) if n not in named]
    candidates = auxiliary if accepts.auxiliary == "numbers" else []
    numeric = [name for name in candidates if structure.is_measurement(source, name, reading)]
    unreported = [*(() if accepts.auxiliary == "ignored" else auxiliary), *markers]
    columns = formula.names, unreported, [*formula.measurements, *numeric]
    request = Request(
        *columns, reading, zeros, design, accepts.partial, accepts.each_row, structure
    )
    findings += source.unit_findings([*formula.columns, *auxiliary], design)
    dataset = Dataset.read(source, request, findings)
    if formula.has_response:
        of_slopes = warn(*slope_findings(dataset.records, formula.names[0], formula.measurements))
        dataset = replace(dataset, findings=(*dataset.findings, *of_slopes))
    chained = accepts.chains and bool(auxiliary)
    if not (chained or accepts.whole_frames or (accepts.regressions and formula.has_response)):
        check_cells(dataset.reported)
    return formula, dataset


def _check_structure(structure: Structure, formula: Formula, auxiliary: Sequence[Hashable]) -> None:
    """Refuse a formula that its gates or its derived columns rule out."""
    structure.check_analysed([*formula.columns, *auxiliary])
    if not formula.is_full_table:
        structure.check_model(formula.columns)
    if gates := [name for name in formula.measurements if name in structure.gates.variables]:
        raise FormulaError(
            f"{gates[0]!r} is a gate of applies=, so it is imputed as a category, and cannot be "
            "a number of this formula. Use ict.logit or one of its kin, or pool()."
        )


def refuse_counts_in_design(design: SurveyDesign | None, reading: Reading) -> None:
    """Refuse a survey whose rows stand for several units each."""
    if design is not None and reading.freq_weights is not None:
        raise DesignError(
            "A design needs one row per unit, so it takes no freq_weights=. If those are the "
            "sampling weights, name them in the design alone. If they are counts, first repeat "
            "each row: data.iloc[np.repeat(np.arange(len(data)), counts)]."
        )


def _refuse_formula_as_name(caller: Caller, variables: Any, source: Source) -> None:
    has_operator = isinstance(variables, str) and set(variables) & set("*+~:")
    if has_operator and variables not in source.columns:
        raise OptionError(f"{variables!r} looks like a formula. {caller.for_formula}")


def check_formula(estimator: str, accepts: Accepts, formula: Formula, reading: Reading) -> None:
    """Refuse a formula that an estimator cannot fit, or that contradicts the `reading`."""
    if formula.indicators and not accepts.indicators:
        raise FormulaError(
            f"{estimator} cannot fit missing() terms. Use MLEEM for a selection model."
        )
    if formula.regression_only and not accepts.regressions:
        raise FormulaError(
            f"{estimator} fills a table of categories, and cannot fit {formula.regression_only}, "
            "which needs a regression. Use MLEEM."
        )
    if declared := [name for name in formula.measurements if reading.declares(name)]:
        raise OptionError(
            f"The formula uses {declared[0]!r} as a number, and levels= or coarsened= as a "
            "category. Leave it out of those, or write its bare name."
        )
