"""A page as a matplotlib figure, which its user can go on to change. It does not touch pyplot."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.transforms import ScaledTranslation

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import Axis, Box, Drawable, Mark, Page, Panel
from patchsim_bayes.outputs.drawing.ticks import origin_of, set_ticks
from patchsim_bayes.parallel import parallel_map

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text, in which $ is a dollar
_DPI = 110
_SAVED_STYLE: Any = ["default", {"text.hinting": "no_hinting"}]  # hinting would add a quarter to the time
_TITLE_CORNER = (0.8, 0.12)  # in inches from the page's upper left corner
_LEGEND_CORNER = (0.8, 0.45)
_TICKS_AN_INCH_ACROSS, _TICKS_AN_INCH_UP = 2.0, 3.1


class Plot(Figure):
    """A figure that a notebook shows without `%matplotlib`."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        with without_glyph_warnings():
            self.savefig(buffer, format="png", dpi=_DPI)
        return buffer.getvalue()


def pngs_of(plots: Iterable[Drawable]) -> list[bytes]:
    """In matplotlib's default style, whatever the user's is. Other threads compress one while the next is drawn."""
    with matplotlib.style.context(_SAVED_STYLE), without_glyph_warnings():
        figures = map(figure_of, plots)
        return list(parallel_map(_encoded, map(_pixels, figures)))


def warm_up() -> None:
    """Loads the fonts and modules that a first picture needs, for a process with time to spare."""
    panel = Panel("title", [], Axis(0, 100, "date"), Axis(0, 1))
    pngs_of([Page.grid("title", [panel], size=(1, 1))])


@contextmanager
def without_glyph_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def _pixels(figure: Figure) -> np.ndarray:
    figure.set_dpi(_DPI)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())


def _encoded(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    imsave(buffer, pixels.data, format="png", origin="upper", pil_kwargs={"compress_level": 1})
    return buffer.getvalue()


def figure_of(plot: Drawable) -> Figure:
    return _page_figure(plot) if isinstance(plot, Page) else plot()


def _page_figure(page: Page) -> Figure:
    figure = Plot(figsize=page.size, dpi=_DPI)
    figure.set_layout_engine("none")
    x, y = _on_figure(page, *_TITLE_CORNER)
    figure.suptitle(_one_line(page.title), x=x, y=y, ha="left", fontsize=12, fontweight="bold", **AS_TYPED)
    artists: dict[str, Artist] = {}  # by label
    for panel, box in zip(page.panels, page.boxes, strict=True):
        axes = _add_axes(figure, page, panel, box)
        origin = origin_of(panel.x)
        for mark in panel.marks:
            artists[mark.label] = _add_mark(axes, mark, origin + mark.x)
    artists.pop("", None)
    if artists:
        _add_legend(figure, page, artists)
    return figure


def _on_figure(page: Page, across: float, down: float) -> tuple[float, float]:
    """From inches from the upper left corner, to shares of the figure from its lower left corner."""
    return across / page.size[0], 1 - down / page.size[1]


def _one_line(words: str) -> str:
    return " ".join(words[:300].splitlines())


def _add_axes(figure: Figure, page: Page, panel: Panel, box: Box) -> Axes:
    left, top, width, height = box
    corner = _on_figure(page, left, top + height)
    axes = figure.add_axes((*corner, width / page.size[0], height / page.size[1]), facecolor="none")
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines["left"].set_visible(panel.y.kind != "none")
    # The title and the labels have fixed places, or matplotlib would measure every tick again to find them.
    axes.set_title(_one_line(panel.title), fontsize=10, loc="left", y=1, pad=5, **AS_TYPED)
    inches = figure.dpi_scale_trans
    axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + ScaledTranslation(0, -0.24, inches))
    axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + ScaledTranslation(-0.58, 0, inches))
    axes.set_xlabel(_one_line(panel.x.label), fontsize=9, **AS_TYPED)
    axes.set_ylabel(_one_line(panel.y.label), fontsize=9, **AS_TYPED)
    if panel.x.kind == "log":
        axes.set_xscale("log")
    if panel.y.kind == "log":
        axes.set_yscale("log")
    axes.set_xlim(origin_of(panel.x) + panel.x.low, origin_of(panel.x) + panel.x.high)
    axes.set_ylim(panel.y.low, panel.y.high)
    set_ticks(axes.xaxis, panel.x, room=_TICKS_AN_INCH_ACROSS * width)
    set_ticks(axes.yaxis, panel.y, room=_TICKS_AN_INCH_UP * height)
    return axes


def _add_mark(axes: Axes, mark: Mark, x: Floats) -> Artist:
    style: dict[str, Any] = {"color": mark.colour, "alpha": mark.alpha}
    if mark.top is not None:
        outline = _band_outline(x, mark.y, mark.top)
        axes.update_datalim(outline.vertices)  # `add_patch` would do so a segment at a time
        return axes.add_artist(PathPatch(outline, linewidth=0, **style))
    if mark.marker:
        style |= {"marker": mark.marker, "markersize": mark.size, "linestyle": "none"}
    return axes.add_line(Line2D(x, mark.y, linewidth=mark.size, **style))


def _band_outline(x: Floats, bottom: Floats, top: Floats) -> Path:
    """It breaks where an edge is not known."""
    lower = np.column_stack([x, bottom]).astype(float)
    upper = np.column_stack([x, top]).astype(float)
    known = np.flatnonzero(np.isfinite(lower + upper).all(axis=1))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1)
    return Path.make_compound_path(*(Path(np.vstack([lower[run], upper[run[::-1]]])) for run in runs if len(run)))


def _add_legend(figure: Figure, page: Page, artists: dict[str, Artist]) -> None:
    legend = figure.legend(
        list(artists.values()),
        ["-"] * len(artists),  # the labels are set afterwards, since matplotlib would drop one that starts with _
        loc="center left",
        bbox_to_anchor=_on_figure(page, *_LEGEND_CORNER),
        ncols=len(artists),
        frameon=False,
        fontsize=9,
        borderaxespad=0,
        borderpad=0,
    )
    for entry, label in zip(legend.get_texts(), artists, strict=True):
        entry.set(text=_one_line(label), **AS_TYPED)
    for line in legend.get_lines():
        line.set(linewidth=2, alpha=1)
