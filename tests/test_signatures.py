"""The public interface is a promise: every call that public_interface.txt allows still binds."""

import inspect
import typing
from pathlib import Path

import pytest

import incomplete_ct as ict
from incomplete_ct.exceptions import DataError, DesignError, OptionError

PINNED = Path(__file__).with_name("public_interface.txt").read_text().splitlines()
# Users get these from other calls, so how they are constructed is not promised.
RETURNED = {
    "BrantTest",
    "Comparison",
    "Crosstab",
    "Diagnostics",
    "Estimates",
    "Finding",
    "HypothesisTest",
    "Imputations",
    "IncompleteTable",
    "MarginalEffects",
    "MissingPatterns",
    "MonteCarlo",
    "PredictionResults",
    "RegressionModel",
    "RegressionResults",
    "Results",
    "Subgroups",
    "TableOne",
    "TippingPoint",
}
KANG = ict.datasets.load_kang()


def parameters(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def is_foreign(member):
    """Tell whether a member is inherited from scikit-learn or Python, whose promise it is."""
    return str(getattr(member, "__module__", "")).startswith(("sklearn.", "collections."))


def entries(name, thing):
    """Yield each public name under `thing`, the object that it names, and whether users call it."""
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from entries(f"{name}.{member}", getattr(thing, member))
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name} < {thing.__base__.__name__}", thing, False
    elif inspect.isclass(thing):
        yield name, thing, thing.__name__ not in RETURNED
        fields = getattr(thing, "__dataclass_fields__", {})
        for member in sorted({*dir(thing), *fields}):
            if member in fields:
                yield f"{name}.{member}", thing, False
            elif not member.startswith("_") and not is_foreign(getattr(thing, member)):
                yield from entries(f"{name}.{member}", getattr(thing, member))
    else:
        yield name, thing, callable(thing)


PUBLIC = {name: thing for name, thing, _ in entries("ict", ict)}
CALLS = {name: thing for name, thing, called in entries("ict", ict) if called}


CHOOSE_THEIR_TEST = {"ict.Results.compare_lr_test", "ict.Results.test_fit", "ict.mcar_test"}


def check_binds(released, current):
    """Fail unless every call of the `released` parameters means the same under the `current`."""
    now = {p.name: p for p in current}
    positional = [p.name for p in released if p.kind is not p.KEYWORD_ONLY]
    assert [p.name for p in current[: len(positional)]] == positional
    for p in released:
        assert now[p.name].kind in (p.kind, p.POSITIONAL_OR_KEYWORD)
        assert p.default is p.empty or now[p.name].default == p.default
    assert all(
        now[name].default is not inspect.Parameter.empty for name in now.keys() - names(released)
    )


def names(listed):
    return {p.name for p in listed}


def written(text):
    return parameters(eval(f"lambda {text}: None"))


def test_the_public_names_are_those_pinned():
    assert set(PUBLIC) == {line.partition("(")[0] for line in PINNED}


@pytest.mark.parametrize(
    "line", [line for line in PINNED if "(" in line], ids=lambda line: line.partition("(")[0]
)
def test_released_calls_still_bind(line):
    name, _, arguments = line.partition("(")
    if name in CHOOSE_THEIR_TEST:  # "lrt" where that holds its level, as test_defaults.py shows
        arguments = arguments.replace("method='lrt'", "method=None")
    check_binds(written(arguments[:-1]), parameters(CALLS[name]))


@pytest.mark.parametrize(
    "changed",
    ["b, a, *, c=1", "a, b, *, c=2", "a, b", "a, *, b, c=1", "a, b, *, c=1, d", "a, b, *, c"],
)
def test_a_break_is_noticed(changed):
    check_binds(written("a, b, *, c=1"), written("a, b=0, *, d=None, c=1"))
    with pytest.raises((AssertionError, KeyError)):
        check_binds(written("a, b, *, c=1"), written(changed))


@pytest.mark.parametrize("name", CALLS)
def test_every_option_is_spelt_out_typed_and_documented(name):
    thing = CALLS[name]
    hints = typing.get_type_hints(thing.__init__ if inspect.isclass(thing) else thing)
    for p in parameters(thing):
        assert p.kind is not p.VAR_KEYWORD
        assert p.name in hints
        # Text with a default is a choice, and editors complete a Literal.
        assert not isinstance(p.default, str) or repr(p.default) in str(hints[p.name])
        assert p.name in inspect.getdoc(thing)


def composite(**options):
    return ict.ComplexOutcome(KANG, "x1", group="x2", outcome=lambda c: c.x1 == 1, **options)


OUTSIDE = {"external": KANG.dropna(), "incomplete": "x1"}
WITHOUT_DESIGN = {
    "ModifiedEM": lambda **more: ict.ModifiedEM(KANG.dropna(subset="x2"), **OUTSIDE, **more),
    "ModifiedEM.from_formula": lambda **more: ict.ModifiedEM.from_formula(
        "x1 * x2", KANG.dropna(subset="x2"), **OUTSIDE, **more
    ),
    "ComplexOutcome": composite,
    "mcar_test": lambda **more: ict.mcar_test(KANG, **more),
}


@pytest.mark.parametrize("name", WITHOUT_DESIGN)
def test_an_option_that_would_always_raise_is_not_shown_but_is_answered(name):
    assert "design" not in names(parameters(CALLS[f"ict.{name}"]))
    assert WITHOUT_DESIGN[name](design=None) is not None
    with pytest.raises(DesignError, match="cannot honour a survey design"):
        WITHOUT_DESIGN[name](design=ict.SurveyDesign(None))
    with pytest.raises(TypeError, match="desing"):
        WITHOUT_DESIGN[name](desing=None)


def test_options_shared_with_a_fit_are_refused_only_if_they_bear_on_the_data():
    frame = KANG.astype(object).assign(other="a or b")
    options = {"coarsened": {"other": {"a or b": ["a", "b"]}}}
    assert "coarsened" not in names(parameters(ict.mcar_test))
    assert ict.mcar_test(frame, ["x1", "x2"], **options) == ict.mcar_test(KANG)
    with pytest.raises(DataError, match="Coarsening"):
        ict.mcar_test(frame, **options)
    frames = [KANG.dropna(), KANG.dropna()[::-1]]
    pooled = ict.MultipleImputation.from_imputations(frames, missing_values=[9], coarsened=None)
    assert pooled.fit().nobs == 50
    with pytest.raises(OptionError, match="no formula"):
        ict.ComplexOutcome.from_formula("x1 * x2", KANG, group="x2", levels={})


def test_every_public_name_has_a_docstring():
    assert [name for name, thing in PUBLIC.items() if not inspect.getdoc(thing)] == []


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).parents[1] / "docs" / "interface.md").read_text(encoding="utf-8")
    last = {name.split(" <")[0].split(".")[-1] for name in PUBLIC}
    assert sorted(name for name in last if name not in page) == []
