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
from patchsim_bayes.workflows.ensembles.members import PLACE_AND_TIME, Part
from patchsim_bayes.workflows.evaluation.backtest import final_reports
from patchsim_bayes.workflows.evaluation.scoring import latest_truth


def project_of(truth: Any) -> Project | None:
    """If the truth is a config or a `Study`."""
    if isinstance(truth, str | PathLike) and Path(truth).suffix.lower() in (".yaml", ".yml"):
        return read_project(Path(truth))
    return None if isinstance(truth, pd.DataFrame) else getattr(truth, "_project", None)


def _joined(tasks: pd.DataFrame, observed: pd.DataFrame) -> pd.DataFrame:
    keys = [column for column in PLACE_AND_TIME if column in observed]
    if lacking := [key for key in keys if key not in tasks]:
        raise InputError("truth", f"it has a {lacking[0]}, and the forecasts have none.", "Give a member's config.")
    if "replicate" in observed or observed.duplicated(keys).any():
        cause = "it has several values for one place and date, under `repeated: each`."
        raise InputError("truth", cause, "Give a table with one value for each as --truth.")
    if "group" in tasks and "group" not in keys:
        observed = observed.assign(group="all")
        keys.append("group")
    return tasks.merge(observed[[*keys, "observed"]], how="left", on=keys)


def truth_of_project(project: Project) -> Truth:
    """Its observations, read as a backtest reads them at an origin."""
    project.require_observations()
    streams = project.model.streams
    files = project.portable()

    def truth(tasks: pd.DataFrame, day: Any) -> pd.DataFrame:
        dated = isinstance(day, pd.Timestamp)
        when = day.toordinal() if dated else day
        as_of = AsOf(np.inf if when is None else when, dated, whole=True, overlapping=True)
        return _joined(tasks, final_reports(restore_project(files, as_of).reports, streams))

    return truth


def truth_of_table(observed: pd.DataFrame, tasks: Sequence[str]) -> Truth:
    """From a hub's target data."""
    keys = [column for column in tasks if column in observed]

    def truth(wanted: pd.DataFrame, day: Any) -> pd.DataFrame:
        known = observed if day is None else observed[(observed["vintage"] <= day) & (observed["date"] <= day)]
        known = latest_truth(known[known["date"].isin(wanted["date"].unique())], wanted, keys)
        return wanted.merge(known[[*keys, "observed"]], how="left", on=keys)

    return truth


def truth_of_backtests(parts: Sequence[Part]) -> Truth | None:
    """The final values, which will do for scores and never for weights."""
    frames = [part.observed for part in parts if part.observed is not None]
    if not frames:
        return None
    observed = pd.concat(frames).drop_duplicates()
    repeats = observed[observed.duplicated(list(observed.columns.drop("observed")))]
    if len(repeats):
        cause = f"the backtests were scored against different values for {task_in_words(repeats.iloc[0][:-1])}."
        raise InputError("ensemble", cause, "Say which are right with --truth.")
    return lambda tasks, _day: _joined(tasks, observed)
