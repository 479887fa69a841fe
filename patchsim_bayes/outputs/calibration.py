"""The ranks of simulation-based calibration, their test, and their plots."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from patchsim_bayes.checking.ranks import Uniformity
from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.model.expression import Floats, Integers
from patchsim_bayes.outputs.markup import card
from patchsim_bayes.outputs.pages import BLUE, GREY, RED, Axis, Mark, Page, Panel, shortened
from patchsim_bayes.outputs.tables import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVEL = 0.01  # of the test, over all quantities together
_LEAST_CONVERGED, _MOST_PANELS = 0.98, 24
ENOUGH_REPLICATES = 50
CALIBRATION_FILES = ("replicates.csv", "ranks.csv", "uniformity.csv", "ranks.png", "ecdf.png")


class Calibration:
    """Made by `Study.sbc`."""

    replicates: pd.DataFrame  # each one's status (ok, flagged or failed), seconds and problems
    ranks: pd.DataFrame  # of each quantity's true value

    def __init__(self, title: str, replicates: pd.DataFrame, ranks: pd.DataFrame, draws: int) -> None:
        """Each rank is among that many `draws`."""
        self.replicates, self.ranks = replicates, ranks
        self._title, self._test = title, Uniformity(ranks["replicate"].nunique(), draws)
        self._ranks = {text: own.to_numpy(int) for text, own in ranks.groupby("quantity", sort=False)["rank"]}

    def summary(self) -> pd.DataFrame:
        """For each quantity, the test of its ranks, and how often central intervals held the truth."""
        table = pd.DataFrame({"quantity": list(self._ranks)})
        table["p_value"] = [self._test.p_value(each) for each in self._ranks.values()]
        table["uniform"] = table["p_value"] * len(table) >= _LEVEL
        for share in (50, 90):
            distances = (np.abs((each + 0.5) / (self._test.most + 1) - 0.5) for each in self._ranks.values())
            table[f"coverage_{share}"] = [(each < share / 200).mean() for each in distances]
        return table

    @property
    def problems(self) -> list[str]:
        """Why the fits are not to be trusted, if they are not."""
        table, statuses, problems = self.summary().sort_values("p_value"), self.replicates["status"], []
        if len(skewed := table[~table["uniform"]]):
            problems.append(
                f"The ranks of {listed(skewed['quantity'], 6)} are not uniform (p = {skewed['p_value'].min():.1g}), so "
                "these posteriors are wrong for such data. In ranks.png a U means too narrow, a hump too wide, and a "
                "slope biased."
            )
        if (statuses == "ok").mean() < _LEAST_CONVERGED:
            problems.append(
                f"Only {(statuses == 'ok').sum()} of {len(statuses)} fits passed their checks, which is under "
                f"{_LEAST_CONVERGED:.0%}. replicates.csv says why."
            )
        return problems

    def plot(self, cumulative: bool = False) -> Figure:
        """Rank histograms or, if `cumulative`, how far the ranks' distribution function strays from uniform."""
        return _page(self, cumulative).figure()

    def __repr__(self) -> str:
        verdict = "NOT CALIBRATED" if self.problems else "calibrated"
        return f"<Calibration of {quoted(self._title)} by {len(self.replicates)} replicates: {verdict}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: simulation-based calibration", self.problems or [outcome(self)], self.summary())


def outcome(calibration: Calibration) -> str:
    statuses = calibration.replicates["status"]
    ranks = "pass as uniform" if len(statuses) >= ENOUGH_REPLICATES else "show no fault, but are too few to say much"
    return f"The ranks {ranks}, and {(statuses == 'ok').sum()} of {len(statuses)} fits passed their checks."


def files_of(calibration: Calibration) -> dict[str, bytes]:
    files = [to_csv(each) for each in (calibration.replicates, calibration.ranks, calibration.summary())]
    files += [_page(calibration, cumulative).png() for cumulative in (False, True) if len(calibration.ranks)]
    return dict(zip(CALIBRATION_FILES, files, strict=False))


def _page(calibration: Calibration, cumulative: bool) -> Page:
    """With the least uniform quantities, if there is not room for all."""
    table, test, panels = calibration.summary(), calibration._test, []
    for row in table.nsmallest(_MOST_PANELS, "p_value").sort_index().itertuples():
        marks = (_departure if cumulative else _histogram)(test, calibration._ranks[row.quantity], row.uniform)
        y = Axis.around([[0], *(each for mark in marks for each in (mark.y, mark.top) if each is not None)])
        title = f"{shortened(row.quantity, 22)}, p = {row.p_value:.2g}"
        panels.append(Panel(title, marks, Axis(0, 1, label="rank, as a share of the draws"), y))
    what = "share of ranks below, less what is expected" if cumulative else "ranks of the true values"
    return Page.grid(f"{calibration._title}: {what}", panels)


def _steps(edges: Floats, low: Floats, high: Floats, colour: str, alpha: float, label: str) -> Mark:
    return Mark(edges.repeat(2)[1:-1], low.repeat(2), colour, alpha=alpha, top=high.repeat(2), label=label)


def _style(uniform: bool) -> tuple[str, str]:
    return (BLUE, "uniform") if uniform else (RED, "not uniform")


def _histogram(test: Uniformity, ranks: Integers, uniform: bool) -> list[Mark]:
    edges = np.unique(np.linspace(0, test.most + 1, 21 if test.count >= 400 else 11).round())
    shares, (colour, label) = np.diff(edges) / edges[-1], _style(uniform)
    below = special.bdtr(np.arange(test.count + 1)[:, None], test.count, shares)
    low, high = ((below < level).sum(axis=0) * 1.0 for level in (0.005, 0.995))
    return [
        _steps(edges / edges[-1], low, high, GREY, 0.3, "99% range of one bar"),
        _steps(edges / edges[-1], 0 * shares, np.histogram(ranks, edges)[0] * 1.0, colour, 0.55, label),
    ]


def _departure(test: Uniformity, ranks: Integers, uniform: bool) -> list[Mark]:
    low, high, own = (each / test.count - test.levels for each in (*test.band(_LEVEL), test.cumulative(ranks)))
    colour, label = _style(uniform)
    return [
        Mark(test.levels, low, GREY, alpha=0.3, top=high, label="99% range of a whole curve"),
        Mark(test.levels, own, colour, label=label),
    ]
