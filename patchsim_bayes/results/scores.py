"""Scores of forecasts as tables, plots and files, and the result of a backtest."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from patchsim_bayes.errors import listed
from patchsim_bayes.forecasting.scoring.scores import summarised
from patchsim_bayes.outputs.drawing.pages import Page, known
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.scores import forecasts_page, scores_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import SCORE, Folder
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scores:
    """Weighted interval scores and coverage of forecasts. `score` and `Study.backtest` make it.

    >>> scores = pb.load("configs/boarding-school.yaml").backtest(origins=["1978-01-31"], seed=1).scores
    """

    def __init__(self, table: pd.DataFrame, calibration: pd.DataFrame, baseline: str | None) -> None:
        self._table, self._calibration, self._baseline = table, calibration, baseline
        self._when = "date" if "date" in table else "time"
        self._apart = ["model", *(each for each in ("stream", "target", "scale") if each in table)]

    def table(self) -> pd.DataFrame:
        """Returns a table with a row for each forecast.

        >>> scores.table()["horizon"].unique().tolist()
        [1, 2, 3, 4]
        """
        return self._table.copy()

    def summary(self, by: str | Iterable[str] | None = None) -> pd.DataFrame:
        """Returns a table of means for each model and target.

        :param by: Further columns to tell apart, such as `horizon`, `patch`, `origin` or `date`.
        :raises InputError: If one is unknown.

        >>> len(scores.summary(by="horizon"))
        8
        """
        ids = list(self._table.columns[: self._table.columns.get_loc("observed")])
        return summarised(
            self._table, list(dict.fromkeys([*self._apart, *([] if by is None else known("column", by, ids))]))
        )

    def plot(self) -> Figure:
        """Returns a figure of the scores by horizon, origin and patch, and of the coverage.

        >>> len(scores.plot().axes)
        6
        """
        return as_figure(self._page())

    def plot_forecasts(self, patches: Iterable[str] | None = None) -> Figure:
        """Returns a figure of the best model's forecasts over what happened.

        :param patches: The ids of those to show. By default they are the largest series.
        :raises InputError: If an id is unknown.

        >>> len(scores.plot_forecasts().axes)
        1
        """
        wanted = None if patches is None else known("patch", patches, list(self._table["patch"].unique()))
        return as_figure(forecasts_page(self._table, self._baseline, wanted))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the tables and the plots.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> scores.save("output/scores")
        """
        Folder(Path(folder), SCORE).write({"baseline": self._baseline}, files_of(self))

    def __repr__(self) -> str:
        return f"<Scores of {len(self._table):,} forecasts by {listed(self._table['model'].unique())}>"

    def _repr_html_(self) -> str:
        return card(f"Scores of {len(self._table):,} forecasts", table=self.summary())

    def _page(self) -> Page:
        page = scores_page(self._table, self._calibration, self._baseline)
        return replace(page, title=f"{page.title}, on log(x + 1)") if "scale" in self._table else page


def files_of(scores: Scores, shown: str | None = None) -> dict[str, bytes]:
    table, baseline = scores._table, scores._baseline
    tables = {"scores.csv": table, "by-model.csv": scores.summary()}
    tables |= {f"by-{each}.csv": scores.summary(each) for each in ("horizon", "patch", "origin", scores._when)}
    return {name: to_csv(each) for name, each in tables.items()} | {
        "scores.png": as_png(scores._page()),
        "forecasts.png": as_png(forecasts_page(table, baseline, None, shown)),
    }


@dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts from past origins, with their scores. `Study.backtest` makes it.

    :ivar origins: A table of each one's status (ok, flagged or failed), seconds and problems.
    :ivar forecasts: A table of the quantiles from every origin, with those of the baseline.
    :ivar scores: Their `Scores`, or None if no forecast has been overtaken by data.

    >>> backtest = pb.load("configs/boarding-school.yaml").backtest(origins=["1978-01-31"], seed=1)
    >>> backtest.origins["status"].tolist()
    ['ok']
    """

    origins: pd.DataFrame
    forecasts: pd.DataFrame
    scores: Scores | None

    def __repr__(self) -> str:
        counts = self.origins["status"].value_counts()
        return f"<Backtest of {len(self.origins)} origins: {', '.join(f'{n} {word}' for word, n in counts.items())}>"

    def _repr_html_(self) -> str:
        lines = [each for each in self.origins["problems"] if each][:5]
        return card(repr(self).strip("<>"), lines, self.scores.summary() if self.scores else self.origins)
