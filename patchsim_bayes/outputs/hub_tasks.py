"""Checking a model-output table against a hub's tasks.json."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.inputs.text import decode, read_bytes

_OUTPUTS = ["output_type", "output_type_id", "value"]
_MAX_BYTES = 2**26


def check_tasks(table: pd.DataFrame, path: Path) -> None:
    """Refuses a table that no round of the hub would accept."""
    source, text = str(path), decode(read_bytes(path, "", _MAX_BYTES), str(path))
    cells = table.astype({column: str for column in table if column != "value"})
    try:
        faults = [_fault(cells, each["model_tasks"]) for each in json.loads(text)["rounds"]]
        fault = faults[-1] if all(faults) else ""
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, RecursionError):
        raise InputError(source, "this is not a hub's tasks.json.", "It is in the hub's folder hub-config.") from None
    if fault:
        raise InputError(
            source, f"the hub would refuse this forecast: {fault}.", "See `hub` and `total` under Forecast."
        )


def _allowed(values: dict[str, Any]) -> list[str]:
    return [str(each) for key in ("required", "optional") for each in values.get(key) or ()]


def _fault(cells: pd.DataFrame, tasks: list[dict[str, Any]]) -> str:
    ids = list(dict.fromkeys(key for task in tasks for key in task["task_ids"]))
    if odd := set(cells) ^ {*ids, *_OUTPUTS}:
        return f"its columns and the hub's differ in {listed(sorted(odd))}"
    for target, rows in cells.groupby("target"):
        own = [task for task in tasks if target in _allowed(task["task_ids"]["target"])]
        if not own:
            known = (each for task in tasks for each in _allowed(task["task_ids"]["target"]))
            return f"the target {quoted(target)} is not one of {listed(map(quoted, known))}"
        faults = [_fault_in_task(rows, task) for task in own]
        if all(faults):
            return faults[0]
    return ""


def _fault_in_task(rows: pd.DataFrame, task: dict[str, Any]) -> str:
    for column, values in task["task_ids"].items():
        if odd := sorted(set(rows[column]) - set(_allowed(values))):
            return f"{column} {quoted(odd[0])} is not one of {listed(_allowed(values), 6)}"
        if lacking := sorted({str(each) for each in values.get("required") or ()} - set(rows[column])):
            return f"{column} {quoted(lacking[0])} is required"
    kinds, ids = task["output_type"], list(task["task_ids"])
    if lacking := [
        kind for kind, own in kinds.items() if own.get("is_required") and kind not in set(rows["output_type"])
    ]:
        return f"output of type {lacking[0]} is required"
    for kind, own in rows.groupby("output_type"):
        if kind not in kinds:
            return f"it takes no output of type {kind}"
        if fault := _fault_in_output(own, kinds[kind], ids):
            return fault
    return ""


def _fault_in_output(rows: pd.DataFrame, rules: dict[str, Any], ids: list[str]) -> str:
    values, limits = rows["value"], rules["value"]
    if not values.between(limits.get("minimum", -np.inf), limits.get("maximum", np.inf)).all():
        return f"values run from {values.min():g} to {values.max():g}, beyond its limits"
    if limits.get("type") == "integer" and (values % 1).any():
        return "values must be whole numbers"
    if (samples := rules.get("output_type_id_params")) is not None:
        least, most = samples["min_samples_per_task"], samples["max_samples_per_task"]
        return "" if rows.groupby(ids).size().between(least, most).all() else f"it wants {least} to {most} samples"
    levels = {float(each) for each in rows["output_type_id"].unique()}
    required = {float(each) for each in rules["output_type_id"].get("required") or ()}
    if required <= levels <= {float(each) for each in _allowed(rules["output_type_id"])}:
        return ""
    return f"it wants the quantiles {listed(_allowed(rules['output_type_id']), 30)}"
