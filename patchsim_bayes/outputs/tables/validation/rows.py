"""The checks of a file's ids and values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.tables.validation.tasks import ModelTask, OutputType, Round
from patchsim_bayes.outputs.tables.validation.verdicts import WARNING, Verdict, at_first, described, verdict

_SUM_TOLERANCE = 1.5e-8  # that of R's all.equal


@dataclass(frozen=True, eq=False)
class Block:
    """A file's rows of one model task and output type."""

    task: ModelTask
    kind: str
    rows: pd.DataFrame

    @property
    def rules(self) -> OutputType:
        return self.task.outputs[self.kind]

    @cached_property
    def values(self) -> pd.Series:
        return pd.to_numeric(self.rows["value"], errors="coerce").astype(float)


def blocks_of(cells: pd.DataFrame, hub_round: Round) -> list[Block]:
    """One for each that the round has, with or without rows. Derived task ids play no part."""
    blocks = []
    for task in hub_round.tasks:
        rows = cells[np.all([cells[key].isin(task.ids[key].allowed) for key in hub_round.independent], axis=0)]
        for kind, rules in task.outputs.items():
            is_valid = True if rules.samples else rows["output_type_id"].isin(rules.ids.allowed)
            blocks.append(Block(task, kind, rows[(rows["output_type"] == kind) & is_valid]))
    return blocks


def first_of(faults: Iterator[str]) -> str:
    return next(filter(None, faults), "")


def invalid_ids(cells: pd.DataFrame, blocks: list[Block], hub_round: Round) -> str:
    odd = cells.drop(index=np.concatenate([block.rows.index for block in blocks]))
    if not len(odd):
        return ""
    row = odd.iloc[0]
    columns = [*hub_round.independent, "output_type", "output_type_id"]
    candidates = blocks
    for column in sorted(columns, key=lambda column: column != "target"):
        allowed = dict.fromkeys(value for block in candidates for value in _allowed(block, column))
        if row[column] not in allowed:
            return at_first(odd, f"{column} {quoted(row[column])} is not one of {listed(map(quoted, allowed), 6)}")
        candidates = [block for block in candidates if row[column] in _allowed(block, column)]
    raise AssertionError("a row that matches no block differs from each in some column")


def _allowed(block: Block, column: str) -> tuple[str, ...]:
    if column in block.task.ids:
        return block.task.ids[column].allowed
    return (block.kind,) if column == "output_type" else block.rules.ids.allowed


def row_verdicts(cells: pd.DataFrame, blocks: list[Block], hub_round: Round) -> Iterator[Verdict]:
    filled = [block for block in blocks if len(block.rows)]
    keys = hub_round.independent
    invalid = (_invalid_derived(block, column) for block in filled for column in hub_round.derived)
    yield verdict("derived_task_id_vals", first_of(invalid))
    repeats = cells[cells.duplicated([*keys, "output_type", "output_type_id"])]
    yield verdict("rows_unique", at_first(repeats, "the ids are those of an earlier row"))
    yield _required(blocks, keys)
    yield verdict("value_col_valid", first_of(map(_invalid_value, filled)))
    descents = (_descent(block, keys) for block in filled if block.kind in ("quantile", "cdf"))
    yield verdict("value_col_non_desc", first_of(descents))
    wrong_sums = (_wrong_sum(block, hub_round.task_ids) for block in filled if block.kind == "pmf")
    yield verdict("value_col_sum1", first_of(wrong_sums))


def _invalid_derived(block: Block, column: str) -> str:
    odd = block.rows[column][~block.rows[column].isin(block.task.ids[column].allowed)]
    return at_first(odd, f"{column} {quoted(odd.iloc[0])} is not one of the hub's") if len(odd) else ""


def _required(blocks: list[Block], keys: list[str]) -> Verdict:
    """From version 4 of the schema, hubValidations takes each output type alone, and so may miss a required one."""
    submitted = {block.kind for block in blocks if len(block.rows)}

    def is_wanted(block: Block) -> bool:
        if block.rules.is_required or len(block.rows):
            return True
        return block.kind in submitted and not block.rules.before_v4

    required = [block for block in blocks if block.rules.is_required]
    fault = first_of(_lacking_value(block, keys) for block in blocks if is_wanted(block))
    fault = fault or first_of(_lacking_type(block, blocks, keys) for block in required if block.rules.before_v4)
    if fault:
        return verdict("req_vals", fault)
    return verdict("req_vals", first_of(_lacking_type(block, blocks, keys) for block in required), WARNING)


def _lacking_value(block: Block, keys: list[str]) -> str:
    """Each row must be there again with every value that a column requires."""
    required = {key: block.task.ids[key].required for key in keys}
    if not block.rules.samples:
        required["output_type_id"] = block.rules.ids.required
    if not len(block.rows):
        ids = {key: values[0] for key, values in required.items() if values}
        return f"there is no {block.kind} for {described(ids)}" if len(ids) == len(required) else ""
    rows = _distinct(block.rows, list(required))
    for index, (column, values) in enumerate(required.items()):
        if not values:
            continue
        for before, after in dict.fromkeys((row[:index], row[index + 1 :]) for row in rows):
            if lacking := [value for value in values if (*before, value, *after) not in rows]:
                ids = dict(zip(required, (*before, "", *after), strict=True)) | {"output_type": block.kind}
                return f"{column} {quoted(lacking[0])} is required for {described(ids)}"
    return ""


def _distinct(rows: pd.DataFrame, columns: list[str]) -> dict[tuple[str, ...], None]:
    """As a set that keeps their order."""
    return dict.fromkeys(zip(*(rows[column].tolist() for column in columns), strict=True))


def _lacking_type(block: Block, blocks: list[Block], keys: list[str]) -> str:
    given = _distinct(block.rows, keys)
    siblings = [other for other in blocks if other.task is block.task]
    for sibling in siblings:
        for row in _distinct(sibling.rows, keys):
            if row not in given:
                return f"output of type {block.kind} is required for {described(dict(zip(keys, row, strict=True)))}"
    return ""


def _invalid_value(block: Block) -> str:
    values = block.values
    lowest, highest = block.rules.limits
    faults = {
        "is not a number": ~np.isfinite(values),
        "is not a whole number": (values % 1 != 0) & (block.rules.value_type == "integer"),
        f"is below {lowest:g}": values < lowest,
        f"is above {highest:g}": values > highest,
    }
    for cause, has_fault in faults.items():
        if has_fault.any():
            odd = block.rows["value"][has_fault]
            return at_first(odd, f"value {quoted(odd.iloc[0])} {cause}")
    return ""


def _descent(block: Block, keys: list[str]) -> str:
    ids = block.rows["output_type_id"]
    ranks = pd.to_numeric(ids, errors="coerce")
    if ranks.isna().any():
        ranks = ids.map(block.rules.ids.allowed.index)
    rows = block.rows.assign(value=block.values).loc[ranks.sort_values().index]
    falls = rows[rows.groupby(keys)["value"].diff() < 0].sort_index()
    return at_first(falls, f"the {block.kind} is below the one before it")


def _wrong_sum(block: Block, keys: list[str]) -> str:
    sums = block.rows.assign(value=block.values).groupby(keys)["value"].transform("sum")
    odd = sums[(sums - 1).abs() > _SUM_TOLERANCE]
    return at_first(odd, f"the task's probabilities add up to {odd.iloc[0]:.10g}") if len(odd) else ""
