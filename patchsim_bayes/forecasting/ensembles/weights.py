"""Members' weights at an origin, from the scores that their earlier forecasts had by then."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.forecasting.ensembles.combination import numbered
from patchsim_bayes.forecasting.scoring.scores import refuse_negatives

_LEAST_LOSS = 1e-9  # so that a perfect member leaves the others some weight, for the tasks that it lacks

# The given tasks with `observed`, as that stood on the given day. It is NaN where it was not yet known.
Truth = Callable[[pd.DataFrame, Any], pd.DataFrame]


def equal_weights(members: Sequence[str], _day: Any = None) -> pd.DataFrame:
    return pd.DataFrame({"member": members, "weight": 1 / len(members), "scored": 0, "relative_wis": np.nan})


class PastScores:
    """Rows have the task's columns, `member`, `quantile`, `value`, and `seen`: the last day whose data were seen."""

    def __init__(self, rows: pd.DataFrame, tasks: Sequence[str], truth: Truth, scale: str) -> None:
        task, self._tasks = numbered(rows, ["seen", *tasks])
        self._rows = rows.assign(task=task, model=rows["member"]).reset_index(drop=True)
        self._keys, self._truth, self._scale = tasks, truth, scale
        self._target = [column for column in ("stream", "target") if column in tasks]

    def weights(self, members: Sequence[str], day: Any) -> pd.DataFrame:
        """In inverse proportion to a member's WIS over the members' mean WIS, averaged over the targets."""
        table = equal_weights(members)
        wis = self._wis(day).reindex(columns=members).dropna(how="all")
        tasks = self._tasks.loc[wis.index]
        ratios = []
        counts = pd.Series(0, members)
        by_target = wis.groupby([tasks[column] for column in self._target]) if self._target else [("", wis)]
        for _, of_target in by_target:
            shared = of_target.dropna(axis=1, how="all").dropna()
            totals = shared.sum()
            if shared.shape[1] > 1 and totals.any():
                ratios.append(totals / totals.mean())
                counts[totals.index] += len(shared)
        if not ratios:
            return table
        relative = pd.DataFrame(ratios).mean().reindex(members).to_numpy()
        skill = 1 / np.nan_to_num(relative, nan=1).clip(_LEAST_LOSS)
        return table.assign(weight=skill / np.sort(skill).sum(), scored=counts.to_numpy(), relative_wis=relative)

    def _wis(self, day: Any) -> pd.DataFrame:
        """By task and member. The WIS is twice the mean quantile score."""
        earlier = self._tasks[self._tasks["seen"] < day]
        if not len(earlier):
            return pd.DataFrame()
        observed = np.full(len(self._tasks), np.nan)
        observed[earlier.index] = self._truth(earlier, day)["observed"]
        rows = self._rows.assign(observed=observed[self._rows["task"]])
        rows = rows[rows["observed"].notna()]
        if self._scale == "log":
            refuse_negatives(rows, self._keys)
            rows = rows.assign(observed=np.log1p(rows["observed"]), value=np.log1p(rows["value"]))
        error = rows["observed"] - rows["value"]
        loss = 2 * error * (rows["quantile"] - (error < 0))
        return loss.groupby([rows["task"], rows["member"]]).mean().unstack()
