"""One job of a backtest: a fit to what was known at an origin, with its forecast and that of the flat baseline."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.scoring.baseline import baseline_forecast
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.messages import Stopwatch
from patchsim_bayes.outputs.storage.folder import digest
from patchsim_bayes.outputs.storage.record import as_json
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.hub import Submission, hub_path
from patchsim_bayes.outputs.tables.tidy import forecast_table
from patchsim_bayes.problems import recorded
from patchsim_bayes.workflows.fitting import fit_draws, forecast
from patchsim_bayes.workflows.history.settling import learnt_by, settle_history
from patchsim_bayes.workflows.jobs.records import Record, fingerprint_of

_NO_BEARING = ("Backtest", "ModelName")


@dataclass(frozen=True)
class Origin:
    when: float  # a day number, or a time
    dated: bool
    stored_fingerprint: str | None = None  # of a forecast that is already there


def forecast_from(files: Mapping[str, bytes], origin: Origin) -> Record | None:
    """Plain data with tables as CSV, or None if the stored forecast came from the same inputs."""
    started = time.perf_counter()
    as_of = AsOf(origin.when, origin.dated)
    whole_as_of = AsOf(origin.when, origin.dated, whole=True)
    project = restore_project(files, as_of)
    whole_project = restore_project(files, whole_as_of)  # with the earlier reports that are not fitted
    seeds = np.random.SeedSequence([project.inference.seed or 0, round(origin.when * 1e6) % 2**63])
    options = replace(project.inference, seed=int(seeds.generate_state(1)[0]))
    model = project.checked_system(options).model
    whole_reports = whole_project.reports  # read first, since the fingerprint covers the rows that were seen
    fingerprint = _fingerprint(project, as_of.digest() + whole_as_of.digest())
    if fingerprint == origin.stored_fingerprint:
        return None

    project = settle_history(project, options)
    draws, fitted = fit_draws(project, options, Stopwatch())
    wanted = project.forecast
    now = as_of.in_days(model.start)
    last_report = max(stream.times[-1] for stream in model.streams)
    prediction = forecast(project, fitted, now + wanted.horizon - last_report)
    if not prediction.series:
        raise InputError("", prediction.complaint)
    ahead = [series.after(now) for series in [*prediction.series, *prediction.totals(wanted.total)]]
    generator = np.random.default_rng(seeds)
    flat = [
        baseline_forecast(series.after(now), reports, origin.when - now, generator)
        for series, reports in zip(prediction.series, whole_reports, strict=True)
    ]
    hub_files = {}
    if wanted.hub:
        table = Submission(wanted.hub, wanted.total, fitted, prediction, whole_project, project.notices, now).table
        hub_files[hub_path(table, wanted.hub)] = to_csv(table).decode()
    record = {
        "fingerprint": fingerprint,
        "seed": project.inference.seed,
        **recorded(draws.problems + prediction.problems),
        "warnings": project.notices.warnings,
        "diagnostics": draws.diagnostics,
        "seconds": round(time.perf_counter() - started, 1),
        "forecast": to_csv(forecast_table(model, ahead)).decode(),
        "flat": to_csv(forecast_table(model, flat)).decode(),
        "hub": hub_files,
    }
    return as_json(record)


def _fingerprint(project: Project, rows_seen: str) -> str:
    portable = project.sources.portable
    config = {key: portable(setting) for key, setting in project.config.items() if key not in _NO_BEARING}
    left_out = project.patches.left_out_population(project.forecast.total)  # which no row that was seen holds
    learnt = learnt_by(project)
    return fingerprint_of(_without_file_names(config), rows_seen, left_out, learnt and digest(learnt.as_csv()))


def _without_file_names(config: Any) -> Any:
    """The rows that were seen stand for a list of files, which grows as new ones are published."""
    if isinstance(config, list):
        return [_without_file_names(item) for item in config]
    if isinstance(config, dict):
        kept = {key: value for key, value in config.items() if key.lower() != "file" or not isinstance(value, list)}
        return {key: _without_file_names(value) for key, value in kept.items()}
    return config
