"""The interactions that some imputations keep, and the warning of one that they lack."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass

from incomplete_ct._checks import in_words, warn
from incomplete_ct.exceptions import InferenceWarning

Columns = frozenset[Hashable]


@dataclass(frozen=True)
class ImputingRegression:
    """The regression that imputes the columns `targets`, with its `predictors` and its `terms`.

    `share` is the share of the units that it imputes.
    """

    targets: Columns
    predictors: Columns
    terms: Sequence[Columns]
    share: float

    def lacks(self, names: Columns) -> bool:
        """Tell whether it imputes one of these columns from the rest, and not from their cells."""
        rest = names - self.targets
        applies = rest != names and rest <= self.predictors
        return applies and not any(rest <= term for term in self.terms)


@dataclass(frozen=True)
class KeptTerms:
    """The terms of all the regressions that imputed."""

    regressions: Sequence[ImputingRegression]

    def warn_if_lacking(self, names: Iterable[Hashable]) -> None:
        """Warn if the imputations lack the interaction of all these columns."""
        names = list(names)
        shares = [each.share for each in self.regressions if each.lacks(frozenset(names))]
        if shares:
            warn(
                f"The imputations lack the interaction of {in_words(names)}, so this result is "
                "pulled towards none of it, and a test of it loses power. Up to "
                f"{max(shares):.1%} of a column is imputed. Impute again with just these as "
                "variables, or in the formula, and the rest as auxiliary=; or put the term in "
                "imputation_model=.",
                InferenceWarning,
            )
