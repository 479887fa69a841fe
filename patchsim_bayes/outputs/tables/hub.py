"""Forecasts in the hubverse's model-output format, and their check against a hub's tasks.json."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.series import LEVELS, Series, quantiles_of
from patchsim_bayes.inputs.formats.text import decode, read_bytes
from patchsim_bayes.inputs.options.forecast import EVERY_STREAM, Hub
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import BASELINE
from patchsim_bayes.outputs.tables.tidy import by_report

_SLACK = 0.1  # of a period, since months differ in length


def hub_table(model: Model, series: Sequence[Series], hub: Hub, origin: float | None = None) -> pd.DataFrame:
    """The baseline after `origin`, which is the last day of the data unless it is given."""
    assert model.start is not None
    named = [(each, hub.targets.get(each.stream.name, hub.targets.get(EVERY_STREAM))) for each in series]
    named = [(each, target) for each, target in named if target and each.scenario == BASELINE]
    latest = max((each for each, _ in named), key=_last_day)
    origin = _last_day(latest) if origin is None else origin
    if not len(ends := _last_days(latest)[_last_days(latest) > origin]):
        raise InputError(hub.place, "the forecast has no date after the data.", "Give a longer horizon.")
    reference = ends[0] if hub.lead is None else origin + hub.lead
    frames = []
    for each, target in named:
        ahead = each.at(_last_days(each) > origin)
        kinds = {"quantile": ([*map(repr, LEVELS.tolist())], quantiles_of(ahead.chunks, LEVELS))}
        if hub.samples:
            if len(paths := ahead.spaced(hub.samples)) < hub.samples:
                cause = f"the forecast has {len(paths)} paths, fewer than the {hub.samples} samples asked for."
                raise InputError(hub.place, cause, "Fit with more draws.")
            kinds["sample"] = ([str(number + 1) for number in range(hub.samples)], paths)
        for kind, (ids, values) in kinds.items():
            rows = by_report(model, ahead, "id", np.array(ids), values)
            ends = _last_days(ahead)[np.nonzero(ahead.shown.T)[1]].repeat(len(ids))
            columns = {
                "reference_date": as_dates(np.full(len(rows), model.start.toordinal() + reference)),
                "target": target,
                "horizon": np.ceil((ends - reference) / each.stream.frequency.period - _SLACK).astype(int),
                "target_end_date": as_dates(model.start.toordinal() + ends),
                "location": rows["patch"],
            }
            columns |= {"age_group": rows["group"]} if "group" in rows and _has_groups(named) else {}
            outputs = {"output_type": kind, "output_type_id": rows["id"], "value": rows["value"]}
            frames.append(pd.DataFrame(columns | outputs))
    return pd.concat(frames, ignore_index=True)


def hub_path(table: pd.DataFrame, hub: Hub) -> str:
    return f"model-output/{hub.model}/{table['reference_date'].iloc[0]:%Y-%m-%d}-{hub.model}.csv"


def _has_groups(named: Sequence[tuple[Series, str | None]]) -> bool:
    return any(len(set(each.labels.get("group", ()))) > 1 for each, _ in named)


def _last_days(series: Series) -> np.ndarray:
    """A hub dates a count by the last day that it covers."""
    return series.stream.ends - 1 if series.stream.counts_flows else series.stream.times


def _last_day(series: Series) -> float:
    return float(_last_days(series)[series.stream.times <= series.last + 1e-9].max())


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
        cause = f"the hub would refuse this forecast: {fault}."
        raise InputError(source, cause, "See `hub` and `total` under Forecast.")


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
