"""A formula's terms, as patsy computes them: once for the rows, and again for their completions."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from incomplete_ct.exceptions import DataError, FormulaError, IncompleteCTError
from incomplete_ct.kernel.arrays import Array, group_rows
from incomplete_ct.regression.formula import PatsyFormula
from incomplete_ct.regression.sample import Fields, RegressionRows, lacking

# A term is computed again for so many rows, to see that it does not depend on the others.
_PROBES = 8


class Completions(NamedTuple):
    """Rows with their gaps filled. The completions of a row are next to each other.

    Attributes
    ----------
    rows : ndarray
        The row that each completes.
    fractions : ndarray
        Each one's share of its row.
    values : dict
        Each one's value of the columns that some row lacks.
    """

    rows: Array
    fractions: Array
    values: Fields

    @classmethod
    def unchanged(cls, fields: Fields, names: Sequence[Hashable], rows: Array) -> Completions:
        """Let each of some rows, which have the columns `names`, stand for itself."""
        return cls(rows, np.ones(len(rows)), {name: fields[name][rows] for name in names})

    @classmethod
    def joined(cls, parts: Sequence[Completions]) -> Completions:
        """Put completions of different rows together."""
        rows, fractions = (np.concatenate([part[k] for part in parts]) for k in (0, 1))
        names = parts[0].values
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in names}
        return cls(rows, fractions, values)

    def take(self, kept: Array | slice) -> Completions:
        """Keep some."""
        values = {name: each[kept] for name, each in self.values.items()}
        return Completions(self.rows[kept], self.fractions[kept], values)

    def field(self, fields: Fields, name: Hashable) -> Array:
        """Give each one's value of any column."""
        return self.values[name] if name in self.values else fields[name][self.rows]

    def resampled(self, size: int) -> Completions:
        """Keep `size` of each row's completions, by systematic sampling and with equal fractions.

        The rows' starting points are spread evenly, so that their errors cancel.
        """
        starts = first_completions(self.rows)
        order = np.arange(len(starts))
        shifts = (order + 1) * (np.sqrt(5) - 1) / 2 % 1
        points = (np.arange(size) + shifts[:, None]) / size
        picked = pick(self.fractions, starts, np.repeat(order, size), points.ravel())
        return self.take(picked)._replace(fractions=np.full(len(picked), 1 / size))


def first_completions(rows: Array) -> Array:
    """Give the position of each row's first completion, from the row that each completes."""
    return np.flatnonzero(np.diff(rows, prepend=-1))


def pick(fractions: Array, starts: Array, rows: Array, points: Array) -> Array:
    """Pick a completion for each of some `rows`, by inverting its fractions at uniform `points`.

    `starts` has the position of each row's first completion.
    """
    # Fractions sum to one in each row, so the k-th row's running total goes from k to k + 1.
    picked = np.searchsorted(np.cumsum(fractions), rows + points)
    return np.clip(picked, starts[rows], np.append(starts[1:], len(fractions))[rows] - 1)


def stood_in(fields: Fields, donors: Fields) -> dict[Hashable, Array]:
    """Fill the gaps with arbitrary observed values of `donors`, so that patsy takes every row."""
    filled = dict(fields)
    for name, values in fields.items():
        if (gaps := np.isnan(values)).any():
            filled[name] = values.copy()
            filled[name][gaps] = np.resize(donors[name][~np.isnan(donors[name])], gaps.sum())
    return filled


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a formula, computed for some rows.

    Attributes
    ----------
    info : patsy.DesignInfo
        Its terms, their coding, and what transforms such as ``center`` have learnt.
    fields, filled : dict
        The rows' values, with their gaps and with stand-ins.
    matrix : ndarray
        The model matrix at the `filled` values, one column a row.
    """

    formula: PatsyFormula
    sample: RegressionRows
    info: Any
    fields: Fields
    filled: Fields
    matrix: Array

    def of_new(self, fields: Fields, index: pd.Index) -> Side:
        """Compute the same terms for new rows."""
        filled = stood_in(fields, self.sample.fields)
        data = _as_data(self.formula, self.sample, filled, index)
        with _explained(self.formula, data, fields):
            matrix = _finite(patsy.build_design_matrices([self.info], data, "raise")[0])
        return replace(self, fields=fields, filled=filled, matrix=matrix)

    def at(self, completions: Completions) -> Array:
        """Give the model matrix of some completions of the rows."""
        matrix = self.matrix.take(completions.rows, axis=1)
        for term, place in self.info.term_slices.items():
            names = self.formula.columns_of([term])
            if not any(name in completions.values for name in names):
                continue
            gaps = lacking(self.fields, names, self.matrix.shape[1])[completions.rows]
            if gaps.any():
                values = {name: completions.field(self.fields, name)[gaps] for name in names}
                matrix[place, gaps] = self.term_at(term, values)
        return matrix

    def term_at(self, term: Any, values: Fields) -> Array:
        """Compute a term for each distinct set of values, which patsy does one by one."""
        codes = np.column_stack([pd.factorize(each)[0] for each in values.values()])
        example, kind = group_rows(codes)
        probes = np.linspace(0, self.matrix.shape[1] - 1, _PROBES).astype(int)
        both = {n: np.append(self.filled[n][probes], each[example]) for n, each in values.items()}
        data, expected = _as_data(self.formula, self.sample, both), self.matrix[:, probes]
        try:
            with np.errstate(all="ignore"):
                found = patsy.build_design_matrices([self.info.subset([term])], data, "raise")
            matrix = _finite(found[0])
        except patsy.PatsyError:
            raise _not_computable(term.name()) from None
        if not np.allclose(matrix[:, :_PROBES], expected[self.info.slice(term)], 1e-9, 1e-12):
            raise _not_computable(term.name())
        return matrix[:, _PROBES:].take(kind, axis=1)


@dataclass(frozen=True, eq=False)
class Terms:
    """Both sides of a formula, for a sample whose gaps are `filled` in some way.

    Transforms such as ``center`` and ``bs`` learn their means and knots from those values.
    """

    formula: PatsyFormula
    sample: RegressionRows
    filled: Fields

    @classmethod
    def of(cls, formula: PatsyFormula, sample: RegressionRows) -> Terms:
        """Compute the terms with stand-ins in the gaps."""
        fields = {name: sample.fields[name] for name in formula.columns}
        return cls(formula, sample, stood_in(fields, fields))

    @cached_property
    def _sides(self) -> list[Side]:
        formula, sample = self.formula, self.sample
        data = _as_data(formula, sample, self.filled, sample.frame.index)
        with _explained(formula, data, sample.fields):
            both = patsy.dmatrices(formula.described, data, formula.environment, "raise")
            return [
                Side(formula, sample, each.design_info, sample.fields, self.filled, _finite(each))
                for each in both
            ]

    @property
    def left(self) -> Side:
        """The response."""
        return self._sides[0]

    @property
    def right(self) -> Side:
        """The predictors."""
        return self._sides[1]

    @property
    def columns(self) -> list[Hashable]:
        """The fields that the estimating equations need: the formula's, and any offset."""
        offset = self.sample.offset
        return [*self.formula.columns, *([] if offset is None else [offset])]

    @cached_property
    def incomplete(self) -> list[Hashable]:
        """Those of the `columns` that some row lacks."""
        return [name for name in self.columns if np.isnan(self.sample.fields[name]).any()]

    def learnt_from(self, completions: Completions) -> Terms:
        """Let the transforms of incomplete columns learn from one completion of each row."""
        formula = self.formula
        if not any(
            factor.memorize_passes_needed({}, formula.environment)
            for factor in formula.factors
            if set(formula.reads[factor.code]) & set(self.incomplete)
        ):
            return self
        one, filled = completions.resampled(1), dict(self.filled)
        for name in filled.keys() & one.values.keys():
            filled[name] = filled[name].copy()
            filled[name][one.rows] = one.values[name]
        return replace(self, filled=filled)

    def scaled(self, shares: Array | None) -> Terms:
        """Keep some share of each row's weight; the terms stay as they were computed."""
        if shares is None:
            return self
        scaled = replace(
            self, sample=replace(self.sample, weights=self.sample.weights.scaled(shares))
        )
        vars(scaled)["_sides"] = self._sides
        return scaled

    def functions_of(self, name: Hashable, values: Array) -> Iterator[tuple[Any, Array]]:
        """Yield each factor that is a function of one numeric column, at its `values`."""
        formula, data = self.formula, {str(name): self.sample.series(name, values)}
        for factor in formula.factors:
            if formula.reads[factor.code] == (name,) and not formula.is_bare(factor):
                alone = patsy.ModelDesc([], [patsy.Term([factor])])
                try:
                    yield (
                        factor,
                        np.asarray(patsy.dmatrix(alone, data, formula.environment, "raise")),
                    )
                except patsy.PatsyError:  # it needs the whole column, as a lag does
                    continue

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects, which cannot be pickled; they are made again when needed."""
        return {name: value for name, value in vars(self).items() if name != "_sides"}


def _as_data(
    formula: PatsyFormula, sample: RegressionRows, values: Fields, index: pd.Index | None = None
) -> pd.DataFrame:
    names = [name for name in values if name in formula.columns]
    return pd.DataFrame(
        {str(n): sample.series(n, values[n], index) for n in names}, index, copy=False
    )


def _finite(matrix: Any) -> Array:
    found = np.ascontiguousarray(np.asarray(matrix).T)
    if not np.isfinite(found).all():
        raise patsy.PatsyError("a term is infinite")
    return found


@contextmanager
def _explained(formula: PatsyFormula, data: pd.DataFrame, fields: Fields) -> Iterator[None]:
    """Turn patsy's errors into ours, and name any factor that is not finite."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (patsy.PatsyError, TypeError) as error:
        if durations := [name for name, dtype in data.dtypes.items() if dtype.kind == "m"]:
            raise FormulaError(
                f"The formula fails, and computes with the duration {durations[0]!r}. "
                f"Make that a number first: data[{durations[0]!r}] /= pd.Timedelta(days=1). {error}"
            ) from None
        found = next(
            filter(None, (_undefined(formula, f, data, fields) for f in formula.factors)), None
        )
        raise found or FormulaError(f"The formula cannot be evaluated. {error}") from None


def _undefined(
    formula: PatsyFormula, factor: Any, data: pd.DataFrame, fields: Fields
) -> IncompleteCTError | None:
    """Make the error for a factor that is NaN or infinite in some row, if it is."""
    environment = formula.environment.with_outer_namespace(vars(patsy.builtins))
    try:
        with np.errstate(all="ignore"):
            values = pd.DataFrame(environment.eval(factor.code, inner_namespace=data))
    except Exception:  # patsy's own message says why
        return None
    bad = (values.isna() | values.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    names = formula.reads[factor.code]
    if len(bad) != len(data) or not bad.any():
        return None
    if not names:
        return DataError(
            f"{factor.code} has missing or infinite values, and is no column of the data. Make it "
            "one, so that its missing values can be completed."
        )
    observed = np.flatnonzero(bad & ~lacking(fields, names, len(bad)))
    if not len(observed):
        return _not_computable(factor.code)
    row = data.iloc[observed[:1]]
    where = ", ".join(f"{name}={row[str(name)].tolist()[0]!r}" for name in names)
    return DataError(
        f"{factor.code} is NaN or infinite in {len(observed):,} row(s) that have its columns, as "
        f"in row {row.index.tolist()[0]!r}, where {where}. Change the term so that it covers them; "
        "if such a value means missing, name it in missing_values=; and add a lag to the data as a "
        "column."
    )


def _not_computable(code: str) -> FormulaError:
    return FormulaError(
        f"{code} cannot be computed for each completed row by itself: it depends on other rows, or "
        "is not defined for some values that a row may have. For a mean or a spread, write "
        "center() or standardize(). Otherwise add the term to the data as a column, with NaN where "
        "it is not known, and name that in the formula."
    )
