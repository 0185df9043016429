"""What a repeated outcome's table offers in place of a formula's model."""

from dataclasses import dataclass

from incomplete_ct._typing import Names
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
