"""An ensemble's forecasts, weights and scores, as tables and files."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from patchsim_bayes.errors import counted, listed
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import ENSEMBLE, Folder
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.results.scores import Scores, score_files


@dataclass(frozen=True, repr=False, eq=False)
class Ensemble:
    """Several models' forecasts combined. `ensemble` makes it.

    :ivar forecasts: A table of its quantiles, with the columns of a backtest's. If a member has only hub files, `hub`.
    :ivar hub: A table in the hubverse's model-output format, or None unless every member has hub files.
    :ivar weights: A table of each member's weight at each origin, with the past score that it came from.
    :ivar scores: The `Scores` of the ensemble and its members, or None if no outcome is known.
    :ivar problems: Why a member is not to be trusted, if one is not.

    >>> task = {"reference_date": ["2024-01-06"], "target_end_date": "2024-01-13", "quantile": 0.5}
    >>> combined = pb.ensemble([pd.DataFrame(task | {"value": value}) for value in (10, 20)])
    >>> combined.weights["weight"].tolist()
    [0.5, 0.5]
    """

    forecasts: pd.DataFrame
    hub: pd.DataFrame | None
    weights: pd.DataFrame
    scores: Scores | None
    problems: list[str]
    _record: dict[str, Any]

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the forecasts, a hub file for each reference date, the weights and the scores.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> combined.save("output/ensemble")
        """
        model = self._record["model"]
        tables = {"weights.csv": self.weights}
        if self.forecasts is not self.hub:
            tables["forecasts.csv"] = self.forecasts
        if self.hub is not None:
            for day, rows in self.hub.groupby(self.hub.columns[0]):
                tables[f"model-output/{model}/{day:%Y-%m-%d}-{model}.csv"] = rows
        files = {name: to_csv(table) for name, table in tables.items()}
        if self.scores:
            files |= score_files(self.scores, model)
        Folder(Path(folder), ENSEMBLE).write(self._record | {"problems": self.problems}, files)

    def __repr__(self) -> str:
        origins = counted(self.weights["origin"].nunique(), "origin")
        return f"<Ensemble of {listed(self._record['members'])} at {origins}>"

    def _repr_html_(self) -> str:
        return card(repr(self).strip("<>"), self.problems, self.scores.summary() if self.scores else self.weights)
