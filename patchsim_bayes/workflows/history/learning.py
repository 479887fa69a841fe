"""Priors from earlier data: from a stored result, or from a fit to the reports before those that are fitted."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inference.approximate.normal import normal_draws
from patchsim_bayes.inference.fitting import fit
from patchsim_bayes.inputs.observations.periods import last_day
from patchsim_bayes.inputs.options.history import History, Learnt
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf, NoEarlierReportsError
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.spec.layout import Layout
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.problems import Problem, problems_of

_DRAWS_A_VALUE = 5  # the fewest from which a covariance is estimated
_NORMAL_DRAWS = 4000
_MOST_MISMATCH = 0.75  # in sds, between the ends of the 95% interval of the draws and of the normal


def learn_from_earlier_reports(project: Project, history: History, options: Inference) -> Learnt | None:
    """None if there are none."""
    assert options.seed is not None
    layout = history.layout_in(project.fitted_system)
    as_of = project.sources.as_of
    earlier = AsOf(as_of.origin, as_of.dated, earlier=history.last, left_out=_smaller_patches(project, history))
    generator = np.random.default_rng([options.seed, 5])
    try:
        source = restore_project(project.portable(History=None, Scenarios=None, Forecast=None), earlier)
        system = _as_final(source.fitted_system)
        logger.info(f"Fitting {_extent(source)}.")
        if history.approximate:
            count = max(_NORMAL_DRAWS, 2 * _DRAWS_A_VALUE * layout.size)
            vectors, problems = normal_draws(system, options.engine, count, generator)
        else:
            draws = fit(system, options, generator, Stopwatch())
            vectors = draws.values.reshape(-1, system.layout.size)
            problems = draws.problems
    except NoEarlierReportsError:
        return None
    except InputError as error:
        raise InputError(history.setting.place, f"the earlier reports cannot be fitted. {error}") from None
    return _learnt(project, history, source, _values(history, layout, system, vectors), problems)


def learn_from_result(project: Project, history: History, warn_of_overlap: bool) -> Learnt:
    assert history.result is not None
    stored = StoredFit.read(history.result)
    source = stored.project
    layout = history.layout_in(project.fitted_system)
    _check_cycles(history, layout, project.fitted_system, stored.system)
    values = _values(history, layout, stored.system, stored.fitted.vectors)
    if warn_of_overlap:
        _warn_of_overlap(project, history, source)
    return _learnt(project, history, source, values, problems_of(stored.run))


def _warn_of_overlap(project: Project, history: History, source: Project) -> None:
    earlier_stamps = {reports.name: reports.stamps for reports in source.reports if reports.dated}
    for reports in project.reports:
        if reports.dated and np.isin(reports.stamps, earlier_stamps.get(reports.name, [])).any():
            project.notices.warn(
                f"{history.setting.place}: {history.result} was fitted to some of the same dates of {reports.name}. If "
                "those are the same reports they count twice, and the intervals are too narrow. Use `since` or `until`."
            )


def _learnt(project: Project, history: History, source: Project, values: Floats, problems: list[Problem]) -> Learnt:
    """The normal distribution of `values`, which are draws of a fit to `source`."""
    system = project.fitted_system
    layout = history.layout_in(system)
    place = history.setting.place
    labels = np.array(layout.labels())
    free = _unconstrained(system, layout, values)
    ruled_out = labels[~np.isfinite(free).all(axis=0)]
    if len(ruled_out):
        cause = f"the earlier fit has draws of {listed(ruled_out, 4)} that the prior here rules out."
        raise InputError(place, cause, "Give both the same bounds.")
    mean, covariance = _moments(free, place)
    ends = (np.quantile(free, [0.025, 0.975], axis=0) - mean) / np.sqrt(np.diag(covariance))
    mismatch = np.abs(ends - [[-1.96], [1.96]]).max(axis=0)
    skewed = labels[mismatch > _MOST_MISMATCH]
    if len(skewed):
        project.notices.warn(
            f"{place}: the earlier posterior of {listed(skewed, 4)} is far from normal, so its prior here is only "
            "roughly that posterior."
        )
    preamble = "In the fit that History takes its priors from"
    flagged = tuple(Problem(problem.kind, f"{preamble}: {problem.text}") for problem in problems)
    return Learnt(labels.tolist(), mean, covariance, _last_day_known(source), flagged)


def _unconstrained(system: System, layout: Layout, values: Floats) -> Floats:
    given = layout.given(values)
    by_name = {name: value_of(system.priors[name].unconstrained(layout.leaf(name)), given) for name in layout.per}
    return layout.from_strata(by_name, values.shape[:1])


def _moments(free: Floats, place: str) -> tuple[Floats, Floats]:
    """The mean and the covariance."""
    draws, size = free.shape
    if draws < _DRAWS_A_VALUE * size:
        cause = f"{draws:,} draws are too few for the correlations of {size:,} values."
        raise InputError(place, cause, f"Fit the earlier data with at least {_DRAWS_A_VALUE * size:,} draws.")
    mean = free.mean(axis=0)
    covariance = np.atleast_2d(np.cov(free.T))
    sds = np.sqrt(np.diag(covariance))
    all_vary = (sds > 1e-12 * np.abs(mean)).all()
    if not all_vary or np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < 1e-10:
        cause = "the earlier fit's draws do not vary in every direction."
        raise InputError(place, cause, "Leave out any name that was fixed there, or that follows from the others.")
    return mean, covariance


def _last_day_known(source: Project) -> float:
    """Of its reports, and of those that its own priors were learnt from."""
    streams = zip(source.reports, source.model.streams, strict=True)
    days = [reports.vintages.max(initial=last_day(reports, stream)) for reports, stream in streams]
    if source.history and source.history.learnt:
        days.append(source.history.learnt.known)
    return float(max(days))


def _values(history: History, layout: Layout, source: System, vectors: Floats) -> Floats:
    """(draw, value). Patches are matched by their ids."""
    places = {label: index for index, label in enumerate(source.layout.labels())}
    if lacking := [label for label in layout.labels() if label not in places]:
        remedy = "It must have fitted each name, with the same `per`, patches and knots."
        history.setting.fail(f"the earlier fit has no {listed(map(quoted, lacking), 4)}.", remedy)
    return vectors[:, [places[label] for label in layout.labels()]]


def _check_cycles(history: History, layout: Layout, system: System, source: System) -> None:
    is_dated_alike = (system.model.start is None) == (source.model.start is None)
    for name in layout.knots:
        if name not in source.priors:
            continue
        if system.priors[name].structure != source.priors[name].structure or not is_dated_alike:
            remedy = "Give both the same `period` and `knots`, and give both dates or neither."
            history.setting.fail(f"{quoted(name)} is another cycle in the earlier fit.", remedy)


def _smaller_patches(project: Project, history: History) -> tuple[str, ...]:
    if not history.patches:
        return ()
    patches = project.patches.strata.patches
    people = project.patches.population.reshape(len(patches), -1).sum(axis=1)
    largest_first = np.argsort(-people, kind="stable")
    return tuple(patches[index] for index in largest_first[history.patches :])


def _as_final(system: System) -> System:
    """Earlier reports are complete."""
    streams = tuple(replace(stream, completeness=()) for stream in system.model.streams)
    return build_system(replace(system.model, streams=streams))


def _extent(source: Project) -> str:
    count = sum(len(reports.values) for reports in source.reports)
    patches = len(source.patches.strata.patches)
    by_patch = patches > 1 and any(reports.level.per & Varies.PATCH for reports in source.reports)
    return f"{count:,} earlier reports" + (f" in {patches} patches" if by_patch else "")
