"""Rows that share a place and date: `repeated: sum`, and `line_list`, in which each row counts one."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.expressions.graph import Floats, Integers

_ROWS = "(rows)"


def counted(table: Table, role: str) -> Table:
    """A line list, with a column of ones in the role of its values."""
    for key in table.options.keys() & {role, "columns", "labels", "cumulative"}:
        remedy = f"Remove `{key}`. If a column holds counts, give `repeated: sum` in place of `line_list`."
        table.options[key].fail("in a line list each row is one case, so this has no meaning.", remedy)
    ones = pd.Categorical.from_codes(np.zeros(len(table), dtype=np.int8), ["1"])
    table = table.with_cells(table.cells.assign(**{_ROWS: ones})).with_role(role, _ROWS)
    return replace(table, options={"repeated": replace(table.setting, value="sum")} | table.options)


def summed(table: Table, keys: dict[str, Any], *values: Floats) -> tuple[Integers, list[Floats]]:
    """The first row with each of the keys, in their order, and the values added up. One missing part is a missing sum.

    `keys` maps each column that identifies a row to its values as understood.
    """
    if not table.choice("repeated", "sum"):
        remedy = f"To add such rows up, {table.how_to_add('repeated: sum')}. Or else select rows with `where`"
        table.refuse_repeats(keys, remedy + (", or name the `patch` column." if len(keys) == 1 else "."))
        return np.arange(len(table)), list(values)
    group = pd.DataFrame(keys).groupby(list(keys)).ngroup().to_numpy()
    firsts = np.unique(group, return_index=True)[1]
    if len(firsts) < len(table):
        table.note(f"its {len(table):,} rows are added up by {' and '.join(keys)}, into {len(firsts):,} values.")
    return firsts, [np.bincount(group, each).astype(float) for each in values]
