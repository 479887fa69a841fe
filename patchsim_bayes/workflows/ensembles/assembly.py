"""An ensemble of several models' forecasts, with its weights and scores."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.ensembles.combination import METHODS, Method, combined_probabilities, combined_quantiles
from patchsim_bayes.forecasting.ensembles.sample_pool import pooled_samples
from patchsim_bayes.forecasting.ensembles.weights import PastScores, Truth, equal_weights
from patchsim_bayes.forecasting.scoring.scores import SCALES, against, scored
from patchsim_bayes.inputs.tables.hub_files import read_truth
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices, logger, tell
from patchsim_bayes.results.ensemble import Ensemble
from patchsim_bayes.results.scores import Scores
from patchsim_bayes.workflows.ensembles.layouts import Layout, layouts
from patchsim_bayes.workflows.ensembles.members import FLAT_BASELINE, Members, Part, read_members
from patchsim_bayes.workflows.ensembles.truth import project_of, truth_of_backtests, truth_of_project, truth_of_table
from patchsim_bayes.workflows.evaluation.scoring import chosen, spelled_as, warn_of_unlike_truth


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

    :param members: A list, or a dict by name. Each is a `Backtest`, a `Projection`, a `Result`, the folder of one, or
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
    judged, known, choose = _judged(parts, table, hub, truth, target, list(_each(exclude)))
    weigh: Callable[..., pd.DataFrame] = equal_weights
    if weights == "scores" and known:
        weigh = cache(PastScores(choose(judged.rows), judged.tasks, known, scale).weights)
    own, own_weights = _combined(table, weigh, METHODS[method]) if table else (None, None)
    for_hub, hub_weights = _combined(hub, weigh, METHODS[method]) if hub else (None, None)
    weighed = _weight_table(own_weights, hub_weights)
    if weights == "scores" and not weighed["scored"].any():
        logger.warning("no origin knew the outcome of an earlier forecast that members share, so weights are equal.")
    scores = None
    if known:
        rows = [(for_hub if judged is hub else own).assign(member=model), judged.rows]  # type: ignore[union-attr]
        rows += _baseline(parts, judged.tasks) if judged is table else []
        scores = _scores(choose(pd.concat(rows, ignore_index=True)), judged.tasks, known, scale)
    tell([], problems := [each for part in parts for each in part.problems])
    as_hub = None if for_hub is None else _as_hub(for_hub, parts[0].hub_names)
    forecasts = as_hub if own is None else own.assign(model=model)[["model", *own.columns.drop("kind")]]
    names = list(dict.fromkeys(each.member for each in parts))
    record = {"model": model, "members": names, "method": method, "weights": weights, "scale": scale}
    return Ensemble(forecasts, as_hub, weighed, scores, problems, record)


def _each(names: Iterable[str]) -> Iterable[str]:
    return [names] if isinstance(names, str) else names


def _check(method: str, weights: str, scale: str, lead: int) -> None:
    choices = {"method": (method, METHODS), "weights": (weights, ("equal", "scores")), "scale": (scale, SCALES)}
    for name, (given, known) in choices.items():
        if not isinstance(given, str) or given not in known:
            raise InputError(name, f"found {quoted(given)}.", f"It must be one of {listed(known)}.")
    if lead not in range(MAX_DAYS):
        raise InputError("lead", f"found {quoted(lead)}.", "It must be a whole number of days, 0 or more.")


def _judged(
    parts: Sequence[Part], table: Layout | None, hub: Layout | None, truth: Any, target: str | None, exclude: list[str]
) -> tuple[Layout, Truth | None, Callable[[pd.DataFrame], pd.DataFrame]]:
    """The layout that is scored, its truth, and what selects the rows to score."""
    project, observed = project_of(truth), None
    layout = (table or hub) if project or truth is None else (hub or table)
    assert layout is not None
    if project and layout is hub:
        raise InputError("truth", "a config has streams, and hub files have targets.", "Give the hub's target data.")
    known = truth_of_project(project) if project else None
    if truth is None:
        known = truth_of_backtests(parts) if table else None
    elif not project:
        if "date" not in layout.tasks:
            raise InputError("truth", "the forecasts have times, and target data have dates.", "Give a config.")
        observed = read_truth(truth, notices := Notices())
        notices.announce()
        observed["patch"] = spelled_as(observed["patch"], layout.rows["patch"])
        if "stream" in layout.tasks and "stream" not in observed and layout.rows["stream"].nunique() > 1 and not target:
            raise InputError("truth", "it has no column stream, and there are several.", "Say which with --target.")
        warn_of_unlike_truth(layout.rows[layout.rows["date"].notna()], observed, layout.tasks[1:])
        known = truth_of_table(observed, layout.tasks)

    def choose(rows: pd.DataFrame) -> pd.DataFrame:
        # A negative horizon is of data that were already seen, and a peak has no date.
        rows = rows[(rows["kind"] == "quantile") & (rows["horizon"] >= 0)]
        if layout is hub:
            return chosen(rows[rows["date"].notna()], observed, target, None, exclude)
        as_target = rows.assign(target=rows["stream"])
        return chosen(as_target, as_target, target, None, exclude).drop(columns="target")

    return layout, known, choose


def _combined(layout: Layout, weigh: Callable[..., pd.DataFrame], method: Method) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The ensemble's rows, and the weights of the members that have each origin."""
    present = layout.rows[["origin", "seen", "member"]].drop_duplicates().groupby(["origin", "seen"])["member"]
    weights = pd.concat([weigh(tuple(own), seen).assign(origin=origin, seen=seen) for (origin, seen), own in present])
    rows, frames = layout.rows.merge(weights[["origin", "member", "weight"]]), []
    for kind, own in rows.groupby("kind"):
        if kind == "quantile":
            found = combined_quantiles(own, layout.tasks, method)
        else:
            found = (pooled_samples if kind == "sample" else combined_probabilities)(own, layout.tasks)
        frames.append(found.assign(kind=kind))
    return pd.concat(frames).sort_values("origin", kind="stable", ignore_index=True), weights


def _weight_table(own: pd.DataFrame | None, hub: pd.DataFrame | None) -> pd.DataFrame:
    frames = [] if own is None else [own.drop(columns="seen")]
    frames += [] if hub is None else [hub.rename(columns={"origin": "reference_date", "seen": "origin"})]
    table = frames[0] if len(frames) == 1 else frames[0].merge(frames[1], how="outer")
    first = [each for each in ("origin", "reference_date") if each in table]
    return table[[*first, *table.columns.drop(first)]].sort_values(first, kind="stable", ignore_index=True)


def _baseline(parts: Sequence[Part], tasks: Sequence[str]) -> list[pd.DataFrame]:
    """The members' flat baselines differ by their random numbers, so they are averaged."""
    frames = [e.baseline.assign(member=e.member, weight=1) for e in parts if e.baseline is not None and len(e.baseline)]
    if not frames:
        return []
    rows = combined_quantiles(pd.concat(frames), tasks, METHODS["average"])
    return [rows.assign(member=FLAT_BASELINE, kind="quantile")]


def _scores(rows: pd.DataFrame, tasks: list[str], truth: Truth, scale: str) -> Scores | None:
    rows = truth(rows[["member", *tasks, "quantile", "value"]], None).rename(columns={"member": "model"})
    if not len(rows := rows[rows["observed"].notna()]):
        logger.warning("no forecast has an observed value, so there are no scores.")
        return None
    table, calibration = scored(rows, tasks, scale)
    if not (table["model"] == FLAT_BASELINE).any():
        return Scores(table, calibration, None)
    return Scores(against(table, FLAT_BASELINE, tasks), calibration, FLAT_BASELINE)


def _as_hub(rows: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    ids = rows["id"] if "id" in rows else pd.Series("", rows.index)
    if "quantile" in rows:
        ids = ids.mask(rows["kind"] == "quantile", rows["quantile"].astype(str))
    table = rows[["origin", *(each for each in names if each != "origin")]].rename(columns=names)
    return table.assign(output_type=rows["kind"], output_type_id=ids, value=rows["value"])
