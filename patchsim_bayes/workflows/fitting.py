"""From a project to its draws, and on to a result."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.forecasting.epidemic_summaries import epidemic_summaries, summary_times, tracking_infections
from patchsim_bayes.forecasting.latent import latent_of
from patchsim_bayes.forecasting.predictive import Prediction, predict
from patchsim_bayes.forecasting.trajectories import ParameterDraws
from patchsim_bayes.inference.fitting import fit
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.spec.scenarios import Scenarios
from patchsim_bayes.outputs.storage.folder import AVERTED, EPIDEMIC, NOWCAST
from patchsim_bayes.outputs.storage.netcdf import groups_of, latent_group
from patchsim_bayes.outputs.storage.record import run_record
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.paths import averted_table
from patchsim_bayes.results.result import Result


@dataclass(frozen=True)
class Fit:
    project: Project
    system: System
    draws: Draws
    fitted: ParameterDraws
    problems: list[str]

    def warn(self, text: str) -> None:
        self.project.notices.warn(text)
        self.project.notices.announce()

    def predict(self, horizon: float, scenarios: Scenarios | None = None) -> Prediction:
        """Draws that fail are a warning, or if they are many a problem."""
        prediction = predict(self.fitted, horizon, scenarios)
        if not prediction.trustworthy:
            self.problems.append(prediction.complaint)
        elif prediction.failed:
            self.warn(prediction.complaint)
        return prediction


def fit_draws(project: Project, system: System, options: Inference, watch: Stopwatch) -> Fit:
    assert options.seed is not None
    model, latent = system.model, None
    system = build_system(tracking_infections(model)) if model.stochastic else system
    draws = fit(system, options, np.random.default_rng(options.seed), watch)
    vectors = draws.values.reshape(-1, system.layout.size)
    if draws.paths is not None:
        with watch.timing("forecast"):
            latent = latent_of(draws.paths, len(vectors), system, summary_times(model, 0))
    found = Fit(
        project, system, draws, ParameterDraws(model, vectors, latent, options.engine, options.seed), [*draws.problems]
    )
    for warning in draws.warnings:
        found.warn(warning)
    return found


def fit_result(project: Project, system: System, options: Inference, watch: Stopwatch) -> Result:
    found, model, horizon = fit_draws(project, system, options, watch), system.model, project.forecast.horizon
    fitted, draws = found.fitted, found.draws
    layout, named = found.system.named(fitted.vectors.reshape(*draws.points.shape[:2], -1))
    groups = groups_of(layout, named, draws.stats)
    groups |= {"latent": latent_group(fitted.latent, found.system)} if fitted.latent else {}
    with watch.timing("forecast"):
        prediction = found.predict(horizon, project.scenarios)
        if not prediction.series:  # the fit is still worth keeping
            prediction = predict(fitted, horizon)
        if not prediction.series:
            prediction = predict(fitted, horizon := 0)
        predicted = {"forecast.csv": tidy.forecast_table(model, prediction.series)}
        predicted |= {NOWCAST: tidy.forecast_table(model, prediction.nowcasts)} if prediction.nowcasts else {}
        if prediction.scenarios.each:
            series = [*prediction.series, *prediction.totals(project.forecast.total)]
            predicted[AVERTED] = averted_table(series, prediction.scenarios)
    with watch.timing("course"):
        predicted |= (
            {EPIDEMIC: tidy.epidemic_table(model, epidemic)}
            if (epidemic := epidemic_summaries(fitted, horizon))
            else {}
        )
    for problem in found.problems:
        logger.warning(problem)
    stored = StoredFit(
        run_record(project, options, draws, found.problems, watch.seconds),
        groups,
        tidy.summary_table(layout.labels(), named.reshape(-1, layout.size), draws.convergence),
        predicted,
        project.stored(options),
    )
    return Result(stored)
