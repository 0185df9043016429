"""Public data on which an answer was once wrong, or is R's survey package's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pytest import approx

import incomplete_ct as ict
from incomplete_ct.exceptions import DataWarning, IdentificationWarning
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
    with pytest.warns(DataWarning, match="RepeatedOutcome.*data.pivot"):
        ict.MLEEM(long, ["outcome", "treatment", "visit"])
    wide = long.pivot(index=["ID", "treatment"], columns="visit", values="outcome").reset_index()
    earlier = list(range(1, 7))
    res = ict.MLEEM(wide, [7, "treatment"], auxiliary=earlier).fit()
    assert res.risk_difference(7, "treatment").params.item() == approx(-0.05, abs=0.01)
    roles = {"subject": "ID", "time": "visit"}
    model = ict.RepeatedOutcome(long, "outcome", group="treatment", **roles)
    for m in (None, 30):  # mice gives -0.05 and 0.035
        effect = model.fit(m=m, rng=0).risk_difference("outcome", "treatment", given="visit")
        assert effect.params.iloc[-1] == approx(-0.05, abs=0.01)
        assert effect.bse.iloc[-1] == approx(0.035, rel=0.1)
    side_by_side = ict.tipping_point(wide, 7, "treatment", auxiliary=earlier, shifts=[0, np.inf])
    by_visit = ict.tipping_point(long, "outcome", "treatment", shifts=[0, np.inf], **roles)
    assert_allclose(by_visit.frame.iloc[:, :2], side_by_side.frame.iloc[:, :2], atol=0.002)


@pytest.mark.parametrize(
    ("rule", "wanted"),
    [
        ("mar", [0.516121, 0.567755]),
        ("copy_reference", [0.516121, 0.557651]),
        ("jump_to_reference", [0.516121, 0.527963]),
        ("failure", [0.314236, 0.328696]),
    ],
)
def test_the_amenorrhea_trial(rule, wanted):
    model = ict.RepeatedOutcome(
        read("amenorrhea"), "amenorrhea", subject="ID", time="Time", group="Dose"
    )
    risks = model.fit(after_dropout=rule).risks("amenorrhea", "Dose", given="Time")
    assert_allclose(risks.params[3], wanted, atol=5e-7)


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
