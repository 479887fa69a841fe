"""The observations as they were fitted, so that no later change to a reader can alter a stored fit's data."""

import io
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from patchsim_bayes.errors import LINES_PER_FILE, InputError
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.observations import STREAM_KEYS
from patchsim_bayes.inputs.observations.reading import stream_options, stream_settings
from patchsim_bayes.inputs.observations.reports import Reports, Revisions
from patchsim_bayes.inputs.observations.rows import likelihood_of
from patchsim_bayes.inputs.project import Project, restore_project
from patchsim_bayes.inputs.tables.as_of import AsOf
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import File, Table
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.spec.frequency import UNIX_EPOCH, Frequency, as_dates
from patchsim_bayes.model.spec.strata import Level, Strata
from patchsim_bayes.outputs.storage.folder import FITTED_ROWS, STREAMS, WHOLE_ROWS
from patchsim_bayes.outputs.tables import tidy
from patchsim_bayes.outputs.tables.csv_files import to_csv

_AXES = {"patch": Varies.PATCH, "group": Varies.GROUP}
_COLUMN_TYPES = {
    **dict.fromkeys(("date", "previous_date"), pa.date32()),
    **dict.fromkeys(("time", "previous_time", "value", "lowest", "highest", "trials"), pa.float64()),
    **dict.fromkeys(("unit", "file", "line"), pa.int64()),
}


def observation_files(project: Project, inputs: Mapping[str, bytes]) -> dict[str, bytes]:
    """`inputs` are the project's stored files. The rows that `last` leaves out are kept too, for a season's peak."""
    tables = {FITTED_ROWS: project.reports}
    if any("last" in reports.table.options for reports in project.reports):
        with suppress(InputError):  # a fault in a row that is not fitted must not cost the fit
            tables[WHOLE_ROWS] = restore_project(inputs, AsOf(whole=True)).reports
    frequencies = [stream.frequency for stream in project.model.streams]
    descriptions = {name: list(map(_description, streams, frequencies)) for name, streams in tables.items()}
    files = {name: to_csv(_rows(streams)) for name, streams in tables.items()}
    return files | {STREAMS: json.dumps(descriptions, indent=1, allow_nan=False).encode() + b"\n"}


def _rows(streams: Sequence[Reports]) -> pd.DataFrame:
    frames = []
    for reports in streams:
        file, line = np.divmod(reports.table.cells.index.to_numpy(np.int64), LINES_PER_FILE)
        columns = {"trials": reports.trials, "unit": reports.unit, "file": file, "line": line}
        if reports.baselines is not None and reports.dated:
            columns["previous_date"] = as_dates(reports.baselines)
        elif reports.baselines is not None:
            columns["previous_time"] = reports.baselines
        given = {label: column for label, column in columns.items() if column is not None}
        frames.append(tidy.observation_table([reports]).assign(**given))
    return tidy.joined(frames)


def _description(reports: Reports, frequency: Frequency) -> dict[str, Any]:
    def written(stamps: Floats) -> list[Any]:
        return [date.fromordinal(int(day)).isoformat() for day in stamps] if reports.dated else stamps.tolist()

    revisions = reports.revisions
    return {
        "stream": reports.name,
        "rows": len(reports.values),
        "source": reports.table.source,
        "files": [file.name for file in reports.table.files],
        "columns": {"value": reports.column, "when": reports.stamp_column, "trials": likelihood_of(reports.table)[1]},
        "level": _written_level(reports.level),
        "span": reports.span,
        "period": frequency.period,
        "lead": frequency.lead,
        "months": frequency.months_from is not None,
        "own_periods": reports.own_periods,
        "listed": written(reports.listed_stamps),
        "vintages": written(reports.vintages),
        "revisions": revisions and {key: np.asarray(value).tolist() for key, value in vars(revisions).items()},
        "notes": list(reports.notes),
    }


def _written_level(level: Level) -> dict[str, Any]:
    """Its other fields are labels, as tuples, and positions, as arrays."""
    parts = {field.name: getattr(level, field.name) for field in fields(level) if field.name not in ("strata", "per")}
    lists = {key: part.tolist() if isinstance(part, np.ndarray) else part for key, part in parts.items()}
    per = [axis for axis, flag in _AXES.items() if level.per & flag]
    return {"per": per} | {key: part for key, part in lists.items() if part}


def _read_level(written: Mapping[str, Any], strata: Strata) -> Level:
    per = Varies(sum(_AXES[axis].value for axis in written["per"]))
    parts: dict[str, Any] = {
        key: tuple(part) if isinstance(part[0], str) else np.array(part)
        for key, part in written.items()
        if key != "per"
    }
    return Level(strata, per, **parts)


def _read_revisions(written: Mapping[str, Any] | None) -> Revisions | None:
    if not written:
        return None
    return Revisions(np.array(written["rises"]), np.array(written["sds"]), written["vintages"])


@dataclass(frozen=True)
class StoredObservations:
    """Takes the place of `read_reports`, and opens none of the config's tables."""

    files: Mapping[str, bytes]
    name: str  # of the table of rows

    def __call__(self, config: Fields, patches: Patches, sources: Sources) -> list[Reports]:
        settings = stream_settings(config)
        streams = []
        first_row = 0
        try:
            rows = self._table()
            for description in json.loads(self.files[STREAMS])[self.name]:
                stream_rows = rows.slice(first_row, description["rows"])
                streams.append(_reports(description, stream_rows, settings[description["stream"]], patches, sources))
                first_row += description["rows"]
        except (ValueError, KeyError, TypeError, IndexError):
            cause = f"this and {STREAMS} are not the observations of a fit."
            raise InputError(self.name, cause, "Restore the result, or fit again from inputs/config.yaml.") from None
        return streams

    def _table(self) -> Any:
        return pyarrow.csv.read_csv(
            io.BytesIO(self.files[self.name]),
            pyarrow.csv.ReadOptions(use_threads=False),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                column_types=_COLUMN_TYPES, include_columns=list(_COLUMN_TYPES), include_missing_columns=True
            ),
        )


def _reports(
    description: Mapping[str, Any], rows: Any, setting: Setting, patches: Patches, sources: Sources
) -> Reports:
    headers = description["columns"]
    dated = bool(description["span"])
    when = "date" if dated else "time"

    def numbers(label: str) -> Floats:
        """NaN for an empty cell, and a day number for a date."""
        if rows[label].type == pa.date32():
            return rows[label].cast(pa.int32()).to_numpy().astype(float) + UNIX_EPOCH
        return rows[label].to_numpy().astype(float)

    def if_given(label: str) -> Floats | None:
        return numbers(label) if rows[label].null_count < len(rows) else None

    def stamps(key: str) -> Floats:
        written = description[key]
        return np.array([date.fromisoformat(day).toordinal() for day in written] if dated else written, float)

    exact = numbers("value")
    values, highest = (np.where(np.isnan(exact), numbers(end), exact) for end in ("lowest", "highest"))
    cells = {headers["value"]: values, headers["when"]: as_dates(numbers(when)) if dated else numbers(when)}
    if headers["trials"]:
        cells[headers["trials"]] = numbers("trials")
    table = Table(
        pd.DataFrame(cells, index=rows["file"].to_numpy() * LINES_PER_FILE + rows["line"].to_numpy()),
        description["source"],
        setting,
        stream_options(setting),
        sources.notices,
        format_version=sources.format_version,
        keys=STREAM_KEYS,
        files=tuple(File(name, ()) for name in description["files"]),
    )
    for note in description["notes"]:
        sources.notices.note(note)
    return Reports(
        name=description["stream"],
        table=table,
        column=headers["value"],
        stamp_column=headers["when"],
        span=description["span"],
        level=_read_level(description["level"], patches.strata),
        unit=rows["unit"].to_numpy().astype(np.intp),
        stamps=numbers(when),
        values=values,
        highest=highest,
        listed_stamps=stamps("listed"),
        file_stamps=stamps("listed"),
        vintages=stamps("vintages"),
        trials=if_given("trials"),
        baselines=if_given(f"previous_{when}"),
        own_periods=description["own_periods"],
        revisions=_read_revisions(description["revisions"]),
        frequency=Frequency(description["period"], description["lead"], 0 if description["months"] else None),
        notes=tuple(description["notes"]),
    )
