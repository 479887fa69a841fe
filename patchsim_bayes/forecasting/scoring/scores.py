"""The weighted interval score and its parts (Bracher, Ray, Gneiting and Reich, 2021), and interval coverage."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.messages import logger

PARTS = ["dispersion", "overprediction", "underprediction"]
SHOWN_LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
COVERAGES = ["coverage_50", "coverage_95"]
SCALES = ("natural", "log")


def scored(rows: pd.DataFrame, keys: Sequence[str], scale: str = "natural") -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each forecast, and each model's coverage at every level.

    `rows` has `quantile`, `value` and `observed`, and with `model` the `keys` tell its forecasts apart. The scale "log"
    scores log(x + 1), as Bosse and others (2023) do. The quantiles and observations are still shown as they were given.
    """
    if scale not in SCALES:
        raise InputError("scale", f"found {quoted(scale)}.", f"It must be one of {listed(SCALES)}.")
    if scale == "log":
        refuse_negatives(rows, keys)
        rows = rows.assign(scale=scale)
        keys = [*keys, "scale"]
    keys = ["model", *keys]
    rows = rows.round({"quantile": 6}).assign(forecast=rows.groupby(keys, sort=False, dropna=False).ngroup())
    _warn_of_crossings(rows)
    intervals = _central_intervals(rows)
    weight = np.where(intervals["quantile"] == 0.5, 0.5, 1.0)  # the median is half an interval
    if lone := len(rows) - round(2 * weight.sum()):
        logger.warning(
            f"the scores leave out {counted(lone, 'quantile')}, for not being one end of a central interval."
        )
    sums = _parts(intervals, scale).mul(weight, axis=0).groupby(intervals["forecast"]).sum()
    table = intervals.drop_duplicates("forecast").set_index("forecast")[[*keys, "observed"]]
    for level in SHOWN_LEVELS:
        table[f"q{100 * level:g}"] = rows[rows["quantile"] == level].set_index("forecast")["value"]
    table["wis"] = sums[PARTS].sum(axis=1) / sums["intervals"]
    table[PARTS] = sums[PARTS].div(sums["intervals"], axis=0)
    for column, level in zip(COVERAGES, (0.5, 0.95), strict=True):
        table[column] = intervals[intervals["level"] == level].set_index("forecast")["coverage"]
    if sums["intervals"].nunique() > 1:
        logger.warning("some forecasts have fewer quantiles than others, so their scores are not quite comparable.")
    by_level = intervals[intervals["level"] > 0].groupby(["model", "level"], sort=False)
    return table.reset_index(drop=True), by_level["coverage"].mean().reset_index()


def _central_intervals(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of their lower ends, with `value_high`, their `level`, and a `coverage` of 0 or 1."""
    low = rows[rows["quantile"] <= 0.5]
    high = rows.loc[rows["quantile"] >= 0.5, ["forecast", "quantile", "value"]]
    mirrored = high.assign(quantile=(1 - high["quantile"]).round(6))
    intervals = low.merge(mirrored, on=["forecast", "quantile"], suffixes=("", "_high"))
    is_covered = intervals["observed"].between(intervals["value"], intervals["value_high"])
    return intervals.assign(level=(1 - 2 * intervals["quantile"]).round(6), coverage=is_covered.astype(float))


def _parts(intervals: pd.DataFrame, scale: str) -> pd.DataFrame:
    """Of each interval's score, with a column that counts the intervals."""
    lower, upper, observed = (intervals[column] for column in ("value", "value_high", "observed"))
    if scale == "log":
        lower, upper, observed = np.log1p(lower), np.log1p(upper), np.log1p(observed)
    return pd.DataFrame(
        {
            "dispersion": intervals["quantile"] * (upper - lower),
            "overprediction": (lower - observed).clip(lower=0),
            "underprediction": (observed - upper).clip(lower=0),
            "intervals": 1,
        }
    )


def task_in_words(task: pd.Series) -> str:
    """For messages, from the columns that tell forecasts apart."""
    cells = {key: str(cell).removesuffix(" 00:00:00") for key, cell in task.dropna().items()}
    return listed(f"{key} {cell.removesuffix('.0') if key == 'horizon' else cell}" for key, cell in cells.items())


def refuse_negatives(rows: pd.DataFrame, keys: Sequence[str]) -> None:
    for column, what in (("observed", "the observed value"), ("value", "a quantile")):
        negative = rows[rows[column] < 0]
        if len(negative):
            row = negative.iloc[0]
            task = task_in_words(row[list(keys)])
            cause = f"{what} is {row[column]:g}, and log(x + 1) is a scale for values of 0 or more."
            raise InputError(f"{row['model']}, {task}", cause, "Correct it, leave it out, or use the natural scale.")


def _warn_of_crossings(rows: pd.DataFrame) -> None:
    ordered = rows.sort_values(["forecast", "quantile"])
    is_same_forecast = ordered["forecast"].diff() == 0
    falls = is_same_forecast & (ordered["value"].diff() < -1e-6 * ordered["value"].abs())
    if falls.any():
        count = ordered.loc[falls, "forecast"].nunique()
        logger.warning(
            f"in {counted(count, 'forecast')} a quantile is below the one before it. They are scored as given."
        )


def against(table: pd.DataFrame, baseline: str, keys: Sequence[str]) -> pd.DataFrame:
    """With the baseline's score for the same task, where it has one."""
    of_baseline = table.loc[table["model"] == baseline, [*keys, "wis"]].rename(columns={"wis": "baseline_wis"})
    return table.merge(of_baseline, how="left", on=list(keys))


def summarised(table: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Means. The relative score is a ratio of means, over the tasks that the baseline has forecast too."""
    if "baseline_wis" in table:
        table = table.assign(shared=table["wis"].where(table["baseline_wis"].notna()))
    groups = table.groupby(list(by), dropna=False)
    summary = groups[["wis", *PARTS, *COVERAGES]].mean()
    summary.insert(0, "forecasts", groups.size())
    if "baseline_wis" in table:
        summary.insert(2, "relative_wis", groups["shared"].sum() / groups["baseline_wis"].sum())
    return summary.reset_index()
