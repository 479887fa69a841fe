"""An ensemble of several models' forecasts, with its weights and scores."""

import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.ensembles.combination import METHODS, Method, combined_probabilities, combined_quantiles
from patchsim_bayes.forecasting.ensembles.sample_pool import pooled_samples
from patchsim_bayes.forecasting.ensembles.weights import equal_weights
from patchsim_bayes.forecasting.scoring.scores import SCALES
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices, logger, tell
from patchsim_bayes.results.ensemble import Ensemble
from patchsim_bayes.workflows.ensembles.judging import judge_of
from patchsim_bayes.workflows.ensembles.layouts import Layout, layouts
from patchsim_bayes.workflows.ensembles.members import Members, member_problems, read_members


def ensemble(
    members: Members,
    *,
    method: str = "average",
    weights: str = "equal",
    truth: Any = None,
    scale: str = "natural",
    target: str | None = None,
    exclude: Iterable[str] = (),
    lead: int = 7,
    model: str = "patchsim-ensemble",
) -> Ensemble:
    """Combines several models' forecasts, and returns the `Ensemble`.

    :param members: A list, or a dict by name. Each is a `Backtest`, a `Forecast`, a `Result`, the folder of one, or
        a hub's file, folder or DataFrame. A list of those, such as a backtest and today's forecast, is one member.
    :param method: `average` for the mean of each quantile, or `pool` for the quantiles of the mixture.
    :param weights: `equal`, or `scores` for the inverse of each member's WIS as it stood at each origin.
    :param truth: A hub's target data, a config's file or a `Study`. Without it, backtests give theirs for the scores.
    :param scale: That of the scores and the weights: `natural`, or `log` for log(x + 1).
    :param target: The one target to score and to weight by. All are combined.
    :param exclude: Locations to leave out of the scores and the weights. All are combined.
    :param lead: The days from the last data that a bare hub file saw to its reference date.
    :param model: The ensemble's name, which for a hub is its model id.
    :raises InputError: If a member or the truth is at fault, or the members have no task in common.

    >>> task = {"reference_date": "2024-01-06", "target_end_date": "2024-01-13", "quantile": [0.25, 0.5, 0.75]}
    >>> low, high = (pd.DataFrame(task | {"value": values}) for values in ([8, 10, 12], [16, 20, 28]))
    >>> pb.ensemble([low, high]).forecasts["value"].tolist()
    [12.0, 15.0, 20.0]
    """
    _check(method, weights, scale, lead)
    if weights == "scores" and truth is None:
        cause = "weights from scores need the data as they stood at each origin, which no member keeps."
        raise InputError("ensemble", cause, "Give --truth: a member's config, or the hub's target data.")
    notices = Notices()
    parts = read_members(members, [model], notices)
    notices.announce()
    table, hub = layouts(parts, lead)
    if hub and not re.fullmatch(r"[A-Za-z0-9_+]{1,60}-[A-Za-z0-9_+]{1,60}", model):
        raise InputError("model", f"{quoted(model)} is not a hub's model id.", "Write it as team-model.")
    judge = judge_of(parts, table, hub, truth, target, [exclude] if isinstance(exclude, str) else list(exclude))
    weigh: Callable[..., pd.DataFrame] = equal_weights
    if weights == "scores" and judge:
        weigh = cache(judge.past_scores(scale).weights)
    table_rows, table_weights = _combined(table, weigh, METHODS[method])
    hub_rows, hub_weights = _combined(hub, weigh, METHODS[method])
    weight_table = _weight_table(table_weights, hub_weights)
    if weights == "scores" and not weight_table["scored"].any():
        logger.warning("no origin knew the outcome of an earlier forecast that members share, so weights are equal.")
    scores = None
    if judge:
        judged_rows = hub_rows if judge.is_hub else table_rows
        assert judged_rows is not None
        scores = judge.scores(judged_rows.assign(member=model), parts, scale)
    problems = member_problems(parts)
    tell([], problems)
    hub_table = None if hub_rows is None else _as_hub(hub_rows, parts[0].hub_names)
    forecasts = hub_table
    if table_rows is not None:
        forecasts = table_rows.assign(model=model)[["model", *table_rows.columns.drop("kind")]]
    names = list(dict.fromkeys(part.member for part in parts))
    record = {"model": model, "members": names, "method": method, "weights": weights, "scale": scale}
    return Ensemble(forecasts, hub_table, weight_table, scores, problems, record)


def _check(method: str, weights: str, scale: str, lead: int) -> None:
    choices = {"method": (method, METHODS), "weights": (weights, ("equal", "scores")), "scale": (scale, SCALES)}
    for name, (given, known) in choices.items():
        if not isinstance(given, str) or given not in known:
            raise InputError(name, f"found {quoted(given)}.", f"It must be one of {listed(known)}.")
    if lead not in range(MAX_DAYS):
        raise InputError("lead", f"found {quoted(lead)}.", "It must be a whole number of days, 0 or more.")


def _combined(
    layout: Layout | None, weigh: Callable[..., pd.DataFrame], method: Method
) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    """The ensemble's rows, and the weights of the members that have each origin."""
    if layout is None:
        return None, None
    present = layout.rows[["origin", "seen", "member"]].drop_duplicates().groupby(["origin", "seen"])["member"]
    weights = pd.concat(
        [weigh(tuple(members), seen).assign(origin=origin, seen=seen) for (origin, seen), members in present]
    )
    frames = []
    for kind, rows in layout.rows.merge(weights[["origin", "member", "weight"]]).groupby("kind"):
        if kind == "quantile":
            combined = combined_quantiles(rows, layout.tasks, method)
        elif kind == "sample":
            combined = pooled_samples(rows, layout.tasks)
        else:
            combined = combined_probabilities(rows, layout.tasks)
        frames.append(combined.assign(kind=kind))
    return pd.concat(frames).sort_values("origin", kind="stable", ignore_index=True), weights


def _weight_table(table_weights: pd.DataFrame | None, hub_weights: pd.DataFrame | None) -> pd.DataFrame:
    frames = []
    if table_weights is not None:
        frames.append(table_weights.drop(columns="seen"))
    if hub_weights is not None:
        frames.append(hub_weights.rename(columns={"origin": "reference_date", "seen": "origin"}))
    table = frames[0] if len(frames) == 1 else frames[0].merge(frames[1], how="outer")
    first = [column for column in ("origin", "reference_date") if column in table]
    return table[[*first, *table.columns.drop(first)]].sort_values(first, kind="stable", ignore_index=True)


def _as_hub(rows: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    ids = rows["id"] if "id" in rows else pd.Series("", rows.index)
    if "quantile" in rows:
        ids = ids.mask(rows["kind"] == "quantile", rows["quantile"].astype(str))
    table = rows[["origin", *(column for column in names if column != "origin")]].rename(columns=names)
    return table.assign(output_type=rows["kind"], output_type_id=ids, value=rows["value"])
