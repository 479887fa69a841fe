"""Forecasts in the hubverse's model-output format."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.reports.final_values import final_values, with_history
from patchsim_bayes.forecasting.reports.predictive import Prediction, predict
from patchsim_bayes.forecasting.reports.series import LEVELS, Series, quantiles_of
from patchsim_bayes.forecasting.reports.targets import CATEGORIES, peak_week_pmf, rate_change_pmf
from patchsim_bayes.inputs.options.hub import Hub, Peak, RateChange
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream

_SLACK = 0.1  # of a period, since months differ in length
_QUANTILE_IDS = [*map(repr, LEVELS.tolist())]


def hub_path(table: pd.DataFrame, hub: Hub) -> str:
    return f"model-output/{hub.model}/{table['reference_date'].iloc[0]:%Y-%m-%d}-{hub.model}.csv"


def _last_days(stream: Stream, times: Floats | None = None) -> Floats:
    """A hub dates a count by the last day that it covers."""
    if times is None:
        return stream.ends - 1 if stream.counts_flows else stream.times
    return stream.frequency.spans(times)[1] - 1 if stream.counts_flows else times


@dataclass(frozen=True, eq=False)
class Submission:
    """One round's file. Its days are counted from the model's start."""

    hub: Hub
    total: str
    fitted: ParameterDraws
    prediction: Prediction  # which is used unless a target reaches beyond it
    whole_project: Project  # as it was known at the origin, and with `last` ignored
    notices: Notices
    known_until: float | None = None  # by default the last day of the data

    @cached_property
    def table(self) -> pd.DataFrame:
        """The baseline's rows. Whatever the CDC's hubs would refuse in any round earns a warning."""
        frames = [*self._step_ahead_rows()]
        if self.hub.rate_change:
            frames += self._rate_change_rows(self.hub.rate_change)
        if self.hub.peak:
            frames += self._peak_rows(self.hub.peak)
        table = pd.concat(frames, ignore_index=True)
        has_groups = any(len(set(series.labels.get("group", ()))) > 1 for series in self._named)
        if "age_group" in table and not has_groups:
            table = table.drop(columns="age_group")
        self._warn_of_refusals(table)
        self.notices.announce()
        return table if self.hub.peak else table.astype({"horizon": int})

    @cached_property
    def populations(self) -> dict[str, float]:
        """By location."""
        pairs = (pair for series in self._named for pair in zip(series.labels["patch"], series.people, strict=True))
        return dict(sorted(pairs, key=lambda pair: pair[1]))  # the largest, which is that of all groups

    @property
    def _model(self) -> Model:
        return self.fitted.system.model

    @cached_property
    def _streams(self) -> dict[int, Stream]:
        return {index: stream for index, stream in enumerate(self._model.streams) if self.hub.target_of(stream)}

    @property
    def _offset(self) -> int:
        assert self._model.start is not None
        return self._model.start.toordinal()

    @cached_property
    def _latest(self) -> Stream:
        return max(self._streams.values(), key=lambda stream: _last_days(stream).max())

    @cached_property
    def _origin(self) -> float:
        return float(_last_days(self._latest).max()) if self.known_until is None else self.known_until

    @cached_property
    def _reference(self) -> float:
        if self.hub.lead is not None:
            return self._origin + self.hub.lead
        stream = self._latest
        times = stream.frequency.following(stream.times[-1], self._origin + 2 * stream.frequency.period)
        ends = _last_days(stream, times)
        return float(ends[ends > self._origin][0])

    def _horizons(self, stream: Stream, times: Floats | None = None) -> Integers:
        return np.ceil((_last_days(stream, times) - self._reference) / stream.frequency.period - _SLACK).astype(int)

    def _reaching(self, times: Sequence[float]) -> Prediction:
        """One that has each stream's report at its time."""
        ends = (self.prediction.series[index].stream.times[-1] for index in self._streams)
        if all(end >= time - 1e-9 for end, time in zip(ends, times, strict=True)):
            return self.prediction
        end_of_data = max(stream.times[-1] for stream in self._model.streams)
        longer = predict(self.fitted, max(times) - end_of_data)
        if not longer.series:
            raise InputError(self.hub.place, longer.complaint)
        if longer.failed:
            self.notices.warn(f"{self.hub.place}: {longer.complaint}")
        return longer

    def _with_totals(self, series: Sequence[Series]) -> list[Series]:
        """A hub's own population of the total need not be the sum: that of the US leaves out Puerto Rico."""
        patches = self.whole_project.patches
        totals = self.prediction.totals(self.total, series)
        if people := patches.left_out_population(self.total):
            for position, total in enumerate(totals):
                scale = np.where(total.labels["patch"] == self.total, people / patches.population.sum(), 1)
                totals[position] = replace(total, people=total.people * scale)
        return [*series, *totals]

    @cached_property
    def _named(self) -> list[Series]:
        """The final values of each stream that has a target, and then their totals."""
        needed = []
        for stream in self._streams.values():
            top = max(self.hub.horizons, default=-np.inf)
            end = max(self._reference + (top + 1) * stream.frequency.period, stream.times[-1])
            times = stream.frequency.following(stream.times[-1], end)
            needed.append(times[self._horizons(stream, times) <= top].max(initial=-np.inf))
        prediction = self._reaching(needed)
        return self._with_totals([final_values(prediction, index, self.fitted.seed) for index in self._streams])

    def _wanted(self, series: Series) -> np.ndarray:
        horizons = self._horizons(series.stream)
        if not self.hub.horizons:
            return _last_days(series.stream) > self._origin
        if lacking := sorted(set(self.hub.horizons) - set(horizons)):
            cause = f"horizon {lacking[0]} is before the first period of {series.stream.name} that was fitted."
            raise InputError(self.hub.place, cause, "Remove it from `horizons`.")
        return np.isin(horizons, self.hub.horizons)

    def _rows(
        self, series: Series, target: str, kind: str, ids: Any, values: Floats, dated: bool = True
    ) -> pd.DataFrame:
        """From values that are (id, report, unit). The ids are a list, or (id, 1, unit)."""
        unit, report, entry = np.indices(values.shape[::-1]).reshape(3, -1)
        ids = np.broadcast_to(np.reshape(ids, (len(values), 1, -1)), values.shape)
        ends = as_dates(self._offset + _last_days(series.stream)[report])
        columns = {
            "reference_date": as_dates(np.full(len(unit), self._offset + self._reference)),
            "target": target,
            "horizon": pd.array(self._horizons(series.stream)[report] if dated else [None] * len(unit), "Int64"),
            "target_end_date": ends if dated else np.full_like(ends, "NaT"),
            "location": pd.array(series.labels["patch"][unit], str),
        }
        if "group" in series.labels:
            columns["age_group"] = pd.array(series.labels["group"][unit], str)
        columns["output_type"] = kind
        columns["output_type_id"] = pd.array(ids[entry, report, unit], str)
        columns["value"] = values[entry, report, unit]
        return pd.DataFrame(columns)

    def _step_ahead_rows(self) -> Iterator[pd.DataFrame]:
        if not any(self._wanted(series).any() for series in self._named):
            raise InputError(self.hub.place, "the forecast has no date after the data.", "Give a longer horizon.")
        blocks: dict[tuple[str, str], int] = {}
        for series in self._named:
            wanted = series.at(self._wanted(series))
            target = str(self.hub.target_of(series.stream))
            yield self._rows(wanted, target, "quantile", _QUANTILE_IDS, quantiles_of(wanted.chunks, LEVELS))
            if self.hub.samples:
                yield self._sample_rows(wanted, target, blocks)

    def _sample_rows(self, series: Series, target: str, blocks: dict[tuple[str, str], int]) -> pd.DataFrame:
        """A target has a block of ids for each location, or one if its samples are joint. New ones join `blocks`."""
        count = self.hub.samples
        paths = series.spaced(count)
        if len(paths) < count:
            cause = f"the forecast has {len(paths)} paths, fewer than the {count} samples asked for."
            raise InputError(self.hub.place, cause, "Fit with more draws.")
        keys = [(target, "" if self.hub.joint else location) for location in series.labels["patch"]]
        firsts = count * np.array([blocks.setdefault(key, len(blocks)) for key in keys])
        ids = np.add.outer(np.arange(count) + 1, firsts).astype(str)
        return self._rows(series, target, "sample", ids, paths)

    def _rate_change_rows(self, change: RateChange) -> Iterator[pd.DataFrame]:
        name = self.hub.stream_of(change, self._model).name
        for series in self._named:
            if series.stream.name != name:
                continue
            horizons, values = self._horizons(series.stream), series.values
            if -1 not in horizons:
                cause = f"a change is measured from horizon -1, which is before the first period of {name}."
                raise InputError(change.place, cause, "Fit a longer range.")
            chosen = self._wanted(series) & (horizons >= 0) & (horizons < len(change.stable))
            stable, large = (np.array(bounds)[horizons[chosen]] for bounds in (change.stable, change.large))
            changes = values[:, chosen] - values[:, horizons == -1]
            pmf = rate_change_pmf(changes, series.people, stable, large, change.min_count)
            yield self._rows(series.at(chosen), change.target, "pmf", CATEGORIES, pmf)

    def _peak_rows(self, peak: Peak) -> Iterator[pd.DataFrame]:
        for series in self._with_totals([self._season(peak)]):
            values, first = series.values, series.at(np.arange(1))
            if peak.week:
                days = as_dates(self._offset + _last_days(series.stream)).astype("datetime64[D]").astype(str)
                yield self._rows(first, peak.week, "pmf", days, peak_week_pmf(values)[:, None], dated=False)
            if peak.size:
                sizes = quantiles_of([values.max(axis=1, keepdims=True)], LEVELS)
                yield self._rows(first, peak.size, "quantile", _QUANTILE_IDS, sizes, dated=False)

    def _season(self, peak: Peak) -> Series:
        stream = self.hub.stream_of(peak, self._model)
        index = self._model.streams.index(stream)
        first, last = (day - self._offset for day in peak.season(self._offset + self._reference))
        times = stream.frequency.following(stream.times[-1], max(last, stream.times[-1]))
        end = times[_last_days(stream, times) <= last].max(initial=-np.inf)
        prediction = self._reaching([end if other is stream else -np.inf for other in self._streams.values()])
        series = final_values(prediction, index, self.fitted.seed)
        series, is_bound = with_history(series, self.whole_project.reports[index], self._offset, first)
        ends = _last_days(series.stream)
        inside = (ends >= first) & (ends <= last)
        is_bound = is_bound[inside]
        if is_bound.all():
            cause = f"no period of {stream.name} is in the season, observed or forecast."
            raise InputError(peak.place, cause, "Correct `season`, or give the data of that season.")
        if is_bound.any():
            self.notices.warn(
                f"{peak.place}: before the fitted range, "
                f"{counted(is_bound.sum(), 'value of the season is', 'values of the season are')} missing "
                f"or intervals, in {listed(map(quoted, series.labels['patch'][is_bound.any(axis=0)]), 5)}. They count "
                "as 0 or their lower end, so a peak among them would be missed. Fit a range that includes them."
            )
        return series.at(inside)

    def _warn_of_refusals(self, table: pd.DataFrame) -> None:
        values = table["value"]
        days = (table["target_end_date"] - table["reference_date"]).dt.days
        people = table["location"].map(self.populations)
        is_too_large = (table["output_type"] != "pmf") & (values >= people.where(people > 1))
        is_weekly = all(stream.frequency.period == 7 for stream in self._streams.values())
        is_misdated = is_weekly & (days != 7 * table["horizon"])
        faults = {
            "a value that is not below its location's population": is_too_large,
            "a negative value": values < 0,
            "a date that is not its horizon's weeks from the reference date": is_misdated,
        }
        for fault, has_fault in faults.items():
            rows = table[has_fault.fillna(False)]
            if len(rows):
                self.notices.warn(
                    f"{self.hub.place}: {counted(len(rows), 'row has', 'rows have')} {fault}, which the CDC's "
                    "hubs refuse. The first is "
                    f"for {quoted(rows['target'].iloc[0])} in {quoted(rows['location'].iloc[0])}."
                )
