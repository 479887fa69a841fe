"""A result's tables of quantiles, as arrays that are cut by series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.epidemic.summaries import SUMMARY_LEVELS
from patchsim_bayes.forecasting.reports.series import LEVELS
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.outputs.drawing.pages import as_numbers

SeriesKey = tuple[str, ...]  # stream, patch and, if there are groups, group; for an epidemic summary, the patch


@dataclass(frozen=True)
class Bands:
    rows: dict[SeriesKey, Integers]  # in the table's order
    times: Floats  # (row,), in days from 1970 where there are dates
    values: Floats  # (row, column)

    @classmethod
    def _of(cls, table: pd.DataFrame, values: Floats) -> Bands:
        keys = [key for key in ("stream", "patch", "group") if key in table]
        groups = table.groupby(keys, sort=False).indices
        in_order = sorted(groups, key=lambda series: groups[series][0])
        rows = {series if len(keys) > 1 else (series,): groups[series] for series in in_order}
        times = table["time"].to_numpy(float) if "time" in table else np.full(len(table), np.nan)
        if "date" in table:  # streams with dates and with times may be mixed
            times = np.where(table["date"].notna(), as_numbers(table["date"]), times)
        return cls(rows, times, values)

    @classmethod
    def of_forecast(cls, table: pd.DataFrame) -> Bands:
        """The columns are the quantiles at 2.5, 25, 50, 75 and 97.5%."""
        values = table["value"].to_numpy(float).reshape(-1, len(LEVELS))
        return cls._of(table[:: len(LEVELS)], values[:, np.isin(LEVELS, SUMMARY_LEVELS)])

    @classmethod
    def of_epidemic(cls, table: pd.DataFrame, quantity: str) -> Bands:
        """With the same columns. The last series is the total."""
        rows = table[table["quantity"] == quantity]
        return cls._of(rows, rows[["q2.5", "q25", "q50", "q75", "q97.5"]].to_numpy(float))

    @classmethod
    def of_observed(cls, table: pd.DataFrame) -> Bands:
        """The columns are the value, and the ends of one that is known only as an interval."""
        return cls._of(table, table.reindex(columns=["value", "lowest", "highest"]).to_numpy(float))

    def rows_of(self, series: SeriesKey) -> Integers:
        return self.rows.get(series, np.zeros(0, dtype=np.intp))

    def sums(self, column: int) -> dict[SeriesKey, float]:
        values = np.nan_to_num(self.values[:, column])
        return {series: float(values[rows].sum()) for series, rows in self.rows.items()}

    def by_patch(self) -> Floats:
        """(patch, time, column), for an epidemic summary, whose patches share their times."""
        return self.values.reshape(len(self.rows), -1, self.values.shape[1])
