"""Reports joined to the model: their mean, their likelihood, and their place on its time axis."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import counted, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.observations.periods import note_period, read_frequency, spans_of
from patchsim_bayes.inputs.observations.reporting import read_completeness, read_delay
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.thousands import warn_if_total_exceeds_population
from patchsim_bayes.inputs.structure.priors import read_distribution
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.distributions.delays import Delay
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.distributions.multinomial import Multinomial
from patchsim_bayes.model.distributions.proportions import Beta, detection_limit
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, total
from patchsim_bayes.model.expressions.traversal import nodes_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream


@dataclass(frozen=True)
class Operator:
    """What a stream says of itself. Either part may be left to the defaults."""

    mean: Expr | None
    likelihood: str | None
    args: tuple[Expr, ...] = ()
    trials: Floats | None = None
    delay: Delay | None = None
    completeness: tuple[Expr, ...] = ()
    by_category: tuple[tuple[Expr, ...], ...] = ()

    @property
    def by_key(self) -> list[tuple[str, Expr]]:
        """Each expression, with the key that it was written under."""
        of_categories = [argument for _mean, *arguments in self.by_category for argument in arguments]
        parts = {
            "mean": [self.mean] if self.mean else [],
            "likelihood": [*self.args, *of_categories],
            "completeness": self.completeness,
            "delay": self.delay.args if self.delay else (),
        }
        return [(key, expression) for key, expressions in parts.items() for expression in expressions]


def read_operator(reports: Reports) -> Operator:
    table, setting = reports.table, reports.table.setting
    if not reports.level.categories:
        return _operator(reports, table.options)
    if "mean" not in table.options:
        setting.fail("a stream with `over` needs a `mean`.", 'Add one, such as `mean: "flow(S, I[strain])"`.')
    operators = []
    for scope in setting.scope.combinations([table.options["over"].text()], setting.place):
        bound = {key: table.options[key].within(scope) for key in ("mean", "likelihood") if key in table.options}
        operators.append(_operator(reports, table.options | bound))
    by_category = tuple((operator.mean or ZERO, *operator.args) for operator in operators)
    return replace(operators[0], mean=total(mean for mean, *_ in by_category), by_category=by_category)


def _operator(reports: Reports, options: Fields) -> Operator:
    table = reports.table
    mean = options["mean"].expression() if "mean" in options else None
    operator = Operator(mean, None, delay=read_delay(options, table.notices), completeness=read_completeness(options))
    if "likelihood" not in options:
        return operator
    setting = options["likelihood"]
    family, args = read_distribution(setting, {key: likelihood.arguments for key, likelihood in LIKELIHOODS.items()})
    if operator.mean is None and isinstance(LIKELIHOODS[family], Multinomial):
        setting.fail(f"{family} needs a `mean` that weighs each category.", 'Add one, such as `mean: "flow(S, I)"`.')
    if operator.mean is None and (LIKELIHOODS[family].from_column or LIKELIHOODS[family].proportion):
        setting.fail(f"{family} needs a `mean` that is a probability.", 'Add one, such as `mean: "I / N"`.')
    if not LIKELIHOODS[family].from_column:
        return replace(operator, likelihood=family, args=args)
    return replace(operator, likelihood=family, args=args[1:], trials=_trials(reports, setting, args[0]))


def _trials(reports: Reports, setting: Setting, argument: Expr) -> Floats:
    table = reports.table
    if argument.op == "constant":
        trials = np.full(len(table), float(argument.payload))
    elif argument.op == "name":
        column = table.chosen(setting, argument.payload)
        assert reports.trials is not None
        trials = reports.trials
        cause = "or one that is added to it is not a number." if "repeated" in table.options else "is not a number."
        table.refuse(~np.isfinite(trials), column, cause, "Give the trials of each row that has a value.")
        table.refuse(trials < 0, column, "is negative.", "It must be 0 or more.")
    else:
        setting.fail("the trials are an expression.", "Give a column of the file, or a number.")
    table.refuse(trials != np.round(trials), reports.column, "has trials that are not whole.", "Round them.")
    cause = "is more than the number of trials."
    table.refuse(reports.values > trials, reports.column, cause, "Correct one of the two.")
    return trials


def first_period(model: Model, operators: list[tuple[Reports, Operator]]) -> date | None:
    """The date on which the earliest reporting period starts."""
    firsts = []
    for reports, operator in operators:
        if reports.dated:
            has_flows = _counts_flows(model, operator)
            frequency = read_frequency(reports, has_flows, None)
            first = reports.listed_stamps[:1]
            begins = frequency.spans(first)[0] if reports.baselines is None else spans_of(reports, frequency, 0)[0]
            firsts.append(min(begins.min(), reports.stamps.min()) if has_flows else first[0])
    return date.fromordinal(max(int(min(firsts)), 1)) if firsts else None


def _counts_flows(model: Model, operator: Operator) -> bool:
    if operator.mean is None:
        return True
    written = [operator.mean, *operator.args]
    definitions = model.definitions
    behind = [part for name in model.names_behind(*written) for part in definitions.get(name, ())]
    return any(nodes_of(op, *written, *behind) for op in ("flow", "average"))


def _check_times(model: Model, reports: Reports, read_at: list[Floats]) -> None:
    """`read_at` holds the rows' times, and for counts the two ends of their periods.

    A count's date lies inside its period, so only the ends need fall between steps.
    """
    table, when = reports.table, reports.stamp_column
    origin = f"StartDate {model.start}" if reports.dated else "t = 0"
    remedy = f"To leave it out, {table.how_to_add('since: ...')}."
    if reports.dated:
        remedy += " Or set an earlier StartDate."
    table.refuse(np.min(read_at, axis=0) < -1e-9, when, f"reaches back before {origin}.", remedy)
    table.refuse(read_at[0] > MAX_DAYS, when, f"is over {MAX_DAYS:,} days after {origin}.", "Check the dates.")
    if model.solver.stepwise:
        cause = f"falls inside a step of the {model.solver.name} solver."
        remedy = "Choose a TimeStep that divides the times and the period."
        table.refuse(off_grid(read_at[-2:], model.time_step).sum(axis=0) > 0, when, cause, remedy)


def make_stream(model: Model, reports: Reports, operator: Operator) -> Stream:
    assert operator.mean is not None and operator.likelihood is not None
    table, values = reports.table, reports.values
    has_flows = _counts_flows(model, operator)
    if not has_flows:
        _refuse_counts_for_periods(reports)
    frequency = read_frequency(reports, has_flows, model.start)
    origin = model.start.toordinal() if model.start and reports.dated else 0
    if has_flows and not table.options.keys() & {"period", "rolling", "aggregate"}:
        note_period(reports, frequency)
    times = reports.stamps - origin
    begins, ends = spans_of(reports, frequency, origin)
    _check_times(model, reports, [times, begins, ends] if has_flows else [times])
    likelihood = _likelihood(reports, LIKELIHOODS[operator.likelihood])
    _check_values(reports, likelihood, quoted(operator.likelihood))
    if has_flows:
        warn_if_total_exceeds_population(model, reports)
    # A complex number sorts as a pair does.
    _, firsts, report = np.unique(times + 1j * np.round(begins, 9), return_index=True, return_inverse=True)
    stream = Stream(
        name=reports.name,
        mean=operator.mean,
        likelihood=likelihood,
        args=operator.args,
        level=reports.level,
        frequency=frequency,
        times=times[firsts],
        begins=begins[firsts],
        ends=ends[firsts],
        counts_flows=has_flows,
        delay=operator.delay,
        completeness=operator.completeness,
        highest=reports.highest,
        dated=reports.dated,
        report=report,
        unit=reports.unit,
        values=values,
        trials=operator.trials,
        lines=table.cells.index.to_numpy(),
        source=table.source,
        files=table.file_names,
        place=table.setting.place,
        by_category=operator.by_category,
    )
    if not isinstance(likelihood, Multinomial):
        return stream
    splits = likelihood.splits(stream)
    return replace(stream, trials=np.bincount(splits, values)[splits].astype(float))


def _refuse_counts_for_periods(reports: Reports) -> None:
    """For a stream whose mean has no flow."""
    if reports.baselines is not None and not reports.own_periods:
        key = "cumulative" if reports.table.flag("cumulative") else "absent"
        what = "the totals are differenced into counts" if key == "cumulative" else "carried values are counts"
        cause = f"{what} for each period, but the mean has no flow()."
        reports.table.options[key].fail(cause, f"Use a mean such as rho * flow(E, I), or remove `{key}`.")


def _check_values(reports: Reports, likelihood: Likelihood, named: str) -> None:
    table, values = reports.table, reports.values
    if likelihood.counts:
        remedy = (
            "If the values are rates or means, give `scale`, as in `scale: population / 100000` or `scale: 7`. Or "
            "choose a Normal or LogNormal likelihood, or Beta for proportions."
        )
        table.refuse(values != np.round(values), reports.column, f"is not a whole number, as {named} needs.", remedy)
    if likelihood.positive:
        as_limit = table.how_to_add("limit: NUMBER")
        remedy = f"If it was below a limit of detection, {as_limit}. Or choose another likelihood."
        table.refuse(reports.highest <= 0, reports.column, f"is not above 0, as {named} needs.", remedy)


def _likelihood(reports: Reports, likelihood: Likelihood) -> Likelihood:
    table, level = reports.table, reports.level
    if likelihood.tails is None:
        cause = f"is an interval, which {likelihood.name} cannot take."
        table.refuse(reports.values < reports.highest, reports.column, cause, "List it under `missing`.")
    if "outliers" in table.options:
        likelihood = replace(likelihood, outliers=table.options["outliers"].number(0, 0.1))
    if isinstance(likelihood, Beta):
        return _for_proportions(reports, likelihood)
    if not isinstance(likelihood, Multinomial):
        return likelihood
    count = len(level.categories) or level.group_count
    if count < 2:
        remedy = "Give the file a `group` column, or name an index with `over`."
        table.options["likelihood"].fail(f"{likelihood.name} has no categories to split a total among.", remedy)
    return replace(likelihood, categories=count)


def _for_proportions(reports: Reports, likelihood: Beta) -> Beta:
    table, values = reports.table, reports.values
    for key, adds_up in (("cumulative", table.flag("cumulative")), ("repeated", table.choice("repeated") == "sum")):
        if adds_up:
            table.options[key].fail("proportions cannot be added up or differenced.", f"Remove `{key}`.")
    remedy = f"If they are percentages, {table.how_to_add('scale: 0.01')}."
    table.refuse(values > 1, reports.column, 'is above 1, which "Beta" cannot take.', remedy)
    exact = values[values == reports.highest]
    is_end = (exact == 0) | (exact == 1)
    if not is_end.any():
        return likelihood
    if is_end.all():
        table.setting.fail("every proportion is 0 or 1, which leaves their precision unknown.", "Fit a longer range.")
    limit = detection_limit(exact)
    table.note(
        f"{counted(is_end.sum(), 'proportion is', 'proportions are')} 0 or 1, and taken to be within {limit:g} of that."
    )
    return likelihood.censored_at(limit)
