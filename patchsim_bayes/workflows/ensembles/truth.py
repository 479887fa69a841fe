"""What an ensemble and its members are scored against, as it stood on a given day or as it stands."""

from __future__ import annotations

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError
from patchsim_bayes.forecasting.ensembles.weights import Truth
from patchsim_bayes.forecasting.scoring.scores import task_in_words
from patchsim_bayes.inputs.project import Project, read_project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.workflows.ensembles.members import Part
from patchsim_bayes.workflows.evaluation.backtest import final_reports
from patchsim_bayes.workflows.evaluation.scoring import latest_truth


def project_of(truth: Any) -> Project | None:
    """If the truth is a config or a `Study`."""
    if isinstance(truth, str | PathLike) and Path(truth).suffix.lower() in (".yaml", ".yml"):
        return read_project(Path(truth))
    return None if isinstance(truth, pd.DataFrame) else getattr(truth, "_project", None)


def _joined(tasks: pd.DataFrame, observed: pd.DataFrame) -> pd.DataFrame:
    keys = [each for each in ("stream", "patch", "group", "date", "time") if each in observed]
    if odd := [each for each in keys if each not in tasks]:
        raise InputError("truth", f"it has a {odd[0]}, and the forecasts have none.", "Give a member's config.")
    if "replicate" in observed or observed.duplicated(keys).any():
        cause = "it has several values for one place and date, under `repeated: each`."
        raise InputError("truth", cause, "Give a table with one value for each as --truth.")
    if "group" in tasks and "group" not in keys:
        observed, keys = observed.assign(group="all"), [*keys, "group"]
    return tasks.merge(observed[[*keys, "observed"]], how="left", on=keys)


def truth_of_project(project: Project) -> Truth:
    """Its observations, read as a backtest reads them at an origin."""
    project.require_observations()
    streams, files = project.model.streams, project.portable()

    def truth(tasks: pd.DataFrame, day: Any) -> pd.DataFrame:
        dated = isinstance(day, pd.Timestamp)
        as_of = AsOf(np.inf if day is None else day.toordinal() if dated else day, dated, whole=True, overlapping=True)
        return _joined(tasks, final_reports(restore_project(files, as_of).reports, streams))

    return truth


def truth_of_table(observed: pd.DataFrame, tasks: Sequence[str]) -> Truth:
    """From a hub's target data."""
    keys = [each for each in tasks if each in observed]

    def truth(wanted: pd.DataFrame, day: Any) -> pd.DataFrame:
        known = observed if day is None else observed[(observed["vintage"] <= day) & (observed["date"] <= day)]
        known = latest_truth(known[known["date"].isin(wanted["date"].unique())], wanted, keys)
        return wanted.merge(known[[*keys, "observed"]], how="left", on=keys)

    return truth


def truth_of_backtests(parts: Sequence[Part]) -> Truth | None:
    """The final values, which will do for scores and never for weights."""
    if not (frames := [each.observed for each in parts if each.observed is not None]):
        return None
    observed = pd.concat(frames).drop_duplicates()
    if len(repeats := observed[observed.duplicated(list(observed.columns.drop("observed")))]):
        cause = f"the backtests were scored against different values for {task_in_words(repeats.iloc[0][:-1])}."
        raise InputError("ensemble", cause, "Say which are right with --truth.")
    return lambda tasks, _day: _joined(tasks, observed)
