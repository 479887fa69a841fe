"""A hub's forecasts and target data, in the hubverse's layout or in that of the hubs before it."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.config.setting import from_python
from patchsim_bayes.inputs.formats.ids import as_id
from patchsim_bayes.inputs.keys import key
from patchsim_bayes.inputs.tables.numbers import MISSING, numbers_in
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.target_data import holds_observations
from patchsim_bayes.inputs.tables.timestamps import read_stamps
from patchsim_bayes.inputs.tables.vintages import vintage_column
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.spec.frequency import as_dates

File: TypeAlias = str | PathLike[str] | pd.DataFrame
Files: TypeAlias = File | Iterable[File]

# The names that hubs give each column, the most telling first.
_ROLES = {
    "origin": ("reference_date", "origin_date", "forecast_date"),
    "date": ("target_end_date", "target_date", "date", "truth_date", "week_ending_date", "week_end", "time_idx"),
    "patch": ("location", "patch"),
    "target": ("target", "target_variable"),
    "horizon": ("horizon",),
    "model": ("model_id", "model"),
    "kind": ("output_type", "type"),
    "quantile": ("output_type_id", "quantile"),
    "value": ("oracle_value", "observation", "value"),
}
_LABELS_ONLY = ("location_name", "abbreviation", "team_abbr", "model_abbr", "")
_SUFFIXES = (".csv", ".parquet", ".arrow")
_AHEAD = re.compile(r"(-?\d+) (?:wk|day) ahead (.*)")


def files_in(files: Files) -> list[Path | pd.DataFrame]:
    """With each folder replaced by the tables in it."""
    if isinstance(files, str | PathLike | pd.DataFrame):
        files = [files]
    paths: list[Path | pd.DataFrame] = []
    for file in files:
        if isinstance(file, pd.DataFrame):
            paths.append(file)
        elif Path(file).is_dir():
            paths += _tables_in(file)
        else:
            paths.append(Path(file))
    return paths


def _tables_in(folder: str | PathLike[str]) -> list[Path]:
    paths = [path for path in Path(folder).rglob("[!.]*") if path.suffix.lower() in _SUFFIXES and path.is_file()]
    if not paths:
        raise InputError(str(folder), f"the folder holds no {listed(_SUFFIXES)} file.", "Check the path.")
    return sorted(paths)


def open_table(file: Path | pd.DataFrame, what: str, notices: Notices) -> Table:
    content: Any = file
    if isinstance(file, Path) and file.suffix.lower() == ".arrow":
        try:
            content = pd.read_feather(file)
        except (OSError, ValueError) as error:
            raise InputError(str(file), f"cannot be read as Arrow: {error}.", "Write the file again.") from None
    sources = Sources(Path())
    sources.notices = notices
    setting = from_python({what: content}, "score").entries()[what]
    table = sources.table(setting, key.columns(*chain.from_iterable(_ROLES.values())))
    # In a hub's files, 0.025 is a decimal whatever else the column holds.
    return replace(table, decimal=table.decimal or ".", source=str(file) if isinstance(file, Path) else table.source)


def columns_by_role(table: Table, needed: Sequence[str]) -> dict[str, str]:
    """By role, for the roles that the table has."""
    columns = {role: next(filter(None, map(table.named, names)), "") for role, names in _ROLES.items()}
    for role in needed:
        if not columns[role]:
            cause = f"there is no column {' or '.join(_ROLES[role][:3])}."
            raise InputError(table.source, cause, f"Its columns are {listed(map(quoted, table.cells.columns))}.")
    return {role: column for role, column in columns.items() if column}


def days_in(table: Table, column: str) -> np.ndarray:
    stamps = read_stamps(table.with_role("date", column), every_row=True)
    return as_dates(stamps.distinct[stamps.codes])


def is_given(table: Table, column: str) -> np.ndarray:
    return table.mapped(column, lambda cell: cell.lower() not in MISSING, bool)


def labels_of(table: Table, columns: Mapping[str, str], also_taken: Sequence[str | None] = ()) -> dict[str, Any]:
    """The location, the target, and every column that has no role."""
    taken = {*columns.values(), *also_taken}
    named = {role: columns[role] for role in ("target", "patch") if role in columns}
    named |= {
        header.lower(): header for header in table.cells if header not in taken and header.lower() not in _LABELS_ONLY
    }
    kept = [name for name in named if name not in _ROLES or name in ("target", "patch")]
    return {name: table.mapped(named[name], as_id, object) for name in kept}


def read_forecasts(files: Files, what: str, notices: Notices) -> pd.DataFrame:
    """Quantiles for dates, with the columns model, origin, date, horizon, patch, quantile, value and any other ids."""
    frames = [_forecasts(file, what, notices) for file in files_in(files)]
    frames = [frame for frame in frames if len(frame)]
    if not frames:
        raise InputError(what, "there are no quantile forecasts for dates.", "Only those can be scored.")
    rows = pd.concat(frames, ignore_index=True)
    repeats = rows.drop(columns=["value", "place", "line"]).duplicated()
    if repeats.any():
        row = rows[repeats].iloc[0]
        cause = (
            f"{row['model']} already has the quantile {row['quantile']:g} for {row['patch']} on {row['date']:%Y-%m-%d}."
        )
        raise InputError(f"{row['place']}, line {row['line']}", cause, "Give each forecast once.")
    return rows.drop(columns=["place", "line"])


def _forecasts(file: Path | pd.DataFrame, what: str, notices: Notices) -> pd.DataFrame:
    table = open_table(file, what, notices)
    columns = columns_by_role(table, ["origin", "quantile", "value"])
    keep = table.mapped(columns["kind"], lambda cell: cell == "quantile", bool) if "kind" in columns else True
    when = columns.get("date") or columns.get("horizon") or columns_by_role(table, ["date"])["date"]
    table = table.rows(keep & is_given(table, when) & is_given(table, columns["quantile"]))
    if not len(table):
        return pd.DataFrame()
    levels = numbers_in(table, columns["quantile"])
    check_levels(table, columns["quantile"], levels)
    rows = pd.DataFrame({"model": model_of(file, what), "patch": "all"} | labels_of(table, columns), range(len(table)))
    if "model" in columns:
        rows["model"] = table.ids(columns["model"])
    rows["origin"] = days_in(table, columns["origin"])
    if "horizon" in columns:
        rows["horizon"] = numbers_in(table, columns["horizon"], negative=True)
    elif "target" in rows:  # the older hubs write "2 wk ahead inc death"
        ahead = rows["target"].str.extract(_AHEAD)
        if ahead[0].notna().all():
            rows["horizon"] = ahead[0].astype(float)
            rows["target"] = ahead[1]
    if "date" in columns:
        rows["date"] = days_in(table, columns["date"])
    else:
        notices.warn(
            f"{what}: there is no target_end_date, so each horizon is taken as weeks from {columns['origin']}."
        )
        rows["date"] = rows["origin"] + (7 * rows["horizon"]).astype(int) * np.timedelta64(1, "D")
    if "horizon" not in rows:
        rows["horizon"] = (rows["date"] - rows["origin"]).dt.days.astype(float)
    values = numbers_in(table, columns["value"], negative=True)
    return rows.assign(quantile=levels, value=values, place=table.source, line=table.cells.index.to_numpy())


def check_levels(table: Table, column: str, levels: np.ndarray) -> None:
    table.refuse((levels <= 0) | (levels >= 1), column, "is not a level.", "It must be between 0 and 1.")


def model_of(file: Path | pd.DataFrame, what: str) -> str:
    """A hub names a file by its round and its model. An archive may add a season."""
    if isinstance(file, pd.DataFrame):
        return what
    return re.sub(r"^\d{4}-\d\d-\d\d-|_\d{4}-\d\d$|(\.gz|\.snappy)$", "", file.stem) or what


def read_truth(files: Files, notices: Notices) -> pd.DataFrame:
    """The columns date, patch, observed and any others, with each row's vintage and place."""
    frames = []
    for file in files_in(files):
        table = open_table(file, "truth", notices)
        columns = columns_by_role(table, ["date", "value"])
        if "kind" in columns:
            table = table.rows(holds_observations(table, columns["kind"]))
        table = table.rows(is_given(table, columns["date"]))
        if not len(table):
            continue
        vintage = vintage_column(table)
        rows = pd.DataFrame(
            {"patch": "all"} | labels_of(table, columns, [vintage]) | {"date": days_in(table, columns["date"])}
        )
        rows["observed"] = numbers_in(table, columns["value"], missing=True, negative=True)
        rows["vintage"] = days_in(table, vintage) if vintage else rows["date"]
        frames.append(rows.assign(place=table.source, line=table.cells.index.to_numpy()))
    if not frames:
        raise InputError("truth", "there are no observations with dates.", "Give the hub's target data.")
    return pd.concat(frames, ignore_index=True)
