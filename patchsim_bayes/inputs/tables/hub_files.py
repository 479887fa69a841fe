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


def _paths(files: Files) -> list[Path | pd.DataFrame]:
    found: list[Path | pd.DataFrame] = []
    for each in [files] if isinstance(files, str | PathLike | pd.DataFrame) else files:
        if isinstance(each, pd.DataFrame) or not Path(each).is_dir():
            found.append(each if isinstance(each, pd.DataFrame) else Path(each))
        elif inside := sorted(e for e in Path(each).rglob("[!.]*") if e.suffix.lower() in _SUFFIXES and e.is_file()):
            found += inside
        else:
            raise InputError(str(each), f"the folder holds no {listed(_SUFFIXES)} file.", "Check the path.")
    return found


def _table(file: Path | pd.DataFrame, what: str, notices: Notices) -> Table:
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


def _columns(table: Table, needed: Sequence[str]) -> dict[str, str]:
    found = {role: next(filter(None, map(table.named, names)), "") for role, names in _ROLES.items()}
    for role in (each for each in needed if not found[each]):
        cause = f"there is no column {' or '.join(_ROLES[role][:3])}."
        raise InputError(table.source, cause, f"Its columns are {listed(map(quoted, table.cells.columns))}.")
    return {role: column for role, column in found.items() if column}


def _days(table: Table, column: str) -> np.ndarray:
    stamps = read_stamps(table.with_role("date", column), every_row=True)
    return as_dates(stamps.distinct[stamps.codes])


def _is_given(table: Table, column: str) -> np.ndarray:
    return table.mapped(column, lambda cell: cell.lower() not in MISSING, bool)


def _texts(table: Table, columns: Mapping[str, str], also_taken: Sequence[str | None] = ()) -> dict[str, Any]:
    """The location, the target, and every column that has no role."""
    taken = {*columns.values(), *also_taken}
    named = {role: columns[role] for role in ("target", "patch") if role in columns}
    named |= {each.lower(): each for each in table.cells if each not in taken and each.lower() not in _LABELS_ONLY}
    kept = [name for name in named if name not in _ROLES or name in ("target", "patch")]
    return {name: table.mapped(named[name], as_id, object) for name in kept}


def read_forecasts(files: Files, what: str, notices: Notices) -> pd.DataFrame:
    """Quantiles for dates, with the columns model, origin, date, horizon, patch, quantile, value and any other ids."""
    found = [_forecasts(each, what, notices) for each in _paths(files)]
    if not (frames := [each for each in found if len(each)]):
        raise InputError(what, "there are no quantile forecasts for dates.", "Only those can be scored.")
    rows = pd.concat(frames, ignore_index=True)
    if (repeats := rows.drop(columns=["value", "place", "line"]).duplicated()).any():
        row = rows[repeats].iloc[0]
        cause = (
            f"{row['model']} already has the quantile {row['quantile']:g} for {row['patch']} on {row['date']:%Y-%m-%d}."
        )
        raise InputError(f"{row['place']}, line {row['line']}", cause, "Give each forecast once.")
    return rows.drop(columns=["place", "line"])


def _forecasts(file: Path | pd.DataFrame, what: str, notices: Notices) -> pd.DataFrame:
    table = _table(file, what, notices)
    columns = _columns(table, ["origin", "quantile", "value"])
    keep = table.mapped(columns["kind"], lambda cell: cell == "quantile", bool) if "kind" in columns else True
    when = columns.get("date") or columns.get("horizon") or _columns(table, ["date"])["date"]
    if not len(table := table.rows(keep & _is_given(table, when) & _is_given(table, columns["quantile"]))):
        return pd.DataFrame()
    levels = numbers_in(table, columns["quantile"])
    table.refuse((levels <= 0) | (levels >= 1), columns["quantile"], "is not a level.", "It must be between 0 and 1.")
    rows = pd.DataFrame({"model": _model_of(file, what), "patch": "all"} | _texts(table, columns), range(len(table)))
    rows["model"] = table.ids(columns["model"]) if "model" in columns else rows["model"]
    rows["origin"] = _days(table, columns["origin"])
    if "horizon" in columns:
        rows["horizon"] = numbers_in(table, columns["horizon"], negative=True)
    elif "target" in rows and (ahead := rows["target"].str.extract(_AHEAD))[0].notna().all():
        rows["horizon"], rows["target"] = ahead[0].astype(float), ahead[1]
    if "date" in columns:
        rows["date"] = _days(table, columns["date"])
    else:
        notices.warn(
            f"{what}: there is no target_end_date, so each horizon is taken as weeks from {columns['origin']}."
        )
        rows["date"] = rows["origin"] + (7 * rows["horizon"]).astype(int) * np.timedelta64(1, "D")
    rows["horizon"] = rows["horizon"] if "horizon" in rows else (rows["date"] - rows["origin"]).dt.days.astype(float)
    values = numbers_in(table, columns["value"], negative=True)
    return rows.assign(quantile=levels, value=values, place=table.source, line=table.cells.index.to_numpy())


def _model_of(file: Path | pd.DataFrame, what: str) -> str:
    """A hub names a file by its round and its model. An archive may add a season."""
    if isinstance(file, pd.DataFrame):
        return what
    return re.sub(r"^\d{4}-\d\d-\d\d-|_\d{4}-\d\d$|(\.gz|\.snappy)$", "", file.stem) or what


def read_truth(files: Files, notices: Notices) -> pd.DataFrame:
    """The columns date, patch, observed and any others, with each row's vintage and place."""
    frames = []
    for file in _paths(files):
        table = _table(file, "truth", notices)
        columns = _columns(table, ["date", "value"])
        if "kind" in columns:
            table = table.rows(holds_observations(table, columns["kind"]))
        if not len(table := table.rows(_is_given(table, columns["date"]))):
            continue
        vintage = vintage_column(table)
        rows = pd.DataFrame(
            {"patch": "all"} | _texts(table, columns, [vintage]) | {"date": _days(table, columns["date"])}
        )
        rows["observed"] = numbers_in(table, columns["value"], missing=True, negative=True)
        rows["vintage"] = _days(table, vintage) if vintage else rows["date"]
        frames.append(rows.assign(place=table.source, line=table.cells.index.to_numpy()))
    if not frames:
        raise InputError("truth", "there are no observations with dates.", "Give the hub's target data.")
    return pd.concat(frames, ignore_index=True)
