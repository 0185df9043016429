"""Frames with clusters, gates and derived columns, and the checks that imputations keep to them."""

import numpy as np
import pandas as pd
from pandas.testing import assert_series_equal

APPLIES = {
    "cigarettes": {"smoker": ["current"]},
    "brand": {"smoker": ["former", "current"]},
    "menthol": {"brand": ["x"]},
}


def bmi(frame):
    return frame["weight"] / frame["height"] ** 2


def obese(frame):
    return frame["bmi"] >= 30


DERIVED = {"obese": obese, "bmi": bmi}


def hide(frame, names, rate, rng):
    return frame.assign(**{n: frame[n].mask(rng.random(len(frame)) < rate) for n in names})


def adults(n=600, seed=0, rate=0.15):
    """Give complete answers, and the same with gaps at random in gates and questions alike."""
    rng = np.random.default_rng(seed)
    smoker = rng.choice(["never", "former", "current"], n, p=[0.5, 0.2, 0.3])
    height, age = rng.normal(1.7, 0.1, n).round(2), rng.integers(20, 80, n)
    brand = pd.Series(rng.choice(["x", "y", "z"], n)).where(smoker != "never")
    full = pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], n),
            "age": age,
            "smoker": smoker,
            "cigarettes": np.where(smoker == "current", rng.poisson(3 + age / 5), np.nan),
            "brand": brand,
            "menthol": pd.Series(rng.choice(["no", "yes"], n)).where(brand == "x"),
            "height": height,
            "weight": (height**2 * rng.lognormal(3.25, 0.17, n)).round(1),
        }
    )
    risk = 0.15 + 0.3 * (bmi(full) >= 30) + 0.015 * full["cigarettes"].fillna(0)
    full["ill"] = (rng.random(n) < risk) * 1
    return full, hide(full, full.columns[2:], rate, rng)


def pupils(k=40, size=15, seed=0):
    """Give complete pupils whose scores have an intraclass correlation of about 0.3."""
    rng = np.random.default_rng(seed)
    school, n = np.repeat(np.arange(k), size), k * size
    sector, funds = rng.integers(2, size=k), rng.normal(size=k).round(2)
    status = rng.normal(0, 0.6, k)[school] + rng.normal(size=n)
    level = 0.6 * sector + rng.normal(0, 0.65, k)
    score = level[school] + 0.5 * status + rng.normal(size=n)
    return pd.DataFrame(
        {
            "school": [f"s{each}" for each in school],
            "sector": np.array(["public", "private"])[sector][school],
            "funds": funds[school],
            "status": status,
            "score": score,
            "passed": (score + rng.logistic(size=n) > 0) * 1,
        }
    )


def assert_keeps_the_rules(frame, given, applies, derived):
    """Check a completed frame: its gates, its functions, and what was observed."""
    for name in given.columns.difference(list(derived)):
        seen = given[name].notna().to_numpy()
        assert frame[name][seen].tolist() == given[name][seen].tolist()
        asked = np.ones(len(frame), bool)
        for gate, levels in applies.get(name, {}).items():
            asked &= frame[gate].isin(levels).to_numpy(bool)
        assert (frame[name].notna().to_numpy() == asked).all(), name
    for name, function in derived.items():
        assert_series_equal(frame[name], function(frame), check_names=False)
