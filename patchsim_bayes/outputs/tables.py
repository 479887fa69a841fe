"""Results as tidy tables, and tables as CSV."""

import io
from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.predictive import LEVELS, Prediction
from patchsim_bayes.inference.diagnostics import MIXING
from patchsim_bayes.inputs.patches import LONE_PATCH
from patchsim_bayes.inputs.reports import Reports
from patchsim_bayes.inputs.text import shielded, unshielded
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.expression import Floats, Integers, Varies
from patchsim_bayes.model.strata import Strata

_TEXT = ("parameter", "scenario", "stream", "patch", "group")
_KEYS = ("scenario", "stream", "patch", "group", "date", "time", "quantile", "value")
_UNIX_EPOCH = date(1970, 1, 1).toordinal()


def unit_columns(strata: Strata, per: Varies, unit: Integers) -> dict[str, Any]:
    """The patch and group of each unit, with `all` for what it is a total over."""
    stratum, columns = strata.first_of(per)[unit], {}
    for axis, labels in strata.axes().items():
        flag = Varies[axis.upper()]
        is_total = not per & flag and len(labels) > 1
        columns[axis] = LONE_PATCH if is_total else np.array(labels, dtype=object)[strata.unit_of(flag)[stratum]]
    return columns


def dates(day_numbers: Floats) -> Any:
    return (np.floor(day_numbers + 1e-9).astype(np.int64) - _UNIX_EPOCH).astype("datetime64[D]").astype("datetime64[s]")


def _joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    frame = pd.concat(frames, ignore_index=True)
    return frame[[key for key in _KEYS if key in frame]]


def observation_table(strata: Strata, reports: Sequence[Reports]) -> pd.DataFrame:
    return _joined(
        [
            pd.DataFrame(
                {"stream": each.name, **unit_columns(strata, each.per, each.unit), "value": each.values}
                | ({"date": dates(each.stamps)} if each.dated else {"time": each.stamps})
            )
            for each in reports
        ]
    )


def forecast_table(model: Model, prediction: Prediction) -> pd.DataFrame:
    frames = []
    for stream, quantiles in zip(prediction.streams, prediction.quantiles, strict=True):
        unit, report, level = np.indices(quantiles.shape[::-1]).reshape(3, -1)
        times = stream.times[report]
        when = {"date": dates(model.start.toordinal() + times)} if stream.dated and model.start else {"time": times}
        keys = {"scenario": "baseline", "stream": stream.name, **unit_columns(model.strata, stream.per, unit), **when}
        frames.append(pd.DataFrame(keys | {"quantile": LEVELS[level], "value": quantiles.T.ravel()}))
    return _joined(frames)


def summary_table(labels: Sequence[str], values: Floats, mixing: Floats | None) -> pd.DataFrame:
    """`values` is (draw, parameter)."""
    columns = {"mean": values.mean(axis=0), "sd": values.std(axis=0, ddof=1) * (np.ptp(values, axis=0) > 0)}
    columns |= dict(zip(("q2.5", "q50", "q97.5"), np.quantile(values, [0.025, 0.5, 0.975], axis=0), strict=True))
    columns |= dict.fromkeys(MIXING, np.nan) if mixing is None else dict(zip(MIXING, mixing, strict=True))
    return pd.DataFrame(columns, index=pd.Index(labels, name="parameter"))


def to_csv(frame: pd.DataFrame) -> bytes:
    """In full precision, with whole numbers written as such and with text that cannot run as a formula."""
    columns = {}
    for label, column in frame.items():
        if label in _TEXT:
            column = column.astype("category").cat.rename_categories(shielded)
        elif label == "date":
            column = column.astype("category").cat.rename_categories(lambda day: day.date().isoformat())
        elif label == "quantile":
            column = column.astype("category").cat.rename_categories(repr)
        elif label in ("time", "value") and (column == column.round()).all() and column.abs().max() < 2**53:
            column = column.astype(np.int64)
        columns[label] = column
    return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n").encode()


def from_csv(raw: bytes) -> pd.DataFrame:
    frame = pd.read_csv(io.BytesIO(raw), dtype=str, keep_default_na=False, na_values=[""])
    for label in frame:
        if label in _TEXT:
            frame[label] = frame[label].map({cell: unshielded(cell) for cell in frame[label].unique()})
        else:
            frame[label] = frame[label].astype("datetime64[s]" if label == "date" else float)
    return frame
