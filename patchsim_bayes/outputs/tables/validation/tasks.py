"""A hub's tasks.json. Every value is text, as hubValidations compares them, and a missing one is empty."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.formats.text import decode, read_bytes

OUTPUTS = ("output_type", "output_type_id", "value")
MAX_BYTES = 2**26
ISO_DATE = r"\d{4}-\d\d-\d\d"


def as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    written = f"{value:.15g}" if isinstance(value, float) else str(value)
    return "" if written == "NA" else written


@dataclass(frozen=True)
class Values:
    """Those of one column. Where a model task lists none, the cell must be empty."""

    required: tuple[str, ...]
    allowed: tuple[str, ...]
    types: frozenset[str]  # R's

    @classmethod
    def of(cls, entry: dict[str, Any] | None) -> "Values":
        required, optional = (list((entry or {}).get(key) or ()) for key in ("required", "optional"))
        types = frozenset(_type_of(value) for value in (*required, *optional) if as_text(value))
        if not required and not optional:
            required = [None]
        return cls(tuple(map(as_text, required)), tuple(map(as_text, (*required, *optional))), types)


def _type_of(value: Any) -> str:
    if isinstance(value, str):
        return "Date" if re.fullmatch(ISO_DATE, value) else "character"
    return {bool: "logical", int: "integer", float: "double"}[type(value)]


def _common_type(types: set[str]) -> str:
    if len(types) == 1:
        return next(iter(types))
    return "double" if types == {"integer", "double"} else "character"


@dataclass(frozen=True)
class OutputType:
    ids: Values  # a sample's are the team's own
    is_required: bool
    before_v4: bool  # of the schema, when the ids said whether a type was required
    value_type: str
    limits: tuple[float, float]
    samples: tuple[float, float] | None  # the fewest and the most
    compound: frozenset[str] | None  # the task ids in which a sample may have one value only

    @classmethod
    def of(cls, entry: dict[str, Any]) -> "OutputType":
        value = entry["value"]
        ids = entry.get("output_type_id") or {}
        sampling = entry.get("output_type_id_params") or {}
        compound = sampling.get("compound_taskid_set")
        if sampling:
            allowed_ids = Values(("",), ("",), frozenset([sampling.get("type", "character")]))
            samples = (float(sampling["min_samples_per_task"]), float(sampling["max_samples_per_task"]))
        else:
            allowed_ids = Values.of(ids)
            samples = None
        return cls(
            ids=allowed_ids,
            is_required=bool(entry.get("is_required", sampling.get("is_required") or ids.get("required"))),
            before_v4="is_required" not in entry,
            value_type=value.get("type", "double"),
            limits=(float(value.get("minimum", "-inf")), float(value.get("maximum", "inf"))),
            samples=samples,
            compound=None if compound is None else frozenset(compound),
        )


@dataclass(frozen=True, eq=False)
class ModelTask:
    ids: dict[str, Values]
    outputs: dict[str, OutputType]
    units: frozenset[str]  # of its targets
    time_unit: str

    @classmethod
    def of(cls, entry: dict[str, Any], columns: list[str]) -> "ModelTask":
        targets = entry.get("target_metadata") or [{}]
        return cls(
            ids={column: Values.of(entry["task_ids"].get(column)) for column in columns},
            outputs={kind: OutputType.of(rules) for kind, rules in entry["output_type"].items()},
            units=frozenset(str(target.get("target_units", "count")) for target in targets),
            time_unit=str(targets[0].get("time_unit", "week")),
        )


@dataclass(frozen=True, eq=False)
class Round:
    column: str | None  # that holds the round's id, if one does
    ids: frozenset[str]
    task_ids: list[str]
    derived: list[str]  # those that follow from the others
    tasks: list[ModelTask]
    formats: list[str]
    types: dict[str, str]  # of each column

    @property
    def independent(self) -> list[str]:
        return [column for column in self.task_ids if column not in self.derived]


def read_rounds(path: Path) -> list[Round]:
    contents = decode(read_bytes(path, "", MAX_BYTES), str(path))
    try:
        config = json.loads(contents)
        _, tasks = _columns_and_tasks([task for entry in config["rounds"] for task in entry["model_tasks"]])
        types = _types(tasks, config.get("output_type_id_datatype", "auto"))
        return [_round(entry, config, types) for entry in config["rounds"]]
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        remedy = "It is in the hub's folder hub-config."
        raise InputError(str(path), "this is not a hub's tasks.json.", remedy) from None


def _columns_and_tasks(entries: list[dict[str, Any]]) -> tuple[list[str], list[ModelTask]]:
    """The columns are the task ids of any of them."""
    columns = list(dict.fromkeys(column for entry in entries for column in entry["task_ids"]))
    return columns, [ModelTask.of(entry, columns) for entry in entries]


def _types(tasks: list[ModelTask], id_type: str) -> dict[str, str]:
    """A column has one type in all rounds."""
    types = {
        column: _common_type({kind for task in tasks for kind in task.ids[column].types}) for column in tasks[0].ids
    }
    outputs = [output for task in tasks for output in task.outputs.values()]
    if id_type == "auto":
        id_type = _common_type({kind for output in outputs for kind in output.ids.types})
    value_type = _common_type({output.value_type for output in outputs})
    return types | {"output_type": "character", "output_type_id": id_type, "value": value_type}


def _round(entry: dict[str, Any], config: dict[str, Any], types: dict[str, str]) -> Round:
    columns, tasks = _columns_and_tasks(entry["model_tasks"])
    name = entry.get("round_id", "reference_date")
    id_column = name if entry.get("round_id_from_variable", True) else None
    ids = [value for task in tasks for value in task.ids[id_column].allowed] if id_column else [name]
    derived = entry.get("derived_task_ids") or config.get("derived_task_ids") or ()
    return Round(
        column=id_column,
        ids=frozenset(ids) - {""},
        task_ids=columns,
        derived=[column for column in derived if column in columns],
        tasks=tasks,
        formats=list(entry.get("file_format") or ()),
        types=types,
    )
