"""A backtest: forecasts from rolling origins, scored against what came after and against a flat baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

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
from patchsim_bayes.outputs.folder import BACKTEST, Folder
from patchsim_bayes.outputs.markup import card
from patchsim_bayes.outputs.record import versions
from patchsim_bayes.outputs.scorecard import Scores, files_of
from patchsim_bayes.workflows.ledger import Ledger, Record, status_table
from patchsim_bayes.workflows.origin import Origin, forecast_from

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

    def _repr_html_(self) -> str:
        lines = [each for each in self.origins["problems"] if each][:5]
        return card(repr(self).strip("<>"), lines, self.scores.summary() if self.scores else self.origins)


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
    ledger, dated = Ledger(folder, "origin", labels.values()), reports[0].dated
    options = replace(options, seed=ledger.seed(options.seed))
    jobs = {Origin(each, dated, ledger.fingerprint(label)): label for each, label in labels.items()}
    logger.info(f"Backtesting {len(jobs)} origin(s), from {labels[origins[0]]} to {labels[origins[-1]]}.")
    records = ledger.run(forecast_from, project.portable(Inference=options.given, Scenarios=None), jobs, scheduler)
    backtest = _gathered(project, {each: records[labels[each]] for each in origins}, _truth(reports, streams), dated)
    if folder:
        _save(backtest, folder, {"title": project.title, "seed": options.seed}, records)
    return backtest


def _truth(reports: list[Reports], streams: tuple[Stream, ...]) -> pd.DataFrame:
    """Without the periods that `completeness` says are still being reported."""
    final = []
    for each, stream in zip(reports, streams, strict=True):
        limit, own = each.stamps.max() - (len(stream.completeness) - 0.5) * stream.rhythm.period, each.single_periods
        final.append(own.rows(own.stamps < limit))
    return tables.observation_table(final).rename(columns={"value": "observed"})


def _gathered(project: Project, records: Mapping[float, Record], truth: pd.DataFrame, dated: bool) -> Backtest:
    stamps, when = as_dates(np.array(list(records))) if dated else list(records), "date" if dated else "time"
    origins = status_table("origin", stamps, records.values())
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
