"""Plots of the ranks of simulation-based calibration."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.checking.ranks import LEVEL, Uniformity
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.outputs.drawing.pages import BLUE, GREY, RED, Axis, Mark, Page, Panel, shortened

_MOST_PANELS = 24


def ranks_page(
    title: str, table: pd.DataFrame, ranks: Mapping[str, Integers], test: Uniformity, cumulative: bool
) -> Page:
    """With the least uniform quantities, if there is not room for all."""
    panels = []
    for row in table.nsmallest(_MOST_PANELS, "p_value").sort_index().itertuples():
        marks_of = _departure if cumulative else _histogram
        marks = marks_of(test, ranks[row.quantity], row.uniform)
        y = Axis.around([[0], *(edge for mark in marks for edge in (mark.y, mark.top) if edge is not None)])
        heading = f"{shortened(row.quantity, 22)}, p = {row.p_value:.2g}"
        panels.append(Panel(heading, marks, Axis(0, 1, label="rank, as a share of the draws"), y))
    what = "share of ranks below, less what is expected" if cumulative else "ranks of the true values"
    return Page.grid(f"{title}: {what}", panels)


def _steps(edges: Floats, low: Floats, high: Floats, colour: str, alpha: float, label: str) -> Mark:
    return Mark(edges.repeat(2)[1:-1], low.repeat(2), colour, alpha=alpha, top=high.repeat(2), label=label)


def _style(uniform: bool) -> tuple[str, str]:
    return (BLUE, "uniform") if uniform else (RED, "not uniform")


def _histogram(test: Uniformity, ranks: Integers, uniform: bool) -> list[Mark]:
    edges = np.unique(np.linspace(0, test.most + 1, 21 if test.count >= 400 else 11).round())
    shares = np.diff(edges) / edges[-1]
    colour, label = _style(uniform)
    below = special.bdtr(np.arange(test.count + 1)[:, None], test.count, shares)
    low, high = ((below < level).sum(axis=0) * 1.0 for level in (0.005, 0.995))
    return [
        _steps(edges / edges[-1], low, high, GREY, 0.3, "99% range of one bar"),
        _steps(edges / edges[-1], 0 * shares, np.histogram(ranks, edges)[0] * 1.0, colour, 0.55, label),
    ]


def _departure(test: Uniformity, ranks: Integers, uniform: bool) -> list[Mark]:
    low, high, observed = (counts / test.count - test.levels for counts in (*test.band(LEVEL), test.cumulative(ranks)))
    colour, label = _style(uniform)
    band = Mark(test.levels, low, GREY, alpha=0.3, top=high, label="99% range of a whole curve")
    return [band, Mark(test.levels, observed, colour, label=label)]
