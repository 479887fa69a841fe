"""What comes next? Each stream's forecast for its next report and its last, in total where that can be had."""

from collections.abc import Mapping

import numpy as np

from patchsim_bayes.checking.misfit import series_name
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.report.answers.growth import MOST_STREAMS
from patchsim_bayes.outputs.report.answers.trends import Trend
from patchsim_bayes.outputs.report.bands import SeriesKey
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.wording import CREDIBLE, PREDICTION, Answer, estimate, figure, span, written_time
from patchsim_bayes.outputs.storage.folder import AVERTED


def coming(estimates: Estimates, trends: Mapping[str, Trend]) -> Answer:
    streams = [*estimates.streams.values()][:MOST_STREAMS] if estimates.stored.project.forecast.horizon else []
    answers = [found for each in streams if (found := _of_stream(estimates, each, trends.get(each.name)))]
    if not answers:
        return Answer("This fit has no forecast.", ["To get one, give the config a horizon under Forecast."])
    if not trends and len(streams[0].level.first) > 1:
        answers = [*_infections(estimates), *answers]
    said = [sentence for each in answers for sentence in each.sentences]
    if AVERTED in estimates.stored.predictions:
        said.append("That is the baseline. The scenarios are further down.")
    return Answer(answers[0].headline, said)


def _report(stream: Stream) -> str:
    if unit := stream.frequency.calendar_unit:
        return f"{unit}ly report"
    return {1.0: "daily report", 7.0: "weekly report"}.get(stream.frequency.period, "report")


def _of_stream(estimates: Estimates, stream: Stream, trend: Trend | None) -> Answer | None:
    every = [each for each in estimates.by_size if each[0] == stream.name]
    dated, forecast = estimates.is_dated(stream), estimates.forecast
    rows = forecast.rows[every[0]]
    if not len(rows := rows[forecast.times[rows] > estimates.end_of(stream) + 1e-9]):
        return None
    if trend is not None and trend.totals is not None:
        subject, digits, quantiles, which = f"{stream.name} in total", 2, trend.totals, ""
        dates = [estimates.written(stream, each) for each in trend.times[2:]]
    else:
        subject, digits, quantiles = series_name(every[0]), 3, forecast.values[rows[[0, -1]]]
        which = f", the largest of {len(every):,} series," if len(every) > 1 else ""
        dates, every = [written_time(each, dated) for each in forecast.times[rows[[0, -1]]]], every[:1]
    text = f"The {_report(stream)} of {subject}{which} is forecast at "
    text += f"{estimate(quantiles[0], PREDICTION, digits)} on {dates[0]}"
    text += f", and at {estimate(quantiles[1], '', digits)} on {dates[1]}." if dates[0] != dates[1] else "."
    headline = f"Expect a {_report(stream)} of {span(quantiles[1], digits)} on {dates[1]}."
    headline = headline if len(estimates.forecast.rows) == 1 else f"{headline[:-1]}, for {subject}."
    return Answer(headline, [" ".join([text, *_latest(estimates, stream, every)])])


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
    if estimates.infections is None or estimates.now == len(times := estimates.epidemic_times) - 1:
        return []
    now, last = estimates.infections.by_patch()[-1, [estimates.now, -1]] / (times[1] - times[0])
    on, end = "on" if times[1] - times[0] == 1 else "around", estimates.epidemic_time(-1)
    sentence = (
        f"Over all patches, and reported or not, there were {estimate(now, CREDIBLE, 2)} a day {on} "
        f"{estimates.epidemic_time(estimates.now)}. The forecast for {end} is {estimate(last, '', 2)}."
    )
    return [Answer(f"Expect {span(last, 2)} new infections a day {on} {end}.", [sentence])]
