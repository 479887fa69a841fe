"""What a scenario takes off a stream's reports, for the streams whose reports can be added up over time."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.forecasting.reports.series import Series
from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.equations.measurement import degree_in_people
from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.expressions.derivatives import pull_back
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Varies
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.model import Model, whole_of
from patchsim_bayes.model.spec.streams import Stream

_LEVELS = {1.0: "person-days", 7.0: "person-weeks"}


class NoSum(Exception):
    """Its text says why a stream's reports cannot be added up."""


@dataclass(frozen=True)
class Summation:
    unit: str
    is_running_total: bool = False  # whose last report holds all the others

    def of(self, series: Series, start: float) -> Floats:
        """(draw, unit), over the reports from `start` on."""
        stream = series.stream
        if self.is_running_total:
            return np.concatenate([chunk[:, -1] for chunk in series.chunks])
        is_later = stream.ends > start + 1e-9 if stream.counts_flows else stream.times >= start
        counted = series.shown & is_later[:, None]
        return np.concatenate([np.where(counted, chunk, 0).sum(axis=1) for chunk in series.chunks])


def summation_of(resolver: Resolver, stream: Stream) -> Summation:
    likelihood, model = stream.likelihood, resolver.model
    mean = resolver.inline(stream.mean)
    if isinstance(likelihood, Multinomial):
        raise NoSum("it splits a fixed total")
    if likelihood.from_column:
        raise NoSum("it is a survey, whose counts depend on how many were sampled")
    if likelihood.proportion:
        raise NoSum("it is a proportion")
    if flows := nodes_of("flowed", mean):
        if likelihood.counts:
            return Summation("count")
        if not _is_linear_in(resolver.resolve(stream.mean), flows):
            raise NoSum("it is not in proportion to the number who make a transition")
        return Summation("sum of reports")
    if not mean.varies & Varies.STATE or not model.compartments:
        return Summation("count" if likelihood.counts else "sum of reports")
    variables = {model.variables[leaf.payload] for leaf in nodes_of("state", mean)}
    compartments = variables - model.continuous.keys()
    if not likelihood.counts and not (compartments and degree_in_people(mean, model) == 1):
        raise NoSum("it is a share or a measurement, and not a number of people")
    if not compartments:
        return Summation("sum of reports")
    if _only_accumulate(model, compartments):
        return Summation("people at the last report", is_running_total=True)
    if calendar_unit := stream.frequency.calendar_unit:
        return Summation(f"person-{calendar_unit}s")
    days = stream.frequency.period
    return Summation(_LEVELS.get(days, f"people, summed every {days:g} days"))


def reasons_for_no_sum(resolver: Resolver) -> list[str]:
    reasons = []
    for stream in resolver.model.streams:
        try:
            summation_of(resolver, stream)
        except NoSum as reason:
            reasons.append(f"No number averted is given for {stream.name}, because {reason}.")
    return reasons


def _is_linear_in(mean: Expr, flows: list[Expr]) -> bool:
    return set(flows).isdisjoint(nodes_of("flowed", *pull_back([(mean, ONE)], flows)))


def _only_accumulate(model: Model, compartments: set[str]) -> bool:
    """Whether nobody leaves them, as with the dead."""
    left = {transition.source for transition in model.transitions if transition.local}
    left |= {event.source for event in model.events}
    return {whole_of(source) for source in left if source}.isdisjoint(map(whole_of, compartments))
