"""The result of simulation-based calibration: the ranks, and the test that they are uniform."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from patchsim_bayes.checking.ranks import LEVEL, Uniformity
from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.drawing.pages import Page
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.ranks import ranks_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import SBC as SBC_COMMAND
from patchsim_bayes.outputs.storage.folder import Folder
from patchsim_bayes.outputs.storage.record import versions
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_CONVERGED = 0.98
ENOUGH_REPLICATES = 50
SBC_FILES = ("replicates.csv", "ranks.csv", "uniformity.csv", "ranks.png", "ecdf.png")


class SBC:
    """The result of simulation-based calibration. `Study.sbc` makes it.

    :ivar replicates: A table of each one's status (ok, flagged or failed), seconds and problems.
    :ivar ranks: A table of the rank of each quantity's true value among the draws.

    >>> sbc = pb.load("configs/boarding-school.yaml").sbc(replicates=1, seed=1)
    """

    replicates: pd.DataFrame
    ranks: pd.DataFrame

    def __init__(
        self,
        title: str,
        replicates: pd.DataFrame,
        ranks: pd.DataFrame,
        draws: int,
        cut_short: int = 0,
        seed: int | None = None,
    ) -> None:
        """Each rank is among that many `draws`. `cut_short` counts the fits that `max_minutes` ended."""
        self.replicates = replicates
        self.ranks = ranks
        self._title = title
        self._draws = draws
        self._cut_short = cut_short
        self._seed = seed
        self._test = Uniformity(ranks["replicate"].nunique(), draws)
        by_quantity = ranks.groupby("quantity", sort=False)["rank"]
        self._ranks = {quantity: column.to_numpy(int) for quantity, column in by_quantity}

    def summary(self) -> pd.DataFrame:
        """Returns a table of each quantity's test of uniformity, and the coverage of its credible intervals.

        >>> list(sbc.summary())
        ['quantity', 'p_value', 'uniform', 'coverage_50', 'coverage_90']
        """
        table = pd.DataFrame({"quantity": list(self._ranks)})
        table["p_value"] = [self._test.p_value(ranks) for ranks in self._ranks.values()]
        table["uniform"] = table["p_value"] * len(table) >= LEVEL
        from_the_middle = [np.abs((ranks + 0.5) / (self._draws + 1) - 0.5) for ranks in self._ranks.values()]
        for percent in (50, 90):
            table[f"coverage_{percent}"] = [(distances < percent / 200).mean() for distances in from_the_middle]
        return table

    @property
    def problems(self) -> list[str]:
        """Why the fits are not to be trusted, if they are not.

        >>> sbc.problems
        []
        """
        statuses = self.replicates["status"]
        problems = []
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

        >>> len(sbc.plot().axes) == len(sbc.summary())
        True
        """
        return as_figure(self._page(cumulative))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the three tables and the two plots.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> sbc.save("output/sbc")
        """
        files = {
            "replicates.csv": to_csv(self.replicates),
            "ranks.csv": to_csv(self.ranks),
            "uniformity.csv": to_csv(self.summary()),
        }
        if len(self.ranks):
            files["ranks.png"] = as_png(self._page(cumulative=False))
            files["ecdf.png"] = as_png(self._page(cumulative=True))
        record = {"title": self._title, "seed": self._seed, "problems": self.problems, "draws": self._draws}
        Folder(Path(folder), SBC_COMMAND).write(record | {"versions": versions()}, files)

    def _page(self, cumulative: bool) -> Page:
        return ranks_page(self._title, self.summary(), self._ranks, self._test, cumulative)

    def __repr__(self) -> str:
        return f"<SBC of {quoted(self._title)} by {len(self.replicates)} replicates: {verdict(self)}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: simulation-based calibration", self.problems or [outcome(self)], self.summary())


Calibration = SBC  # its name in 0.1.0


def verdict(sbc: SBC) -> str:
    """Only the ranks of whole fits can show that they are not calibrated."""
    if len(sbc._skewed()) and not sbc._was_cut_short:
        return "NOT CALIBRATED"
    return "CANNOT TELL" if sbc.problems else "calibrated"


def outcome(sbc: SBC) -> str:
    statuses = sbc.replicates["status"]
    ranks = "pass as uniform" if len(statuses) >= ENOUGH_REPLICATES else "show no fault, but are too few to say much"
    return f"The ranks {ranks}, and {(statuses == 'ok').sum()} of {len(statuses)} fits passed their checks."
