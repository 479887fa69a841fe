import io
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
from patchsim_bayes.outputs.drawing.pages import Axis, Mark, Page, Panel, as_numbers, ticks_of
from patchsim_bayes.outputs.drawing.render import as_figure, as_png


def test_each_tick_says_where_it_is():
    generator = np.random.default_rng(0)
    for _ in range(2000):
        centre = generator.normal() * 10 ** generator.uniform(-12, 12)
        width = abs(centre) * 10 ** generator.uniform(-8, 2)
        ticks = ticks_of(Axis(centre - width, centre + width), 4)
        assert 1 <= len(ticks) <= 4
        for value, text in ticks:
            assert abs(float(text) - value) < 1e-5 * width and abs(value - centre) <= 1.00001 * width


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
    assert ticks_of(Axis(day(first), day(last), "date"), 4) == [(day(when), text) for text, when in expected.items()]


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
    figures._spare.clear()
    assert after_another == as_png(second)


def test_ticks_follow_a_users_changes():
    (axes,) = as_figure(Page.grid("a", [Panel("b", [], Axis(0, 4, "date"), Axis(0, 1))])).axes
    axes.set(xlim=(date(2019, 11, 3), date(2020, 2, 25)), ylim=(0, 600))
    assert [each.get_text() for each in axes.get_xticklabels()] == ["Dec", "2020", "Feb"]
    assert axes.get_yticks()[-1] == 600
    axes.set(xticks=[date(2020, 1, 5)], yticks=[12.5])
    assert [each.get_text() for each in axes.get_xticklabels() + axes.get_yticklabels()] == ["2020-01-05", "12.5"]


@pytest.mark.parametrize("dies", [False, True])
def test_a_second_process_draws_the_same_files_and_can_be_done_without(dies, monkeypatch):
    line = Mark(np.arange(5.0), np.arange(5.0) ** 2, "#ff0000", 1)
    pages = {"a.png": Page.grid("a", [Panel("b", [line], Axis(0, 4), Axis(0, 16))], size=(1, 1))}
    pages["job.png"] = partial(as_figure, pages["a.png"])
    expected = background.start_drawing(pages)()
    with parallel.on_cores(2):
        background.prepare_to_draw()
    if dies:
        background._waiting[-1].kill()
    else:
        monkeypatch.setattr(background, "_pngs", None)
    assert background.start_drawing(pages)() == expected and expected["a.png"].startswith(b"\x89PNG")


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
