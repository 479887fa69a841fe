"""A forecast with its scenarios, as tables, a plot and files."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.reports.averted import reasons_for_no_sum
from patchsim_bayes.forecasting.reports.predictive import Prediction
from patchsim_bayes.inputs.options.forecast import Forecast as ForecastOptions
from patchsim_bayes.messages import tell
from patchsim_bayes.model.spec.scenarios import BASELINE
from patchsim_bayes.outputs.drawing.pages import Page, known
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.scenarios import scenario_panels
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import AVERTED, FORECAST, Folder
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.hub import Submission, hub_path
from patchsim_bayes.outputs.tables.paths import averted_table, exceedance_table, main_peaks, path_table, peak_table
from patchsim_bayes.outputs.tables.validation.validate import check_tasks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecast:
    """A forecast with its scenarios. `Result.predict` makes it.

    >>> result = pb.load("configs/boarding-school.yaml").fit(seed=1)
    >>> changes = {"Scenarios": {"milder": {"Parameters": {"gamma": "2 * gamma"}}}}
    >>> changes["Forecast"] = {"thresholds": 10, "hub": {"model": "lab-sir", "target": "in bed"}}
    >>> forecast = result.predict(7, scenarios=changes)
    """

    def __init__(
        self, prediction: Prediction, options: ForecastOptions, record: Mapping[str, Any], submission: Submission | None
    ) -> None:
        self._prediction = prediction
        self._options = options
        self._record = dict(record)
        self._submission = submission
        self._model = prediction.scenarios.model
        self._series = [*prediction.series, *prediction.totals(options.total)]

    @property
    def problems(self) -> list[str]:
        """Why it is not to be trusted, if it is not.

        >>> forecast.problems
        []
        """
        return list(self._record["problems"])

    def quantiles(self) -> pd.DataFrame:
        """Returns a table of quantiles over the fitted range and the horizon, in each patch and in total.

        >>> sorted(set(forecast.quantiles()["scenario"]))
        ['baseline', 'milder']
        """
        return self._quantiles.copy()

    def paths(self) -> pd.DataFrame:
        """Returns a table of sample paths. A number is the same draw in every patch, stream and scenario.

        >>> forecast.paths()["path"].nunique()
        100
        """
        return path_table(self._model, self._series, self._options.paths)

    def peaks(self) -> pd.DataFrame:
        """Returns a table of the size and date of the highest report within the horizon.

        >>> forecast.peaks()["scenario"].nunique()
        2
        """
        return peak_table(self._model, self._prediction.completed(self._options.total))

    def exceedance(self) -> pd.DataFrame:
        """Returns a table of the probability of a report above each threshold, on each date and by that date.

        :raises InputError: If there are no thresholds.

        >>> len(forecast.exceedance())
        14
        """
        if not self._has_thresholds:
            raise InputError("exceedance", "there are no thresholds.", "Give `thresholds`, here or under Forecast.")
        return exceedance_table(self._model, self._series, self._options.thresholds)

    chances = exceedance  # its name in 0.1.0

    def averted(self) -> pd.DataFrame:
        """Returns a table of what each scenario takes off the baseline's reports, from its start to the horizon.

        Each row gives its unit. A stream whose reports cannot be added up, such as a survey, has no rows.

        :raises InputError: If there are no scenarios.

        >>> set(forecast.averted()["scenario"])
        {'milder'}
        """
        if not self._prediction.scenarios.alternatives:
            raise InputError("averted", "there are no scenarios.", "Give `scenarios`, or add Scenarios to the config.")
        return self._averted.copy()

    def hub(self, tasks: str | PathLike[str] | None = None) -> pd.DataFrame:
        """Returns the baseline as a table in the hubverse's model-output format.

        :param tasks: A hub's tasks.json, to check it against as hubValidations would.
        :raises InputError: If `Forecast.hub` is not set, or the table fails that check.

        >>> set(forecast.hub()["output_type"])
        {'quantile'}
        """
        submission = self._submission
        if submission is None:
            remedy = "Add `hub: {model: TEAM-MODEL, target: NAME}` under Forecast."
            raise InputError("hub", "nothing names the hub's target.", remedy)
        table = submission.table
        if tasks is not None:
            check_tasks(table, Path(tasks), hub_path(table, submission.hub), submission.populations)
        return table.copy()

    def plot(self, patches: Iterable[str] | None = None) -> Figure:
        """Returns a figure of the scenarios and the latest data.

        :param patches: The ids of those to show. By default they are the largest series.
        :raises InputError: If an id is unknown.

        >>> len(forecast.plot().axes)
        1
        """
        return as_figure(self._page(patches))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes every table that applies, and the plot, in place of an earlier forecast's.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> forecast.save("output/forecast")
        """
        tables = {"forecast.csv": self._quantiles, "peaks.csv": self.peaks()}
        if self._options.paths:
            tables["paths.csv"] = self.paths()
        if self._has_thresholds:
            tables["chances.csv"] = self.exceedance()
        if self._prediction.scenarios.alternatives:
            tables[AVERTED] = self.averted()
        if self._options.hub:
            hub_table = self.hub()
            tables[hub_path(hub_table, self._options.hub)] = hub_table
        files = {name: to_csv(table) for name, table in tables.items()}
        files["forecast.png"] = as_png(self._page(None))
        Folder(Path(folder), FORECAST).write(self._record, files)

    def __repr__(self) -> str:
        names = listed(self._prediction.scenarios.models)
        return f"<Forecast of {quoted(self._record['title'])} for {self._options.horizon:g} days: {names}>"

    def _repr_html_(self) -> str:
        title = self._title(f"the peak within {self._options.horizon:g} days")
        return card(title, self.problems, main_peaks(self.peaks()))

    @property
    def _has_thresholds(self) -> bool:
        return any(self._options.thresholds.values())

    def _title(self, what: str) -> str:
        return f"{self._record['title']}: {what}" + (" (NOT TRUSTWORTHY)" if self.problems else "")

    @cached_property
    def _quantiles(self) -> pd.DataFrame:
        return tidy.forecast_table(self._model, self._series)

    @cached_property
    def _averted(self) -> pd.DataFrame:
        tell(reasons_for_no_sum(self._prediction.system.resolver), [])
        return averted_table(self._prediction, self._options.total)

    def _page(self, patches: Iterable[str] | None) -> Page:
        observed = []
        for series in self._series:
            if series.scenario == BASELINE:
                past = series.at(series.stream.times <= series.last)
                observed.append(tidy.by_report(self._model, past, "row", np.zeros(1), past.observed[None]))
        wanted = None if patches is None else known("patch", patches, list(self._quantiles["patch"].unique()))
        bands = (
            "medians and 50% bands"
            if len(self._prediction.scenarios.alternatives) > 1
            else "medians, 50% and 95% bands"
        )
        return Page.grid(self._title(bands), scenario_panels(self._quantiles, tidy.joined(observed), wanted))


Projection = Forecast  # its name in 0.1.0
