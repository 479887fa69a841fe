"""Is it growing? The answer is from Rt where there is one, and otherwise from the trend of the reports."""

from collections.abc import Mapping

import numpy as np

from patchsim_bayes.errors import counted
from patchsim_bayes.model.distributions.multinomial import Multinomial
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
    now, infections = estimates.now, estimates.infections.by_patch()[-1]
    rt = estimates.rt.by_patch()[-1, now]
    over = " over all patches" if len(estimates.people) > 1 else ""
    said = [
        f"On {estimates.epidemic_time(now)} the reproduction number, Rt, was {rt_estimate(rt, CREDIBLE)}{over}.",
        "Rt is how many people each new case infects. An epidemic grows while it is above 1.",
    ]
    if (gap := estimates.end_of_data - estimates.epidemic_times[now]) >= 1:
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
        stream, count = estimates.streams[name], len(trend.level) - trend.summed
        if np.isnan(trend.difference[-1]).any() or isinstance(stream.likelihood, Multinomial):
            continue
        what = f"the fitted {measure_of(stream)} of {name}"
        span = "From {} to {}".format(*(estimates.written(stream, each) for each in trend.times[:2]))
        if trend.summed or count == 1:
            ways[name], is_ratio = direction(trend.difference[-1], 0), np.isfinite(trend.ratio[-1]).all()
            is_ratio &= not stream.likelihood.signed or trend.level[-1, 0] > 0
            by = change(trend.ratio[-1], CREDIBLE) if is_ratio else estimate(trend.difference[-1], CREDIBLE, 2)
            said.append(f"{span}, {what}{' in total' if trend.summed else ''} changed by {by}.")
        else:
            own = [direction(each, 0) for each in trend.difference]
            ways[name] = min(own, key=abs) if min(own) > 0 or max(own) < 0 else 0
            said.append(
                f"{span}, {what} clearly rose in {own.count(2):,} and clearly fell in "
                f"{own.count(-2):,} of its {counted(count, 'series', 'series')}, which have no total."
            )
    if not ways:
        return Answer("This fit cannot say.", ["It has no reproduction number, and its reports give no trend."])
    said = [*said[:MOST_STREAMS], "There is no reproduction number for that time, so this is the trend of the reports."]
    if estimates.rt is None:
        said[-1] = "This result has no reproduction number, so this is the trend of the reports."
    if min(ways.values()) * max(ways.values()) < 0:
        return Answer("The signs are mixed: some reports are rising, and others are falling.", said)
    name, way = next(iter(ways.items()))
    return Answer(_BY_TREND[way].format(name), said)
