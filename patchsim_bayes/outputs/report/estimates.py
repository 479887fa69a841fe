"""What the sentences, charts and tables of a report all read from a fit."""

from functools import cached_property

import numpy as np
import pandas as pd

from patchsim_bayes.checking.findings import MISFIT
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.reproduction.infection import find_infection, first_species_size
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.drawing.pages import as_numbers
from patchsim_bayes.outputs.maps.layers import routes_of
from patchsim_bayes.outputs.report.bands import Bands, SeriesKey
from patchsim_bayes.outputs.report.wording import written_time
from patchsim_bayes.outputs.storage.folder import EPIDEMIC, NOWCAST
from patchsim_bayes.outputs.storage.stored_fit import StoredFit


class Estimates:
    def __init__(self, stored: StoredFit) -> None:
        tables = stored.predictions
        self.stored = stored
        self.model = stored.system.model
        self.streams = {stream.name: stream for stream in self.model.streams}
        self.forecast = Bands.of_forecast(stored.baseline)
        self.observed = Bands.of_observed(stored.observed)
        self.nowcast = Bands.of_forecast(tables[NOWCAST]) if NOWCAST in tables else None
        self.rt = Bands.of_epidemic(tables[EPIDEMIC], "Rt") if EPIDEMIC in tables else None
        self.infections = Bands.of_epidemic(tables[EPIDEMIC], "infections") if EPIDEMIC in tables else None
        self.epidemic_is_dated = EPIDEMIC in tables and "date" in tables[EPIDEMIC]
        self.misfits = {finding.subject for finding in stored.findings if finding.kind == MISFIT}

    def is_dated(self, stream: Stream) -> bool:
        return stream.dated and self.model.start is not None

    def on_axis(self, time: float, dated: bool) -> float:
        """From the model's time to that of `Bands`."""
        return float(np.floor(time + 1e-9) + as_numbers(np.datetime64(self.model.start)) if dated else time)

    def end_of(self, stream: Stream) -> float:
        """The time of its last data, as in `Bands`."""
        return self.on_axis(stream.times[-1], self.is_dated(stream))

    def written(self, stream: Stream, time: float) -> str:
        """A model's time, as this stream's user knows it."""
        return written_time(self.on_axis(time, self.is_dated(stream)), self.is_dated(stream))

    @cached_property
    def end_of_data(self) -> float:
        """On the time axis of the epidemic summaries."""
        return self.on_axis(max(stream.times[-1] for stream in self.model.streams), self.epidemic_is_dated)

    @cached_property
    def epidemic_times(self) -> Floats:
        assert self.rt is not None
        return self.rt.times[next(iter(self.rt.rows.values()))]

    @cached_property
    def now(self) -> int:
        """The last of `epidemic_times` that is not after the data."""
        return int(np.flatnonzero(self.epidemic_times <= self.end_of_data + 1e-9)[-1])

    def epidemic_time(self, index: int) -> str:
        return written_time(self.epidemic_times[index], self.epidemic_is_dated)

    @cached_property
    def people(self) -> Floats:
        """(patch,), without any other species."""
        system, strata = self.stored.system, self.model.strata
        hosts = first_species_size(system, find_infection(system))
        typical = {}
        if hosts.varies & Varies.INPUT:
            typical = system.layout.given(np.median(self.stored.fitted.vectors, axis=0))
        return np.broadcast_to(value_of(hosts, typical), strata.size).reshape(len(strata.patches), -1).sum(axis=1)

    @cached_property
    def routes(self) -> pd.DataFrame:
        """The map's main routes, the largest first, with the quantiles of their infections."""
        columns = ["source", "target", "q2.5", "q50", "q97.5"]
        if (spread := self.stored.spread) is None:
            return pd.DataFrame(columns=columns)
        infections = spread[spread["quantity"] == "infections_from"].rename(columns={"patch": "target"})
        return routes_of(self.stored).merge(infections)[columns]

    @cached_property
    def by_size(self) -> list[SeriesKey]:
        """The fit's series, with the largest observed totals first."""
        sizes = self.observed.sums(0)
        return sorted(self.forecast.rows, key=lambda series: -sizes.get(series, 0))
