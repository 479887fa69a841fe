"""Forecasts from past origins, with their scores."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import BACKTEST, Folder
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.results.scores import Scores, score_files

BACKTEST_FILES = ("backtest.json", "origins.csv", "forecasts.csv", "scores.csv", "by-model.csv", "scores.png")
FLAT_BASELINE = "flat baseline"  # the model that its forecasts are held against
_MOST_SHOWN = 5


@dataclass(frozen=True, repr=False)
class Backtest:
    """Forecasts from past origins, with their scores. `Study.backtest` makes it.

    :ivar origins: A table of each one's status (ok, flagged or failed), seconds and problems.
    :ivar forecasts: A table of the quantiles from every origin, with those of the baseline.
    :ivar scores: Their `Scores`, or None if no forecast has been overtaken by data.
    :ivar problems: Why an origin's forecast is missing or is not to be trusted, if one is.

    >>> backtest = pb.load("configs/boarding-school.yaml").backtest(origins=["1978-01-31"], seed=1)
    >>> backtest.origins["status"].tolist()
    ['ok']
    """

    origins: pd.DataFrame
    forecasts: pd.DataFrame
    scores: Scores | None
    problems: list[str]
    _record: dict[str, Any]
    _hub_files: dict[str, bytes]

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the origins, the forecasts, any hub files and the scores.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> backtest.save("output/backtest")
        """
        files = {"origins.csv": to_csv(self.origins), "forecasts.csv": to_csv(self.forecasts)}
        if self.scores:
            files |= score_files(self.scores)
        Folder(Path(folder), BACKTEST).write(self._record, files | self._hub_files)

    def __repr__(self) -> str:
        return f"<Backtest of {len(self.origins)} origins: {status_counts(self)}>"

    def _repr_html_(self) -> str:
        table = self.scores.summary() if self.scores else self.origins
        return card(repr(self).strip("<>"), self.problems[:_MOST_SHOWN], table)


def status_counts(backtest: Backtest) -> str:
    """Such as "5 ok, 1 flagged"."""
    return ", ".join(f"{count} {status}" for status, count in backtest.origins["status"].value_counts().items())
