"""Public data on which an answer was once wrong, or is R's survey package's."""

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, IdentificationWarning, InferenceWarning
from tests.reference.cases import FOLDER

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="INCOMPLETE_CT_REFERENCE is not set")


def read(name):
    return pd.read_csv(FOLDER / "data" / f"{name}.csv")


def test_seventeen_votes():
    votes = read("house_votes")
    with pytest.warns(IdentificationWarning, match=r"row\(s\).*auxiliary="):
        ict.MLEEM(votes).fit()
    rest = [name for name in votes if name not in ("Class", "V4")]
    risk = ict.MLEEM(votes, ["Class", "V4"], auxiliary=rest).fit().risks("V4", "Class")
    assert risk.params.iloc[0] == approx(0.054, abs=0.005)


@pytest.mark.parametrize("m", [5, 100])
def test_a_logit_of_a_sparse_table_is_pooled_like_its_imputations(m):
    pbc = read("pbc")
    pbc["age3"] = pd.qcut(pbc["age"], 3, labels=False)
    model = ict.MultipleImputation.from_formula("dead ~ hepato + age3 + sex + spiders + stage", pbc)
    res = model.fit(m=m, rng=1)
    formula = "dead ~ hepato + C(age3) + sex + spiders + C(stage)"
    wanted = res.pool(lambda d: smf.logit(formula, d).fit(disp=0)).bse["hepato"]
    assert res.coefficients().bse["hepato[T.1]"] == approx(wanted, rel=1e-5)
    assert wanted == approx(0.285, abs=0.03)


def test_the_toenail_trial():
    long = read("toenail")
    with pytest.warns(DataWarning, match="data.pivot"):
        ict.MLEEM(long, ["outcome", "treatment", "visit"])
    wide = long.pivot(index=["ID", "treatment"], columns="visit", values="outcome").reset_index()
    earlier = list(range(1, 7))
    res = ict.MLEEM(wide, [7, "treatment"], auxiliary=earlier).fit()
    assert res.risk_difference(7, "treatment").params.item() == approx(-0.05, abs=0.01)
    with pytest.warns(InferenceWarning, match="undetermined"), pytest.warns(IdentificationWarning):
        assert "changes at" not in str(
            ict.tipping_point(wide, 7, "treatment", auxiliary=earlier, shifts=[0, 1])
        )


@pytest.mark.filterwarnings("ignore:The design has only")
def test_the_high_schools_of_a_cluster_sample():
    schools = read("apiclus1")
    high = schools["school_type"] == "high"
    schools = schools.assign(high=high, zeroed=schools["weight"] * high)
    psus = schools["psu"].unique()
    replicates = {f"r{psu}": schools["weight"] * (schools["psu"] != psu) * 15 / 14 for psu in psus}
    schools = schools.assign(**replicates)
    jackknife = {"replicate_weights": list(replicates), "replicate_type": "jackknife"}
    for options, error in [({"psu": "psu", "fpc": "fpc"}, 0.14565), (jackknife, 0.1628)]:
        for design in (
            ict.SurveyDesign("zeroed", **options),
            ict.SurveyDesign("weight", subpopulation="high", **options),
        ):
            row = ict.MLEEM(schools, ["awards"], design=design).fit().summary_frame().iloc[0]
            assert_allclose(row[["std_err", "df"]], [error, 7], atol=5e-5)
