"""Fits side by side."""

import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import OptionError

DATA = ict.datasets.load_little_rubin()


def test_cells_are_matched_by_label():
    first = ict.MLEEM(DATA).fit()
    turned = ict.MLEEM(DATA, ["y2", "y1"], levels={"y1": [2, 1]}).fit()
    frame = ict.compare({"first": first, "turned": turned}, alpha=0.1).frame
    assert_allclose(frame["turned"], frame["first"], atol=1e-8)
    assert_allclose(frame["first"][["lower", "upper"]], first.conf_int(0.1))


def test_measures():
    ratios = {e.__name__: e(DATA).fit().odds_ratio() for e in (ict.CompleteCase, ict.MLEEM)}
    found = ict.compare(ratios)
    assert found.frame["CompleteCase", "estimate"].item() == pytest.approx(2)
    assert f"{ratios['MLEEM'].params.item():.4f}" in str(found.summary())


def test_a_crude_effect_beside_a_standardised_one():
    res = ict.MLEEM(ict.datasets.load_ovarian_cancer()).fit()
    crude, adjusted = (res.risk_ratio("survival", "radiation", adjust=a) for a in (None, "stage"))
    found = ict.compare({"crude": crude, "adjusted": adjusted})
    assert found.frame["adjusted", "estimate"].item() == adjusted.params.item()
    assert "Risk ratio, crude; Risk ratio, standardised over stage" in str(found.summary())
    with pytest.raises(OptionError, match="other things"):
        ict.compare({"ratio": crude, "difference": res.risk_difference("survival", "radiation")})
    with pytest.raises(OptionError, match="other things"):
        ict.compare({"ratio": crude, "log": res.risk_ratio("survival", "radiation", log=True)})


def test_other_things_are_refused():
    res = ict.MLEEM(DATA).fit()
    for bad in ({}, [res], {"a": res.params}, {"a": res.margin("y1"), "b": res.margin("y2")}):
        with pytest.raises(OptionError):
            ict.compare(bad)


def test_ratios_are_compared_with_their_intervals():
    ratio = ict.MLEEM(ict.datasets.load_little_rubin()).fit().odds_ratio()
    text = str(ict.compare({"EM": ratio}, alpha=0.1))
    assert "({:.4f}, {:.4f})".format(*ratio.conf_int(0.1).iloc[0]) in text
    assert "90% intervals" in text
