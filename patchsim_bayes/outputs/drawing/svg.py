"""A panel as inline SVG. It holds no text of the user's: the page gives each its caption."""

import numpy as np

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import Mark, Panel, ticks_of

# In whole numbers, which are short to write, of a quarter of a pixel.
_WIDTH, _HEIGHT, _LEFT, _TOP, _RIGHT, _BOTTOM = 960, 520, 190, 24, 50, 90
_POINT, _TICK = 4.5, 16


def as_svg(panel: Panel) -> str:
    marks = "".join(_shape(panel, mark) for mark in panel.marks if len(mark.x))
    frame, texts = f"M0 {_HEIGHT}h{_WIDTH}" + ("" if panel.y.kind == "none" else f"M0 0v{_HEIGHT}"), []
    for index, (value, text) in enumerate(ticks_of(panel.x, 5)):
        text = f"day {text}" if panel.x.label == "day" and not index else text
        x = round(float(_WIDTH * panel.x.shares(value)))
        frame += f"M{x} {_HEIGHT}v{_TICK}"
        texts.append(f'<text class="x" x="{x}" y="{_HEIGHT + 4 * _TICK}">{text}</text>')
    for value, text in ticks_of(panel.y, 5):
        y = round(float(_HEIGHT * (1 - panel.y.shares(value))))
        frame += f"M0 {y}h-{_TICK}"
        texts.append(f'<text class="y" x="-{_TICK + 8}" y="{y + 14}">{text}</text>')
    return (
        f'<svg viewBox="-{_LEFT} -{_TOP} {_LEFT + _WIDTH + _RIGHT} {_TOP + _HEIGHT + _BOTTOM}" role="img">'
        f'<svg width="{_WIDTH}" height="{_HEIGHT}">{marks}</svg><path class="frame" d="{frame}"/>{"".join(texts)}</svg>'
    )


def _shape(panel: Panel, mark: Mark) -> str:
    x = _WIDTH * panel.x.shares(mark.x)
    y, *top = (_HEIGHT * (1 - panel.y.shares(each)) for each in (mark.y, mark.top) if each is not None)
    known = np.flatnonzero(np.isfinite([x, y, *top]).all(axis=0))
    runs = [each for each in np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(each)]
    if top:
        outline = "".join(_line(np.r_[x[run], x[run[::-1]]], np.r_[y[run], top[0][run[::-1]]]) for run in runs)
        return f'<path fill="{mark.colour}" opacity="{mark.alpha:g}" d="{outline}"/>'
    if mark.marker:  # a line of no length, whose round ends make a dot
        outline = "".join(f"M{across:.0f} {down:.0f}h0" for across, down in zip(x[known], y[known], strict=True))
    else:
        outline = "".join(_line(x[run], y[run]) for run in runs)
    style = f'stroke="{mark.colour}" stroke-width="{mark.size * _POINT:.0f}" opacity="{mark.alpha:g}"'
    return f'<path fill="none" {style} d="{outline}"/>'


def _line(x: Floats, y: Floats) -> str:
    steps = np.diff(np.column_stack([x, y]).round().astype(int), axis=0, prepend=0).ravel().tolist()
    return f"M{steps[0]} {steps[1]}l{' '.join(map(str, steps[2:] or [0, 0]))}"
