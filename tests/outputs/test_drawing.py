import io
import multiprocessing
import subprocess
import sys
from datetime import date
from functools import partial
from importlib import metadata

import matplotlib
import numpy as np
import pytest
from examples import SCHOOL
from matplotlib.image import imread

from patchsim_bayes import parallel
from patchsim_bayes.outputs.drawing import background, figures
from patchsim_bayes.outputs.drawing.pages import Axis, Mark, Page, Panel, as_numbers
from patchsim_bayes.outputs.drawing.render import as_figure, as_png


def empty_axes(x):
    (axes,) = as_figure(Page.grid("a", [Panel("b", [], x, Axis(0, 1))], size=(1, 1))).axes
    return axes


def visible_ticks(axis):
    low, high = axis.get_view_interval()
    ticks = [(label.get_position()[axis.axis_name == "y"], label.get_text()) for label in axis.get_ticklabels()]
    return [(place, label) for place, label in ticks if low <= place <= high]


@pytest.mark.parametrize("kind", ["linear", "log"])
def test_each_tick_says_where_it_is(kind):
    generator = np.random.default_rng(0)
    for _ in range(20):
        low = 10 ** generator.uniform(-12, 12)
        high = low * (1 + 10 ** generator.uniform(-8, 5))
        if kind == "linear" and generator.random() < 0.5:
            low, high = -high, generator.choice([-low, low])
        ticks = visible_ticks(empty_axes(Axis(low, high, kind)).xaxis)
        assert 1 <= len(ticks) <= 7
        for place, label in ticks:
            assert abs(float(label) - place) < 1e-5 * (high - low)


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (
            "2020-02-27",
            "2020-03-01",
            {"27 Feb": "2020-02-27", "28 Feb": "2020-02-28", "29 Feb": "2020-02-29", "01 Mar": "2020-03-01"},
        ),
        ("2019-11-03", "2020-02-25", {"Dec": "2019-12", "2020": "2020-01", "Feb": "2020-02"}),
        ("1918-06-01", "1933-01-01", {"1920": "1920", "1925": "1925", "1930": "1930"}),
    ],
)
def test_dates_have_their_ticks_on_the_calendar(first, last, expected):
    day = lambda text: float(as_numbers(np.datetime64(text)))  # noqa: E731
    ticks = visible_ticks(empty_axes(Axis(day(first), day(last), "date")).xaxis)
    assert ticks == [(day(when), label) for label, when in expected.items()]


def test_dates_stay_right_under_a_users_epoch_and_time_zone():
    program = """
import matplotlib as mpl, numpy as np
mpl.rcParams.update({"date.epoch": "2000-01-01T00:00:00", "timezone": "America/Chicago"})
from patchsim_bayes.outputs.drawing.figures import Axis, Mark, Page, Panel, figure_of
dot = Mark(np.array([2.0]), np.array([0.5]), "red", marker="o")
(axes,) = figure_of(Page.grid("a", [Panel("b", [dot], Axis(0, 3, "date"), Axis(0, 1))])).axes
print(mpl.dates.num2date(axes.lines[0].get_xdata()[0], "UTC").date(), axes.get_xticklabels()[2].get_text())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "1970-01-03 03 Jan"


@pytest.mark.parametrize("kind", ["linear", "log"])
def test_a_saved_picture_has_a_mark_where_the_users_figure_does(kind):
    dot = Mark(np.array([30.0]), np.array([0.25]), "#ff0000", 6, marker="o")
    page = Page.grid(r"$\frac$ <b>", [Panel("a", [dot], Axis(1, 100, kind), Axis(-1, 1))], size=(1, 1))
    with matplotlib.rc_context({"savefig.bbox": "tight", "figure.facecolor": "#ff0000"}):
        pixels = imread(io.BytesIO(as_png(page)))
    rows, columns = np.nonzero((pixels == (1, 0, 0, 1)).all(axis=-1))
    expected = as_figure(page).axes[0].transData.transform((30, 0.25))
    np.testing.assert_allclose([columns.mean(), len(pixels) - rows.mean()], expected, atol=2)


def test_a_page_leaves_no_trace_on_the_next():
    x = np.arange(1.0, 6)
    band = Mark(x, x, "#ff0000", top=np.where(x == 3, np.nan, 2 * x), label="band")
    full = Panel("a", [band, Mark(x, x, "black")], Axis(1, 1e3, "log", "x", False), Axis(0, 9, "none", "y"))
    plain = Panel("", [], Axis(0, 1, names=(r"$\frac$", "b")), Axis(0, 1))
    first, second = Page.grid("a", [full] * 2, size=(1, 1)), Page.grid("b", [plain], size=(1, 1))
    after_another = figures.pngs_of([first, second])[1]
    assert after_another == as_png(second)


def test_ticks_follow_a_users_changes():
    (axes,) = as_figure(Page.grid("a", [Panel("b", [], Axis(0, 4, "date"), Axis(0, 1))])).axes
    axes.set(xlim=(date(2019, 11, 3), date(2020, 2, 25)), ylim=(0, 600))
    assert [label for _, label in visible_ticks(axes.xaxis)] == ["Dec", "2020", "Feb"]
    assert axes.get_yticks()[-1] == 600
    axes.set(xticks=[date(2020, 1, 5)], yticks=[12.5])
    assert [label.get_text() for label in axes.get_xticklabels() + axes.get_yticklabels()] == ["2020-01-05", "12.5"]


@pytest.mark.parametrize("dies", [False, True])
def test_a_second_process_draws_the_same_files_and_can_be_done_without(dies, monkeypatch):
    line = Mark(np.arange(5.0), np.arange(5.0) ** 2, "#ff0000", 1)
    pages = {"a.png": Page.grid("a", [Panel("b", [line], Axis(0, 4), Axis(0, 16))], size=(1, 1))}
    pages["job.png"] = partial(as_figure, pages["a.png"])
    expected = background.start_drawing(pages.items())()
    earlier_children = set(multiprocessing.active_children())
    with parallel.on_cores(2):
        background.prepare_to_draw()
    workers = set(multiprocessing.active_children()) - earlier_children
    assert len(workers) == 2
    if dies:
        workers.pop().kill()
    else:
        monkeypatch.setattr(background, "_drawn_here", None)
    assert background.start_drawing(pages.items())() == expected and expected["a.png"].startswith(b"\x89PNG")
    for worker in workers:  # which end once their pipes are closed
        worker.join(30)
        assert worker.exitcode == 0


def test_a_default_fit_imports_no_slow_library_and_leaves_nutpie_usable(tmp_path):
    program = (
        "import sys, patchsim_bayes as pb; pb.load(sys.argv[1]).fit(draws=50).save(sys.argv[2]);"
        "print(sorted({'torch', 'arviz', 'scipy.stats', 'matplotlib.pyplot', 'pyogrio', 'pyproj'} & set(sys.modules)));"
        "import nutpie; print(nutpie.__version__)"
    )
    assert subprocess.check_output([sys.executable, "-c", program, SCHOOL, tmp_path], text=True).split() == [
        "[]",
        metadata.version("nutpie"),
    ]
