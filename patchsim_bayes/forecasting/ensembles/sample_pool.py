"""A pool of members' sample trajectories, each of which is kept whole.

Rows have the task's columns, `member`, `weight`, `id` and `value`. A series is a task without its date and horizon.
"""

import hashlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, quoted
from patchsim_bayes.forecasting.ensembles.combination import numbered
from patchsim_bayes.forecasting.scoring.scores import task_in_words
from patchsim_bayes.messages import logger
from patchsim_bayes.model.expressions.graph import Floats, Integers


def pooled_samples(rows: pd.DataFrame, tasks: Sequence[str]) -> pd.DataFrame:
    """As many samples as the member with the fewest has. Ids count from 1 at each origin, and none spans targets."""
    series = [column for column in tasks if column not in ("date", "horizon")]
    rows = rows.assign(task=numbered(rows, tasks)[0], series=numbered(rows, series)[0]).reset_index(drop=True)
    rows = _shared_dates(rows, series)
    frames = [rows[:0]]
    for _, at_origin in rows.groupby("origin"):
        used = 0
        by_target = at_origin.groupby("target", dropna=False) if "target" in rows else [("", at_origin)]
        for _, of_target in by_target:
            pooled = _pooled(of_target)
            frames.append(pooled.assign(id=(used + 1 + pooled["id"]).astype(str)))
            used += pooled["id"].max() + 1
    return pd.concat(frames)[[*tasks, "id", "value"]]


def _shared_dates(rows: pd.DataFrame, series: Sequence[str]) -> pd.DataFrame:
    dates = rows.groupby(["member", "series"])["task"].transform("nunique")
    broken = rows[rows.groupby(["member", "series", "id"])["task"].transform("size") < dates]
    if len(broken):
        row = broken.iloc[0]
        place = f"member {quoted(row['member'])}, {task_in_words(row[list(series)])}"
        cause = f"sample {quoted(row['id'])} lacks a horizon that another has, so it is not a whole trajectory."
        raise InputError(place, cause, "Give each sample every horizon, or leave out the samples.")
    by_task, by_series = (rows.groupby(column)["member"].transform("nunique") for column in ("task", "series"))
    partial = rows[by_task < by_series]
    if len(partial):
        logger.warning(
            f"No samples are given for {counted(partial['task'].nunique(), 'task')}, since one member's "
            "trajectories lack their horizon "
            f"and none is spliced, such as {task_in_words(partial.iloc[0][[*series, 'date']])}."
        )
    return rows[by_task == by_series]


def _pooled(rows: pd.DataFrame) -> pd.DataFrame:
    """Of one origin and target. An id spans the series only if each of every member's does."""
    rows = rows.assign(id=pd.factorize(rows["id"], sort=True)[0]).sort_values(["task", "id"])
    by_series = rows.groupby(["series", "member"])
    rank = by_series["id"].rank("dense").to_numpy(int) - 1
    sizes = by_series["id"].transform("nunique").to_numpy()
    count = sizes.min()
    members = rows.groupby("member")
    is_joint = (members["series"].nunique() == rows["series"].nunique()).all()
    is_joint &= (members["id"].transform("nunique") == sizes).all()
    # Ties are settled by what a member holds, so that neither its name nor its position matters.
    order = {name: hashlib.sha256(values.to_numpy().tobytes()).digest() for name, values in members["value"]}
    weights = members["weight"].first()
    slot = np.full(len(rows), -1)
    shuffled = np.random.default_rng(0).permutation(count)  # since a member's samples may be in order of size
    positions = by_series.indices
    for series, present in rows[["series", "member"]].drop_duplicates().groupby("series")["member"]:
        names = sorted(present, key=order.__getitem__)
        shares = _apportioned(weights[names].to_numpy(), count)
        for name, slots in zip(names, np.split(shuffled, shares.cumsum()[:-1]), strict=True):
            its_rows = positions[series, name]
            size = sizes[its_rows[0]]
            by_rank = np.full(size, -1)
            by_rank[slots * size // count] = slots
            slot[its_rows] = by_rank[rank[its_rows]]
    first = 0 if is_joint else count * pd.factorize(rows["series"], sort=True)[0]
    return rows.assign(id=first + slot)[slot >= 0].sort_values(["task", "id"])


def _apportioned(weights: Floats, count: int) -> Integers:
    """By largest remainder."""
    exact = np.round(count * weights / weights.sum(), 9)
    shares = exact.astype(int)
    shares[np.argsort(shares - exact, kind="stable")[: count - shares.sum()]] += 1
    return shares
