"""What all plots share. None of them touches pyplot or matplotlib's settings."""

import io
import math
import warnings
from typing import Any

import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

BLUE, ORANGE, GREY, PURPLE = "#1f6fb2", "#d9711a", "#8a8a8a", "#7b3fa0"
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}  # for users' text, in which $ is a dollar


class Plot(Figure):
    """A figure that a notebook shows without `%matplotlib`."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def panels(count: int, title: str, columns: int = 4, size: tuple[float, float] = (3.3, 2.3)) -> tuple[Plot, list[Any]]:
    """A grid with margins fixed in inches, which is several times faster than a computed layout."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width, height = size if count > 2 else (2 * size[0], 1.7 * size[1])
    figure = Plot(figsize=(width * columns + 0.3, height * rows + 0.8))
    across, down = figure.get_size_inches()
    margins = {"left": 0.8 / across, "right": 1 - 0.25 / across, "top": 1 - 0.95 / down, "bottom": 0.5 / down}
    grid = figure.add_gridspec(rows, columns, wspace=0.65 / (width - 0.65), hspace=0.7 / (height - 0.7), **margins)
    figure.suptitle(title, x=0.8 / across, y=1 - 0.12 / down, ha="left", fontsize=12, fontweight="bold", **AS_TYPED)
    axes = [figure.add_subplot(grid[index]) for index in range(count)]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.tick_params(labelsize=8)
        each.locator_params(nbins=4)
    return figure, axes


def name_panel(axes: Any, text: str) -> None:
    axes.set_title(text if len(text) <= 40 else f"{text[:37]}...", fontsize=10, loc="left", y=1, **AS_TYPED)


def plot_bands(panel: Any, band: pd.DataFrame, last: Any) -> dict[str, Any]:
    """Five quantiles by time, in one colour up to `last` and another after it. Gives the legend's entries."""
    legend = {}
    for part, colour, label in ((band.loc[:last], BLUE, "fit"), (band.loc[last:], ORANGE, "forecast")):
        if len(part) > 1:
            x, y = part.index, part.to_numpy().T
            shades = [panel.fill_between(x, y[low], y[4 - low], color=colour, alpha=0.2, linewidth=0) for low in (0, 1)]
            legend[f"{label}: median, 50% and 95%"] = (shades[0], *panel.plot(x, y[2], color=colour))
    panel.axvline(last, color=GREY, linewidth=0.6, linestyle=":")
    return legend


def time_axis(panel: Any, when: str) -> None:
    if when == "date":
        panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
        panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        panel.xaxis.get_offset_text().set_fontsize(8)
    else:
        panel.set_xlabel("day", fontsize=8, labelpad=1)


def add_legend(figure: Figure, handles: list[Any], labels: list[str]) -> Any:
    across, down = figure.get_size_inches()
    corner = (0.72 / across, 1 - 0.32 / down)
    return figure.legend(
        handles, labels, loc="upper left", bbox_to_anchor=corner, ncols=len(labels), frameon=False, fontsize=9
    )
