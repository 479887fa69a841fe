"""A backtest: forecasts from rolling origins, scored against what came after and against a flat baseline."""

import json
import secrets
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.forecasting.scores import against, scored
from patchsim_bayes.inputs.hindsight import View
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.inputs.origins import origin_label, read_origins
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.reports import Reports
from patchsim_bayes.inputs.setting import Setting
from patchsim_bayes.messages import logger
from patchsim_bayes.model.rhythm import as_dates
from patchsim_bayes.model.streams import Stream
from patchsim_bayes.outputs import tables
from patchsim_bayes.outputs.folder import BACKTEST, Folder, digest, replace_file
from patchsim_bayes.outputs.record import versions
from patchsim_bayes.outputs.scorecard import Scores, files_of
from patchsim_bayes.workflows.origin import Origin, forecast_from
from patchsim_bayes.workflows.runner import Failure, run_all

Record = dict[str, Any]
_FLAT = "flat baseline"
_USUAL_FILES = ("backtest.json", "origins.csv", "forecasts.csv", "scores.csv", "by-model.csv", "scores.png")


@dataclass(frozen=True, repr=False)
class Backtest:
    """Made by `Study.backtest`."""

    origins: pd.DataFrame  # each one's status (ok, flagged or failed), seconds and problems
    forecasts: pd.DataFrame
    scores: Scores | None  # None if no forecast has been overtaken by data

    def __repr__(self) -> str:
        counts = self.origins["status"].value_counts()
        return f"<Backtest of {len(self.origins)} origins: {', '.join(f'{n} {word}' for word, n in counts.items())}>"


def run_backtest(
    project: Project, options: Inference, given: Setting | None, folder: Path | None, scheduler: str | None
) -> Backtest:
    if not project.forecast.horizon:
        raise InputError("Forecast", "the horizon is 0 days, which leaves nothing to score.", "Give a longer one.")
    streams, reports = project.model.streams, restore_project(project.portable(), View(whole=True)).reports
    if len({each.dated for each in reports}) > 1:
        project.config["Observations"].fail("one stream has dates and another has times.", "Give all of them the same.")
    origins = read_origins(project.config.get("Backtest"), given, reports, streams[0], project.forecast.horizon)
    labels = {each: origin_label(each, reports[0].dated) for each in origins}
    if folder:
        Folder(folder, BACKTEST).check_writable(_USUAL_FILES)
    stored = {each: record for each in origins if folder and (record := _stored(folder, labels[each]))}
    seed = (
        next((each["seed"] for each in stored.values()), secrets.randbits(31)) if options.seed is None else options.seed
    )
    inference = {key: value for key, value in (asdict(options) | {"seed": seed}).items() if value is not None}
    files, records = project.portable(Inference=inference, Scenarios=None), dict[float, Record]()
    jobs = [Origin(each, reports[0].dated, stored.get(each, {}).get("fingerprint")) for each in origins]
    logger.info(f"Backtesting {len(jobs)} origin(s), from {labels[origins[0]]} to {labels[origins[-1]]}.")
    with closing(run_all(forecast_from, files, jobs, scheduler)) as outcomes:
        for job, outcome in outcomes:
            if isinstance(outcome, Failure):
                records[job.when] = {"problems": [outcome.reason]}
            else:
                records[job.when] = outcome or stored[job.when]
                if outcome and folder:
                    _store(folder, labels[job.when], outcome)
            _tell(f"{labels[job.when]} ({len(records)} of {len(jobs)})", records[job.when], is_old=outcome is None)
    backtest = _gathered(project, {each: records[each] for each in origins}, _truth(reports, streams), reports[0].dated)
    if folder:
        _save(
            backtest, folder, {"title": project.title, "seed": seed}, {labels[each]: records[each] for each in origins}
        )
    return backtest


def _status(record: Record) -> str:
    return "failed" if "forecast" not in record else "flagged" if record["problems"] else "ok"


def _tell(origin: str, record: Record, is_old: bool) -> None:
    if record["problems"]:
        logger.warning(f"origin {origin} {_status(record)}. {' '.join(record['problems'])}")
    else:
        logger.info(f"Origin {origin}: " + ("kept from an earlier run." if is_old else f"{record['seconds']:.0f} s."))


def _store(folder: Path, label: str, record: Record) -> None:
    checked = {"sha256": digest(json.dumps(record).encode()), "origin": record}
    replace_file(folder / "origins" / f"{label}.json", json.dumps(checked).encode())


def _stored(folder: Path, label: str) -> Record | None:
    """A file that is damaged counts as absent."""
    try:
        checked = json.loads((folder / "origins" / f"{label}.json").read_bytes())
        return checked["origin"] if digest(json.dumps(checked["origin"]).encode()) == checked["sha256"] else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None


def _truth(reports: list[Reports], streams: tuple[Stream, ...]) -> pd.DataFrame:
    """Without the periods that `completeness` says are still being reported."""
    final = []
    for each, stream in zip(reports, streams, strict=True):
        limit, own = each.stamps.max() - (len(stream.completeness) - 0.5) * stream.rhythm.period, each.single_periods
        final.append(own.rows(own.stamps < limit))
    return tables.observation_table(final).rename(columns={"value": "observed"})


def _gathered(project: Project, records: Mapping[float, Record], truth: pd.DataFrame, dated: bool) -> Backtest:
    stamps, when = as_dates(np.array(list(records))) if dated else list(records), "date" if dated else "time"
    origins = pd.DataFrame(
        {
            "origin": stamps,
            "status": [_status(each) for each in records.values()],
            "seconds": [each.get("seconds", np.nan) for each in records.values()],
            "problems": [" ".join(each["problems"]) for each in records.values()],
        }
    )
    own = project.title if project.title != _FLAT else quoted(_FLAT)
    frames = [
        tables.from_csv(record[key].encode()).drop(columns="scenario").assign(model=model, origin=stamp)
        for key, model in (("forecast", own), ("flat", _FLAT))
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
    if not len(overtaken := rows.merge(truth)):
        logger.warning("no forecast has later data to be scored against.")
        return Backtest(origins, rows, None)
    table, calibration = scored(overtaken, tasks)
    return Backtest(origins, rows, Scores(against(table, _FLAT, tasks), calibration, _FLAT))


def _save(backtest: Backtest, folder: Path, about: Record, records: Mapping[str, Record]) -> None:
    files = {"origins.csv": tables.to_csv(backtest.origins), "forecasts.csv": tables.to_csv(backtest.forecasts)}
    files |= files_of(backtest.scores) if backtest.scores else {}
    files |= {name: text.encode() for each in records.values() for name, text in each.get("hub", {}).items()}
    told = ("problems", "warnings", "diagnostics")
    origins = {label: {key: each[key] for key in told if key in each} for label, each in records.items()}
    Folder(folder, BACKTEST).write(about | {"versions": versions(), "origins": origins}, files)
