"""Plots of searches for the maximum likelihood, of profiles, and of Sobol indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np
import pandas as pd

from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.pages import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    RED,
    Axis,
    Mark,
    Page,
    Panel,
    segments,
    shortened,
)

_MOST_PANELS, _MOST_BARS = 24, 10
_BAR_STYLES = ((BLUE, "alone (first order)"), (ORANGE, "with its interactions (total)"))
_DEPTH = 40  # of log-likelihood below the best, beyond which a start is off the plot


@dataclass(frozen=True)
class Curve:
    """One parameter's profile. An end that the data do not give is NaN."""

    label: str
    values: Floats
    loglik: Floats
    se: Floats
    line: Floats  # (2, point), through or among the points
    estimate: float
    lower: float
    upper: float
    floor: float  # the log-likelihood at the interval's ends


def _scale_of(values: Floats) -> str:
    return "log" if values.min() > 0 and values.max() > 20 * values.min() else "linear"


def starts_page(title: str, starts: pd.DataFrame, traces: Mapping[str, Sequence[float]]) -> Page:
    """The columns of `starts` are its number, rounds, log-likelihood and standard error, and then the parameters."""
    heights = starts.iloc[:, 2].to_numpy(float)
    shown = heights >= heights.max() - _DEPTH
    panels = [_traces_panel(traces, heights.max())] if traces else []
    y = Axis.around([heights[shown], [heights.max() - 2]])
    for parameter, column in starts.iloc[:, 4 : 4 + _MOST_PANELS - len(panels)].items():
        values = column.to_numpy(float)[shown]
        marks = [
            Mark(values, heights[shown], BLUE, 4, 0.6, marker="o", label="where a start ended"),
            Mark(values[:1], heights[:1], RED, 7, marker="x", label="the best start"),
        ]
        x = Axis.around([values, 0.99 * values, 1.01 * values], _scale_of(values))
        panels.append(Panel(shortened(parameter), marks, x, y))
    return Page.grid(f"{title}: the log-likelihood of each start", panels, size=(3.5, 2.3))


def _traces_panel(traces: Mapping[str, Sequence[float]], best: float) -> Panel:
    """Its range is that of the better half of the starts, after the first third of their iterations."""
    lines = [np.where(np.isfinite(trace), trace, np.nan) for trace in traces.values()]
    marks = [
        Mark(np.arange(1, len(line) + 1, dtype=float), line, colour, 0.8) for line, colour in zip(lines, cycle(PALETTE))
    ]
    better = lines[: max(len(lines) // 2, 2)]
    x = Axis.around([mark.x for mark in marks], label="iteration")
    y = Axis.around([[best], *(line[len(line) // 3 :] for line in better)])
    return Panel("log-likelihood while perturbed", marks, x, y)


def profiles_page(title: str, curves: Sequence[Curve]) -> Page:
    panels = [_profile_panel(curve) for curve in curves[:_MOST_PANELS]]
    return Page.grid(f"{title}: profile likelihood", panels, columns=3, size=(3.8, 2.5))


def _profile_panel(curve: Curve) -> Panel:
    shown = np.isfinite(curve.loglik) & (curve.loglik > curve.floor - 8)
    values, loglik = curve.values[shown], curve.loglik[shown]
    se = np.nan_to_num(curve.se[shown], posinf=0)
    x = Axis.around([values], _scale_of(values))
    y = Axis.around([loglik - se, loglik + se, [curve.line[1].max(), curve.floor - 1]])
    whole_range = np.array([x.low, x.high])
    ends = np.array([curve.lower, curve.upper])
    ends = np.where(np.isnan(ends), whole_range, ends)
    marks = [
        Mark(ends, np.full(2, y.low), ORANGE, alpha=0.15, top=np.full(2, y.high), label="95% interval"),
        Mark(whole_range, np.full(2, curve.floor), GREY, 1, label="cutoff"),
        Mark(curve.line[0], np.maximum(curve.line[1], y.low - 10), BLUE, label="profile log-likelihood"),
        segments(values, loglik - se, loglik + se, BLUE),
        Mark(values, loglik, BLUE, 3.5, marker="o"),
    ]
    return Panel(shortened(curve.label), marks, x, y)


def sobol_page(title: str, indices: pd.DataFrame) -> Page:
    kinds = [kind for kind in ("first", "total") if indices[kind].notna().any()]
    by_output = [*indices.groupby("output", sort=False)][:_MOST_PANELS]
    panels = [_sobol_panel(str(output), rows, kinds) for output, rows in by_output]
    title = f"{title}: Sobol indices"
    if indices["parameter"].nunique() > 4 and len(panels) > 1:  # whose names need the page's whole width
        return Page.grid(title, panels, columns=1, size=(4.5 if len(panels) == 2 else 9, 2.3))
    return Page.grid(title, panels, columns=3, size=(4.2, 2.6))


def _sobol_panel(output: str, indices: pd.DataFrame, kinds: list[str]) -> Panel:
    """With the parameters that matter most."""
    rows = indices.sort_values(kinds[-1], ascending=False)[:_MOST_BARS]
    marks = []
    for position, kind in enumerate(kinds):
        colour, label = _BAR_STYLES[position]
        centres = np.arange(len(rows), dtype=float) + 0.36 * (position - (len(kinds) - 1) / 2)
        heights, low, high = (rows[kind + end].to_numpy(float) for end in ("", "_lower", "_upper"))
        edges = np.add.outer(centres, [-0.17, -0.17, 0.17, 0.17]).ravel()
        tops = np.nan_to_num(np.outer(heights, [0, 1, 1, 0]).ravel())
        marks.append(Mark(edges, 0 * edges, colour, alpha=0.7, top=tops, label=label))
        marks.append(segments(centres, low, high, "#333333", label="95% interval"))
    letters = 100 // len(rows) if len(rows) > 4 else 14
    x = Axis(-0.6, len(rows) - 0.4, names=tuple(shortened(name, letters) for name in rows["parameter"]))
    return Panel(shortened(output), marks, x, Axis(-0.03, 1.03, label="share of the variance"))
