"""Scoring a hub's files."""

from collections.abc import Iterable
from os import PathLike

import pandas as pd

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.forecasting.scoring.scores import against, scored
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.tables.hub_files import Files, read_forecasts, read_truth
from patchsim_bayes.inputs.tables.model_output import own_table
from patchsim_bayes.messages import Notices, logger, tell
from patchsim_bayes.results.scores import Scores

_NOT_IDS = ("model", "origin", "quantile", "value", "observed")


def score(
    forecasts: Files,
    truth: Files,
    *,
    baseline: Files | None = None,
    target: str | None = None,
    horizons: Iterable[int] | None = None,
    exclude: Iterable[str] = (),
    scale: str = "natural",
) -> Scores:
    """Returns the `Scores` of a hub's quantile forecasts.

    :param forecasts: Files, folders or DataFrames in a hub's layout, or the `forecasts` of a backtest or an ensemble.
    :param truth: The hub's target data, likewise.
    :param baseline: More such forecasts, or the id of a model among these.
    :param target: The one target to score.
    :param horizons: The horizons to score.
    :param exclude: Locations to leave out.
    :param scale: `natural`, or `log` to score log(x + 1), on which small and large places count alike.
    :raises InputError: If a file is at fault, no forecast has an observation, or a value is negative on the log scale.

    >>> truth = pd.DataFrame({"date": ["2024-01-13"], "value": 12})
    >>> median = truth.assign(reference_date="2024-01-06", quantile=0.5, value=10)
    >>> pb.score(median, truth).table()["wis"].tolist()
    [2.0]
    """
    notices = Notices()
    rows = read_forecasts(_readable(forecasts), "forecasts", notices)
    observed = read_truth(truth, notices)
    baseline_model = None
    if baseline is not None:
        rows, baseline_model = _with_baseline(rows, baseline, notices)
    notices.announce()
    rows = chosen(rows.assign(patch=spelled_as(rows["patch"], observed["patch"])), observed, target, horizons, exclude)
    tasks = [column for column in rows if column not in _NOT_IDS]
    rows = _latest(rows, tasks)
    problems = warn_of_unlike_truth(rows, observed, tasks)
    table, calibration = scored(_with_truth(rows, observed, tasks), ["origin", *tasks], scale)
    if baseline_model is not None:
        table = _against_baseline(table, baseline_model, tasks)
    return Scores(table, calibration, baseline_model, problems)


def _with_baseline(rows: pd.DataFrame, baseline: Files, notices: Notices) -> tuple[pd.DataFrame, str]:
    """The rows with the baseline's among them, and its name there."""
    if isinstance(baseline, str) and (rows["model"] == baseline).any():
        return rows, baseline
    baseline_rows = read_forecasts(_readable(baseline), "baseline", notices)
    name, *others = baseline_rows["model"].unique()
    if others:
        raise InputError("baseline", f"it holds several models: {listed([name, *others])}.", "Give one.")
    if (rows["model"] == name).any():
        if _is_among(baseline_rows, rows):
            rows = rows[rows["model"] != name]
        else:
            name = f"{name} (baseline)"
    return pd.concat([rows, baseline_rows.assign(model=name)], ignore_index=True), name


def _against_baseline(table: pd.DataFrame, baseline_model: str, tasks: list[str]) -> pd.DataFrame:
    table = against(table, baseline_model, tasks)
    is_unmatched = table["baseline_wis"].isna()
    if table["model"].nunique() > 1 and is_unmatched[table["model"] != baseline_model].all():
        raise InputError("baseline", "it forecasts none of the same tasks.", "Check its dates, targets and horizons.")
    if is_unmatched.any():
        logger.warning(
            f"the baseline lacks {is_unmatched.sum():,} of the forecasts, which the relative WIS leaves out."
        )
    return table


def _readable(files: Files) -> Files:
    """The table of a backtest or an ensemble gets a hub's name for its origin."""
    sources = [files] if isinstance(files, str | PathLike | pd.DataFrame) else files
    readable = []
    for source in sources:
        table = own_table(source)
        readable.append(source if table is None else table.rename(columns={"origin": "origin_date"}))
    return readable


def spelled_as(ids: pd.Series, others: pd.Series) -> pd.Series:
    """Each id that matches one of the others takes its spelling."""
    known = Ids(list(others.unique()))
    positions = {given: known.position(given) for given in ids.unique()}
    return ids.map({given: known.known[at] if at >= 0 else given for given, at in positions.items()})


def _is_among(some: pd.DataFrame, rows: pd.DataFrame) -> bool:
    return set(some) <= set(rows) and len(some.merge(rows[list(some)])) == len(some)


def _among(kind: str, wanted: Iterable[object], column: pd.Series) -> pd.Series:
    """Which rows hold one of the wanted values."""
    values = column.dropna().unique()
    known = [f"{value:g}" if kind == "horizon" else str(value) for value in values]
    ids = Ids(known)
    matches = []
    for given in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        position = ids.position(given)
        if position < 0:
            remedy = f"{nearest(given, known)}They have {listed(map(quoted, known))}."
            raise InputError("score", f"the forecasts have no {kind} {quoted(given)}.", remedy)
        matches.append(values[position])
    return column.isin(matches)


def chosen(
    rows: pd.DataFrame,
    observed: pd.DataFrame,
    target: str | None,
    horizons: Iterable[int] | None,
    exclude: Iterable[str],
) -> pd.DataFrame:
    rows = rows[~_among("location", exclude, rows["patch"])]
    if target is not None:
        rows = rows[_among("target", target, rows.get("target", pd.Series()))]
    if horizons is not None:
        rows = rows[_among("horizon", horizons, rows["horizon"])]
    if "target" in rows and rows["target"].nunique() > 1 and "target" not in observed:
        cause = f"the forecasts are for {listed(map(quoted, rows['target'].unique()))}, and the truth is for one."
        raise InputError("score", cause, "Say which with --target.")
    return rows


def _latest(rows: pd.DataFrame, tasks: list[str]) -> pd.DataFrame:
    """The hubs before the hubverse let a team send a week's forecast twice."""
    is_latest = rows["origin"] == rows.groupby(["model", *tasks], dropna=False)["origin"].transform("max")
    if not is_latest.all():
        rows_are = counted((~is_latest).sum(), "row is", "rows are")
        logger.warning(f"{rows_are} left out, since a later forecast has the same task.")
    return rows[is_latest]


def warn_of_unlike_truth(rows: pd.DataFrame, observed: pd.DataFrame, tasks: list[str]) -> list[str]:
    """Returns the warnings too, since the truth may then not be what was forecast."""
    problems = [
        f"the truth has no column {quoted(column)}, so it is taken to be the same for each."
        for column in tasks
        if column not in (*observed, "horizon", "target") and rows[column].nunique() > 1
    ]
    if "target" in rows and "target" in observed:
        observed = observed[observed["target"].isin(rows["target"].unique())]
    forecast_spacing, truth_spacing = _days_apart(rows), _days_apart(observed)
    if truth_spacing < 0.6 * forecast_spacing:
        problems.append(
            f"the forecasts are {forecast_spacing:g} days apart, and the truth {truth_spacing:g}. Each is scored "
            "against the value of its own date, so if they are for sums over longer periods, give the truth as such "
            "sums."
        )
    tell([], problems)
    return problems


def _days_apart(rows: pd.DataFrame) -> float:
    return float(rows["date"].drop_duplicates().sort_values().diff().dt.days.median())


def latest_truth(observed: pd.DataFrame, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One value for each of the rows' keys that has any."""
    observed = observed[observed["vintage"] == observed.groupby(keys, dropna=False)["vintage"].transform("max")]
    observed = observed.drop_duplicates([*keys, "observed"]).merge(rows[keys].drop_duplicates())
    repeats = observed.duplicated(keys)
    if repeats.any():
        row = observed[repeats].iloc[0]
        cause = f"there is already another value for {row['patch']} on {row['date']:%Y-%m-%d}."
        raise InputError(f"{row['place']}, line {row['line']}", cause, "Keep only the rows that were forecast.")
    return observed


def _with_truth(rows: pd.DataFrame, observed: pd.DataFrame, tasks: list[str]) -> pd.DataFrame:
    keys = [column for column in tasks if column in observed]
    joined = rows.merge(latest_truth(observed, rows, keys)[[*keys, "observed"]], how="left", on=keys)
    lacking = joined["observed"].isna()
    if lacking.all():
        remedy = f"They are matched by {listed(keys)}. Check that the truth is this hub's, and reaches those dates."
        raise InputError("score", "no forecast has an observed value.", remedy)
    if lacking.any():
        first = joined[lacking].iloc[0]
        forecasts = counted(len(joined[lacking].drop_duplicates(["model", *tasks])), "forecast")
        example = f"{first['patch']} on {first['date']:%Y-%m-%d}"
        logger.info(f"There is no observed value for {forecasts}. Those are left out, such as {example}.")
    return joined[~lacking]
