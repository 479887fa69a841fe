"""The report's tables, which read without the script."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.forecasting.reports.averted import reasons_for_no_sum
from patchsim_bayes.model.distributions.priors import written_prior
from patchsim_bayes.model.expressions.graph import Varies
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.markup import table_rows
from patchsim_bayes.outputs.report.wording import written_time
from patchsim_bayes.outputs.storage.folder import AVERTED
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables.tidy import shared_first

_MOST_PARAMETERS, _MOST_SERIES, _MOST_AVERTED = 3000, 500, 60
_QUANTILES = ["q2.5", "q50", "q97.5"]


@dataclass(frozen=True)
class Table:
    columns: dict[str, bool]  # whether each holds numbers
    rows: str  # as HTML
    note: str

    @classmethod
    def of(cls, frame: pd.DataFrame, note: str = "") -> "Table":
        return cls({name: frame[name].dtype.kind == "f" for name in frame}, table_rows(frame), note)


def parameter_table(stored: StoredFit) -> Table:
    table = shared_first(stored.summary)[:_MOST_PARAMETERS]
    more = len(stored.summary) - _MOST_PARAMETERS
    priors = {
        name: written_prior(replace(prior, per=Varies.NEVER)) for name, prior in stored.system.model.priors.items()
    }
    by_row = [priors.get(label) or priors.get(label.rpartition("[")[0], "") for label in table["parameter"]]
    return Table.of(table.assign(prior=by_row), f"summary.csv has {more:,} more." if more > 0 else "")


def averted_table(stored: StoredFit) -> Table:
    """For the last series of each stream, which is its total."""
    table = stored.predictions[AVERTED]
    note = " ".join(reasons_for_no_sum(stored.system.resolver))
    if table.empty:
        return Table({}, "", note)
    keys = [key for key in ("stream", "patch", "group") if key in table]
    totals = table.merge(table[keys].drop_duplicates().groupby("stream").tail(1))
    return Table.of(totals.drop(columns=["q25", "q75"])[:_MOST_AVERTED], note)


def forecast_table(estimates: Estimates) -> Table:
    """The last report of each of the largest series."""
    forecast = estimates.forecast
    series = estimates.by_size[:_MOST_SERIES]
    rows = [forecast.rows[key][-1] for key in series]
    dated = (estimates.is_dated(estimates.streams[key[0]]) for key in series)
    keys = {"series": [*map(series_name, series)], "on": [*map(written_time, forecast.times[rows], dated)]}
    table = pd.DataFrame(keys | dict(zip(_QUANTILES, forecast.values[rows, ::2].T, strict=True)))
    is_cut = len(series) < len(forecast.rows)
    return Table.of(table, f"These are the {len(series)} largest. forecast.csv has all." if is_cut else "")


def reproduction_table(estimates: Estimates) -> Table | None:
    """Where the data end, with the highest first."""
    patches = estimates.model.strata.patches
    if estimates.rt is None or len(patches) == 1:
        return None
    values = estimates.rt.by_patch()[:-1, estimates.now, ::2]
    rows = np.argsort(-values[:, 1], kind="stable")[:_MOST_SERIES]
    keys = {"patch": [patches[row] for row in rows], "on": estimates.epidemic_time(estimates.now)}
    table = pd.DataFrame(keys | dict(zip(_QUANTILES, values[rows].T, strict=True)))
    is_cut = len(rows) < len(patches)
    return Table.of(table, f"These are the {len(rows)} highest. epidemic.csv has all." if is_cut else "")


def route_table(estimates: Estimates) -> Table | None:
    return Table.of(estimates.routes) if len(estimates.routes) else None
