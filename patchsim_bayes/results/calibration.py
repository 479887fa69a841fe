"""The result of simulation-based calibration: the ranks, and the test that they are uniform."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from patchsim_bayes.checking.ranks import LEVEL, Uniformity
from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.drawing.pages import Page
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.ranks import ranks_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_CONVERGED = 0.98
ENOUGH_REPLICATES = 50
CALIBRATION_FILES = ("replicates.csv", "ranks.csv", "uniformity.csv", "ranks.png", "ecdf.png")


class Calibration:
    """The result of simulation-based calibration. `Study.sbc` makes it.

    :ivar replicates: A table of each one's status (ok, flagged or failed), seconds and problems.
    :ivar ranks: A table of the rank of each quantity's true value among the draws.

    >>> calibration = pb.load("configs/boarding-school.yaml").sbc(replicates=1, seed=1)
    """

    replicates: pd.DataFrame
    ranks: pd.DataFrame

    def __init__(
        self, title: str, replicates: pd.DataFrame, ranks: pd.DataFrame, draws: int, cut_short: int = 0
    ) -> None:
        """Each rank is among that many `draws`. `cut_short` counts the fits that `max_minutes` ended."""
        self.replicates, self.ranks, self._cut_short = replicates, ranks, cut_short
        self._title, self._test = title, Uniformity(ranks["replicate"].nunique(), draws)
        self._ranks = {text: own.to_numpy(int) for text, own in ranks.groupby("quantity", sort=False)["rank"]}

    def summary(self) -> pd.DataFrame:
        """Returns a table of each quantity's test of uniformity, and the coverage of its credible intervals.

        >>> list(calibration.summary())
        ['quantity', 'p_value', 'uniform', 'coverage_50', 'coverage_90']
        """
        table = pd.DataFrame({"quantity": list(self._ranks)})
        table["p_value"] = [self._test.p_value(each) for each in self._ranks.values()]
        table["uniform"] = table["p_value"] * len(table) >= LEVEL
        for share in (50, 90):
            distances = (np.abs((each + 0.5) / (self._test.most + 1) - 0.5) for each in self._ranks.values())
            table[f"coverage_{share}"] = [(each < share / 200).mean() for each in distances]
        return table

    @property
    def problems(self) -> list[str]:
        """Why the fits are not to be trusted, if they are not.

        >>> calibration.problems
        []
        """
        statuses, problems = self.replicates["status"], []
        if self._was_cut_short:
            problems.append(
                f"Inference.max_minutes cut short {self._cut_short} of {len(statuses)} fits, so the ranks cannot tell "
                "whether a whole fit is calibrated. Raise it, or remove it."
            )
        elif len(skewed := self._skewed()):
            problems.append(
                f"The ranks of {listed(skewed['quantity'], 6)} are not uniform (p = {skewed['p_value'].min():.1g}), so "
                "these posteriors are wrong for such data. In ranks.png a U means too narrow, a hump too wide, and a "
                "slope biased."
            )
        if (statuses == "ok").mean() < _LEAST_CONVERGED:
            passed = f"Only {(statuses == 'ok').sum()} of {len(statuses)} fits passed their checks"
            problems.append(f"{passed}, which is under {_LEAST_CONVERGED:.0%}. replicates.csv says why.")
        return problems

    @property
    def _was_cut_short(self) -> bool:
        """In more fits than may fail their checks. To test only the others would favour easy data."""
        return 1 - self._cut_short / len(self.replicates) < _LEAST_CONVERGED

    def _skewed(self) -> pd.DataFrame:
        table = self.summary().sort_values("p_value")
        return table[~table["uniform"]]

    def plot(self, cumulative: bool = False) -> Figure:
        """Returns a figure of the ranks.

        :param cumulative: Whether to show how far their distribution function is from uniform, or else histograms.

        >>> len(calibration.plot().axes) == len(calibration.summary())
        True
        """
        return as_figure(self._page(cumulative))

    def _page(self, cumulative: bool) -> Page:
        return ranks_page(self._title, self.summary(), self._ranks, self._test, cumulative)

    def __repr__(self) -> str:
        return f"<Calibration of {quoted(self._title)} by {len(self.replicates)} replicates: {verdict(self)}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: simulation-based calibration", self.problems or [outcome(self)], self.summary())


def verdict(calibration: Calibration) -> str:
    """Only the ranks of whole fits can show that they are not calibrated."""
    if len(calibration._skewed()) and not calibration._was_cut_short:
        return "NOT CALIBRATED"
    return "CANNOT TELL" if calibration.problems else "calibrated"


def outcome(calibration: Calibration) -> str:
    statuses = calibration.replicates["status"]
    ranks = "pass as uniform" if len(statuses) >= ENOUGH_REPLICATES else "show no fault, but are too few to say much"
    return f"The ranks {ranks}, and {(statuses == 'ok').sum()} of {len(statuses)} fits passed their checks."


def files_of(calibration: Calibration) -> dict[str, bytes]:
    files = [to_csv(each) for each in (calibration.replicates, calibration.ranks, calibration.summary())]
    files += [as_png(calibration._page(cumulative)) for cumulative in (False, True) if len(calibration.ranks)]
    return dict(zip(CALIBRATION_FILES, files, strict=False))
