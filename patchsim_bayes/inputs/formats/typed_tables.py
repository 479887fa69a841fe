"""Tables whose cells have types of their own (workbooks, Parquet and DataFrames) as text."""

import datetime
import io
import zipfile
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Setting
from patchsim_bayes.inputs.formats.arrow import reader_of
from patchsim_bayes.inputs.formats.grid import (
    SAMPLE,
    Grid,
    categorical,
    columns_of,
    frame_of,
    header_of,
    under_header,
    without_header,
)

_MOST_UNPACKED = 2**31  # bytes
_MOST_CELLS = 3e8


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(b"PAR1") and b"\0" in raw[:1000]


def read_workbook(raw: bytes, sheet: Setting | None, expected: Collection[str] | None, source: str) -> Grid:
    """Lines are the sheet's row numbers."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if raw.startswith(b"PK") and _unpacked_size(raw) > _MOST_UNPACKED:
            raise InputError(source, "the workbook is over the limit of 2 GiB when unpacked.", "Save the sheet as CSV.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        chosen = book.get_sheet_by_name(_sheet_name(book, sheet, source))
        if chosen.end and (chosen.end[0] + 1) * (chosen.end[1] + 1) > _MOST_CELLS / 10:
            cause = "the sheet has too many cells."
            raise InputError(source, cause, "Clear its unused rows and columns, or save it as CSV.")
        rows = [[_as_text(cell) for cell in row] for row in chosen.to_python(skip_empty_area=False)]
    except (CalamineError, zipfile.BadZipFile, OSError) as error:
        raise InputError(source, f"cannot be read as a workbook: {error}.", "Save it again, as .xlsx or CSV.") from None
    if expected is None:
        return without_header(columns_of(rows), np.arange(len(rows)) + 1)
    header = header_of(rows[:SAMPLE], expected, source)
    return under_header(columns_of(rows[header:]), np.arange(header, len(rows)) + 1, rows[:header], source)


def _unpacked_size(raw: bytes) -> int:
    return sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())


def _sheet_name(book: Any, sheet: Setting | None, source: str) -> str:
    names = book.sheet_names
    if sheet is not None:
        wanted = sheet.text("a sheet's name")
        matches = [name for name in names if name.strip().lower() == wanted.lower()]
        if not matches:
            remedy = f"{nearest(wanted, names)}Its sheets are {listed(map(quoted, names))}."
            sheet.fail(f"{source} has no sheet {quoted(wanted)}.", remedy)
        return matches[0]
    used = [name for name in names if book.get_sheet_by_name(name).height] if len(names) > 1 else names
    if len(used) > 1:
        cause = f"the workbook has several sheets: {listed(map(quoted, used))}."
        raise InputError(source, cause, f"Choose one, as in `{{file: {source}, sheet: {used[0]}}}`.")
    return (used or names or [""])[0]


def _as_text(cell: Any) -> str:
    if isinstance(cell, float):
        digits = repr(cell).removesuffix(".0")
        return (
            f"{digits}0" if digits[-4:-3] == "." and digits[-3:].isdigit() else digits
        )  # 1.234 could be read as thousands
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def read_parquet(raw: bytes, source: str) -> Grid:
    """Lines count as in a CSV file, where the header is line 1."""
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(reader_of(raw))
        if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
            raise InputError(source, f"the table has over {_MOST_CELLS:,.0f} cells.", "Cut it down.")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(source, f"cannot be read as Parquet: {error}.", "Write the file again.") from None
    plain = [index for index, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    names = ["" if name.startswith("__index_level_") else name.strip() for name in table.select(plain).column_names]
    columns = [categorical(_column_as_text(table.column(index), source)) for index in plain]
    cells = frame_of(columns, names, np.arange(len(table)) + 2)
    if columns:
        cells = cells[np.any([np.asarray(column != "") for column in columns], axis=0)]
    return Grid(cells, decimal=".")


def _column_as_text(column: pa.ChunkedArray, source: str) -> pa.ChunkedArray:
    try:
        return column.cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(source, f"a column of type {column.type} cannot be read.", "Store it as text.") from None


def frame_as_csv(frame: pd.DataFrame) -> bytes:
    """An index is kept unless it only numbers the rows."""
    frame = frame.set_axis([_label(name[-1] if isinstance(name, tuple) else name) for name in frame.columns], axis=1)
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index.dtype):
        frame = frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)
    for index, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.PeriodDtype):
            frame.isetitem(index, frame.iloc[:, index].map(_label))
    return frame.to_csv(index=False).encode(errors="replace")


def _label(value: Any) -> Any:
    if not isinstance(value, pd.Period):
        return value
    return value.strftime("%YM%m") if value.freqstr == "M" else value.end_time.date()
