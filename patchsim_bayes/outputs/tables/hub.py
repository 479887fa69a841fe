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
    history: Project  # as it was known at the origin, and with `last` ignored
    notices: Notices
    known_until: float | None = None  # by default the last day of the data

    @cached_property
    def table(self) -> pd.DataFrame:
        """The baseline's rows. Whatever the CDC's hubs would refuse in any round earns a warning."""
        frames = [*self._step_ahead_rows()]
        frames += self._rate_change_rows(self.hub.rate_change) if self.hub.rate_change else []
        frames += self._peak_rows(self.hub.peak) if self.hub.peak else []
        table = pd.concat(frames, ignore_index=True)
        if "age_group" in table and not any(len(set(each.labels.get("group", ()))) > 1 for each in self._named):
            table = table.drop(columns="age_group")
        self._warn_of_refusals(table)
        self.notices.announce()
        return table if self.hub.peak else table.astype({"horizon": int})

    @cached_property
    def populations(self) -> dict[str, float]:
        """By location."""
        pairs = (pair for each in self._named for pair in zip(each.labels["patch"], each.people, strict=True))
        return dict(sorted(pairs, key=lambda pair: pair[1]))  # the largest, which is that of all groups

    @cached_property
    def _streams(self) -> dict[int, Stream]:
        return {index: each for index, each in enumerate(self.fitted.system.model.streams) if self.hub.target_of(each)}

    @property
    def _offset(self) -> int:
        assert self.fitted.system.model.start is not None
        return self.fitted.system.model.start.toordinal()

    @cached_property
    def _latest(self) -> Stream:
        return max(self._streams.values(), key=lambda each: _last_days(each).max())

    @cached_property
    def _origin(self) -> float:
        return float(_last_days(self._latest).max()) if self.known_until is None else self.known_until

    @cached_property
    def _reference(self) -> float:
        if self.hub.lead is not None:
            return self._origin + self.hub.lead
        stream = self._latest
        ends = _last_days(
            stream, stream.frequency.following(stream.times[-1], self._origin + 2 * stream.frequency.period)
        )
        return float(ends[ends > self._origin][0])

    def _horizons(self, stream: Stream, times: Floats | None = None) -> Integers:
        return np.ceil((_last_days(stream, times) - self._reference) / stream.frequency.period - _SLACK).astype(int)

    def _reaching(self, times: Sequence[float]) -> Prediction:
        """One that has each stream's report at its time."""
        own = (self.prediction.series[index].stream.times[-1] for index in self._streams)
        if all(end >= time - 1e-9 for end, time in zip(own, times, strict=True)):
            return self.prediction
        longer = predict(self.fitted, max(times) - max(each.times[-1] for each in self.fitted.system.model.streams))
        if not longer.series:
            raise InputError(self.hub.place, longer.complaint)
        if longer.failed:
            self.notices.warn(f"{self.hub.place}: {longer.complaint}")
        return longer

    def _with_totals(self, series: Sequence[Series]) -> list[Series]:
        """A hub's own population of the total need not be the sum: that of the US leaves out Puerto Rico."""
        totals, people = (
            self.prediction.totals(self.total, series),
            self.history.patches.left_out_population(self.total),
        )
        for position, each in enumerate(totals if people else ()):
            is_total = each.labels["patch"] == self.total
            scale = np.where(is_total, people / self.history.patches.population.sum(), 1)
            totals[position] = replace(each, people=each.people * scale)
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
        horizons, name = self._horizons(series.stream), series.stream.name
        if not self.hub.horizons:
            return _last_days(series.stream) > self._origin
        if lacking := sorted(set(self.hub.horizons) - set(horizons)):
            cause = f"horizon {lacking[0]} is before the first period of {name} that was fitted."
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
        columns |= {"age_group": pd.array(series.labels["group"][unit], str)} if "group" in series.labels else {}
        outputs = {"output_type_id": pd.array(ids[entry, report, unit], str), "value": values[entry, report, unit]}
        return pd.DataFrame(columns | {"output_type": kind} | outputs)

    def _step_ahead_rows(self) -> Iterator[pd.DataFrame]:
        count, blocks = self.hub.samples, dict[tuple[str, str], int]()
        if not any(self._wanted(each).any() for each in self._named):
            raise InputError(self.hub.place, "the forecast has no date after the data.", "Give a longer horizon.")
        for series in self._named:
            own, target = series.at(self._wanted(series)), str(self.hub.target_of(series.stream))
            yield self._rows(own, target, "quantile", _QUANTILE_IDS, quantiles_of(own.chunks, LEVELS))
            if not count:
                continue
            if len(paths := own.spaced(count)) < count:
                cause = f"the forecast has {len(paths)} paths, fewer than the {count} samples asked for."
                raise InputError(self.hub.place, cause, "Fit with more draws.")
            keys = [(target, "" if self.hub.joint else each) for each in own.labels["patch"]]
            firsts = count * np.array([blocks.setdefault(each, len(blocks)) for each in keys])
            yield self._rows(own, target, "sample", np.add.outer(np.arange(count) + 1, firsts).astype(str), paths)

    def _rate_change_rows(self, change: RateChange) -> Iterator[pd.DataFrame]:
        name = self.hub.stream_of(change, self.fitted.system.model).name
        for series in (each for each in self._named if each.stream.name == name):
            horizons, values = self._horizons(series.stream), series.values
            if -1 not in horizons:
                cause = f"a change is measured from horizon -1, which is before the first period of {name}."
                raise InputError(change.place, cause, "Fit a longer range.")
            chosen = self._wanted(series) & (horizons >= 0) & (horizons < len(change.stable))
            stable, large = (np.array(each)[horizons[chosen]] for each in (change.stable, change.large))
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
        stream = self.hub.stream_of(peak, self.fitted.system.model)
        index = self.fitted.system.model.streams.index(stream)
        first, last = (each - self._offset for each in peak.season(self._offset + self._reference))
        times = stream.frequency.following(stream.times[-1], max(last, stream.times[-1]))
        end = times[_last_days(stream, times) <= last].max(initial=-np.inf)
        prediction = self._reaching([end if each is stream else -np.inf for each in self._streams.values()])
        series = final_values(prediction, index, self.fitted.seed)
        series, is_bound = with_history(series, self.history.reports[index], self._offset, first)
        inside = ((ends := _last_days(series.stream)) >= first) & (ends <= last)
        if (is_bound := is_bound[inside]).all():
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
        values, days = table["value"], (table["target_end_date"] - table["reference_date"]).dt.days
        is_weekly = all(each.frequency.period == 7 for each in self._streams.values())
        faults = {
            "a value that is not below its location's population": (table["output_type"] != "pmf")
            & (values >= table["location"].map(self.populations).where(lambda people: people > 1)),
            "a negative value": values < 0,
            "a date that is not its horizon's weeks from the reference date": is_weekly
            & (days != 7 * table["horizon"]),
        }
        for fault, rows in faults.items():
            if len(own := table[rows.fillna(False)]):
                self.notices.warn(
                    f"{self.hub.place}: {counted(len(own), 'row has', 'rows have')} {fault}, which the CDC's "
                    "hubs refuse. The first is "
                    f"for {quoted(own['target'].iloc[0])} in {quoted(own['location'].iloc[0])}."
                )
