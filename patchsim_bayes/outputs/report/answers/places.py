"""Where? The patches or series with the highest rates, and those in which it is growing."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from patchsim_bayes.inputs.tables.patches import LONE_PATCH
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.strata import Level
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


def _listing(top: list[int], names: Sequence[str], quantiles: Floats, written: Callable[[Floats, str], str]) -> str:
    """Only the first says what its interval is."""
    return in_words(
        [f"{names[unit]} at {written(quantiles[unit], CREDIBLE if unit == top[0] else '')}" for unit in top]
    )


def _rates(what: str, names: Sequence[str], rates: Floats) -> list[str]:
    if top := _highest(rates, rates[:, 2] != 0):
        return [f"{what} highest in {_listing(top, names, rates, partial(estimate, digits=2))}."]
    return []


def _tally(subject: str, words: tuple[str, str], above: int, below: int, count: int, noun: str) -> Answer:
    """In how many it is clearly on the upper side, and then the rest."""
    upper, lower = words
    if count in (above, below):
        all_of_them = "both" if count == 2 else f"all {count:,}"
        return Answer(f"{subject} is clearly {upper if above else lower} in {all_of_them} {noun}.")
    rest = []
    if below:
        rest.append(f"clearly {lower} in {below:,} of them")
    if unclear := count - above - below:
        rest.append(f"not clearly either in {unclear:,} of them")
    how_many = f"{above:,}" if above else "none"
    headline = f"{subject} is clearly {upper} in {how_many} of {count:,} {noun}."
    return Answer(headline, [f"It is {in_words(rest)}."])


def _by_rt(estimates: Estimates) -> Answer:
    assert estimates.rt is not None and estimates.infections is not None
    names = estimates.model.strata.patches
    now, times = estimates.now, estimates.epidemic_times
    rt = estimates.rt.by_patch()[:-1, now]
    infections = estimates.infections.by_patch()[:-1, now]
    above, below = int((rt[:, 0] > 1).sum()), int((rt[:, 4] < 1).sum())
    answer = _tally("Rt", ("above 1", "below 1"), above, below, len(names), "patches")
    said = answer.sentences
    if top := _highest(rt):
        said.append(f"On {estimates.epidemic_time(now)} Rt was highest in {_listing(top, names, rt, rt_estimate)}.")
        said[-1] += " A patch's Rt counts all whom its cases infect, in any patch."
    if len(times) > 1:
        with np.errstate(all="ignore"):
            rates = infections / (times[1] - times[0]) / estimates.people[:, None] * _PEOPLE
        said += _rates(f"New infections a day per {_PEOPLE:,} people, reported or not, were", names, rates)
    for source, target, *quantiles in estimates.routes[:1].itertuples(index=False):
        low, median, high = (figure(value, 2) for value in quantiles)
        said.append(
            f"The largest route so far is from {source} to {target}, with {median} infections ({low} to {high})."
        )
    return answer


def _by_trend(estimates: Estimates, name: str, trend: Trend) -> Answer:
    stream = estimates.streams[name]
    count = len(stream.level.first)
    names, noun = _units(stream.level)
    difference, ratio, level = trend.difference[:count], trend.ratio[:count], trend.level[:count]
    above, below = int((difference[:, 0] > 0).sum()), int((difference[:, 4] < 0).sum())
    answer = _tally(f"The {measure_of(stream)} of {name}", ("rising", "falling"), above, below, count, noun)
    said = answer.sentences
    first, last = trend.times[:2]
    if len(estimates.people) == 1:
        said.append(f"The model has one patch, so this is by {'category' if stream.level.categories else 'group'}.")
    if top := _highest(ratio, difference[:, 1] > 0):
        fastest = _listing(top, names, ratio, change)
        said.append(f"The rise since {estimates.written(stream, first)} was fastest in {fastest}.")
    what = f"On {estimates.written(stream, last)} the fitted {measure_of(stream)}"
    if trend.summed and stream.likelihood.counts:
        with np.errstate(all="ignore"):
            rates = level / stream.level.summed(value_of(estimates.model.population))[:, None] * _PEOPLE
        said += _rates(f"{what} per {_PEOPLE:,} people was", names, rates)
    else:
        said += _rates(f"{what} was", names, level)
    return answer


def _units(level: Level) -> tuple[list[str], str]:
    """Their names, and the word for them."""
    labels = level.labels(LONE_PATCH)
    axes = [axis for axis in labels if len(set(labels[axis])) > 1]
    names = [", ".join(parts) for parts in zip(*(labels[axis] for axis in axes), strict=True)]
    if axes == ["patch"]:
        return names, "regions" if level.regions else "patches"
    if axes == ["group"] and not level.categories:
        return names, "groups"
    return names, "series"
