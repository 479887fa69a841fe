"""Reports joined to the model: their mean, their likelihood, and their place on its time axis."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.parameters import read_distribution
from patchsim_bayes.inputs.reports import Reports
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.expression import ZERO, Expr, Floats, nodes_of
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.streams import Stream
from patchsim_bayes.model.timeline import off_grid

MAX_DAYS = 36_525


@dataclass(frozen=True)
class Operator:
    """What a stream says of itself. Either part may be left to the defaults."""

    mean: Expr | None
    likelihood: str | None
    args: tuple[Expr, ...] = ()
    trials: Floats | None = None


def read_operator(reports: Reports) -> Operator:
    table, options = reports.table, reports.table.options
    operator = Operator(options["mean"].expression() if "mean" in options else None, None)
    if "likelihood" not in options:
        return operator
    setting = options["likelihood"]
    family, args = read_distribution(setting, {key: each.arguments for key, each in LIKELIHOODS.items()})
    if not LIKELIHOODS[family].from_column:
        return replace(operator, likelihood=family, args=args)
    if operator.mean is None:
        setting.fail(f"{family} needs a `mean` that is a probability.", 'Add one, such as `mean: "I / N"`.')
    if args[0].op == "constant":
        trials = np.full(len(table), float(args[0].payload))
    elif args[0].op == "name":
        trials = table.numbers(table.chosen(setting, args[0].payload))
    else:
        setting.fail("the trials are an expression.", "Give a column of the file, or a number.")
    table.refuse(trials != np.round(trials), reports.column, "has trials that are not whole.", "Round them.")
    table.refuse(
        reports.values > trials, reports.column, "is more than the number of trials.", "Correct one of the two."
    )
    return replace(operator, likelihood=family, trials=trials)


def first_period(model: Model, operators: list[tuple[Reports, Operator]]) -> date | None:
    """The date on which the earliest reporting period starts."""
    firsts = []
    for reports, operator in operators:
        period, lead, has_flows = _span(model, reports, operator)
        firsts += [reports.listed_stamps[0] + min(lead - period, 0) * has_flows] * reports.dated
    return date.fromordinal(max(int(min(firsts)), 1)) if firsts else None


def _span(model: Model, reports: Reports, operator: Operator) -> tuple[float, float, bool]:
    """A stream's period, how long after a report's time that period ends, and whether anything is counted over it."""
    own, definitions = [operator.mean or ZERO, *operator.args], model.definitions
    behind = [part for text in model.names_behind(*own) for part in definitions.get(text, ())]
    has_flows = operator.mean is None or bool(nodes_of("flow", *own, *behind))
    options, period = reports.table.options, _period(reports, has_flows)
    if "dated" in options and options["dated"].choice(["start", "end"]) == "start":
        if reports.weekly:
            options["dated"].fail("a week label already says which days it covers.", "Remove `dated`.")
        return period, period, has_flows
    return period, float(reports.dated), has_flows


def _period(reports: Reports, has_flows: bool) -> float:
    table = reports.table
    if setting := table.options.get("period"):
        return float(setting.whole(1, MAX_DAYS)) if reports.dated else setting.number(1e-6, MAX_DAYS)
    if reports.weekly:
        return 7.0
    within_unit = np.round(np.diff(reports.stamps)[np.diff(reports.unit) == 0], 9)
    gaps = np.round(np.diff(reports.listed_stamps), 9)
    if len(within_unit) and not np.isin(reports.listed_stamps, reports.stamps, invert=True).any():
        gaps = gaps if within_unit.min() == gaps.min() else within_unit  # patches may report on different days
    remedy = f"To give it in days, {table.how_to_add('period: 7')}."
    if not len(gaps) and len(reports.file_stamps) > 1:
        gaps = np.round(np.diff(reports.file_stamps), 9)
    if not len(gaps):
        if has_flows:
            raise InputError(table.source, "one date does not show how long a reporting period is.", remedy)
        return 1.0
    spacings, counts = np.unique(gaps, return_counts=True)
    usual = float(spacings[np.argmax(counts)])
    if has_flows and reports.dated and 28 <= usual <= 31 and len(spacings) > 1 and (spacings % 7).any():
        raise InputError(table.source, "monthly counts are not supported by this version yet.", "Use days or weeks.")
    if has_flows and spacings[0] < usual:
        later = reports.listed_stamps[np.argmin(np.diff(reports.listed_stamps)) + 1]
        row = int(np.argmin(np.abs(reports.stamps - later)))
        cause = (
            f"rows are usually {usual:g} days apart, but some, as here, only {spacings[0]:g}: the period is unclear."
        )
        table.fail(row, cause, remedy)
    return usual


def _note_period(reports: Reports, period: float, notices: Notices) -> None:
    """Three equal gaps in a row look less like missing rows than like a longer period."""
    notices.note(f"{reports.name}: each value covers {period:g} day(s), which is the rows' usual spacing.")
    gaps = np.where(np.diff(reports.unit) == 0, np.round(np.diff(reports.stamps), 9), 0)
    if len(rows := np.flatnonzero((gaps[2:] > period) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2]))):
        notices.warn(
            f"{reports.table.place(rows[0] + 1)}: here values come every {gaps[rows[0]]:g} days, but each is read as "
            f"covering {period:g}. If they cover more, make them a stream of their own; if not, give `period`."
        )


def make_stream(model: Model, reports: Reports, operator: Operator, notices: Notices) -> Stream:
    start, (period, lead, has_flows) = model.start, _span(model, reports, operator)
    if has_flows and "period" not in reports.table.options:
        _note_period(reports, period, notices)
    assert operator.mean is not None and operator.likelihood is not None
    table, when, values = reports.table, reports.stamp_column, reports.values
    times = reports.stamps - (start.toordinal() if start and reports.dated else 0)
    origin = f"StartDate {start}" if reports.dated else "t = 0"
    remedy = f"To leave it out, {table.how_to_add('since: ...')}." + " Or set an earlier StartDate." * reports.dated
    table.refuse(times + min(lead - period, 0) * has_flows < -1e-9, when, f"reaches back before {origin}.", remedy)
    table.refuse(times > MAX_DAYS, when, f"is over {MAX_DAYS:,} days after {origin}.", "Check the dates.")
    if model.solver != "ode":
        ends = [times + lead, times + lead - period, times] if has_flows else [times]
        cause, remedy = (
            f"falls inside a step of the {model.solver} solver.",
            "Choose a TimeStep that divides the times and the period.",
        )
        table.refuse(off_grid(ends, model.time_step).sum(axis=0) > 0, when, cause, remedy)
    likelihood, named = LIKELIHOODS[operator.likelihood], quoted(operator.likelihood)
    if likelihood.counts:
        remedy = "Round it, or choose a Normal or LogNormal likelihood."
        table.refuse(values != np.round(values), reports.column, f"is not a whole number, as {named} needs.", remedy)
    if likelihood.positive:
        table.refuse(values <= 0, reports.column, f"is not above 0, as {named} needs.", "Choose another likelihood.")
    distinct, report = np.unique(times, return_inverse=True)
    return Stream(
        name=reports.name,
        mean=operator.mean,
        likelihood=operator.likelihood,
        args=operator.args,
        per=reports.per,
        times=distinct,
        period=period,
        lead=lead,
        dated=reports.dated,
        report=report,
        unit=reports.unit,
        values=values,
        trials=operator.trials,
        lines=table.cells.index.to_numpy(),
        source=table.source,
        place=table.setting.place,
    )
