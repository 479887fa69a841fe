"""What the priors alone predict, held against the data."""

from __future__ import annotations

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from patchsim_bayes.checking.priors import prior_warnings, statistics_table
from patchsim_bayes.errors import counted, quoted
from patchsim_bayes.forecasting.reports.predictive import Prediction
from patchsim_bayes.outputs.drawing.pages import Page
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.fit import FitPanels, as_prior
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import PRIOR, Folder
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PRIOR_FILES = ("prior-predictive.csv", "statistics.csv", "prior-predictive.png")
PLAUSIBLE = "The priors could have led to data like these."


class PriorPredictive:
    """A prior predictive check. `Study.prior_predictive` makes it.

    >>> check = pb.load("configs/boarding-school.yaml").prior_predictive(seed=1)
    """

    def __init__(self, title: str, prediction: Prediction, observed: pd.DataFrame, seed: int) -> None:
        self._title = title
        self._observed = observed
        self._quantiles = tidy.forecast_table(prediction.scenarios.model, prediction.series).drop(columns="scenario")
        self._statistics = statistics_table(prediction.series)
        self._problems = prior_warnings(prediction, self._statistics)
        self._record = {"title": title, "seed": seed, "draws": prediction.draws, "unsolved": prediction.failed}

    @property
    def problems(self) -> list[str]:
        """Where the priors all but rule the data out.

        >>> check.problems
        []
        """
        return list(self._problems)

    warnings = problems  # its name in 0.1.0

    def quantiles(self) -> pd.DataFrame:
        """Returns a table of quantiles of the values that the priors predict, over the range of the data.

        >>> check.quantiles()["quantile"].nunique()
        23
        """
        return self._quantiles.copy()

    def summary(self) -> pd.DataFrame:
        """Returns a table of each series' mean and peak, as observed and under the priors.

        >>> check.summary()["statistic"].tolist()
        ['mean', 'peak']
        """
        return self._statistics.copy()

    def plot(self, patches: Iterable[str] | None = None) -> Figure:
        """Returns a figure of the priors' bands over the data.

        :param patches: The ids of those to show. By default they are the largest series.
        :raises InputError: If an id is unknown.

        >>> len(check.plot().axes)
        1
        """
        return as_figure(self._page(patches))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the two tables and the plot.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> check.save("output/prior")
        """
        files = (to_csv(self._quantiles), to_csv(self._statistics), as_png(self._page(None)))
        record = self._record | {"warnings": self._problems}
        Folder(Path(folder), PRIOR).write(record, dict(zip(PRIOR_FILES, files, strict=True)))

    def __repr__(self) -> str:
        return f"<PriorPredictive of {quoted(self._title)}: {counted(len(self._problems), 'problem')}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: prior predictive check", self._problems or [PLAUSIBLE], self._statistics)

    def _page(self, patches: Iterable[str] | None) -> Page:
        fit_panels = FitPanels(self._quantiles, None, self._observed, "priors")
        panels = [as_prior(panel) for panel in fit_panels.panels(fit_panels.chosen(patches))]
        return Page.grid(f"{self._title}: prior predictive", panels)
