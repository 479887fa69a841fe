"""Tables as CSV, and back. Arrow formats the cells, which is several times faster than pandas."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from patchsim_bayes.inputs.formats.text import shielded, unshielded

_TEXT = ("parameter", "scenario", "stream", "patch", "group", "quantity", "unit", "source")
_OFTEN_WHOLE = ("time", "value", "lowest", "highest", "horizon", "origin", "observed", "threshold")


def to_csv(frame: pd.DataFrame) -> bytes:
    """In full precision, with whole numbers written as such and with text that cannot run as a formula."""
    header = ",".join(_field(str(label)) for label in frame).encode() + b"\n"
    if frame.empty:
        return header
    columns = [_cells(str(label), column).cast(pa.large_string()) for label, column in frame.items()]
    comma, newline = (pa.scalar(separator, pa.large_string()) for separator in ",\n")
    empty = '""' if len(columns) == 1 else ""  # or the row would be a blank line
    rows = pc.binary_join_element_wise(*columns, comma, null_handling="replace", null_replacement=empty)
    body = pc.binary_join(pa.LargeListArray.from_arrays([0, len(rows)], rows), newline)[0]
    return header + body.as_buffer() + b"\n"


def _field(value: Any) -> str:
    cell = shielded(str(value))
    return '"' + cell.replace('"', '""') + '"' if re.search(r'[",\r\n]', cell) else cell


def _by_distinct_value(column: pd.Series, written: Callable[[Any], str]) -> Any:
    codes, distinct = pd.factorize(column)
    return pa.array(map(written, distinct), pa.large_string()).take(pa.array(codes, mask=codes < 0))


def _cells(label: str, column: pd.Series) -> Any:
    if column.dtype.kind == "M":
        return _by_distinct_value(column, lambda day: day.date().isoformat())
    if column.dtype.kind not in "iuf":
        return _by_distinct_value(column, _field)
    if column.dtype.kind != "f":
        return pa.Array.from_pandas(column)
    values = column.to_numpy(float, na_value=np.nan)
    missing = np.isnan(values)
    whole = (np.abs(values) < 2**53) & (values == np.floor(values))
    counts = pa.array(np.where(whole, values, 0).astype(np.int64), mask=missing).cast(pa.string())
    if label in _OFTEN_WHOLE and (whole | missing).all():
        return counts
    decimals = pa.array(values, mask=missing).cast(pa.string())
    return pc.if_else(whole, pc.binary_join_element_wise(counts, ".0", ""), decimals)


def from_csv(raw: bytes) -> pd.DataFrame:
    frame = pd.read_csv(io.BytesIO(raw), dtype=str, keep_default_na=False, na_values=[""])
    for label in frame:
        if label in _TEXT:
            frame[label] = frame[label].map({cell: unshielded(cell) for cell in frame[label].dropna().unique()})
        else:
            frame[label] = frame[label].astype("datetime64[s]" if label == "date" else float)
    return frame
