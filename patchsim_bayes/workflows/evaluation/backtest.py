"""A backtest: forecasts from rolling origins, scored against what came after and against a flat baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.forecasting.scoring.scores import against, scored
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.observations.periods import last_day
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.options.backtest import origin_label, read_origins
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import logger
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.outputs.storage.folder import BACKTEST, Folder
from patchsim_bayes.outputs.storage.record import versions
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import from_csv
from patchsim_bayes.results.backtest import BACKTEST_FILES, FLAT_BASELINE, Backtest
from patchsim_bayes.results.scores import Scores
from patchsim_bayes.workflows.evaluation.origins import Origin, forecast_from
from patchsim_bayes.workflows.history.settling import settle_stored_history
from patchsim_bayes.workflows.jobs.records import JobOptions, JobRecords, Record, status_of, status_table


def run_backtest(project: Project, options: Inference, given: Setting | None, job_options: JobOptions) -> Backtest:
    """The origins that are `given` replace the config's."""
    if not project.forecast.horizon:
        raise InputError("Forecast", "the horizon is 0 days, which leaves nothing to score.", "Give a longer one.")
    streams = project.model.streams
    reports = restore_project(project.portable(), AsOf(whole=True, overlapping=True)).reports
    dated = reports[0].dated
    if any(other.dated != dated for other in reports):
        project.config["Observations"].fail("one stream has dates and another has times.", "Give all of them the same.")
    origins = read_origins(project.config.get("Backtest"), given, reports, streams[0], project.forecast.horizon)
    labels = {origin: origin_label(origin, dated) for origin in origins}
    project = _without_hindsight(project, origins[0], dated)
    if job_options.folder:
        Folder(job_options.folder, BACKTEST).check_writable(BACKTEST_FILES)

    stored = JobRecords(job_options, "origin")
    options = replace(options, seed=stored.seed(options.seed))
    jobs = {Origin(origin, dated, stored.fingerprint(label)): label for origin, label in labels.items()}
    logger.info(f"Backtesting {counted(len(jobs), 'origin')}, from {labels[origins[0]]} to {labels[origins[-1]]}.")
    records = stored.run(forecast_from, project.portable(Inference=options.given, Scenarios=None), jobs)
    records |= _flagged_as_beyond(max(map(last_day, reports, streams)), labels, records, dated)

    stamps = as_dates(np.array(list(labels))) if dated else list(labels)
    origin_records = [records[label] for label in labels.values()]
    problems = _problems(records)
    forecasts, scores = _gathered(project.title, stamps, origin_records, final_reports(reports, streams), problems)
    _tell_what_is_not_scored(streams)
    hub_files = {name: csv.encode() for record in records.values() for name, csv in record.get("hub", {}).items()}
    record = {
        "title": project.title,
        "seed": options.seed,
        "versions": versions(),
        "origins": {label: _summary_of(record) for label, record in records.items()},
    }
    backtest = Backtest(status_table("origin", stamps, origin_records), forecasts, scores, problems, record, hub_files)
    if job_options.folder:
        backtest.save(job_options.folder)
    return backtest


def _without_hindsight(project: Project, first: float, dated: bool) -> Project:
    """With any priors from a stored result, which must have known no more than the first origin did."""
    project = settle_stored_history(project, warn_of_overlap=False)
    history = project.history
    if history and history.learnt and history.learnt.known > first:
        known = history.learnt.known
        is_same_scale = np.isfinite(known) and dated == (known > MAX_DAYS)
        cause = f"its priors come from data that were not known at the origin {origin_label(first, dated)}."
        remedy = f"Start at {origin_label(known, dated)} or later, or fit" if is_same_scale else "Fit"
        history.setting.fail(cause, f"{remedy} the history at each origin, by giving only its `priors`.")
    return project


def _flagged_as_beyond(
    end: float, labels: Mapping[float, str], records: Mapping[str, Record], dated: bool
) -> dict[str, Record]:
    """The records of the origins after the data's end, with that as a further problem."""
    flagged = {}
    for origin, label in labels.items():
        if origin > end:
            problem = f"The data end with {origin_label(end, dated)}, so nothing can score a forecast from {label}."
            flagged[label] = records[label] | {"problems": [*records[label]["problems"], problem]}
            logger.warning(f"origin {label} is beyond the data. {problem}")
    return flagged


def _problems(records: Mapping[str, Record]) -> list[str]:
    return [
        f"Origin {label} {status_of(record)}. {' '.join(record['problems'])}"
        for label, record in records.items()
        if record["problems"]
    ]


def _summary_of(record: Record) -> Record:
    """For backtest.json. An ensemble needs to know which origin each hub file is from."""
    summary: Record = {key: record[key] for key in ("problems", "warnings", "diagnostics") if key in record}
    if record.get("hub"):
        summary["hub"] = list(record["hub"])
    return summary


def _tell_what_is_not_scored(streams: Sequence[Stream]) -> None:
    for stream in streams:
        if stream.completeness:
            periods = counted(len(stream.completeness), "period")
            logger.info(f"Under `completeness`, {stream.name} is not scored in its last {periods}.")


def final_reports(all_reports: list[Reports], streams: tuple[Stream, ...]) -> pd.DataFrame:
    """Without the periods that `completeness` says are still being reported."""
    final = []
    for reports, stream in zip(all_reports, streams, strict=True):
        period = stream.frequency.period
        spacing = np.diff(reports.listed_stamps).min(initial=period)  # which is shorter where the periods overlap
        last_complete = reports.stamps.max() - len(stream.completeness) * period
        single = reports.single_periods
        final.append(single.rows(single.stamps < last_complete + spacing / 2))
    return tidy.observation_table(final).rename(columns={"value": "observed"})


def _gathered(
    title: str, stamps: Any, records: Sequence[Record], truth: pd.DataFrame, problems: list[str]
) -> tuple[pd.DataFrame, Scores | None]:
    """The forecasts from every origin, and their scores. `stamps` are the origins as dates or times."""
    models = {"forecast": quoted(title) if title == FLAT_BASELINE else title, "flat": FLAT_BASELINE}
    frames = [
        from_csv(record[key].encode()).drop(columns="scenario").assign(model=model, origin=stamp)
        for key, model in models.items()
        for stamp, record in zip(stamps, records, strict=True)
        if key in record
    ]
    if not frames:
        return pd.DataFrame(columns=["model", "origin", "horizon", "quantile", "value"]), None
    rows = pd.concat(frames, ignore_index=True)
    if "date" in rows:
        rows["horizon"] = (rows["date"] - rows["origin"]).dt.days
    else:
        rows["horizon"] = (rows["time"] - rows["origin"]).round(9)
    tasks = [column for column in ("origin", "stream", "patch", "group", "date", "time", "horizon") if column in rows]
    rows = rows[["model", *tasks, "quantile", "value"]]
    return rows, _scores(rows, tasks, truth, problems)


def _scores(rows: pd.DataFrame, tasks: list[str], truth: pd.DataFrame, problems: list[str]) -> Scores | None:
    repeats = truth.groupby(list(truth.columns.intersection(tasks)), dropna=False).cumcount()
    if repeats.any():  # each is scored on its own
        truth = truth.assign(replicate=repeats + 1)
        tasks = [*tasks, "replicate"]
    overtaken = rows.merge(truth)
    if overtaken.empty:
        logger.warning("no forecast has later data to be scored against.")
        return None
    table, calibration = scored(overtaken, tasks)
    return Scores(against(table, FLAT_BASELINE, tasks), calibration, FLAT_BASELINE, problems)
