"""How a stream was reported: its `delay`, its `weekday` effects and its `completeness`."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.observations import COMPLETENESS_KEYS
from patchsim_bayes.inputs.observations.reports import Reports, Revisions
from patchsim_bayes.inputs.structure.priors import read_distribution
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.distributions.delays import DELAYS, Delay
from patchsim_bayes.model.distributions.families import FAMILIES
from patchsim_bayes.model.distributions.priors import Prior, quantile
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.equations.timeline import off_grid
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import Expr, Floats, Varies, constant, exp, name
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream

_DAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MOST_LAGS, _MOST_PERIODS, _PRIOR_DRAWS = 1000, 60, 200
_SHARED_SD = 0.05  # of a revision that all series share, as a holiday brings
_TAIL, _FITTED_TAIL = 1e-9, 1e-4  # the share of a delay that may be cut off; if it is fitted, under any of those draws


def read_delay(options: Fields, notices: Notices) -> Delay | None:
    """The number of lags that a distribution needs is settled later, by `with_reporting`."""
    if (setting := options.get("delay")) is None:
        return None
    if not isinstance(setting.value, list):
        if setting.text("a distribution or a list of shares")[0] in "0123456789.":
            setting.fail("a lone number does not say how the delay varies.", "Write Gamma(4, 1), or shares: [0, 0, 1].")
        return Delay(*read_distribution(setting, {key: FAMILIES[key].arguments for key in DELAYS}), _MOST_LAGS)
    shares = _expressions(setting)
    if all(share.op == "constant" for share in shares):
        total = sum(share.payload for share in shares)
        if abs(total - 1) > 0.005:
            notices.warn(f"{setting.place}: the shares add up to {total:g}, not 1. They are used as given.")
    return Delay(None, shares, len(shares))


def _expressions(setting: Setting) -> tuple[Expr, ...]:
    if not 0 < len(setting.items()) <= _MOST_LAGS:
        setting.fail(f"there are {len(setting.items())} shares.", f"Give from 1 to {_MOST_LAGS}.")
    return tuple(item.expression() for item in setting.items())


def read_completeness(options: Fields) -> tuple[Expr, ...]:
    """If it is to be estimated, that is settled later, by `with_reporting`."""
    is_listed = "completeness" in options and periods_to_estimate(options) is None
    return _expressions(options["completeness"]) if is_listed else ()


def periods_to_estimate(options: Fields) -> int | None:
    if "completeness" not in options or not isinstance(options["completeness"].value, dict):
        return None
    return options["completeness"].fields(COMPLETENESS_KEYS)["periods"].whole(1, _MOST_PERIODS)


def with_reporting(model: Model, stream: Stream, reports: Reports) -> tuple[Model, Stream]:
    """Completes the stream, and gives the model any priors that it needs."""
    options = reports.table.options
    if reports.revisions:
        model, stream = _with_revisions(model, stream, reports.revisions, reports.table)
    has_weekday = "weekday" in options and options["weekday"].flag()
    if stream.likelihood.completed is None and (has_weekday or stream.completeness):
        cause = f"it scales a count, but the mean of a {stream.likelihood.name} is a probability or a weight."
        options["weekday" if has_weekday else "completeness"].fail(cause, "Remove it.")
    if stream.delay:
        if model.solver.stepwise and off_grid(1.0, model.time_step):
            cause = "a delay is in whole days, and a day is not whole steps."
            options["delay"].fail(cause, "Choose a TimeStep that divides 1.")
        stream = replace(stream, delay=replace(stream.delay, lags=_lags(model, stream.delay, options["delay"])))
    if stream.completeness:
        periods = stream.frequency.shifted(stream.times[-1], -np.arange(len(stream.completeness) + 1))
        stream = replace(stream, incomplete=stream.frequency.spans(periods)[1])
    return _with_weekday(model, stream, options["weekday"]) if has_weekday else (model, stream)


def _with_revisions(model: Model, stream: Stream, revisions: Revisions, table: Table) -> tuple[Model, Stream]:
    """The log of a share is normal, which keeps the posterior easy, and lets a report be too high as well as low."""
    level = stream.level
    setting = table.options["completeness"]
    if level.regions or level.categories or level.bands:
        setting.fail("it can be estimated only by patch, by group or in total.", "List the shares.")

    def by_unit(values: Floats) -> Expr:
        return constant(values[level.unit_of], level.per) if level.per else constant(values[0])

    by_series, shared = f"{stream.name}_revision", f"{stream.name}_shared_revision"
    priors = {by_series: Prior("Normal", (constant(0), constant(1)), per=level.per, place=setting.place)}
    logs = [
        -by_unit(rise) - by_unit(sd) * name(by_series) for rise, sd in zip(revisions.rises, revisions.sds, strict=True)
    ]
    if len(level.first) > 1:
        priors[shared] = Prior("Normal", (constant(0), constant(_SHARED_SD)), place=setting.place)
        logs[0] -= name(shared)
    priors = {parameter: prior for parameter, prior in priors.items() if parameter not in model.definitions}
    model = replace(
        model,
        priors={**model.priors, **priors},
        parameters={**model.parameters, **{parameter: constant(0) for parameter in priors}},
        places={**dict.fromkeys(priors, setting.place), **model.places},
    )
    count = revisions.vintages
    source = f"the revisions of {count} earlier vintages" if count else "a guess, since it has no earlier vintages"
    table.note(
        f"the last period is taken to be about {np.exp(-revisions.rises[0]).mean():.0%} complete, from {source}."
    )
    return model, replace(stream, completeness=tuple(map(exp, logs)))


def _lags(model: Model, delay: Delay, setting: Setting) -> int:
    system = build_system(replace(model, streams=()))
    args = [system.resolver.static(argument) for argument in delay.args]
    if delay.family is None or any(argument.varies & Varies.DYNAMIC for argument in args):
        return delay.lags
    is_fitted = any(argument.varies & Varies.INPUT for argument in args)
    given = {}
    if is_fitted:
        vectors = system.prior_quantiles(np.random.default_rng(0).uniform(size=(_PRIOR_DRAWS, system.layout.size)))
        given = system.layout.given(np.vstack([vectors, nominal_values(system)]))
    ends = quantile(delay.family, evaluate(args, given), -np.inf, np.inf, 1 - (_FITTED_TAIL if is_fitted else _TAIL))
    if np.median(quantile(delay.family, evaluate(args, given), -np.inf, np.inf, 0.999)) > _MOST_LAGS:
        setting.fail(f"the delay can be over the limit of {_MOST_LAGS} days.", "Check the order of its arguments.")
    return int(min(np.max(ends, initial=0, where=ends > 0) + 2, _MOST_LAGS))


def _with_weekday(model: Model, stream: Stream, setting: Setting) -> tuple[Model, Stream]:
    if model.start is None:
        setting.fail("nothing says which day of the week t = 0 is.", "Add a StartDate.")
    if stream.frequency.period != 1 or off_grid(stream.ends, 1).any():
        setting.fail("weekday effects need a value for each day, and these rows are not daily.", "Remove `weekday`.")
    names = [f"{stream.name}_weekday_{day}" for day in _DAYS]
    prior = Prior("Gamma", (constant(10), constant(10)), place=setting.place)
    new = [factor for factor in names if factor not in model.definitions]
    first = model.start.weekday()
    model = replace(
        model,
        priors={**model.priors, **dict.fromkeys(new, prior)},
        parameters={**model.parameters, **{factor: constant(1) for factor in new}},
        places={**dict.fromkeys(names, setting.place), **model.places},
    )
    return model, replace(stream, weekday=tuple(map(name, names[first:] + names[:first])))
