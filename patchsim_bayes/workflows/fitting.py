"""From a project to its draws, and on to a result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.draws.latent import latent_of
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.epidemic.spread import is_coupled, spread_of
from patchsim_bayes.forecasting.epidemic.summaries import epidemic_summaries, summary_times, tracking
from patchsim_bayes.forecasting.reports.averted import reasons_for_no_sum
from patchsim_bayes.forecasting.reports.predictive import Prediction, predict, replicated_data
from patchsim_bayes.inference.fitting import fit
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.resampling import evenly
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import Stopwatch, logger, tell
from patchsim_bayes.model.reproduction.infection import find_infection
from patchsim_bayes.model.spec.scenarios import Scenarios
from patchsim_bayes.outputs.storage.folder import AVERTED, EPIDEMIC, NOWCAST, SPREAD
from patchsim_bayes.outputs.storage.netcdf import groups_of, latent_group, predictive_groups
from patchsim_bayes.outputs.storage.observations import observation_files
from patchsim_bayes.outputs.storage.record import run_record
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.paths import averted_table
from patchsim_bayes.outputs.tables.spread import spread_table
from patchsim_bayes.results.result import Result
from patchsim_bayes.simulation.empty_patches import empty_patches_ahead
from patchsim_bayes.simulation.runs import shortfalls_at
from patchsim_bayes.workflows.history.settling import history_problems, settle_history

_CHECKED_DRAWS = 20


def fit_draws(project: Project, options: Inference, watch: Stopwatch) -> tuple[Draws, ParameterDraws]:
    """What the method returned, and the same as values to forecast from. The project's History is settled."""
    assert options.seed is not None
    system = project.fitted_system
    tracked = tracking(system, find_infection(system)) if system.model.stochastic else system
    draws = fit(tracked, options, np.random.default_rng(options.seed), watch)
    draws = replace(draws, problems=[*history_problems(project), *draws.problems])
    vectors = draws.values.reshape(-1, system.layout.size)
    latent = None
    if draws.paths is not None:
        with watch.timing("forecast"):
            latent = latent_of(draws.paths, len(vectors), tracked, summary_times(system.model, 0))
    checked = vectors[evenly(len(vectors), _CHECKED_DRAWS)]
    project.notices.announce(*draws.warnings, *shortfalls_at(system, checked))
    return draws, ParameterDraws(system, vectors, latent, options.engine, options.seed)


def forecast(
    project: Project, fitted: ParameterDraws, horizon: float, scenarios: Scenarios | None = None
) -> Prediction:
    prediction = predict(fitted, horizon, scenarios)
    if prediction.failed and not prediction.problems:
        project.notices.announce(prediction.complaint)
    project.notices.announce(*empty_patches_ahead(fitted.system, fitted.vectors, horizon, scenarios))
    return prediction


def _spread_files(project: Project, fitted: ParameterDraws, draws: Draws) -> dict[str, pd.DataFrame]:
    """A fit is worth keeping without them."""
    if not is_coupled(fitted.system):
        return {}
    try:
        spread = spread_of(fitted, draws.paths)
    except InputError as error:
        logger.info(f"There is no {SPREAD}, because {error.cause}")
        return {}
    for note in spread.notes:
        project.notices.note(note)
    project.notices.announce(*spread.warnings)
    return {SPREAD: spread_table(fitted.system.model.strata.patches, spread)}


def _forecast_files(project: Project, prediction: Prediction) -> dict[str, pd.DataFrame]:
    system = project.fitted_system
    tables = {"forecast.csv": tidy.forecast_table(system.model, prediction.series)}
    if prediction.nowcasts:
        tables[NOWCAST] = tidy.forecast_table(system.model, prediction.nowcasts)
    if prediction.scenarios.alternatives:
        tables[AVERTED] = averted_table(prediction, project.forecast.total)
        tell(reasons_for_no_sum(system.resolver), [])
    return tables


def _epidemic_files(project: Project, fitted: ParameterDraws, horizon: float) -> dict[str, pd.DataFrame]:
    epidemic = epidemic_summaries(fitted, horizon)
    if not epidemic:
        return {}
    project.notices.announce(*epidemic.warnings)
    return {EPIDEMIC: tidy.epidemic_table(fitted.system.model, epidemic)}


def _what_can_be_predicted(fitted: ParameterDraws, horizon: float) -> tuple[Prediction, float]:
    """With its horizon. The fit is worth keeping without its scenarios, and even without a forecast."""
    prediction = predict(fitted, horizon)
    if prediction.series:
        return prediction, horizon
    return predict(fitted, 0), 0


def fit_result(project: Project, options: Inference, watch: Stopwatch) -> Result:
    project = settle_history(project, options, watch)
    draws, fitted = fit_draws(project, options, watch)
    system = fitted.system
    chains, draws_a_chain = draws.points.shape[:2]
    layout, named = system.named(fitted.vectors.reshape(chains, draws_a_chain, -1))
    groups = groups_of(layout, named, draws.stats)
    if fitted.latent:
        groups["latent"] = latent_group(fitted.latent, system)
    with watch.timing("forecast"):
        horizon = project.forecast.horizon
        prediction = forecast(project, fitted, horizon, project.scenarios)
        problems = draws.problems + prediction.problems
        if not prediction.series:
            prediction, horizon = _what_can_be_predicted(fitted, horizon)
        if prediction.series:
            replicates = replicated_data(prediction, horizon, chains, draws_a_chain)
            groups |= predictive_groups(system.model.streams, replicates, tidy.observation_table(project.reports))
        tables = _forecast_files(project, prediction)
    with watch.timing("course"):
        tables |= _epidemic_files(project, fitted, horizon)
    with watch.timing("spread"):
        tables |= _spread_files(project, fitted, draws)
    for problem in problems:
        logger.warning(problem.text)
    record = run_record(project, options, draws, problems, watch.seconds)
    summary = tidy.summary_table(layout.labels(), named.reshape(-1, layout.size), draws.convergence)
    inputs = project.stored(options)
    return Result(StoredFit(record, groups, summary, tables, inputs, observation_files(project, inputs)))
