"""A backtest: forecasts from rolling origins, scored against what came after and against a flat baseline."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.forecasting.scoring.baseline import baseline_forecast
from patchsim_bayes.forecasting.scoring.scores import against, scored
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.observations.periods import last_day
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.options.backtest import origin_label, read_origins
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.storage.folder import BACKTEST, Folder, digest
from patchsim_bayes.outputs.storage.record import as_json, versions
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import from_csv, to_csv
from patchsim_bayes.outputs.tables.hub import Submission, hub_path
from patchsim_bayes.outputs.tables.tidy import forecast_table
from patchsim_bayes.problems import recorded
from patchsim_bayes.results.scores import Backtest, Scores, files_of
from patchsim_bayes.version import FORMAT_VERSION, VERSION
from patchsim_bayes.workflows.fitting import fit_draws, forecast
from patchsim_bayes.workflows.history import with_history, with_stored_history
from patchsim_bayes.workflows.jobs.records import JobRecords, Record, status_table

_BASELINE_MODEL = "flat baseline"
_USUAL_FILES = ("backtest.json", "origins.csv", "forecasts.csv", "scores.csv", "by-model.csv", "scores.png")


def run_backtest(
    project: Project, options: Inference, given: Setting | None, folder: Path | None, scheduler: str | None
) -> Backtest:
    if not project.forecast.horizon:
        raise InputError("Forecast", "the horizon is 0 days, which leaves nothing to score.", "Give a longer one.")
    streams = project.model.streams
    reports = restore_project(project.portable(), AsOf(whole=True, overlapping=True)).reports
    if len({each.dated for each in reports}) > 1:
        project.config["Observations"].fail("one stream has dates and another has times.", "Give all of them the same.")
    origins = read_origins(project.config.get("Backtest"), given, reports, streams[0], project.forecast.horizon)
    labels = {each: origin_label(each, reports[0].dated) for each in origins}
    project = _without_hindsight(project, origins[0], reports[0].dated)
    if folder:
        Folder(folder, BACKTEST).check_writable(_USUAL_FILES)
    stored, dated = JobRecords(folder, "origin", labels.values()), reports[0].dated
    options = replace(options, seed=stored.seed(options.seed))
    jobs = {Origin(each, dated, stored.fingerprint(label)): label for each, label in labels.items()}
    logger.info(f"Backtesting {counted(len(jobs), 'origin')}, from {labels[origins[0]]} to {labels[origins[-1]]}.")
    records = stored.run(forecast_from, project.portable(Inference=options.given, Scenarios=None), jobs, scheduler)
    end = max(map(last_day, reports, streams))
    for label in (labels[origin] for origin in origins if origin > end):
        problem = f"The data end with {origin_label(end, dated)}, so nothing can score a forecast from {label}."
        records[label] = records[label] | {"problems": [*records[label]["problems"], problem]}
        logger.warning(f"origin {label} is beyond the data. {problem}")
    backtest = _gathered(
        project, {each: records[labels[each]] for each in origins}, final_reports(reports, streams), dated
    )
    for each in (own for own in streams if own.completeness):
        logger.info(
            f"Under `completeness`, {each.name} is not scored in its last {counted(len(each.completeness), 'period')}."
        )
    if folder:
        _save(backtest, folder, {"title": project.title, "seed": options.seed}, records)
    return backtest


def _without_hindsight(project: Project, first: float, dated: bool) -> Project:
    """With any priors from a stored result, which must have known no more than the first origin did."""
    project = with_stored_history(project, warn_of_overlap=False)
    if project.history and project.learnt and (known := project.learnt.known) > first:
        is_same_scale = np.isfinite(known) and dated == (known > MAX_DAYS)
        cause = f"its priors come from data that were not known at the origin {origin_label(first, dated)}."
        remedy = f"Start at {origin_label(known, dated)} or later, or fit" if is_same_scale else "Fit"
        project.history.setting.fail(cause, f"{remedy} the history at each origin, by giving only its `priors`.")
    return project


def final_reports(reports: list[Reports], streams: tuple[Stream, ...]) -> pd.DataFrame:
    """Without the periods that `completeness` says are still being reported."""
    final = []
    for each, stream in zip(reports, streams, strict=True):
        period, single = stream.frequency.period, each.single_periods
        spacing = np.diff(each.listed_stamps).min(initial=period)  # which is shorter where the periods overlap
        final.append(single.rows(single.stamps < each.stamps.max() - len(stream.completeness) * period + spacing / 2))
    return tidy.observation_table(final).rename(columns={"value": "observed"})


def _gathered(project: Project, records: Mapping[float, Record], truth: pd.DataFrame, dated: bool) -> Backtest:
    stamps, when = as_dates(np.array(list(records))) if dated else list(records), "date" if dated else "time"
    origins = status_table("origin", stamps, records.values())
    own = project.title if project.title != _BASELINE_MODEL else quoted(_BASELINE_MODEL)
    frames = [
        from_csv(record[key].encode()).drop(columns="scenario").assign(model=model, origin=stamp)
        for key, model in (("forecast", own), ("flat", _BASELINE_MODEL))
        for stamp, record in zip(stamps, records.values(), strict=True)
        if key in record
    ]
    if not frames:
        return Backtest(origins, pd.DataFrame(columns=["model", "origin", "horizon", "quantile", "value"]), None)
    rows = pd.concat(frames, ignore_index=True)
    ahead = rows[when] - rows["origin"]
    rows["horizon"] = ahead.dt.days if dated else ahead.round(9)
    tasks = ["origin", *(each for each in ("stream", "patch", "group", when, "horizon") if each in rows)]
    rows = rows[["model", *tasks, "quantile", "value"]]
    if (repeats := truth.groupby(list(truth.columns.intersection(tasks)), dropna=False).cumcount()).any():
        truth, tasks = truth.assign(replicate=repeats + 1), [*tasks, "replicate"]  # each is scored on its own
    if not len(overtaken := rows.merge(truth)):
        logger.warning("no forecast has later data to be scored against.")
        return Backtest(origins, rows, None)
    table, calibration = scored(overtaken, tasks)
    return Backtest(origins, rows, Scores(against(table, _BASELINE_MODEL, tasks), calibration, _BASELINE_MODEL))


def _save(backtest: Backtest, folder: Path, about: Record, records: Mapping[str, Record]) -> None:
    files = {"origins.csv": to_csv(backtest.origins), "forecasts.csv": to_csv(backtest.forecasts)}
    files |= files_of(backtest.scores) if backtest.scores else {}
    files |= {name: text.encode() for each in records.values() for name, text in each.get("hub", {}).items()}
    told = ("problems", "warnings", "diagnostics")
    origins = {label: {key: each[key] for key in told if key in each} for label, each in records.items()}
    Folder(folder, BACKTEST).write(about | {"versions": versions(), "origins": origins}, files)


_NO_BEARING = ("Backtest", "ModelName")


@dataclass(frozen=True)
class Origin:
    when: float  # a day number, or a time
    dated: bool
    earlier: str | None = None  # the fingerprint of a forecast that is already stored


def forecast_from(files: Mapping[str, bytes], origin: Origin) -> dict[str, Any] | None:
    """Plain data with tables as CSV, or None if the stored forecast came from the same inputs."""
    started, as_of = time.perf_counter(), AsOf(origin.when, origin.dated)
    project = restore_project(files, as_of)
    history = restore_project(files, whole := AsOf(origin.when, origin.dated, True))
    own_seed = np.random.SeedSequence([project.inference.seed or 0, round(origin.when * 1e6) % 2**63])
    options = replace(project.inference, seed=int(own_seed.generate_state(1)[0]))
    system, reports = project.checked_system(options), history.reports
    fingerprint = _fingerprint(project, as_of.digest() + whole.digest())
    if fingerprint == origin.earlier:
        return None
    model, now, wanted = system.model, as_of.in_days(system.model.start), project.forecast
    project = with_history(project, options)
    draws, fitted = fit_draws(project, options, Stopwatch())
    prediction = forecast(project, fitted, now + wanted.horizon - max(each.times[-1] for each in model.streams))
    if not prediction.series:
        raise InputError("", prediction.complaint)
    series = [*prediction.series, *prediction.totals(wanted.total)]
    generator = np.random.default_rng(own_seed)
    histories = zip(prediction.series, reports, strict=True)
    baseline = [baseline_forecast(each.after(now), known, origin.when - now, generator) for each, known in histories]
    record = {
        "fingerprint": fingerprint,
        "seed": project.inference.seed,
        **recorded(draws.problems + prediction.problems),
        "warnings": project.notices.warnings,
        "diagnostics": draws.diagnostics,
        "seconds": round(time.perf_counter() - started, 1),
        "forecast": to_csv(forecast_table(model, [each.after(now) for each in series])).decode(),
        "flat": to_csv(forecast_table(model, baseline)).decode(),
        "hub": {},
    }
    if wanted.hub:
        table = Submission(wanted.hub, wanted.total, fitted, prediction, history, project.notices, now).table
        record["hub"] = {hub_path(table, wanted.hub): to_csv(table).decode()}
        record["warnings"] = project.notices.warnings
    return as_json(record)


def _without_file_names(config: Any) -> Any:
    """The rows that were seen stand for a list of files, which grows as new ones are published."""
    if isinstance(config, dict):
        kept = {key: value for key, value in config.items() if key.lower() != "file" or not isinstance(value, list)}
        return {key: _without_file_names(value) for key, value in kept.items()}
    return list(map(_without_file_names, config)) if isinstance(config, list) else config


def _fingerprint(project: Project, rows_seen: str) -> str:
    config = {key: project.sources.portable(each) for key, each in project.config.items() if key not in _NO_BEARING}
    total = project.patches.left_out_population(project.forecast.total)  # which no row that was seen holds
    learnt = project.learnt.as_csv() if project.learnt else b""
    return digest(
        json.dumps([_without_file_names(config), rows_seen, total, VERSION, FORMAT_VERSION]).encode() + learnt
    )
