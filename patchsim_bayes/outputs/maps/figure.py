"""A map as a matplotlib figure: the median, beside the two ends of its 95% interval on the same colour scale."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps, colors, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.path import Path
from matplotlib.patheffects import withStroke
from matplotlib.transforms import Affine2D, Transform

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.figures import AS_TYPED, Plot
from patchsim_bayes.outputs.drawing.pages import shortened
from patchsim_bayes.outputs.maps.content import MapContent
from patchsim_bayes.outputs.maps.marks import arrows_of, places_of, radius_of

_WIDTH, _MARGIN, _HEAD, _FOOT, _CAPTION = 9.0, 0.3, 0.65, 1.3, 0.3  # inches
_GROUND, _NO_VALUE, _EDGE, _INK = "#f2f2ee", "#9e9e9e", "#4d4d4d", "#111111"
_MOST_NAMED, _MANY = 24, 100  # patches
_SKEWED = 30  # the highest value over the lowest, above which the scale is logarithmic
_CROWDED = 8  # the highest value over the median, above which a linear scale gives most patches one colour


def map_figure(content: MapContent) -> Figure:
    left, bottom, right, top = content.bounds
    height, boxes = _layout((top - bottom) / (right - left))
    figure = Plot(figsize=(_WIDTH, height))
    figure.set_layout_engine("none")
    _add_titles(figure, content, height)
    point, frame = _frame(content, *boxes[0, 2:])
    large, lower, upper = boxes / ([_WIDTH, height] * 2)
    axes = figure.add_axes(tuple(large), xlim=frame[:, 0], ylim=frame[:, 1])
    axes.set_axis_off()
    outlines = _outlines(content, point)
    scale, extend = _colour_scale(content)

    def add_map(owner: Figure | Axes, box: Floats, onto: Transform, values: Floats, caption: str) -> None:
        ground = Rectangle(tuple(box[:2]), box[2], box[3], transform=figure.transFigure, color=_GROUND, zorder=0)
        owner.add_artist(ground)
        figure.text(box[0], box[1] + box[3] + 0.05 / height, caption, fontsize=9, color=_EDGE)
        for collection in _patches(outlines, values, scale):
            collection.set_transform(onto)
            owner.add_artist(collection)

    add_map(axes, large, axes.transData, content.values[1], "Median" if content.is_posterior else "Mean")
    # The small maps are drawn straight on the figure, since axes are slow to build.
    for box, values, end in ((lower, content.values[0], "Lower"), (upper, content.values[2], "Upper")):
        onto = _fitted_into(box, large, frame) + figure.transFigure
        add_map(figure, box, onto, values, f"{end} end of the 95% interval")
    _add_routes_and_names(axes, content, point, frame)
    _add_key(figure, content, scale, extend, height)
    return figure


def _add_titles(figure: Figure, content: MapContent, height: float) -> None:
    x = _MARGIN / _WIDTH
    title = _one_line(content.title)
    figure.suptitle(title, x=x, y=1 - 0.12 / height, ha="left", fontsize=12, fontweight="bold", **AS_TYPED)
    figure.text(x, 1 - 0.52 / height, _one_line(content.subtitle), fontsize=10, **AS_TYPED)


def _frame(content: MapContent, across: float, up: float) -> tuple[float, Floats]:
    """For a map of this size in inches: a printer's point, and the least and greatest x and y, in the map's units."""
    left, bottom, right, top = content.bounds
    point = max((right - left) / (across - 0.7), (top - bottom) / (0.88 * up)) / 72
    middle = np.array([left + right, bottom + top]) / 2
    return point, middle + 36 * point * np.array([(-across, -up), (across, up)])


def _fitted_into(box: Floats, large: Floats, frame: Floats) -> Affine2D:
    """From the map's units to shares of the figure."""
    across, up = (box[2:] / large[2:]).min() * large[2:] / (frame[1] - frame[0])
    return Affine2D().translate(*-frame.mean(axis=0)).scale(across, up).translate(*box[:2] + box[2:] / 2)


def _layout(aspect: float) -> tuple[float, Floats]:
    """The page's height, and the left, bottom, width and height of the large map and the two small ones, in inches."""
    room = _WIDTH - 2 * _MARGIN
    if aspect > 0.62:  # the small maps stand beside the large one
        large = 5.2
        small = (large - _CAPTION) / 2
        beside = _MARGIN + 0.66 * room
        boxes = [
            (_MARGIN, _FOOT, 0.64 * room, large),
            (beside, _FOOT + (large - small), 0.34 * room, small),
            (beside, _FOOT, 0.34 * room, small),
        ]
    else:
        large = max(room * aspect, 1.6)
        small = large / 2
        boxes = [
            (_MARGIN, _FOOT + small + _CAPTION, room, large),
            (_MARGIN, _FOOT, 0.49 * room, small),
            (_MARGIN + 0.51 * room, _FOOT, 0.49 * room, small),
        ]
    return boxes[0][1] + large + _CAPTION + _HEAD, np.array(boxes)


def _colour_scale(content: MapContent) -> tuple[ScalarMappable, Any]:
    """With the ends at which values lie beyond it."""
    values = content.values[:, content.is_placed]
    values = values[np.isfinite(values)]
    if not len(values):
        values = np.array([0.0, 1.0])
    norm = _norm(content, values)
    extend = "min" if values.min() < norm.vmin else "neither"
    if values.max() > norm.vmax:
        extend = "both" if extend == "min" else "max"
    palette = colormaps["viridis" if content.centre is None else "RdBu_r"]
    return ScalarMappable(norm, palette), extend


def _norm(content: MapContent, values: Floats) -> colors.Normalize:
    """Among many patches the outer 1% at each end share a colour, so that one of them cannot flatten the rest."""
    low, high = np.quantile(values, [0.01, 0.99] if len(content.patches) > _MANY else [0, 1])
    if content.may_be_log and low == 0 and high > _CROWDED * np.median(values) > 0:
        low = max(values[values > 0].min(), high / 1000)  # for a log scale, on which 0 shares the lowest colour
    if (centre := content.centre) is not None:
        reach = max(high - centre, centre - low, 0.2 if centre else 1)  # so that a small departure looks small
        floor = max(centre - reach, 0) if centre > 0 else centre - reach
        return colors.TwoSlopeNorm(centre, floor, centre + reach)
    if content.may_be_log and low > 0 and high > _SKEWED * low:
        return colors.LogNorm(low, high)
    if high <= low:
        high = low + (abs(low) / 10 or 1)
    return colors.Normalize(low, high)


def _outlines(content: MapContent, point: float) -> dict[int, Path]:
    """By patch. The points come last, and so lie on top."""
    outlines = {}
    for patch, rings in enumerate(content.rings):
        if rings:
            outlines[patch] = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
    circle = Path.unit_circle()
    rim = radius_of(content, point) * np.asarray(circle.vertices)
    for patch in np.flatnonzero(content.is_placed).tolist():
        if patch not in outlines:
            outlines[patch] = Path(content.centres[patch] + rim, circle.codes)
    return outlines


def _patches(outlines: dict[int, Path], values: Floats, scale: ScalarMappable) -> Iterator[PathCollection]:
    """What has no value is hatched, as well as grey."""
    style: dict[str, Any] = {"edgecolors": _EDGE, "linewidths": 0.5 if len(values) <= _MANY else 0.1}
    if lacking := [path for patch, path in outlines.items() if not np.isfinite(values[patch])]:
        yield PathCollection(lacking, facecolors=_NO_VALUE, hatch="////", **style)
    if known := [patch for patch in outlines if np.isfinite(values[patch])]:
        fills = scale.to_rgba(np.clip(values[known], scale.norm.vmin, scale.norm.vmax))
        yield PathCollection([outlines[patch] for patch in known], facecolors=fills, **style)


def _add_routes_and_names(axes: Axes, content: MapContent, point: float, frame: Floats) -> None:
    """On shapes, a white rim sets them off from a dark fill."""
    halo = [withStroke(linewidth=1.6, foreground="white")] if any(content.rings) else []
    if arrows := arrows_of(content, point):
        style: dict[str, Any] = {"facecolors": _INK, "linewidths": 0, "path_effects": halo, "label": "routes"}
        axes.add_collection(PolyCollection(arrows, zorder=3, **style), autolim=False)
    placed = np.flatnonzero(content.is_placed).tolist()
    if len(placed) <= _MOST_NAMED:
        names = {patch: _one_line(content.patches[patch], 24) for patch in placed}
        for name, (x, y) in zip(names.values(), places_of(content, names, point, frame), strict=True):
            axes.text(x, y, name, ha="center", va="center", fontsize=8, zorder=4, path_effects=halo, **AS_TYPED)


def _add_key(figure: Figure, content: MapContent, scale: ScalarMappable, extend: Any, height: float) -> None:
    axes = figure.add_axes((0.2, (_FOOT - 0.25) / height, 0.6, 0.14 / height))
    bar = figure.colorbar(scale, cax=axes, orientation="horizontal", extend=extend)
    if isinstance(scale.norm, colors.LogNorm):
        bar.locator = ticker.LogLocator(subs=(1, 3) if scale.norm.vmax < 1e4 * scale.norm.vmin else (1,))  # type: ignore[operator]
        bar.minorticks_off()
    elif content.centre:
        axes.set_xscale("linear")
    bar.formatter = ticker.StrMethodFormatter("{x:,.10g}")
    axes.tick_params(labelsize=8)
    figure.text(0.5, (_FOOT - 0.68) / height, _one_line(content.unit), ha="center", fontsize=9, **AS_TYPED)
    figure.text(_MARGIN / _WIDTH, 0.1 / height, "\n".join(content.notes), fontsize=8, color=_EDGE, **AS_TYPED)


def _one_line(words: str, most: int = 100) -> str:
    return shortened(" ".join(words.split()), most)
