"""Every picture renders, with awkward labels too, and shows the right numbers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import incomplete_ct as ict
from incomplete_ct.exceptions import InferenceWarning, LimitError

pyplot = pytest.importorskip("matplotlib.pyplot")

LONG = "Completed a university degree or an equivalent professional qualification abroad"
ROWS = [r"$\x{}$", "_hidden", LONG, "a_b & 5%", "<b>", "from $5 to $10"]
NAMES = [LONG, r"attitude to $\x{}$"]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def awkward(rows=ROWS, columns=ROWS[:5]):
    index = pd.MultiIndex.from_product([rows, columns], names=NAMES)
    shares = pd.Series(np.repeat([9, 1, 1, 6, 4, 4][: len(rows)], len(columns)), index)
    return ict.simulate(shares / shares.sum(), 3000, missing=dict.fromkeys(NAMES, 0.2), rng=1)


PICTURES = {
    "intervals": lambda res, data: res.plot(),
    "mosaic": lambda res, data: res.plot("mosaic"),
    "comparison": lambda res, data: ict.compare(dict.fromkeys(ROWS[:3], res.margin(LONG))).plot(),
    "patterns": lambda res, data: ict.missing_patterns(data).plot(),
    "traces": lambda res, data: (
        ict.MultipleImputation(data).fit(rng=1).plot("trace", ax=pyplot.gca())
    ),
    "tipping": lambda res, data: ict.tipping_point(
        awkward(ROWS[:2], ROWS[2:4]), *NAMES, shifts=[-np.inf, 0, 1]
    ).plot(),
}


@pytest.mark.parametrize("name", PICTURES)
def test_awkward_labels_neither_fail_nor_collide(name):
    data = awkward()
    figure = PICTURES[name](ict.MLEEM(data).fit(), data)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert boxes
    assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))
    assert all(box.x0 >= 0 for box in boxes)


def test_intervals_are_drawn_where_they_are():
    res, ax = ict.MLEEM(ict.datasets.load_kang()).fit(), pyplot.gca()
    assert res.plot(alpha=0.1, ax=ax) is ax.figure
    assert_allclose(ax.lines[0].get_xdata(), res.params)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], res.conf_int(0.1))
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        f"x1={a}, x2={b}" for a in (0, 1) for b in (0, 1)
    ]


@pytest.mark.parametrize("log", [False, True])
def test_an_unbounded_interval_ends_in_an_arrow(log):
    res = ict.CompleteCase(ict.IncompleteTable.from_counts([[5, 0], [5, 5]])).fit()
    with pytest.warns(InferenceWarning):
        ratio = res.odds_ratio(log=log)
    (ax,) = ratio.plot().axes
    drawn = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(drawn, [ratio.conf_int()["lower"].item(), ax.get_xlim()[1]])
    assert ">" in [line.get_marker() for line in ax.lines]


def test_the_mosaic_s_areas_are_the_counts():
    res = ict.FEFI(ict.datasets.load_kang()).fit()
    bars = res.plot("mosaic").axes[0].patches
    areas = np.reshape([bar.get_width() * bar.get_height() for bar in bars], (2, 2, 2))
    completed, observed = areas.transpose(1, 2, 0) * res.nobs / areas[:, 0].sum()
    assert_allclose(completed.ravel(), res.completed_table())
    assert_allclose(observed, [[20, 15], [10, 5]])


def test_a_mosaic_of_one_variable():
    res = ict.MLEEM(ict.datasets.load_kang(), ["x1"]).fit()
    assert_allclose(
        [bar.get_width() for bar in res.plot("mosaic").axes[0].patches[::2]], res.params
    )


def test_the_heat_map_marks_where_the_conclusion_changes():
    shifts = {1: [0, 1, 4], 2: [-4, 0]}
    found = ict.tipping_point(ict.datasets.load_little_rubin(), "y2", "y1", shifts=shifts)
    circle, crosses = (line.get_xydata().astype(int) for line in found.plot().axes[0].lines)
    marked = [(shifts[1][y], shifts[2][x]) for x, y in crosses]
    assert marked == list(found.frame.query("tipped").index) != []
    assert circle.tolist() == [[1, 0]]


def test_too_many_cells():
    res = ict.CompleteCase(ict.IncompleteTable.from_counts(np.ones((15, 15), int))).fit()
    with pytest.raises(LimitError, match="margin"):
        res.plot()


def test_long_visits_leave_room_for_the_label_of_the_risks():
    visits, rng = [f"{number} {LONG}" for number in range(4)], np.random.default_rng(1)
    frame = pd.DataFrame(rng.choice(ROWS[:3], (600, 4)), columns=visits)
    frame["arm"] = rng.choice(ROWS[3:5], 600)
    figure = ict.RepeatedOutcome(frame, LONG, time=visits, group="arm").fit().plot()
    figure.canvas.draw()
    for panel in figure.axes:
        label, box = panel.yaxis.label.get_window_extent(), panel.get_window_extent()
        assert box.y0 <= label.y0 < label.y1 <= box.y1
