"""From a stored fit to its forecasts."""

from dataclasses import replace

import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.forecasting.reports.predictive import Prediction, predict
from patchsim_bayes.inputs.config.setting import Setting, arguments
from patchsim_bayes.inputs.options.forecast import Forecast as ForecastOptions
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Config, Project, read_forecast_config
from patchsim_bayes.messages import Notices, logger
from patchsim_bayes.model.spec.scenarios import Scenarios
from patchsim_bayes.outputs.storage.stored_fit import StoredFit
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.hub import Submission, hub_path
from patchsim_bayes.problems import problems_of, recorded
from patchsim_bayes.results.forecast import Forecast
from patchsim_bayes.simulation.empty_patches import empty_patches_ahead


def forecast_of(stored: StoredFit, config: Config | None, given: Setting, seed: int | None) -> Forecast:
    """The keys under `Forecast` are the fit's, changed by those of `config` and then by those `given`."""
    options, scenarios = _options_and_scenarios(stored.project, config)
    options = options.changed_by(given)
    options.check(stored.fitted.system.model)
    if not options.horizon:
        raise InputError("Forecast", "the horizon is 0 days.", "Give a longer one.")
    seed = Inference(seed=stored.fitted.seed).changed_by(arguments(seed=seed)).seed
    fitted = replace(stored.fitted, seed=seed or 0)
    prediction = _predicted(fitted, options.horizon, scenarios)
    fit_problems = [problem for problem in problems_of(stored.run) if problem.kind != "forecast"]
    for problem in fit_problems:
        logger.warning(f"the fit is not trustworthy. {problem.text}")
    record = {
        "title": stored.run["title"],
        **recorded(fit_problems + prediction.problems),
        "approximate": stored.run["approximate"],
        "horizon": options.horizon,
        "scenarios": list(scenarios.models),
        "draws": prediction.draws - prediction.failed,
        "seed": seed,
        "fit": {"seed": stored.run["seed"], "hashes": stored.run["hashes"]},
    }
    submission = _submission(stored, options, fitted, prediction) if options.hub else None
    return Forecast(prediction, options, record, submission)


def quantiles_of(stored: StoredFit, horizon: int) -> pd.DataFrame:
    """As in the fit's forecast.csv, but to another horizon."""
    options = ForecastOptions().changed_by(arguments(horizon=horizon))
    prediction = _predicted(stored.fitted, options.horizon, stored.project.scenarios)
    return tidy.forecast_table(stored.fitted.system.model, prediction.series)


def hub_files_of(stored: StoredFit) -> dict[str, bytes]:
    """The same as its `Forecast` would give. A fit is worth keeping without them."""
    options = stored.project.forecast
    if options.hub is None or not options.horizon:
        return {}
    try:
        prediction = _predicted(stored.fitted, options.horizon, stored.project.scenarios)
        table = _submission(stored, options, stored.fitted, prediction).table
        return {hub_path(table, options.hub): to_csv(table)}
    except InputError as error:
        logger.warning(f"no hub file is written. {error}".replace("\n", " "))
        return {}


def _options_and_scenarios(project: Project, config: Config | None) -> tuple[ForecastOptions, Scenarios]:
    options, scenarios = project.forecast, project.scenarios
    if config is not None:
        fields, sources = read_forecast_config(config)
        options = options.changed_by(fields.get("Forecast"))
        if "Scenarios" in fields:
            scenarios = project.read_scenarios(fields["Scenarios"], sources)
        sources.notices.announce()
    return options, scenarios


def _predicted(fitted: ParameterDraws, horizon: float, scenarios: Scenarios) -> Prediction:
    prediction = predict(fitted, horizon, scenarios)
    if not prediction.series:
        raise InputError("forecast", prediction.complaint)
    if prediction.failed:
        logger.warning(prediction.complaint)
    for warning in empty_patches_ahead(fitted.system, fitted.vectors, horizon, scenarios):
        logger.warning(warning)
    return prediction


def _submission(
    stored: StoredFit, options: ForecastOptions, fitted: ParameterDraws, prediction: Prediction
) -> Submission:
    assert options.hub is not None
    return Submission(options.hub, options.total, fitted, prediction, stored.whole_project, Notices())
