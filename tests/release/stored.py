"""The tables and fractional data that record.py stores, and how a user opens them."""

import pandas as pd

import incomplete_ct as ict

from .answers import FIXTURES
from .samples import GRADES, patients

ANSWERS = pd.DataFrame(
    {
        "pain": ["low", "high", "middle", "some", None, "low", "high", "middle", "some", None],
        "smoker": ["no", "no", "no", "no", "no", "yes", "yes", "yes", None, None],
        "n": [30, 6, 14, 5, 4, 12, 9, 11, 3, 2],
    }
)
SCALE = {"levels": {"pain": [*GRADES, "unbearable"]}, "coarsened": {"pain": {"some": GRADES[1:]}}}
ODD = pd.DataFrame(
    {
        "count": [0, 1, 2, None, 0, 1, 2],
        'âge, "in years"': ["≤ 40", "> 40", "≤ 40", "> 40", None, "≤ 40", "> 40"],
        "a ~ b.c": [True, False, None, True, False, True, False],
    }
)
TYPED = pd.DataFrame(
    {
        "day": pd.to_datetime(["2020-01-01", "2020-02-01", None, "2020-02-01", "2020-01-01"]),
        "dose": [0.1, 2.5, 0.1, None, 2.5],
        "grade": pd.Categorical(["low", "high", "low", "high", None], GRADES, ordered=True),
    }
)
SURVEY = patients(24)[["arm", "first", "weight", "cluster"]].assign(cluster=list(range(8)) * 3)


def tables():
    """Give each table, with the options that its user passes again to open it."""
    counted = ict.IncompleteTable.from_frame
    return {
        "scale": (counted(ANSWERS, freq_weights="n", **SCALE), SCALE),
        "odd-names": (counted(ODD, list(ODD)), {}),
        "typed": (counted(TYPED), {"levels": {"grade": ["low", "high"]}}),
        "large-counts": (
            ict.IncompleteTable.from_counts(
                [[2 * 10**12 + 1, 15], [10, 5]], row_only=[7, 6], column_only=[9, 8], both_missing=8
            ),
            {},
        ),
    }


def fractional():
    """Give each fit, with the frame of its fractional data."""
    design = ict.SurveyDesign("weight", psu="cluster")
    counts = ict.MLEEM(ANSWERS, freq_weights="n", **SCALE).fit()
    survey = ict.FEFI(SURVEY, ["arm", "first"], design=design).fit(cov_type="jackknife")
    return {
        "fractional-counts": (counts, counts.fractional_data()),
        "fractional-survey": (survey, survey.fractional_data(replicate_weights=True)),
    }


def store(version, name, frame):
    frame.to_csv(FIXTURES / version / f"{name}.csv", index=False)
    frame.to_parquet(FIXTURES / version / f"{name}.parquet")


def load(version, name, form):
    path = FIXTURES / version / f"{name}.{form}"
    if form == "parquet":
        return pd.read_parquet(path)
    return pd.read_csv(path, parse_dates=["day"] if name == "typed" else False)
