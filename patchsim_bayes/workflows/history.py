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


def with_history(project: Project, options: Inference) -> Project:
    """With the priors that its `History` names, if it has one."""
    history = project.history
    if history is None or history.result or project.learnt:
        return with_stored_history(project)
    assert options.seed is not None
    layout, as_of = history.layout_in(project.fitted_system), project.sources.as_of
    earlier = AsOf(as_of.origin, as_of.dated, earlier=history.last, left_out=_smaller_patches(project, history))
    try:
        source = restore_project(project.portable(History=None, Scenarios=None, Forecast=None), earlier)
        system, generator = _as_final(source.fitted_system), np.random.default_rng([options.seed, 5])
        logger.info(f"Fitting {_extent(source)}.")
        if history.approximate:
            count = max(_NORMAL_DRAWS, 2 * _DRAWS_A_VALUE * layout.size)
            vectors, problems = normal_draws(system, options.engine, count, generator)
        else:
            draws = fit(system, options, generator, Stopwatch())
            vectors, problems = draws.values.reshape(-1, system.layout.size), draws.problems
    except NoEarlierReportsError:
        project.notices.note("History: there are no earlier reports, so every prior stands as it is written.")
        return project.with_learnt(None)
    except InputError as error:
        raise InputError(history.setting.place, f"the earlier reports cannot be fitted. {error}") from None
    return _taking(project, source, _values(history, layout, system, vectors), problems)


def with_stored_history(project: Project, warn_of_overlap: bool = True) -> Project:
    """Only where that needs no fit."""
    history = project.history
    if history is None or history.result is None or project.learnt:
        return project
    stored = StoredFit.read(history.result)
    source, layout = stored.project, history.layout_in(project.fitted_system)
    _check_cycles(history, layout, project.fitted_system, stored.system)
    values = _values(history, layout, stored.system, stored.fitted.vectors)
    for own, other in ((a, b) for a in project.reports for b in source.reports if a.name == b.name):
        if warn_of_overlap and own.dated and other.dated and np.isin(own.stamps, other.stamps).any():
            project.notices.warn(
                f"{history.setting.place}: {history.result} was fitted to some of the same dates of {own.name}. If "
                "those are the same reports they count twice, and the intervals are too narrow. Use `since` or `until`."
            )
    return _taking(project, source, values, problems_of(stored.run))


def _taking(project: Project, source: Project, values: Floats, problems: list[Problem]) -> Project:
    history, system = project.history, project.fitted_system
    assert history is not None
    layout, place = history.layout_in(system), history.setting.place
    given, labels = layout.given(values), np.array(layout.labels())
    scaled = {text: value_of(system.priors[text].unconstrained(layout.leaf(text)), given) for text in layout.per}
    free = layout.from_strata(scaled, values.shape[:1])
    if len(outside := labels[~np.isfinite(free).all(axis=0)]):
        cause = f"the earlier fit has draws of {listed(outside, 4)} that the prior here rules out."
        raise InputError(place, cause, "Give both the same bounds.")
    mean, covariance = free.mean(axis=0), np.atleast_2d(np.cov(free.T))
    if len(free) < _DRAWS_A_VALUE * layout.size:
        cause = f"{len(free):,} draws are too few for the correlations of {layout.size:,} values."
        raise InputError(place, cause, f"Fit the earlier data with at least {_DRAWS_A_VALUE * layout.size:,} draws.")
    sds = np.sqrt(np.diag(covariance))
    if not (sds > 1e-12 * np.abs(mean)).all() or np.linalg.eigvalsh(covariance / np.outer(sds, sds))[0] < 1e-10:
        cause = "the earlier fit's draws do not vary in every direction."
        raise InputError(place, cause, "Leave out any name that was fixed there, or that follows from the others.")
    mismatch = np.abs((np.quantile(free, [0.025, 0.975], axis=0) - mean) / sds - [[-1.96], [1.96]]).max(axis=0)
    if len(skewed := labels[mismatch > _MOST_MISMATCH]):
        project.notices.warn(
            f"{place}: the earlier posterior of {listed(skewed, 4)} is far from normal, so its prior here is only "
            "roughly that posterior."
        )
    streams = zip(source.reports, source.model.streams, strict=True)
    known = max(reports.vintages.max(initial=last_day(reports, stream)) for reports, stream in streams)
    known = max(known, source.learnt.known if source.learnt else -np.inf)
    flagged = tuple(Problem(kind, f"In the fit that History takes its priors from: {text}") for kind, text in problems)
    return project.with_learnt(Learnt(labels.tolist(), mean, covariance, float(known), flagged))


def _values(history: History, layout: Layout, source: System, vectors: Floats) -> Floats:
    """(draw, value). Patches are matched by their ids."""
    places = {label: index for index, label in enumerate(source.layout.labels())}
    if lacking := [label for label in layout.labels() if label not in places]:
        remedy = "It must have fitted each name, with the same `per`, patches and knots."
        history.setting.fail(f"the earlier fit has no {listed(map(quoted, lacking), 4)}.", remedy)
    return vectors[:, [places[label] for label in layout.labels()]]


def _check_cycles(history: History, layout: Layout, own: System, source: System) -> None:
    for text in (each for each in layout.knots if each in source.priors):
        cycles = {(system.priors[text].structure, system.model.start is None) for system in (own, source)}
        if len(cycles) > 1:
            remedy = "Give both the same `period` and `knots`, and give both dates or neither."
            history.setting.fail(f"{quoted(text)} is another cycle in the earlier fit.", remedy)


def _smaller_patches(project: Project, history: History) -> tuple[str, ...]:
    patches = project.patches.strata.patches
    people = project.patches.population.reshape(len(patches), -1).sum(axis=1)
    return tuple(patches[each] for each in np.argsort(-people, kind="stable")[history.patches or len(patches) :])


def _as_final(system: System) -> System:
    """Earlier reports are complete."""
    streams = tuple(replace(each, completeness=()) for each in system.model.streams)
    return build_system(replace(system.model, streams=streams))


def _extent(source: Project) -> str:
    count, patches = sum(len(each.values) for each in source.reports), len(source.patches.strata.patches)
    by_patch = patches > 1 and any(each.level.per & Varies.PATCH for each in source.reports)
    return f"{count:,} earlier reports" + (f" in {patches} patches" if by_patch else "")
