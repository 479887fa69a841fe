"""What comes next? Each stream's forecast for its next report and its last, in total where that can be had."""

from collections.abc import Mapping

import numpy as np

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.model.expressions.graph import Integers
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.report.answers.growth import MOST_STREAMS
from patchsim_bayes.outputs.report.answers.trends import Trend
from patchsim_bayes.outputs.report.bands import SeriesKey
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.wording import CREDIBLE, PREDICTION, Answer, estimate, figure, span, written_time
from patchsim_bayes.outputs.storage.folder import AVERTED


def coming(estimates: Estimates, trends: Mapping[str, Trend]) -> Answer:
    streams = [*estimates.streams.values()][:MOST_STREAMS]
    answers = []
    if estimates.stored.project.forecast.horizon:
        ahead = [stream for stream in streams if len(_rows_ahead(estimates, stream))]
        answers = [_of_stream(estimates, stream, trends.get(stream.name)) for stream in ahead]
    if not answers:
        return Answer("This fit has no forecast.", ["To get one, give the config a horizon under Forecast."])
    if not trends and len(streams[0].level.first) > 1:
        answers = [*_infections(estimates), *answers]
    said = [sentence for answer in answers for sentence in answer.sentences]
    if AVERTED in estimates.stored.predictions:
        said.append("That is the baseline. The scenarios are further down.")
    return Answer(answers[0].headline, said)


def _report(stream: Stream) -> str:
    if unit := stream.frequency.calendar_unit:
        return f"{unit}ly report"
    return {1.0: "daily report", 7.0: "weekly report"}.get(stream.frequency.period, "report")


def _series_of(estimates: Estimates, stream: Stream) -> list[SeriesKey]:
    """The largest first."""
    return [series for series in estimates.by_size if series[0] == stream.name]


def _rows_ahead(estimates: Estimates, stream: Stream) -> Integers:
    """Those of the forecast after the data, for the stream's largest series."""
    rows = estimates.forecast.rows[_series_of(estimates, stream)[0]]
    return rows[estimates.forecast.times[rows] > estimates.end_of(stream) + 1e-9]


def _of_stream(estimates: Estimates, stream: Stream, trend: Trend | None) -> Answer:
    series = _series_of(estimates, stream)
    if trend is not None and trend.totals is not None:
        subject = f"{stream.name} in total"
        which = ""
        digits = 2
        first, last = trend.totals
        first_date, last_date = (estimates.written(stream, time) for time in trend.times[2:])
    else:
        subject = series_name(series[0])
        which = f", the largest of {len(series):,} series," if len(series) > 1 else ""
        digits = 3
        rows = _rows_ahead(estimates, stream)[[0, -1]]
        first, last = estimates.forecast.values[rows]
        first_date, last_date = (
            written_time(time, estimates.is_dated(stream)) for time in estimates.forecast.times[rows]
        )
        series = series[:1]
    sentence = f"The {_report(stream)} of {subject}{which} is forecast at "
    sentence += f"{estimate(first, PREDICTION, digits)} on {first_date}"
    if last_date != first_date:
        sentence += f", and at {estimate(last, '', digits)} on {last_date}"
    headline = f"Expect a {_report(stream)} of {span(last, digits)} on {last_date}"
    if len(estimates.forecast.rows) > 1:
        headline += f", for {subject}"
    return Answer(f"{headline}.", [" ".join([f"{sentence}.", *_latest(estimates, stream, series)])])


def _latest(estimates: Estimates, stream: Stream, series: list[SeriesKey]) -> list[str]:
    """To compare with. Only if each of these series has an exact value there, for one usual period."""
    last = np.flatnonzero(stream.times == stream.times[-1])
    if not np.isclose(stream.begins[last], stream.frequency.spans(stream.times[last])[0]).all():
        return []
    observed, end = estimates.observed, estimates.end_of(stream)
    latest = [rows[np.abs(observed.times[rows] - end) < 1e-9] for rows in map(observed.rows_of, series)]
    values = observed.values[np.concatenate(latest), 0]
    if any(len(rows) != 1 for rows in latest) or np.isnan(values).any():
        return []
    total = figure(values.sum(), 12 if stream.likelihood.counts else 4)
    so_far = " so far, and is incomplete" if stream.completeness else ""
    return [f"The latest one, on {estimates.written(stream, stream.times[-1])}, was {total}{so_far}."]


def _infections(estimates: Estimates) -> list[Answer]:
    """The one total that a result stores. Quantiles of the patches' reports cannot be added up."""
    if estimates.infections is None or estimates.now == len(estimates.epidemic_times) - 1:
        return []
    days = estimates.epidemic_times[1] - estimates.epidemic_times[0]
    now, last = estimates.infections.by_patch()[-1, [estimates.now, -1]] / days
    on = "on" if days == 1 else "around"
    end = estimates.epidemic_time(-1)
    sentence = (
        f"Over all patches, and reported or not, there were {estimate(now, CREDIBLE, 2)} a day {on} "
        f"{estimates.epidemic_time(estimates.now)}. The forecast for {end} is {estimate(last, '', 2)}."
    )
    return [Answer(f"Expect {span(last, 2)} new infections a day {on} {end}.", [sentence])]
