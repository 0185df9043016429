"""The default hypothesis and the predictions of a repeated outcome's table."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import pandas as pd

from incomplete_ct._checks import listing, warn
from incomplete_ct._typing import Data, Names
from incomplete_ct.data.reading.source import Source
from incomplete_ct.exceptions import InferenceWarning
from incomplete_ct.inference.completed.prediction import TablePredictor
from incomplete_ct.inference.fitted_model import LogLinearFit
from incomplete_ct.inference.hypotheses.statistic import HypothesisTest, Options


@dataclass(frozen=True)
class MarginalLogit(LogLinearFit):
    """The outcome's logit in each group at each visit, all of them free."""

    def independence(self, a: Names, b: Names, given: Names, options: Options) -> HypothesisTest:
        """Test that variables are independent; by default, outcome and group at every visit."""
        if a is None and b is None and given is None:
            a, b, given = ([name] for name in self.formula.names)
        return super().independence(a, b, given, options)

    def overall_test(self, options: Options) -> HypothesisTest:
        """Test that the groups do not differ at any visit."""
        return self.independence(None, None, None, options)


@dataclass(frozen=True)
class MarginalPredictor:
    """Predictions from the `table`, which takes no account of the `unused` columns of a subject."""

    table: TablePredictor
    unused: Sequence[Hashable]

    def predict(self, data: Data, name: Hashable) -> pd.DataFrame:
        """Give each row's probabilities of a variable's levels, given its group and visit."""
        if present := [column for column in Source(data).columns if column in self.unused]:
            warn(
                "These predictions are by group and visit, and take no account of "
                f"{listing(present)}. For each subject's own chances at a missed visit, use "
                "fractional_data().",
                InferenceWarning,
            )
        return self.table.predict(data, name)
