"""The frames that each released version stored, as CSV and as Parquet, open whole."""

import pytest

import incomplete_ct as ict

from . import stored
from .answers import answer, differences, plain, recorded

TABLES = stored.tables()
pytestmark = [
    pytest.mark.parametrize("version", ["0.1", "0.2"]),
    pytest.mark.parametrize("form", ["csv", "parquet"]),
    # Some of these small tables have empty cells. A warning about reading the data still fails.
    pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IdentificationWarning"),
]


@pytest.mark.parametrize("name", TABLES)
def test_a_table_opens_with_its_levels_counts_and_estimates(name, version, form):
    frame, (fresh, options) = stored.load(version, name, form), TABLES[name]
    table = ict.IncompleteTable.from_frame(frame, freq_weights=frame.columns[-1], **options)
    found = {"table": table, "params": ict.MLEEM(table).fit().params.tolist()}
    assert list(differences(recorded(version, "stored")[name], plain(found))) == []
    assert table == fresh
    assert (table + fresh).nobs == 2 * frame.iloc[:, -1].sum()


def test_a_scale_keeps_its_order(version, form):
    """Parquet holds the order itself, with the coarsened label as one more category."""
    options = stored.SCALE if form == "csv" else {"coarsened": stored.SCALE["coarsened"]}
    res = ict.MLEEM(stored.load(version, "scale", form), freq_weights="count", **options).fit()
    found = plain(res.test_trend(method="pearson"))
    assert list(differences(recorded(version, "stored")["trend"], found)) == []


@pytest.mark.parametrize("name", ["fractional-counts", "fractional-survey"])
def test_fractional_data_are_written_as_they_were(name, version, form):
    old = stored.load(version, name, form).reset_index(drop=True)
    new = answer(lambda: stored.fractional()[name][1].reset_index(drop=True))
    assert list(new["columns"]) == list(old)
    assert list(differences(plain(old), new)) == []


def test_fractional_counts_give_the_estimates(version, form):
    frame, levels = stored.load(version, "fractional-counts", form), stored.SCALE["levels"]
    with pytest.warns(ict.exceptions.DataWarning, match="whole|fraction"):
        model = ict.CompleteCase(
            frame, ["pain", "smoker"], freq_weights="fractional_weight", levels=levels
        )
    old = recorded(version, "stored")["fractional-counts"]["params"]
    assert list(differences(old, plain(model.fit().params))) == []


@pytest.mark.filterwarnings("ignore:The design has only 7 degrees of freedom")
def test_published_replicate_weights_give_the_standard_errors(version, form):
    frame, old = (
        stored.load(version, "fractional-survey", form),
        recorded(version, "stored")["fractional-survey"],
    )
    attrs = frame.attrs if form == "parquet" else old["attrs"]  # published beside a CSV file
    design = ict.SurveyDesign(
        "fractional_weight",
        replicate_weights=list(frame.filter(like="fractional_weight_")),
        replicate_scales=attrs["replicate_scales"],
        df=attrs["df"],
    )
    levels = {"first": stored.GRADES}
    res = ict.CompleteCase(frame, ["arm", "first"], levels=levels, design=design).fit()
    assert (
        list(differences(old, plain({"params": res.params, "bse": res.bse, "attrs": attrs}))) == []
    )
