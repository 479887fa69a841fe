"""An ensemble's members, from objects, folders and files."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.tables.hub_files import File
from patchsim_bayes.inputs.tables.model_output import own_table, read_model_output, read_own_table
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.spec.scenarios import BASELINE
from patchsim_bayes.outputs.storage.folder import BACKTEST, FIT, FORECAST, Folder
from patchsim_bayes.outputs.tables.csv_files import from_csv
from patchsim_bayes.outputs.tables.tidy import forecast_table
from patchsim_bayes.results.backtest import FLAT_BASELINE, Backtest
from patchsim_bayes.results.forecast import Forecast
from patchsim_bayes.results.result import Result, open_result

Source: TypeAlias = File | Backtest | Forecast | Result
Members: TypeAlias = Iterable[Source | Sequence[Source]] | Mapping[str, Source | Sequence[Source]]

PLACE_AND_TIME = ("stream", "patch", "group", "date", "time")
BACKTEST_TASKS = ("origin", *PLACE_AND_TIME, "horizon")


@dataclass
class Part:
    """What one source gives a member. A config with `Forecast.hub` gives its forecasts in both layouts."""

    member: str
    table: pd.DataFrame | None = None  # as a backtest has them
    hub: pd.DataFrame | None = None  # with `seen`, the last day of the data, where that is known
    hub_names: dict[str, str] = field(default_factory=dict)
    baseline: pd.DataFrame | None = None
    observed: pd.DataFrame | None = None
    problems: list[str] = field(default_factory=list)


def read_members(members: Members, taken: Sequence[str], notices: Notices) -> list[Part]:
    if isinstance(members, str | pd.DataFrame) or not isinstance(members, Iterable):
        raise InputError("ensemble", "the members are not a list.", "Give a list of them, or a dict by name.")
    named = members.items() if isinstance(members, Mapping) else [(None, member) for member in members]
    names = [*taken, FLAT_BASELINE]
    parts = []
    for number, (given, member) in enumerate(named, 1):
        default = member if isinstance(member, str | PathLike) else f"member {number}"
        name = _unused_name(str(given or default), names)
        names.append(name)
        sources = member if isinstance(member, list | tuple) else [member]
        if not sources:
            raise InputError(name, "this member is an empty list.", "Give its forecasts.")
        parts += [_part(source, name, notices) for source in sources]
    if not parts:
        raise InputError("ensemble", "there are no members.", "Give backtests, forecasts or hub files.")
    return parts


def member_problems(parts: Sequence[Part]) -> list[str]:
    return [problem for part in parts for problem in part.problems]


def _unused_name(stem: str, taken: Sequence[str]) -> str:
    name, number = stem, 1
    while name in taken:
        number += 1
        name = f"{stem} ({number})"
    return name


def _part(source: Any, name: str, notices: Notices) -> Part:
    if isinstance(source, Backtest):
        flagged = source.origins.loc[source.origins["status"] == "flagged", "origin"].astype(str)
        return _of_backtest(name, source.forecasts, source.scores and source.scores.table(), list(flagged))
    if isinstance(source, Result):
        return _of_forecast(name, source.predict(), notices)
    if isinstance(source, Forecast):
        return _of_forecast(name, source, notices)
    if not isinstance(source, str | PathLike | pd.DataFrame):
        remedy = "Give a Backtest, a Forecast, a Result, the folder of one, or a hub's files."
        raise InputError(name, f"a {type(source).__name__} holds no forecasts.", remedy)
    if not isinstance(source, pd.DataFrame):
        readers = {BACKTEST: _of_backtest_folder, FORECAST: _of_forecast_folder, FIT: _of_fit_folder}
        for command, reader in readers.items():
            folder = Folder(Path(source), command)
            if (folder.path / folder.record).is_file():
                return reader(name, folder, notices)
    table = own_table(source)
    if table is not None:
        return _of_backtest(name, table, None, [])
    return Part(name, None, *read_model_output(source, name, notices))


def _of_backtest(name: str, forecasts: pd.DataFrame, scores: pd.DataFrame | None, flagged: list[str]) -> Part:
    is_flat = forecasts["model"] == FLAT_BASELINE
    models = forecasts.loc[~is_flat, "model"].unique()
    if len(models) != 1:
        cause = f"it holds several models: {listed(models)}." if len(models) else "no origin has a forecast."
        raise InputError(name, cause, "Give one model's forecasts as each member.")
    rows = forecasts[[*(column for column in BACKTEST_TASKS if column in forecasts), "quantile", "value"]]
    if rows.isna().any(axis=None):
        raise InputError(name, f"its column {rows.isna().any().idxmax()} has an empty cell.", "Remove that forecast.")
    keys = [column for column in PLACE_AND_TIME if column in rows]
    observed = None if scores is None else scores[[*keys, "observed"]].drop_duplicates()
    problems = [f"member {quoted(name)} has flagged fits, at {listed(flagged)}."] if flagged else []
    return Part(name, rows[~is_flat], baseline=rows[is_flat], observed=observed, problems=problems)


def _stored(folder: Folder) -> tuple[dict[str, Any], dict[str, bytes]]:
    record, files = folder.read()
    for name in record["files"]:
        is_needed = name.startswith(("model-output/", "forecast", "paths", "scores")) and name.endswith(".csv")
        if is_needed and name not in files:
            cause = "this file is missing, or has been changed since it was written."
            remedy = f"Run `{folder.command}` again, or give the files themselves."
            raise InputError(str(folder.path / name), cause, remedy)
    return record, files


def _with_hub(part: Part, folder: Path, names: Iterable[str], seen: Mapping[str, Any], notices: Notices) -> Part:
    frames = []
    for name in sorted(names):
        if name.startswith("model-output/"):
            rows, part.hub_names = read_model_output(folder / name, part.member, notices)
            frames.append(rows.assign(seen=pd.Timestamp(seen[name])) if name in seen else rows)
    part.hub = pd.concat(frames, ignore_index=True) if frames else None
    return part


def _of_backtest_folder(name: str, folder: Folder, notices: Notices) -> Part:
    record, files = _stored(folder)
    forecasts, scores = (
        read_own_table(files[file], str(folder.path / file)) if file in files else None
        for file in ("forecasts.csv", "scores.csv")
    )
    origins = record["origins"]
    flagged = [label for label, origin in origins.items() if origin.get("problems") and "diagnostics" in origin]
    seen = {file: label for label, origin in origins.items() for file in _hub_files_of(folder, label, origin)}
    return _with_hub(_of_backtest(name, forecasts, scores, flagged), folder.path, files, seen, notices)


def _hub_files_of(folder: Folder, label: str, origin: Mapping[str, Any]) -> list[str]:
    """Those of one origin. Earlier releases named them only in the job's record."""
    if "hub" in origin:
        return list(origin["hub"])
    try:
        return list(json.loads((folder.path / "origins" / f"{label}.json").read_bytes())["origin"]["hub"])
    except (OSError, ValueError, KeyError, TypeError):  # and then `lead` says what was seen
        return []


def _of_quantiles(name: str, quantiles: pd.DataFrame, ahead: pd.DataFrame, problems: list[str]) -> Part:
    """`ahead` has the streams and dates after the data. The origin is the last date before those."""
    if ("date" in quantiles) == ("time" in quantiles):
        raise InputError(name, "one stream has dates and another has times.", "Give all of them the same.")
    when = "date" if "date" in quantiles else "time"
    rows = quantiles[quantiles["scenario"] == BASELINE]
    first_ahead = ahead.groupby("stream")[when].min()
    is_ahead = rows[when] >= first_ahead.reindex(rows["stream"]).to_numpy()
    origin = rows.loc[~is_ahead, when].max()
    rows = rows[is_ahead].drop(columns="scenario").assign(origin=origin)
    rows["horizon"] = (rows[when] - origin).dt.days if when == "date" else (rows[when] - origin).round(9)
    return Part(name, rows, problems=[f"member {quoted(name)} is not trustworthy: {problem}" for problem in problems])


def _of_forecast(name: str, forecast: Forecast, notices: Notices) -> Part:
    ahead = forecast_table(forecast._model, [series.after() for series in forecast._series])
    part = _of_quantiles(name, forecast.quantiles(), ahead, forecast.problems)
    if forecast._options.hub and part.table is not None:
        rows, part.hub_names = read_model_output(forecast.hub(), name, notices)
        part.hub = rows.assign(seen=part.table["origin"].iloc[0])
    return part


def _of_fit_folder(name: str, folder: Folder, notices: Notices) -> Part:
    return _of_forecast(name, open_result(folder.path).predict(), notices)


def _of_forecast_folder(name: str, folder: Folder, notices: Notices) -> Part:
    record, files = _stored(folder)
    if "paths.csv" not in files:
        part = _with_hub(Part(name, problems=record["problems"]), folder.path, files, {}, notices)
        if part.hub is None:
            cause = "without paths.csv, nothing here says where the data end."
            raise InputError(str(folder.path), cause, "Give the fit's folder, or forecast again with --paths 1.")
        return part
    part = _of_quantiles(name, from_csv(files["forecast.csv"]), from_csv(files["paths.csv"]), record["problems"])
    assert part.table is not None
    origin = part.table["origin"].iloc[0]
    return _with_hub(part, folder.path, files, dict.fromkeys(files, origin), notices)
