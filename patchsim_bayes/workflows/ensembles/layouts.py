"""The members' rows side by side, in a backtest's layout, a hub's or both."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.scoring.scores import task_in_words
from patchsim_bayes.inputs.formats.ids import Ids, as_number
from patchsim_bayes.messages import logger
from patchsim_bayes.workflows.ensembles.members import BACKTEST_TASKS, Part

_NOT_TASKS = ("member", "seen", "kind", "quantile", "id", "value")


@dataclass(frozen=True)
class Layout:
    rows: pd.DataFrame  # with the columns of `tasks` and of _NOT_TASKS. `seen` is the last day whose data were seen
    tasks: list[str]


def layouts(parts: Sequence[Part], lead: int) -> tuple[Layout | None, Layout | None]:
    """A backtest's and a hub's, each if all members have it."""
    no_table = [part.member for part in parts if part.table is None]
    no_hub = [part.member for part in parts if part.hub is None]
    if no_table and no_hub:
        cause = f"{quoted(no_table[0])} has only hub files, and {quoted(no_hub[0])} has none."
        remedy = "Give its config `Forecast.hub`. Of a backtest give the folder, since the object has no hub files."
        raise InputError("ensemble", cause, remedy)
    hub = None
    if not no_hub:
        hub = _hub_layout(parts, lead)
    elif len(no_hub) < len(parts):
        logger.warning(f"there is no hub file, since {quoted(no_hub[0])} has none.")
    try:
        table = None if no_table else _backtest_layout(parts)
    except InputError as error:  # configs for one hub may name or date their streams differently
        if hub is None:
            raise
        logger.warning(f"only the hub files are combined. In the members' own tables, {error.cause}")
    return table, hub


def _checked(layout: Layout) -> Layout:
    _refuse_repeats(layout)
    _tell_what_is_lacking(layout)
    return layout


def _hub_layout(parts: Sequence[Part], lead: int) -> Layout:
    rows = _stacked([(part.member, part.hub) for part in parts])
    usual = rows["origin"] - pd.Timedelta(days=lead)
    seen = rows["seen"].fillna(usual) if "seen" in rows else usual
    rows["seen"] = seen.groupby(rows["origin"]).transform("min")
    return _checked(Layout(rows, [column for column in rows if column not in _NOT_TASKS]))


def _backtest_layout(parts: Sequence[Part]) -> Layout:
    rows = _stacked([(part.member, part.table) for part in parts])
    rows = rows.assign(seen=rows["origin"], kind="quantile", id="")
    return _checked(Layout(rows, [column for column in BACKTEST_TASKS if column in rows]))


def _stacked(tables: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    first_member, first_table = tables[0]
    for member, table in tables:
        if unshared := (set(table) ^ set(first_table)) - {"seen"}:
            cause = f"its columns and those of {quoted(first_member)} differ in {listed(sorted(unshared))}."
            raise InputError(f"member {quoted(member)}", cause, "Members must forecast the same things.")
    rows = pd.concat([table.assign(member=member) for member, table in tables], ignore_index=True)
    return rows.assign(patch=_with_leading_zeros(rows["patch"]))


def _with_leading_zeros(patches: pd.Series) -> pd.Series:
    """A spreadsheet turns 01 into 1, so an id takes any padded spelling that another member has for it."""
    padded = Ids([patch for patch in patches.unique() if str(patch) != as_number(str(patch))])
    positions = {patch: padded.position(str(patch)) for patch in patches.unique()}
    return patches.map({patch: padded.known[at] if at >= 0 else str(patch) for patch, at in positions.items()})


def _refuse_repeats(layout: Layout) -> None:
    rows = layout.rows
    repeats = rows[rows.duplicated(["member", *layout.tasks, "kind", "quantile", "id"])]
    if len(repeats):
        row = repeats.iloc[0]
        place = f"member {quoted(row['member'])}, {task_in_words(row[layout.tasks])}"
        raise InputError(place, f"{row['kind']} {row['id'] or row['quantile']} is there twice.", "Give it once.")


def _tell_what_is_lacking(layout: Layout) -> None:
    keys = [*layout.tasks, "kind"]
    made = layout.rows[["member", *keys]].drop_duplicates()
    every = made[keys].drop_duplicates()
    if len(made) == len(every) and made["member"].nunique() > 1:
        examples = (
            f"{quoted(name)} has {task_in_words(tasks.iloc[0][keys])}" for name, tasks in made.groupby("member")
        )
        raise InputError("ensemble", "no two members forecast the same task.", f"{'; '.join(list(examples)[:2])}.")
    for name, tasks in made.groupby("member", sort=False):
        if len(tasks) < len(every):
            example = every.merge(tasks, how="left").query("member.isna()").iloc[0][keys]
            logger.warning(
                f"{quoted(name)} lacks {len(every) - len(tasks):,} of {len(every):,} tasks, such as "
                f"{task_in_words(example)}. There the other members share its weight."
            )
