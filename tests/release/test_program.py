"""A program of a released version gives the numbers of then, or docs/upgrading.md says how."""

import pytest

from .answers import answer, differences, recorded
from .changes import CHANGES
from .record import PROGRAMS


@pytest.mark.parametrize(("version", "name"), [(v, n) for v in PROGRAMS for n in PROGRAMS[v]])
def test_released_calls_give_the_same_numbers(version, name):
    old = recorded(version, "program")[name]
    assert list(differences(old, answer(PROGRAMS[version][name]))) == []


@pytest.mark.parametrize("name", recorded("0.1", "changes"))
def test_a_changed_default_has_an_argument_that_gives_the_old_numbers(name):
    (call, arguments), old = CHANGES[name], recorded("0.1", "changes")[name]
    assert list(differences(old, answer(call))) != []
    assert list(differences(old, answer(call, **arguments))) == []


def test_every_call_was_recorded():
    for version, parts in PROGRAMS.items():
        assert list(recorded(version, "program")) == list(parts)
    assert list(recorded("0.1", "changes")) == list(CHANGES)


@pytest.mark.parametrize(
    "new",
    [{"p": [0.5, 1.0001]}, {"p": [0.5]}, {"p": [0.5, None]}, {"p": [0.5, "1"]}, {"q": [0.5, 1]}],
)
def test_a_difference_is_noticed(new):
    old = {"p": [0.5, 1]}
    assert list(differences(old, {**old, "more": 2})) == []
    assert len(list(differences(old, new))) == 1
