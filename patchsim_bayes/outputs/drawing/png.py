"""A page as a PNG, drawn straight on matplotlib's renderer.

A fit writes up to 200 panels. As `Axes` they would take longer to lay out than the fit takes to sample.
"""

import io
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.colors import to_rgba
from matplotlib.markers import MarkerStyle
from matplotlib.path import Path as Outline
from matplotlib.transforms import Affine2D, Bbox, IdentityTransform
from PIL import Image, ImageDraw, ImageFont

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import LEGEND_CORNER, TITLE_CORNER, Axis, Box, Mark, Page, Panel, ticks_of

_DPI = 110
_POINT = _DPI / 72
_TICK = 5  # pixels


def drawn(page: Page) -> Image.Image:
    canvas = _Canvas(*(round(_DPI * each) for each in page.size))
    canvas.write(page.title, TITLE_CORNER[0] * _DPI, canvas.height - TITLE_CORNER[1] * _DPI, 12, (0, 1), bold=True)
    for panel, box in zip(page.panels, page.boxes, strict=True):
        _draw_panel(canvas, panel, box)
    x, y = LEGEND_CORNER[0] * _DPI, canvas.height - LEGEND_CORNER[1] * _DPI
    for label, mark in page.legend.items():
        if mark.top is not None:
            canvas.draw(mark, np.array([x, x + 26]), np.full(2, y - 5), np.full(2, y + 5))
        else:
            ends = np.array([x + 13] if mark.marker else [x, x + 26])
            canvas.draw(Mark(ends, ends, mark.colour, max(mark.size, 2), marker=mark.marker), ends, 0 * ends + y)
        x += 56 + canvas.write(label, x + 34, y, 9, (0, 0.5))
    return canvas.image()


def png(image: Image.Image) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, "png", compress_level=1)
    return buffer.getvalue()


class _Canvas:
    """In pixels from the lower left corner."""

    def __init__(self, width: int, height: int) -> None:
        self.height, self._renderer = height, RendererAgg(width, height, _DPI)
        self._texts: list[tuple[Image.Image, tuple[int, int]]] = []
        np.asarray(self._renderer.buffer_rgba())[:] = 255

    def draw(self, mark: Mark, x: Floats, y: Floats, top: Floats | None = None, clip: Bbox | None = None) -> None:
        """In the mark's style, at these places."""
        style, colour, plain = self._renderer.new_gc(), to_rgba(mark.colour, mark.alpha), IdentityTransform()
        style.set_clip_rectangle(clip)
        style.set_foreground(colour, isRGBA=True)
        style.set_linewidth(0 if top is not None else 1 if mark.marker else mark.size)
        points = np.column_stack([x, y])
        if top is not None:
            known = np.isfinite(y) & np.isfinite(top)
            for run in np.split(np.flatnonzero(known), np.flatnonzero(np.diff(np.flatnonzero(known)) > 1) + 1):
                around = np.vstack([points[run], np.column_stack([x, top])[run[::-1]]])
                self._renderer.draw_path(style, Outline(around), plain, colour)
        elif mark.marker:
            shape = _marker(mark.marker)
            scaled = shape.get_transform() + Affine2D().scale(mark.size * _POINT)
            self._renderer.draw_markers(style, shape.get_path(), scaled, Outline(points), plain, colour)
        else:
            self._renderer.draw_path(style, Outline(points), plain)

    def write(self, text: str, x: float, y: float, size: int, anchor: tuple[float, float], **style: bool) -> int:
        """`anchor` says which point of the text lies at x and y, from (0, 0) at its lower left. Gives its width."""
        ink = _lettering(text, size, **style)
        self._texts.append(
            (ink, (round(x - anchor[0] * ink.width), round(self.height - y - (1 - anchor[1]) * ink.height)))
        )
        return ink.width

    def image(self) -> Image.Image:
        image = Image.fromarray(np.asarray(self._renderer.buffer_rgba())).convert("RGB")
        for ink, corner in self._texts:
            image.paste((0, 0, 0), corner, ink)
        return image


_marker = cache(MarkerStyle)


@cache
def _font(size: int, bold: bool) -> Any:
    path = Path(matplotlib.get_data_path(), "fonts", "ttf", f"DejaVuSans{'-Bold' if bold else ''}.ttf")
    return ImageFont.truetype(str(path), size * _POINT, layout_engine=ImageFont.Layout.BASIC)


@lru_cache(maxsize=1000)
def _lettering(text: str, size: int, bold: bool = False, upright: bool = False) -> Image.Image:
    font, line = _font(size, bold), " ".join(text[:300].splitlines())
    ink = Image.new("L", (int(font.getlength(line)) + 2, sum(font.getmetrics())))
    ImageDraw.Draw(ink).text((0, 0), line, 255, font)
    return ink.rotate(90, expand=True) if upright else ink


def _pixels(axis: Axis, values: Any, start: float, length: float) -> Floats:
    return start + length * axis.shares(values)


def _draw_panel(canvas: _Canvas, panel: Panel, box: Box) -> None:
    left, down, width, height = (round(_DPI * each) for each in box)
    bottom = canvas.height - down - height
    clip = Bbox.from_bounds(left, bottom, width, height)
    for mark in panel.marks:
        y, *top = (_pixels(panel.y, each, bottom, height) for each in (mark.y, mark.top) if each is not None)
        canvas.draw(mark, _pixels(panel.x, mark.x, left, width), y, top[0] if top else None, clip)
    strokes = [(left, bottom, left + width, bottom)]
    if panel.y.kind != "none":
        strokes.append((left, bottom, left, bottom + height))
    for value, text in ticks_of(panel.x, int(np.clip(width // 55, 3, 7))):
        x = round(float(_pixels(panel.x, value, left, width)))
        strokes.append((x, bottom, x, bottom - _TICK))
        canvas.write(text if panel.x.numbered else "", x, bottom - _TICK - 2, 8, (0.5, 1))
    for value, text in ticks_of(panel.y, int(np.clip(height // 35, 3, 7))):
        y0 = round(float(_pixels(panel.y, value, bottom, height)))
        strokes.append((left, y0, left - _TICK, y0))
        canvas.write(text if panel.y.numbered else "", left - _TICK - 2, y0, 8, (1, 0.5))
    xs, ys = (
        np.pad(np.reshape(strokes, (-1, 2, 2)) * 1.0, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    )
    canvas.draw(Mark(xs, ys, "black", 0.7), xs, ys)
    canvas.write(panel.title, left, bottom + height + 4, 10, (0, 0))
    canvas.write(panel.x.label, left + width / 2, bottom - 23, 9, (0.5, 1))
    canvas.write(panel.y.label, left - 62, bottom + height / 2, 9, (1, 0.5), upright=True)
