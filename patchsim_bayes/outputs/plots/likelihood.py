"""Plots of searches for the maximum likelihood, of profiles, and of Sobol indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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
    heights, panels = starts.iloc[:, 2].to_numpy(float), []
    shown = heights >= heights.max() - _DEPTH
    if traces:
        lines = [np.where(np.isfinite(each), each, np.nan) for each in map(np.array, traces.values())]
        marks = [
            Mark(np.arange(1, len(e) + 1, dtype=float), e, PALETTE[index % 8], 0.8) for index, e in enumerate(lines)
        ]
        y = Axis.around([[heights.max()], *(each[len(each) // 3 :] for each in lines[: max(len(lines) // 2, 2)])])
        x = Axis.around([each.x for each in marks], label="iteration")
        panels.append(Panel("log-likelihood while perturbed", marks, x, y))
    y = Axis.around([heights[shown], [heights.max() - 2]])
    for place in range(4, min(starts.shape[1], _MOST_PANELS + 4 - len(panels))):
        values = starts.iloc[:, place].to_numpy(float)[shown]
        marks = [Mark(values, heights[shown], BLUE, 4, 0.6, marker="o", label="where a start ended")]
        marks.append(Mark(values[:1], heights[:1], RED, 7, marker="x", label="the best start"))
        x = Axis.around([values, 0.99 * values, 1.01 * values], _scale_of(values))
        panels.append(Panel(shortened(starts.columns[place]), marks, x, y))
    return Page.grid(f"{title}: the log-likelihood of each start", panels, size=(3.5, 2.3))


def profiles_page(title: str, curves: Sequence[Curve]) -> Page:
    panels = []
    for each in curves[:_MOST_PANELS]:
        top, shown = each.line[1].max(), np.isfinite(each.loglik) & (each.loglik > each.floor - 8)
        x, y, se = each.values[shown], each.loglik[shown], np.nan_to_num(each.se[shown], posinf=0)
        across, upwards = Axis.around([x], _scale_of(x)), Axis.around([y - se, y + se, [top, each.floor - 1]])
        ends = np.where(np.isnan([each.lower, each.upper]), [across.low, across.high], [each.lower, each.upper])
        marks = [
            Mark(ends, np.full(2, upwards.low), ORANGE, alpha=0.15, top=np.full(2, upwards.high), label="95% interval"),
            Mark(np.array([across.low, across.high]), np.full(2, each.floor), GREY, 1, label="cutoff"),
            Mark(each.line[0], np.maximum(each.line[1], upwards.low - 10), BLUE, label="profile log-likelihood"),
            segments(x, y - se, y + se, BLUE),
            Mark(x, y, BLUE, 3.5, marker="o"),
        ]
        panels.append(Panel(shortened(each.label), marks, across, upwards))
    return Page.grid(f"{title}: profile likelihood", panels, columns=3, size=(3.8, 2.5))


def sobol_page(title: str, indices: pd.DataFrame) -> Page:
    """With the parameters that matter most to each output."""
    panels, kinds = [], [each for each in ("first", "total") if indices[each].notna().any()]
    for output, own in [*indices.groupby("output", sort=False)][:_MOST_PANELS]:
        own, marks = own.sort_values(kinds[-1], ascending=False)[:_MOST_BARS], []
        for index, kind in enumerate(kinds):
            x = np.arange(len(own), dtype=float) + 0.36 * (index - (len(kinds) - 1) / 2)
            heights, low, high = (own[kind + end].to_numpy(float) for end in ("", "_lower", "_upper"))
            edges, tops = np.add.outer(x, [-0.17, -0.17, 0.17, 0.17]).ravel(), np.outer(heights, [0, 1, 1, 0]).ravel()
            label = ("alone (first order)", "with its interactions (total)")[index]
            marks.append(Mark(edges, 0 * edges, (BLUE, ORANGE)[index], alpha=0.7, top=np.nan_to_num(tops), label=label))
            marks.append(segments(x, low, high, "#333333", label="95% interval"))
        names = tuple(shortened(each, 100 // len(own) if len(own) > 4 else 14) for each in own["parameter"])
        y = Axis(-0.03, 1.03, label="share of the variance")
        panels.append(Panel(shortened(str(output)), marks, Axis(-0.6, len(own) - 0.4, names=names), y))
    is_wide = indices["parameter"].nunique() > 4 and len(panels) > 1
    return Page.grid(
        f"{title}: Sobol indices", panels, *((1, (4.5 if len(panels) == 2 else 9, 2.3)) if is_wide else (3, (4.2, 2.6)))
    )
