"""Scoring a hub's files."""

from collections.abc import Iterable
from os import PathLike

import pandas as pd

from patchsim_bayes.errors import InputError, counted, listed, nearest, quoted
from patchsim_bayes.forecasting.scoring.scores import against, scored
from patchsim_bayes.inputs.formats.ids import Ids
from patchsim_bayes.inputs.tables.hub_files import Files, read_forecasts, read_truth
from patchsim_bayes.inputs.tables.model_output import own_table
from patchsim_bayes.messages import Notices, logger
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
    observed, reference = read_truth(truth, notices), None
    if isinstance(baseline, str) and (rows["model"] == baseline).any():
        reference = baseline
    elif baseline is not None:
        own = read_forecasts(_readable(baseline), "baseline", notices)
        reference, *others = own["model"].unique()
        if others:
            raise InputError("baseline", f"it holds several models: {listed([reference, *others])}.", "Give one.")
        if (rows["model"] == reference).any():
            if not _is_among(own, rows):
                own["model"] = reference = f"{reference} (baseline)"
            else:
                rows = rows[rows["model"] != reference]
        rows = pd.concat([rows, own], ignore_index=True)
    notices.announce()
    rows = chosen(rows.assign(patch=spelled_as(rows["patch"], observed["patch"])), observed, target, horizons, exclude)
    tasks = [column for column in rows if column not in _NOT_IDS]
    table, calibration = scored(_with_truth(_latest(rows, tasks), observed, tasks), ["origin", *tasks], scale)
    if reference is not None:
        table = against(table, reference, tasks)
        if table.loc[table["model"] != reference, "baseline_wis"].isna().all() and table["model"].nunique() > 1:
            cause = "it forecasts none of the same tasks."
            raise InputError("baseline", cause, "Check its dates, targets and horizons.")
        if lacking := int(table["baseline_wis"].isna().sum()):
            logger.warning(f"the baseline lacks {lacking:,} of the forecasts, which the relative WIS leaves out.")
    return Scores(table, calibration, reference)


def _readable(files: Files) -> Files:
    """The table of a backtest or an ensemble gets a hub's name for its origin."""
    given = [files] if isinstance(files, str | PathLike | pd.DataFrame) else files
    return [e if (own := own_table(e)) is None else own.rename(columns={"origin": "origin_date"}) for e in given]


def spelled_as(ids: pd.Series, others: pd.Series) -> pd.Series:
    known = Ids(list(others.unique()))
    return ids.map({each: known.known[at] if (at := known.position(each)) >= 0 else each for each in ids.unique()})


def _is_among(own: pd.DataFrame, rows: pd.DataFrame) -> bool:
    return set(own) <= set(rows) and len(own.merge(rows[list(own)])) == len(own)


def _among(kind: str, wanted: Iterable[object], column: pd.Series) -> pd.Series:
    """Which rows hold one of the wanted values."""
    known = [f"{each:g}" if kind == "horizon" else str(each) for each in column.dropna().unique()]
    ids, found = Ids(known), []
    for each in map(str, [wanted] if isinstance(wanted, str | int) else wanted):
        if (position := ids.position(each)) < 0:
            remedy = f"{nearest(each, known)}They have {listed(map(quoted, known))}."
            raise InputError("score", f"the forecasts have no {kind} {quoted(each)}.", remedy)
        found.append(column.dropna().unique()[position])
    return column.isin(found)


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
        logger.warning(
            f"{counted((~is_latest).sum(), 'row is', 'rows are')} left out, since a later forecast has the same task."
        )
    return rows[is_latest]


def warn_of_unlike_truth(rows: pd.DataFrame, observed: pd.DataFrame, tasks: list[str]) -> None:
    for column in (e for e in tasks if e not in (*observed, "horizon", "target") and rows[e].nunique() > 1):
        logger.warning(f"the truth has no column {quoted(column)}, so it is taken to be the same for each.")
    if "target" in rows and "target" in observed:
        observed = observed[observed["target"].isin(rows["target"].unique())]
    forecast, truth = (own["date"].drop_duplicates().sort_values().diff().dt.days.median() for own in (rows, observed))
    if truth < 0.6 * forecast:
        logger.warning(
            f"the forecasts are {forecast:g} days apart, and the truth {truth:g}. Each is scored against the value of "
            "its own date, so if they are for sums over longer periods, give the truth as such sums."
        )


def latest_truth(observed: pd.DataFrame, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """One value for each of the rows' keys that has any."""
    observed = observed[observed["vintage"] == observed.groupby(keys, dropna=False)["vintage"].transform("max")]
    observed = observed.drop_duplicates([*keys, "observed"]).merge(rows[keys].drop_duplicates())
    if (repeats := observed.duplicated(keys)).any():
        row = observed[repeats].iloc[0]
        cause = f"there is already another value for {row['patch']} on {row['date']:%Y-%m-%d}."
        raise InputError(f"{row['place']}, line {row['line']}", cause, "Keep only the rows that were forecast.")
    return observed


def _with_truth(rows: pd.DataFrame, observed: pd.DataFrame, tasks: list[str]) -> pd.DataFrame:
    keys = [each for each in tasks if each in observed]
    warn_of_unlike_truth(rows, observed, tasks)
    joined = rows.merge(latest_truth(observed, rows, keys)[[*keys, "observed"]], how="left", on=keys)
    if (lacking := joined["observed"].isna()).all():
        remedy = f"They are matched by {listed(keys)}. Check that the truth is this hub's, and reaches those dates."
        raise InputError("score", "no forecast has an observed value.", remedy)
    if lacking.any():
        first = joined[lacking].iloc[0]
        logger.info(
            "There is no observed value for "
            f"{counted(len(joined[lacking].drop_duplicates(['model', *tasks])), 'forecast')}. Those are "
            f"left out, such as {first['patch']} on {first['date']:%Y-%m-%d}."
        )
    return joined[~lacking]
