"""Scores of forecasts as tables, plots and files."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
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

    :ivar problems: Why they are not to be trusted, if they are not.

    >>> scores = pb.load("configs/boarding-school.yaml").backtest(origins=["1978-01-31"], seed=1).scores
    """

    problems: list[str]

    def __init__(
        self, table: pd.DataFrame, calibration: pd.DataFrame, baseline: str | None, problems: Sequence[str] = ()
    ) -> None:
        self.problems = list(problems)
        self._table = table
        self._calibration = calibration
        self._baseline = baseline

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
        columns = ["model", *(column for column in ("stream", "target", "scale") if column in self._table)]
        if by is not None:
            id_columns = list(self._table.columns[: self._table.columns.get_loc("observed")])
            columns += known("column", by, id_columns)
        return summarised(self._table, list(dict.fromkeys(columns)))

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
        Folder(Path(folder), SCORE).write({"baseline": self._baseline, "problems": self.problems}, score_files(self))

    def __repr__(self) -> str:
        return f"<Scores of {len(self._table):,} forecasts by {listed(self._table['model'].unique())}>"

    def _repr_html_(self) -> str:
        return card(f"Scores of {len(self._table):,} forecasts", self.problems, self.summary())

    def _page(self) -> Page:
        page = scores_page(self._table, self._calibration, self._baseline)
        return replace(page, title=f"{page.title}, on log(x + 1)") if "scale" in self._table else page


def score_files(scores: Scores, shown_model: str | None = None) -> dict[str, bytes]:
    table = scores._table
    files = {"scores.csv": to_csv(table), "by-model.csv": to_csv(scores.summary())}
    for column in ("horizon", "patch", "origin", "date" if "date" in table else "time"):
        files[f"by-{column}.csv"] = to_csv(scores.summary(column))
    files["scores.png"] = as_png(scores._page())
    files["forecasts.png"] = as_png(forecasts_page(table, scores._baseline, None, shown_model))
    return files
