"""Members' quantiles and probabilities, combined task by task among the members that have the task.

Rows have the task's columns, `member`, `weight`, `value`, and `quantile` for a level or `id` for a category.
"""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.forecasting.ensembles.linear_pool import linear_pool
from patchsim_bayes.forecasting.scoring.scores import task_in_words
from patchsim_bayes.model.expressions.graph import Floats, Integers

_SLACK = 0.01  # in a sum of probabilities that were rounded


def quantile_average(quantiles: Floats, weights: Floats, _levels: Floats) -> Floats:
    mean = np.sort(quantiles * weights[..., None], axis=1).sum(axis=1)  # sorted, to round alike in any order
    return mean.clip(quantiles.min(axis=1), quantiles.max(axis=1))


Method = Callable[[Floats, Floats, Floats], Floats]
METHODS: dict[str, Method] = {"average": quantile_average, "pool": linear_pool}


def numbered(rows: pd.DataFrame, tasks: Sequence[str]) -> tuple[Integers, pd.DataFrame]:
    """Each row's position among the distinct tasks, and those in order."""
    task = rows.groupby(list(tasks), dropna=False).ngroup().to_numpy()
    return task, rows[list(tasks)].iloc[np.unique(task, return_index=True)[1]].reset_index(drop=True)


class _Grid:
    """`values` is (task, member, entry), with NaN for what is absent. `weights` is (task, member), and sums to 1."""

    def __init__(self, rows: pd.DataFrame, tasks: Sequence[str], column: str) -> None:
        task, self._tasks = numbered(rows, tasks)
        member, self._members = pd.factorize(rows["member"])
        entry, entries = pd.factorize(rows[column], sort=True)
        self._column, self.entries = column, entries.to_numpy()
        self.values = np.full((len(self._tasks), len(self._members), len(entries)), np.nan)
        self.values[task, member, entry] = rows["value"]
        weights = np.zeros(self.values.shape[:2])
        weights[task, member] = rows["weight"]
        self.weights = weights / np.sort(weights).sum(axis=1, keepdims=True)
        self.is_given = ~np.isnan(self.values)
        self.has_task, self.has_entry = self.is_given.any(axis=2), self.is_given.any(axis=1)

    def refuse(self, faults: np.ndarray, cause: str, remedy: str) -> None:
        """`faults` is (task, member)."""
        for task, member in np.argwhere(faults & self.has_task)[:1]:
            place = f"member {quoted(self._members[member])}, {task_in_words(self._tasks.iloc[task])}"
            raise InputError(place, cause, remedy)

    def table(self, values: Floats) -> pd.DataFrame:
        task, entry = np.nonzero(self.has_entry)
        return self._tasks.iloc[task].assign(**{self._column: self.entries[entry]}, value=values[task, entry])


def combined_quantiles(rows: pd.DataFrame, tasks: Sequence[str], method: Method) -> pd.DataFrame:
    grid = _Grid(rows, tasks, "quantile")
    lacks = (grid.is_given != grid.has_entry[:, None]).any(axis=2)
    grid.refuse(lacks, "it lacks a quantile level that another member has.", "Give all members the same levels.")
    if method is linear_pool:
        grid.refuse(grid.is_given.sum(axis=2) < 2, "one quantile is not a distribution.", "Use the method average.")
    ordered = np.fmax.accumulate(grid.values, axis=2)
    falls = (ordered - grid.values > 1e-6 * np.abs(ordered)).any(axis=2)
    grid.refuse(falls, "a quantile is below the one before it.", "Correct that forecast, or leave it out.")
    # An absent member has no weight, and is given the values of one that is present so that it widens no range.
    present = ordered[np.arange(len(ordered)), grid.has_task.argmax(axis=1)]
    ordered = np.where(grid.has_task[..., None], ordered, present[:, None])
    combined = np.empty(present.shape)
    patterns, pattern = np.unique(grid.has_entry, axis=0, return_inverse=True)
    for index, levels in enumerate(patterns):
        alike = pattern.ravel() == index
        combined[np.ix_(alike, levels)] = method(ordered[alike][..., levels], grid.weights[alike], grid.entries[levels])
    return grid.table(combined)


def combined_probabilities(rows: pd.DataFrame, tasks: Sequence[str]) -> pd.DataFrame:
    """A category that a member does not list has no probability under it, since the rest sum to 1."""
    grid = _Grid(rows, tasks, "id")
    values = np.nan_to_num(grid.values)
    faults = (np.abs(values.sum(axis=2) - 1) > _SLACK) | (values < 0).any(axis=2)
    grid.refuse(faults, "its probabilities are negative, or do not sum to 1.", "Correct them, or leave them out.")
    return grid.table(quantile_average(values, grid.weights, grid.entries))
