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
from patchsim_bayes.results.projection import Projection
from patchsim_bayes.results.result import Result, open_result
from patchsim_bayes.results.scores import Backtest

Source: TypeAlias = File | Backtest | Projection | Result
Members: TypeAlias = Iterable[Source | Sequence[Source]] | Mapping[str, Source | Sequence[Source]]

FLAT_BASELINE = "flat baseline"
OWN_TASKS = ("origin", "stream", "patch", "group", "date", "time", "horizon")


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
    named = members.items() if isinstance(members, Mapping) else [(None, each) for each in members]
    parts, names = [], [*taken, FLAT_BASELINE]
    for number, (given, member) in enumerate(named, 1):
        stem = str(given or (member if isinstance(member, str | PathLike) else f"member {number}"))
        names.append(name := next(e for n in range(1, len(names) + 2) if (e := _nth(stem, n)) not in names))
        if not (sources := member if isinstance(member, list | tuple) else [member]):
            raise InputError(name, "this member is an empty list.", "Give its forecasts.")
        parts += [_part(each, name, notices) for each in sources]
    if not parts:
        raise InputError("ensemble", "there are no members.", "Give backtests, forecasts or hub files.")
    return parts


def _nth(stem: str, number: int) -> str:
    return stem if number == 1 else f"{stem} ({number})"


def _part(source: Any, name: str, notices: Notices) -> Part:
    if isinstance(source, Backtest):
        flagged = source.origins.loc[source.origins["status"] == "flagged", "origin"].astype(str)
        return _of_backtest(name, source.forecasts, source.scores and source.scores.table(), list(flagged))
    if isinstance(source, Result | Projection):
        return _of_projection(name, source.project() if isinstance(source, Result) else source, notices)
    if not isinstance(source, str | PathLike | pd.DataFrame):
        remedy = "Give a Backtest, a Projection, a Result, the folder of one, or a hub's files."
        raise InputError(name, f"a {type(source).__name__} holds no forecasts.", remedy)
    if not isinstance(source, pd.DataFrame):
        for command, reader in ((BACKTEST, _of_backtest_folder), (FORECAST, _of_forecast_folder)):
            if (Path(source) / (folder := Folder(Path(source), command)).record).is_file():
                return reader(name, folder, notices)
        if (Path(source) / Folder(Path(source), FIT).record).is_file():
            return _of_projection(name, open_result(source).project(), notices)
    if (table := own_table(source)) is not None:
        return _of_backtest(name, table, None, [])
    return Part(name, None, *read_model_output(source, name, notices))


def _of_backtest(name: str, forecasts: pd.DataFrame, scores: pd.DataFrame | None, flagged: list[str]) -> Part:
    is_flat = forecasts["model"] == FLAT_BASELINE
    if len(models := forecasts.loc[~is_flat, "model"].unique()) != 1:
        cause = f"it holds several models: {listed(models)}." if len(models) else "no origin has a forecast."
        raise InputError(name, cause, "Give one model's forecasts as each member.")
    rows = forecasts[[*(each for each in OWN_TASKS if each in forecasts), "quantile", "value"]]
    if rows.isna().any(axis=None):
        raise InputError(name, f"its column {rows.isna().any().idxmax()} has an empty cell.", "Remove that forecast.")
    keys = [each for each in OWN_TASKS[1:-1] if each in rows]
    observed = None if scores is None else scores[[*keys, "observed"]].drop_duplicates()
    problems = [f"member {quoted(name)} has flagged fits, at {listed(flagged)}."] if flagged else []
    return Part(name, rows[~is_flat], baseline=rows[is_flat], observed=observed, problems=problems)


def _stored(folder: Folder) -> tuple[dict[str, Any], dict[str, bytes]]:
    record, files = folder.read()
    read = [e for e in record["files"] if e.startswith(("model-output/", "forecast", "paths", "scores"))]
    for name in (each for each in read if each.endswith(".csv") and each not in files):
        cause = "this file is missing, or has been changed since it was written."
        raise InputError(str(folder.path / name), cause, f"Run `{folder.command}` again, or give the files themselves.")
    return record, files


def _with_hub(part: Part, folder: Path, names: Iterable[str], seen: Mapping[str, Any], notices: Notices) -> Part:
    frames = []
    for name in sorted(each for each in names if each.startswith("model-output/")):
        rows, part.hub_names = read_model_output(folder / name, part.member, notices)
        frames.append(rows.assign(seen=pd.Timestamp(seen[name])) if name in seen else rows)
    part.hub = pd.concat(frames, ignore_index=True) if frames else None
    return part


def _of_backtest_folder(name: str, folder: Folder, notices: Notices) -> Part:
    record, files = _stored(folder)
    tables = {e: read_own_table(files[e], str(folder.path / e)) for e in ("forecasts.csv", "scores.csv") if e in files}
    flagged = [label for label, own in record["origins"].items() if own.get("problems") and "diagnostics" in own]
    part, seen = _of_backtest(name, tables["forecasts.csv"], tables.get("scores.csv"), flagged), dict[str, str]()
    for label in record["origins"]:
        try:
            job = json.loads((folder.path / "origins" / f"{label}.json").read_bytes())
            seen |= dict.fromkeys(job["origin"]["hub"], label)
        except (OSError, ValueError, KeyError, TypeError):  # and then `lead` says what was seen
            continue
    return _with_hub(part, folder.path, files, seen, notices)


def _of_forecast(name: str, quantiles: pd.DataFrame, ahead: pd.DataFrame, problems: list[str]) -> Part:
    """`ahead` has the streams and dates after the data. The origin is the last date before those."""
    if ("date" in quantiles) == ("time" in quantiles):
        raise InputError(name, "one stream has dates and another has times.", "Give all of them the same.")
    when, rows = "date" if "date" in quantiles else "time", quantiles[quantiles["scenario"] == BASELINE]
    is_ahead = rows[when] >= ahead.groupby("stream")[when].min().reindex(rows["stream"]).to_numpy()
    origin = rows.loc[~is_ahead, when].max()
    rows = rows[is_ahead].drop(columns="scenario").assign(origin=origin)
    rows["horizon"] = (rows[when] - origin).dt.days if when == "date" else (rows[when] - origin).round(9)
    return Part(name, rows, problems=[f"member {quoted(name)} is not trustworthy: {each}" for each in problems])


def _of_projection(name: str, projection: Projection, notices: Notices) -> Part:
    ahead = forecast_table(projection._model, [each.after() for each in projection._series])
    part = _of_forecast(name, projection.quantiles(), ahead, projection.problems)
    if projection._options.hub and part.table is not None:
        rows, part.hub_names = read_model_output(projection.hub(), name, notices)
        part.hub = rows.assign(seen=part.table["origin"].iloc[0])
    return part


def _of_forecast_folder(name: str, folder: Folder, notices: Notices) -> Part:
    record, files = _stored(folder)
    if "paths.csv" not in files:
        part = _with_hub(Part(name, problems=record["problems"]), folder.path, files, {}, notices)
        if part.hub is None:
            cause = "without paths.csv, nothing here says where the data end."
            raise InputError(str(folder.path), cause, "Give the fit's folder, or forecast again with --paths 1.")
        return part
    part = _of_forecast(name, from_csv(files["forecast.csv"]), from_csv(files["paths.csv"]), record["problems"])
    assert part.table is not None
    return _with_hub(part, folder.path, files, dict.fromkeys(files, part.table["origin"].iloc[0]), notices)
