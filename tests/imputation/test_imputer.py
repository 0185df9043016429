"""The scikit-learn transformer."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils import estimator_checks

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, OptionError


def shoppers(size, seed):
    rng = np.random.default_rng(seed)
    kind = rng.integers(3, size=size)
    spent = np.array([0, 4, 2])[kind] + rng.normal(size=size)
    columns = {
        "kind": pd.Categorical.from_codes(kind, ["new", "loyal", "lapsed"]),
        "card": np.where((kind == 1) ^ (rng.random(size) < 0.1), "yes", "no"),
        "spent": spent,
        "visits": pd.array(np.rint(20 + 3 * spent + rng.normal(size=size)), "Int64"),
    }
    full = pd.DataFrame(columns, index=np.arange(size)[::-1])
    return full, full.mask(rng.random(full.shape) < 0.2)


(_, TRAIN), (TRUTH, NEW) = shoppers(800, 0), shoppers(400, 1)


@pytest.fixture(scope="module")
def imputer():
    return ict.Imputer(rng=0).fit(TRAIN)


@pytest.mark.filterwarnings("ignore::incomplete_ct.exceptions.IncompleteCTWarning")
@pytest.mark.parametrize(
    ("estimator", "check"),
    list(estimator_checks.estimator_checks_generator(ict.Imputer(rng=0))),
    ids=lambda value: getattr(getattr(value, "func", value), "__name__", "Imputer"),
)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
@pytest.mark.parametrize(
    "check",
    [
        "check_dataframe_column_names_consistency",
        "check_transformer_get_feature_names_out_pandas",
        "check_get_feature_names_out_error",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
    ],
)
def test_its_checks_of_frames(check):
    getattr(estimator_checks, check)("Imputer", ict.Imputer(rng=0))


def test_gaps_are_filled_and_all_else_is_kept(imputer):
    before, filled = NEW.copy(), imputer.transform(NEW)
    pd.testing.assert_frame_equal(NEW, before)
    assert filled.notna().all(axis=None)
    pd.testing.assert_frame_equal(filled.mask(NEW.isna()), NEW.astype({"visits": float}))


def test_a_gap_gets_its_best_prediction(imputer):
    lone = imputer.transform(TRUTH.assign(visits=np.nan))["visits"]
    assert np.sqrt(np.mean((lone - 20 - 3 * TRUTH["spent"]) ** 2)) < 0.3
    both = imputer.transform(TRUTH.assign(visits=np.nan, spent=np.nan))
    assert both.groupby("kind", observed=True)["spent"].mean().tolist() == approx(
        [0, 4, 2], abs=0.2
    )
    cards = imputer.transform(TRUTH.assign(card=None))["card"]
    assert ((cards == "yes") == (TRUTH["kind"] == "loyal")).all()


def test_a_skewed_number_is_predicted_on_its_own_scale():
    logs = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 3.2], [3.2, 4]], 2_000)
    train = pd.DataFrame(np.exp(logs), columns=["body", "brain"]).astype("float32")
    new = pd.DataFrame({"body": np.nan, "brain": np.exp([-3, 0, 2])}, dtype="float32")
    filled = ict.Imputer(rng=0).fit(train).transform(new)
    assert filled["body"].to_numpy() == approx(np.exp(0.8 * np.array([-3, 0, 2]) + 0.72), rel=0.15)
    assert (filled["brain"] == new["brain"]).all()


def test_a_sum_is_found_though_few_rows_are_complete():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.normal(size=(1500, 12))).add_prefix("x")
    full["total"] = full["x0"] + full["x1"]
    train, new = full[:500].mask(rng.random((500, 13)) < 0.2), full[500:]
    imputer = ict.Imputer(rng=0).fit(train)

    def error(*lacking):
        filled = imputer.transform(new.assign(**dict.fromkeys(lacking, np.nan)))
        return np.sqrt(np.mean((filled["x0"] - new["x0"]) ** 2))

    assert error("x0") < 0.15
    # Given the total alone the best error is √½. Chains that hold each other in place do worse.
    assert error("x0", "x1") == approx(0.5**0.5, rel=0.07)


def test_an_array_of_objects_is_read_by_column(imputer):
    filled = ict.Imputer(rng=0).fit_transform(TRAIN.convert_dtypes().to_numpy())
    assert filled.shape == TRAIN.shape
    assert np.corrcoef(filled[:, 2].astype(float), imputer.transform(TRAIN)["spent"])[0, 1] > 0.99


def test_a_row_gets_the_same_values_on_every_call_and_in_any_company():
    imputer = ict.Imputer().fit(TRAIN)
    stored = pickle.dumps(imputer)
    whole = imputer.transform(NEW)
    pd.testing.assert_frame_equal(imputer.transform(NEW), whole, check_exact=True)
    singly = pickle.loads(stored)
    rows = pd.concat(singly.transform(NEW.iloc[[k]]) for k in range(40)[::-1])
    pd.testing.assert_frame_equal(rows[::-1], whole.iloc[:40], atol=1e-9, rtol=0)


def test_it_works_in_a_cross_validated_pipeline():
    encoder = make_column_transformer((OneHotEncoder(), ["kind", "card"]), remainder="passthrough")
    pipeline = make_pipeline(ict.Imputer(rng=0), encoder, LogisticRegression(max_iter=1_000))
    assert cross_val_score(pipeline, NEW, TRUTH["spent"] > 2, cv=3).min() > 0.85


def test_an_unseen_label_is_an_error_with_two_fixes_that_work(imputer):
    new = NEW.iloc[:5].assign(card=["gold", None, "no", "no", "no"])
    with pytest.raises(DataError, match=r"'gold'.*categorical dtype.*handle_unknown='ignore'"):
        imputer.transform(new)
    wanted, dtype = (
        imputer.transform(new.replace("gold", None)),
        {"card": pd.CategoricalDtype(["no", "yes", "gold"])},
    )
    found = ict.Imputer(rng=0, handle_unknown="ignore").fit(TRAIN).transform(new)
    assert found["card"].iloc[0] == "gold"
    pd.testing.assert_frame_equal(found.drop(columns="card"), wanted.drop(columns="card"))
    declared = ict.Imputer(rng=0).fit(TRAIN.astype(dtype)).transform(new.astype(dtype))
    assert (declared["card"].iloc[0], declared["card"].dtype) == ("gold", dtype["card"])


def test_an_unseen_count_is_kept():
    train = TRAIN.assign(children=np.arange(800) % 4)
    filled = ict.Imputer(rng=0).fit(train).transform(NEW.assign(children=7))
    assert filled.notna().all(axis=None)
    assert (filled["children"] == 7).all()


def test_missing_codes_are_filled():
    coded, options = TRAIN.fillna({"spent": -99, "card": "refused"}), {"rng": 0}
    found = ict.Imputer(missing_values=[-99, "refused"], **options).fit_transform(coded)
    pd.testing.assert_frame_equal(found, ict.Imputer(**options).fit_transform(TRAIN))


def test_misuse_is_named():
    with pytest.raises(NotFittedError):
        ict.Imputer().transform(NEW)
    with pytest.raises(OptionError, match="handle_unknown"):
        ict.Imputer(handle_unknown="drop").fit(TRAIN)
    with pytest.raises(DataError, match="'name' looks like an identifier"):
        ict.Imputer().fit(TRAIN.assign(name=TRAIN.index.map(hex)))
    with pytest.raises(DataError, match=r"pd\.to_numeric"):
        ict.Imputer().fit(TRAIN.astype(str))
    with pytest.raises(DataError, match="no value of 'spent'"):
        ict.Imputer().fit(TRAIN.assign(spent=np.nan))


def test_the_library_works_without_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; from incomplete_ct import *; Imputer()"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError: Imputer needs scikit-learn" in error
