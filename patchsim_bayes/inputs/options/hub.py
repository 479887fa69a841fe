"""`Forecast.hub`: which of a hub's targets to write, and from which streams."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.formats.calendars import day_of
from patchsim_bayes.inputs.keys.options import HUB_KEYS, PEAK_KEYS, RATE_CHANGE_KEYS
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.equations.measurement import adds_up
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream

EVERY_STREAM = ""
_YEAR = 366


@dataclass(frozen=True)
class RateChange:
    """The defaults are FluSight's. Thresholds are per 100,000 people, by horizon from 0."""

    place: str
    target: str
    stream: str = ""
    stable: tuple[float, ...] = (0.3, 0.5, 0.7, 1.0)  # a smaller change is stable
    large: tuple[float, ...] = (1.7, 3.0, 4.0, 5.0)  # from here on it is large
    min_count: float = RATE_CHANGE_KEYS["min_count"].default  # a smaller change is stable, whatever the rate
    weekly: bool = True  # whether some threshold is a default, and so is meant for weeks

    @property
    def description(self) -> str:
        stable = listed(f"{threshold:g}" for threshold in self.stable)
        large = listed(f"{threshold:g}" for threshold in self.large)
        return (
            f"{quoted(self.target)} is the change since horizon -1. From horizon 0 on, it is stable below "
            f"{stable} per 100,000 people or a count of {self.min_count:g}, and large from {large}."
        )


@dataclass(frozen=True)
class Peak:
    place: str
    week: str  # the targets' names, of which one may be empty
    size: str
    stream: str
    first: date
    last: date
    yearly: bool  # whether the season comes again on the same days of each year

    @property
    def targets(self) -> list[str]:
        return [target for target in (self.week, self.size) if target]

    @property
    def description(self) -> str:
        first, last = (f"{end:%m-%d}" if self.yearly else str(end) for end in (self.first, self.last))
        names = listed(map(quoted, self.targets))
        return f"the peak ({names}) is of the periods that end from {first} to {last}, past ones included."

    def season(self, day: float) -> tuple[int, int]:
        """The day numbers of its ends. Of yearly ones, it is the one nearest to this day."""
        if not self.yearly:
            return self.first.toordinal(), self.last.toordinal()
        this_year = date.fromordinal(int(day)).year
        wraps = self.last < self.first
        seasons = [
            (self.first.replace(year=year).toordinal(), self.last.replace(year=year + wraps).toordinal())
            for year in (this_year - 1, this_year, this_year + 1)
        ]
        return min(seasons, key=lambda ends: max(ends[0] - day, day - ends[1]))


@dataclass(frozen=True)
class Hub:
    place: str
    model: str
    targets: Mapping[str, str]  # by stream
    lead: int | None = None  # days from the last date of the data to the reference date; by default a period
    samples: int = 0
    horizons: tuple[int, ...] = ()  # by default those of the forecast
    joint: bool = False  # whether a sample's id is the same in every location
    rate_change: RateChange | None = None
    peak: Peak | None = None

    def target_of(self, stream: Stream) -> str | None:
        return self.targets.get(stream.name, self.targets.get(EVERY_STREAM))

    def stream_of(self, derived: RateChange | Peak, model: Model) -> Stream:
        """The one that it names, else the only one with a target, else the only such one of counts."""
        targeted = [stream for stream in model.streams if self.target_of(stream)]
        names = [stream.name for stream in targeted]
        if derived.stream:
            if derived.stream not in names:
                remedy = f"{nearest(derived.stream, names)}Those with one are {listed(names)}."
                raise InputError(derived.place, f"{quoted(derived.stream)} is not a stream with a `target`.", remedy)
            return targeted[names.index(derived.stream)]
        if len(targeted) == 1:
            return targeted[0]
        of_counts = [stream for stream in targeted if stream.likelihood.counts]
        if len(of_counts) != 1:
            remedy = f"Say which, as in `stream: {names[0]}`."
            raise InputError(derived.place, f"it could be of {listed(names)}.", remedy)
        return of_counts[0]

    def check(self, model: Model) -> None:
        """For a model whose streams have the targets' names, and dates."""
        if self.rate_change:
            self._check_rate_change(self.rate_change, model)
        if self.peak:
            assert model.start is not None
            end = model.start.toordinal() + self.stream_of(self.peak, model).times[-1]
            if self.peak.season(end)[1] - end > _YEAR:
                cause = f"the season ends over a year after the data, which end on {date.fromordinal(int(end))}."
                raise InputError(self.peak.place, cause, "Correct it, or leave out its years, as in [11-20, 05-26].")

    def _check_rate_change(self, change: RateChange, model: Model) -> None:
        stream = self.stream_of(change, model)
        if not (stream.likelihood.counts or adds_up(build_system(model).resolver, stream)):
            cause = f"a rate is a count per 100,000 people, and {stream.name} holds proportions."
            raise InputError(change.place, cause, "Name a stream of counts with `stream`, or remove `rate_change`.")
        if change.weekly and stream.frequency.period != 7:
            cause = f"the default thresholds are for weeks, and {stream.name} is not weekly."
            raise InputError(change.place, cause, "Give `stable` and `large`.")
        if self.horizons and not set(self.horizons) & set(range(len(change.stable))):
            cause = f"it has thresholds for horizons 0 to {len(change.stable) - 1}, and none is among `horizons`."
            raise InputError(change.place, cause, "Add one, or remove `rate_change`.")

    def notes(self, model: Model, total: str) -> list[str]:
        """What the file will hold."""
        lines = [self._description_of(stream, total) for stream in model.streams if self.target_of(stream)]
        lines += [derived.description for derived in (self.rate_change, self.peak) if derived]
        return [f"In the hub file, {line}" for line in lines]

    def _description_of(self, stream: Stream, total: str) -> str:
        kinds = f"quantiles and {self.samples} samples" if self.samples else "quantiles"
        when = f"horizons {listed(self.horizons)}" if self.horizons else "each horizon of the forecast"
        line = f"{quoted(self.target_of(stream))} has {kinds} of {stream.name}, at {when}."
        if min(self.horizons, default=0) < 0 and not stream.completeness:
            line += " With no `completeness`, a reported value is final, so all of its quantiles are that value."
        if stream.likelihood.proportion and len(stream.level.first) > 1:
            line += f" {quoted(total)} is the mean over the people of the patches that report."
        return line


def read_hub(setting: Setting) -> Hub:
    fields = setting.fields(HUB_KEYS)
    hub = Hub(
        place=setting.place,
        model=_model_id(fields["model"]),
        targets=_targets(fields["target"]),
        lead=fields["lead"].whole(0, MAX_DAYS) if "lead" in fields else None,
        samples=fields["samples"].whole(0, 10**5) if "samples" in fields else 0,
        horizons=_horizons(fields["horizons"]) if "horizons" in fields else (),
        joint="joint" in fields and fields["joint"].flag(),
        rate_change=_rate_change(fields["rate_change"]) if "rate_change" in fields else None,
        peak=_peak(fields["peak"]) if "peak" in fields else None,
    )
    if hub.joint and not hub.samples:
        fields["joint"].fail("there are no samples to be joint.", "Add `samples: 100`, or remove `joint`.")
    _refuse_repeated_targets(setting, hub)
    return hub


def _model_id(setting: Setting) -> str:
    model = setting.text()
    if not re.fullmatch(r"[A-Za-z0-9_+]{1,60}-[A-Za-z0-9_+]{1,60}", model):
        setting.fail(f"{quoted(model)} is not a hub's model id.", "Write it as team-model, such as lab-seir.")
    return model


def _targets(setting: Setting) -> dict[str, str]:
    by_stream = setting.entries() if isinstance(setting.value, dict) else {EVERY_STREAM: setting}
    if not by_stream:
        setting.fail("there is no target.", "Give the hub's name for what is forecast.")
    return {stream: target.text() for stream, target in by_stream.items()}


def _refuse_repeated_targets(setting: Setting, hub: Hub) -> None:
    derived = [hub.rate_change.target] if hub.rate_change else []
    if hub.peak:
        derived += hub.peak.targets
    all_targets = [*derived, *hub.targets.values()]
    for name in derived:
        if all_targets.count(name) > 1:
            remedy = "Give each the name that the hub's tasks.json has."
            setting.fail(f"two targets are called {quoted(name)}.", remedy)


def _horizons(setting: Setting) -> tuple[int, ...]:
    if not setting.items():
        setting.fail("the list is empty.", "Give the hub's horizons, such as [-1, 0, 1, 2, 3].")
    return tuple(sorted({item.whole(-1000, 1000) for item in setting.items()}))


def _text(fields: Fields, key: str) -> str:
    return fields[key].text() if key in fields else ""


def _rate_change(setting: Setting) -> RateChange:
    if not isinstance(setting.value, dict):
        return RateChange(setting.place, setting.text("the target's name"))
    fields = setting.fields(RATE_CHANGE_KEYS)
    stable = _thresholds(fields["stable"]) if "stable" in fields else RateChange.stable
    large = _thresholds(fields["large"]) if "large" in fields else RateChange.large
    if not 0 < len(stable) == len(large):
        cause = f"`stable` has {len(stable)} thresholds, and `large` has {len(large)}."
        setting.fail(cause, "Give one of each for every horizon from 0.")
    if any(low >= high for low, high in zip(stable, large, strict=True)):
        setting.fail("a threshold under `stable` is not below that under `large`.", "Correct one of the two.")
    count = fields["min_count"].whole(0, 10**9) if "min_count" in fields else RateChange.min_count
    weekly = "stable" not in fields or "large" not in fields
    return RateChange(setting.place, fields["target"].text(), _text(fields, "stream"), stable, large, count, weekly)


def _thresholds(setting: Setting) -> tuple[float, ...]:
    return tuple(item.number(above=0) for item in setting.items())


def _peak(setting: Setting) -> Peak:
    fields = setting.fields(PEAK_KEYS)
    if not fields.keys() & {"week", "size"}:
        setting.fail("there is no target.", "Give the hub's name for the peak's `week`, its `size`, or both.")
    first, last, yearly = _season(fields["season"])
    week, size, stream = (_text(fields, key) for key in ("week", "size", "stream"))
    return Peak(setting.place, week, size, stream, first, last, yearly)


def _season(setting: Setting) -> tuple[date, date, bool]:
    """Its first and last day, and whether it comes every year."""
    remedy = "Write [2024-11-23, 2025-05-31], or for every year [11-20, 05-31]."
    ends = setting.items()
    if len(ends) != 2:
        setting.fail("a season has a first and a last day.", remedy)
    lacks_year = [re.fullmatch(r"\d\d-\d\d", end.text()) is not None for end in ends]
    if lacks_year[0] != lacks_year[1]:
        setting.fail("one end has a year, and the other has none.", remedy)
    yearly = lacks_year[0]
    try:
        first, last = (_end_of_season(end, yearly) for end in ends)
    except InputError:
        raise
    except ValueError:
        setting.fail("an end is not a month and a day that every year has.", remedy)
    if not yearly and not 0 < (last - first).days <= _YEAR:
        setting.fail("a season must end after it starts, and within a year.", remedy)
    return first, last, yearly


def _end_of_season(setting: Setting, yearly: bool) -> date:
    if yearly:
        return date.fromisoformat(f"2001-{setting.text()}")  # a year with no leap day
    return date.fromordinal(day_of(setting))
