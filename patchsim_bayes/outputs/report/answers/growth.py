"""Is it growing? The answer is from Rt where there is one, and otherwise from the trend of the reports."""

from collections.abc import Mapping

import numpy as np

from patchsim_bayes.errors import counted
from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.report.answers.trends import Trend, measure_of
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.wording import CREDIBLE, Answer, change, direction, estimate, in_words, rt_estimate

MOST_STREAMS = 3
_BY_RT = {
    2: "Yes, the epidemic is growing.",
    1: "It is probably growing.",
    0: "It is unclear whether it is growing or shrinking.",
    -1: "It is probably shrinking.",
    -2: "No, the epidemic is shrinking.",
}
_BY_TREND = {
    2: "Yes, reports of {} are rising.",
    1: "Reports of {} are probably rising.",
    0: "It is unclear whether reports of {} are rising or falling.",
    -1: "Reports of {} are probably falling.",
    -2: "No, reports of {} are falling.",
}


def has_rt(estimates: Estimates) -> bool:
    """Where the data end."""
    return estimates.rt is not None and bool(np.isfinite(estimates.rt.by_patch()[-1, estimates.now]).all())


def growth(estimates: Estimates, trends: Mapping[str, Trend]) -> Answer:
    answer = _by_rt(estimates) if has_rt(estimates) else _by_trend(estimates, trends)
    if late := [name for name, stream in estimates.streams.items() if stream.completeness]:
        answer.sentences.append(f"The latest reports of {in_words(late)} are incomplete, and this allows for that.")
    return answer


def _by_rt(estimates: Estimates) -> Answer:
    assert estimates.rt is not None and estimates.infections is not None
    now = estimates.now
    infections = estimates.infections.by_patch()[-1]
    rt = estimates.rt.by_patch()[-1, now]
    over = " over all patches" if len(estimates.people) > 1 else ""
    said = [
        f"On {estimates.epidemic_time(now)} the reproduction number, Rt, was {rt_estimate(rt, CREDIBLE)}{over}.",
        "Rt is how many people each new case infects. An epidemic grows while it is above 1.",
    ]
    gap = estimates.end_of_data - estimates.epidemic_times[now]
    if gap >= 1:
        said[0] += f" That is the last estimate within the data, which go on for {counted(round(gap), 'more day')}."
    way = direction(rt, 1)
    if way > 0 and infections[max(now - 6, 0) : now + 1, 2].max() < 1e-3:
        return Answer("It could grow, but there are almost no new infections.", said)
    # Imports, a season or a lag can move infections against Rt. A stochastic median is too noisy to tell.
    if not estimates.model.stochastic and now > 1 and way * (infections[now, 2] - infections[now - 1, 2]) < 0:
        side, moving = ("above", "falling") if way > 0 else ("below", "rising")
        likely = "probably " if abs(way) == 1 else ""
        return Answer(f"The signs are mixed: Rt is {likely}{side} 1, but new infections are {moving}.", said)
    return Answer(f"{_BY_RT[way][:-1]} overall." if over else _BY_RT[way], said)


def _by_trend(estimates: Estimates, trends: Mapping[str, Trend]) -> Answer:
    said, ways = [], {}
    for name, trend in trends.items():
        stream = estimates.streams[name]
        if np.isnan(trend.difference[-1]).any() or isinstance(stream.likelihood, Multinomial):
            continue
        has_total = trend.summed or len(trend.level) == 1
        ways[name], what_it_did = _change_in_total(stream, trend) if has_total else _changes_by_series(trend)
        earlier, latest = (estimates.written(stream, time) for time in trend.times[:2])
        said.append(f"From {earlier} to {latest}, the fitted {measure_of(stream)} of {name} {what_it_did}.")
    if not ways:
        return Answer("This fit cannot say.", ["It has no reproduction number, and its reports give no trend."])
    said = said[:MOST_STREAMS]
    if estimates.rt is None:
        said.append("This result has no reproduction number, so this is the trend of the reports.")
    else:
        said.append("There is no reproduction number for that time, so this is the trend of the reports.")
    if min(ways.values()) * max(ways.values()) < 0:
        return Answer("The signs are mixed: some reports are rising, and others are falling.", said)
    name, way = next(iter(ways.items()))
    return Answer(_BY_TREND[way].format(name), said)


def _change_in_total(stream: Stream, trend: Trend) -> tuple[int, str]:
    """Its direction, and the end of a sentence."""
    difference, ratio = trend.difference[-1], trend.ratio[-1]
    is_positive = not stream.likelihood.signed or trend.level[-1, 0] > 0
    by = change(ratio, CREDIBLE) if is_positive and np.isfinite(ratio).all() else estimate(difference, CREDIBLE, 2)
    return direction(difference, 0), f"in total changed by {by}" if trend.summed else f"changed by {by}"


def _changes_by_series(trend: Trend) -> tuple[int, str]:
    """Likewise. The direction is the weakest of theirs, if they all agree."""
    ways = [direction(difference, 0) for difference in trend.difference]
    all_agree = min(ways) > 0 or max(ways) < 0
    what_they_did = (
        f"clearly rose in {ways.count(2):,} and clearly fell in {ways.count(-2):,} "
        f"of its {counted(len(ways), 'series', 'series')}, which have no total"
    )
    return min(ways, key=abs) if all_agree else 0, what_they_did
