"""A model-output file as text cells. Nothing is mended, since the hub's reader mends nothing."""

import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.tables.validation.tasks import ISO_DATE, as_text
from patchsim_bayes.outputs.tables.validation.verdicts import at_first

FORMATS = ("csv", "parquet", "arrow")
_SPELLINGS = {
    "integer": r"-?\d+",
    "double": r"(?i:[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf|nan))",
    "Date": ISO_DATE,
}


def read_cells(path: Path) -> tuple[pd.DataFrame, dict[str, str] | None]:
    """With the R type of each column, unless it is a CSV file. It raises what Arrow does."""
    from pyarrow import csv, feather, parquet

    if path.suffix == ".csv":
        with csv.open_csv(path) as reader:
            as_strings = csv.ConvertOptions(column_types=dict.fromkeys(reader.schema.names, pa.string()))
        return cells_of(csv.read_csv(path, convert_options=as_strings).to_pandas()), None
    table = parquet.ParquetFile(path).read() if path.suffix == ".parquet" else feather.read_table(path)
    types = {field.name: _type_of(field.type) for field in table.schema}
    return cells_of(table.to_pandas(ignore_metadata=True)), types


def _type_of(arrow_type: Any) -> str:
    kinds = {"integer": "integer", "floating": "double", "date32": "Date", "boolean": "logical", "dictionary": "factor"}
    kinds |= {"string": "character", "large_string": "character"}
    return next((name for kind, name in kinds.items() if getattr(pa.types, f"is_{kind}")(arrow_type)), str(arrow_type))


def cells_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Indexed by line, where the header is line 1."""
    columns = []
    for _, column in frame.items():
        codes, distinct = pd.factorize(column)
        written = pd.Series([*map(_cell, distinct), ""], dtype=str)  # a missing value's code is -1
        columns.append(written.take(codes).set_axis(range(2, len(frame) + 2)))
    return pd.concat(columns, axis=1).set_axis([*map(str, frame.columns)], axis=1) if columns else pd.DataFrame()


def _cell(value: Any) -> str:
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, datetime.date) else as_text(value)


def unreadable(cells: pd.DataFrame, types: dict[str, str]) -> str:
    """The hub reads a CSV file with the types that its tasks imply."""
    for column, values in cells.items():
        if pattern := _SPELLINGS.get(types.get(column, "")):
            odd = values[~(values.str.fullmatch(pattern) | (values == ""))]
            if len(odd):
                return at_first(odd, f"{column} {quoted(odd.iloc[0])} cannot be read as {types[column]}")
    return ""


def mistyped(actual: dict[str, str], types: dict[str, str]) -> str:
    return listed(
        f"{column} is {kind} and must be {types[column]}" for column, kind in actual.items() if kind != types[column]
    )
