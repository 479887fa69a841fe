"""Where? The patches or series with the highest rates, and those in which it is growing."""

from collections.abc import Mapping, Sequence

import numpy as np

from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.report.answers.growth import has_rt
from patchsim_bayes.outputs.report.answers.trends import Trend, measure_of
from patchsim_bayes.outputs.report.estimates import Estimates
from patchsim_bayes.outputs.report.wording import CREDIBLE, Answer, change, estimate, figure, in_words, rt_estimate

_NAMED, _PEOPLE = 3, 100_000


def places(estimates: Estimates, trends: Mapping[str, Trend]) -> Answer:
    if has_rt(estimates) and len(estimates.people) > 1:
        return _by_rt(estimates)
    for name, trend in trends.items():
        if len(trend.level) > 1:
            return _by_trend(estimates, name, trend)
    if len(estimates.people) > 1:
        return Answer("This fit cannot say.", ["Its reports give no trend by patch."])
    return Answer("The model has one patch, so it does not tell places apart.")


def _highest(quantiles: Floats, among: np.ndarray | bool = True) -> list[int]:
    """By the median."""
    known = np.flatnonzero(np.isfinite(quantiles).all(axis=1) & among)
    return known[np.argsort(-quantiles[known, 2], kind="stable")[:_NAMED]].tolist()


def _rates(what: str, names: Sequence[str], rates: Floats) -> list[str]:
    top = _highest(rates, rates[:, 2] != 0)
    parts = [f"{names[each]} at {estimate(rates[each], '' if each != top[0] else CREDIBLE, 2)}" for each in top]
    return [f"{what} highest in {in_words(parts)}."] if top else []


def _tally(subject: str, words: tuple[str, str], above: int, below: int, count: int, noun: str) -> Answer:
    """In how many it is clearly on the upper side, and then the rest."""
    every, unclear = "both" if count == 2 else f"all {count:,}", count - above - below
    if count in (above, below):
        return Answer(f"{subject} is clearly {words[not above]} in {every} {noun}.")
    rest = [f"clearly {words[1]} in {below:,} of them"] * bool(below) + [
        f"not clearly either in {unclear:,} of them"
    ] * bool(unclear)
    headline = f"{subject} is clearly {words[0]} in {f'{above:,}' if above else 'none'} of {count:,} {noun}."
    return Answer(headline, [f"It is {in_words(rest)}."])


def _by_rt(estimates: Estimates) -> Answer:
    assert estimates.rt is not None and estimates.infections is not None
    names, now, times = estimates.model.strata.patches, estimates.now, estimates.epidemic_times
    rt, infections = (each.by_patch()[:-1, now] for each in (estimates.rt, estimates.infections))
    above, below = int((rt[:, 0] > 1).sum()), int((rt[:, 4] < 1).sum())
    answer = _tally("Rt", ("above 1", "below 1"), above, below, len(names), "patches")
    said = answer.sentences
    if top := _highest(rt):
        parts = [f"{names[each]} at {rt_estimate(rt[each], '' if each != top[0] else CREDIBLE)}" for each in top]
        said.append(f"On {estimates.epidemic_time(now)} Rt was highest in {in_words(parts)}.")
        said[-1] += " A patch's Rt counts all whom its cases infect, in any patch."
    if len(times) > 1:
        with np.errstate(all="ignore"):
            rates = infections / (times[1] - times[0]) / estimates.people[:, None] * _PEOPLE
        said += _rates(f"New infections a day per {_PEOPLE:,} people, reported or not, were", names, rates)
    for source, target, *quantiles in estimates.routes[:1].itertuples(index=False):
        low, median, high = (figure(each, 2) for each in quantiles)
        said.append(
            f"The largest route so far is from {source} to {target}, with {median} infections ({low} to {high})."
        )
    return answer


def _by_trend(estimates: Estimates, name: str, trend: Trend) -> Answer:
    stream = estimates.streams[name]
    labels, count = stream.level.labels(LONE_PATCH), len(stream.level.first)
    axes = [each for each in labels if len(set(labels[each])) > 1]
    names = [", ".join(parts) for parts in zip(*(labels[each] for each in axes), strict=True)]
    noun = "series" if axes != ["patch"] else "regions" if stream.level.regions else "patches"
    noun = "groups" if axes == ["group"] and not stream.level.categories else noun
    difference, ratio, level = trend.difference[:count], trend.ratio[:count], trend.level[:count]
    above, below = int((difference[:, 0] > 0).sum()), int((difference[:, 4] < 0).sum())
    answer = _tally(f"The {measure_of(stream)} of {name}", ("rising", "falling"), above, below, count, noun)
    said, (first, last) = answer.sentences, trend.times[:2]
    if len(estimates.people) == 1:
        said.append(f"The model has one patch, so this is by {'category' if stream.level.categories else 'group'}.")
    if top := _highest(ratio, difference[:, 1] > 0):
        parts = [f"{names[each]} at {change(ratio[each], '' if each != top[0] else CREDIBLE)}" for each in top]
        said.append(f"The rise since {estimates.written(stream, first)} was fastest in {in_words(parts)}.")
    what = f"On {estimates.written(stream, last)} the fitted {measure_of(stream)}"
    if trend.summed and stream.likelihood.counts:
        with np.errstate(all="ignore"):
            rates = level / stream.level.summed(value_of(estimates.model.population))[:, None] * _PEOPLE
        said += _rates(f"{what} per {_PEOPLE:,} people was", names, rates)
    else:
        said += _rates(f"{what} was", names, level)
    return answer
