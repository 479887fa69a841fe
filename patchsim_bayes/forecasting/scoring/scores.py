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
        rows, keys = rows.assign(scale=scale), [*keys, "scale"]
    keys = ["model", *keys]
    rows = rows.round({"quantile": 6}).assign(forecast=rows.groupby(keys, sort=False, dropna=False).ngroup())
    _warn_of_crossings(rows)
    low = rows[rows["quantile"] <= 0.5]
    high = rows.loc[rows["quantile"] >= 0.5, ["forecast", "quantile", "value"]]
    pairs = low.merge(
        high.assign(quantile=(1 - high["quantile"]).round(6)), on=["forecast", "quantile"], suffixes=("", "_high")
    )
    level, lower, upper, observed = (pairs[key] for key in ("quantile", "value", "value_high", "observed"))
    covered = observed.between(lower, upper).astype(float)
    if scale == "log":
        lower, upper, observed = np.log1p(lower), np.log1p(upper), np.log1p(observed)
    weight = np.where(level == 0.5, 0.5, 1.0)  # the median is half an interval
    if lone := len(rows) - round(2 * weight.sum()):
        logger.warning(
            f"the scores leave out {counted(lone, 'quantile')}, for not being one end of a central interval."
        )
    parts = [level * (upper - lower), (lower - observed).clip(lower=0), (observed - upper).clip(lower=0)]
    by_forecast = pd.DataFrame(dict(zip(PARTS, parts, strict=True)) | {"intervals": 1}).mul(weight, axis=0)
    sums = by_forecast.groupby(pairs["forecast"]).sum()
    table = pairs.drop_duplicates("forecast").set_index("forecast")[[*keys, "observed"]]
    for each in SHOWN_LEVELS:
        table[f"q{100 * each:g}"] = rows[rows["quantile"] == each].set_index("forecast")["value"]
    table["wis"] = sums[PARTS].sum(axis=1) / sums["intervals"]
    table[PARTS] = sums[PARTS].div(sums["intervals"], axis=0)
    pairs = pairs.assign(level=(1 - 2 * level).round(6), coverage=covered)
    for column, each in zip(COVERAGES, (0.5, 0.95), strict=True):
        table[column] = pairs[pairs["level"] == each].set_index("forecast")["coverage"]
    if sums["intervals"].nunique() > 1:
        logger.warning("some forecasts have fewer quantiles than others, so their scores are not quite comparable.")
    calibration = pairs[pairs["level"] > 0].groupby(["model", "level"], sort=False)["coverage"].mean().reset_index()
    return table.reset_index(drop=True), calibration


def task_in_words(task: pd.Series) -> str:
    """For messages, from the columns that tell forecasts apart."""
    cells = {key: str(cell).removesuffix(" 00:00:00") for key, cell in task.dropna().items()}
    return listed(f"{key} {cell.removesuffix('.0') if key == 'horizon' else cell}" for key, cell in cells.items())


def refuse_negatives(rows: pd.DataFrame, keys: Sequence[str]) -> None:
    for column, what in (("observed", "the observed value"), ("value", "a quantile")):
        if len(negative := rows[rows[column] < 0]):
            row = negative.iloc[0]
            task = task_in_words(row[list(keys)])
            cause = f"{what} is {row[column]:g}, and log(x + 1) is a scale for values of 0 or more."
            raise InputError(f"{row['model']}, {task}", cause, "Correct it, leave it out, or use the natural scale.")


def _warn_of_crossings(rows: pd.DataFrame) -> None:
    ordered = rows.sort_values(["forecast", "quantile"])
    if (falls := (ordered["value"].diff() < -1e-6 * ordered["value"].abs()) & (ordered["forecast"].diff() == 0)).any():
        count = ordered.loc[falls, "forecast"].nunique()
        logger.warning(
            f"in {counted(count, 'forecast')} a quantile is below the one before it. They are scored as given."
        )


def against(table: pd.DataFrame, baseline: str, keys: Sequence[str]) -> pd.DataFrame:
    """With the baseline's score for the same task, where it has one."""
    own = table.loc[table["model"] == baseline, [*keys, "wis"]].rename(columns={"wis": "baseline_wis"})
    return table.merge(own, how="left", on=list(keys))


def summarised(table: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Means. The relative score is a ratio of means, over the tasks that the baseline has forecast too."""
    shared = (
        table.assign(shared=table["wis"].where(table["baseline_wis"].notna())) if "baseline_wis" in table else table
    )
    groups = shared.groupby(list(by), dropna=False)
    summary = groups[["wis", *PARTS, *COVERAGES]].mean()
    summary.insert(0, "forecasts", groups.size())
    if "baseline_wis" in table:
        summary.insert(2, "relative_wis", groups["shared"].sum() / groups["baseline_wis"].sum())
    return summary.reset_index()
