"""All the rows of a hub's model output, and the table of forecasts that a backtest writes."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.inputs.formats.text import unshielded
from patchsim_bayes.inputs.tables import hub_files
from patchsim_bayes.inputs.tables.hub_files import File, Files
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.messages import Notices

KINDS = ("quantile", "pmf", "sample")
_OWN_HEADER = b"model,origin,stream,"
_OWN_TEXT = ("model", "stream", "patch", "group")


def read_model_output(files: Files, what: str, notices: Notices) -> tuple[pd.DataFrame, dict[str, str]]:
    """One model's rows, and what its files call the columns of a task.

    Beside those the rows have `kind`, `quantile`, `id` and `value`. A peak has no date or horizon.
    """
    frames = []
    headers: dict[str, str] = {}
    for file in hub_files.files_in(files):
        frame, file_headers = _rows(file, what, notices)
        frames.append(frame)
        headers |= file_headers
    rows = pd.concat(frames, ignore_index=True)
    models = rows.pop("model").unique()
    if len(models) > 1:
        raise InputError(what, f"it holds several models: {listed(models)}.", "Give each as a member of its own.")
    if not len(rows):
        raise InputError(what, f"there are no rows of type {listed(KINDS)}.", "Only those can be combined.")
    return rows, headers


def _rows(file: Path | pd.DataFrame, what: str, notices: Notices) -> tuple[pd.DataFrame, dict[str, str]]:
    table = hub_files.open_table(file, what, notices)
    columns = hub_files.columns_by_role(table, ["origin", "quantile", "value"])
    kinds = table.mapped(columns["kind"], str, object) if "kind" in columns else np.full(len(table), "quantile")
    is_known = np.isin(kinds, KINDS)
    if not is_known.all():
        notices.warn(f"{what}: rows of type {listed(sorted(set(kinds[~is_known])))} are left out of the ensemble.")
    table = table.rows(is_known)
    if not len(table):
        return pd.DataFrame({"model": []}), {}
    labels = hub_files.labels_of(table, columns)
    rows = pd.DataFrame({"origin": hub_files.days_in(table, columns["origin"]), "patch": "all"} | labels)
    _add_horizons_and_dates(rows, table, columns, what)
    rows["kind"] = kinds[is_known]
    _add_levels_and_ids(rows, table, columns["quantile"])
    rows["value"] = numbers_in(table, columns["value"], negative=True)
    rows["model"] = table.ids(columns["model"]) if "model" in columns else hub_files.model_of(file, what)
    roles = {header: role for role, header in columns.items()}
    headers = {roles.get(header, header.lower()): header for header in table.cells}
    return rows, {role: header for role, header in headers.items() if role in (*labels, "origin", "date", "horizon")}


def _add_horizons_and_dates(rows: pd.DataFrame, table: Table, columns: dict[str, str], what: str) -> None:
    """Either follows from the other."""
    rows["horizon"] = np.nan
    rows["date"] = rows["origin"].where(np.zeros(len(rows), bool))  # missing, but of the same type
    if "horizon" in columns:
        rows["horizon"] = numbers_in(table, columns["horizon"], missing=True, negative=True)
    if "date" in columns:
        is_dated = hub_files.is_given(table, columns["date"])
        if is_dated.any():
            rows.loc[is_dated, "date"] = hub_files.days_in(table.rows(is_dated), columns["date"])
    else:
        table.notices.warn(f"{what}: there is no target_end_date, so each horizon is taken as weeks.")
        rows["date"] = rows["origin"] + pd.to_timedelta(7 * rows["horizon"], "D")
    if "horizon" not in columns:
        rows["horizon"] = (rows["date"] - rows["origin"]).dt.days.astype(float)


def _add_levels_and_ids(rows: pd.DataFrame, table: Table, column: str) -> None:
    """The column holds a quantile's level, and the id of a category or a sample."""
    rows["quantile"] = np.nan
    rows["id"] = table.ids(column)
    is_level = (rows["kind"] == "quantile").to_numpy()
    if is_level.any():
        quantiles = table.rows(is_level)
        levels = numbers_in(quantiles, column).round(6)
        hub_files.check_levels(quantiles, column, levels)
        rows.loc[is_level, "quantile"] = levels
        rows["id"] = rows["id"].mask(is_level, "")


def own_table(file: File) -> pd.DataFrame | None:
    """If it is the table of forecasts of a backtest or an ensemble."""
    if isinstance(file, pd.DataFrame):
        return file if {"model", "origin", "stream", "patch", "horizon", "quantile", "value"} <= set(file) else None
    try:
        with Path(file).open("rb") as opened:
            raw = _OWN_HEADER + opened.read() if opened.read(len(_OWN_HEADER)) == _OWN_HEADER else b""
    except OSError:  # which the reader of hub files reports
        return None
    return own_table(read_own_table(raw, str(file))) if raw else None


def read_own_table(raw: bytes, place: str) -> pd.DataFrame:
    try:
        frame = pd.read_csv(io.BytesIO(raw), dtype=str, keep_default_na=False, na_values=[""])
        for label, column in frame.items():
            if label in _OWN_TEXT:
                frame[label] = column.map({cell: unshielded(cell) for cell in column.dropna().unique()})
            else:
                is_date = label in ("origin", "date") and "date" in frame
                frame[label] = column.astype("datetime64[s]" if is_date else float)
    except ValueError as error:
        raise InputError(place, f"this is not as a backtest writes it: {error}.", "Write it again.") from None
    return frame
