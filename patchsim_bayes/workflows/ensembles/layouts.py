"""The members' rows side by side, in a backtest's layout, a hub's or both."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.scoring.scores import task_in_words
from patchsim_bayes.inputs.formats.ids import Ids, as_number
from patchsim_bayes.messages import logger
from patchsim_bayes.workflows.ensembles.members import OWN_TASKS, Part

_NOT_TASKS = ("member", "seen", "kind", "quantile", "id", "value")


@dataclass(frozen=True)
class Layout:
    rows: pd.DataFrame  # with the columns of `tasks` and of _NOT_TASKS. `seen` is the last day whose data were seen
    tasks: list[str]


def layouts(parts: Sequence[Part], lead: int) -> tuple[Layout | None, Layout | None]:
    """A backtest's and a hub's, each if all members have it."""
    no_table, no_hub = ([e.member for e in parts if getattr(e, key) is None] for key in ("table", "hub"))
    if no_table and no_hub:
        cause = f"{quoted(no_table[0])} has only hub files, and {quoted(no_hub[0])} has none."
        remedy = "Give its config `Forecast.hub`. Of a backtest give the folder, since the object has no hub files."
        raise InputError("ensemble", cause, remedy)
    table = hub = None
    if not no_hub:
        rows = _stacked([(each.member, each.hub) for each in parts])
        usual = rows["origin"] - pd.Timedelta(days=lead)
        seen = rows["seen"].fillna(usual) if "seen" in rows else usual
        rows["seen"] = seen.groupby(rows["origin"]).transform("min")
        hub = _checked(Layout(rows, [each for each in rows if each not in _NOT_TASKS]))
    elif len(no_hub) < len(parts):
        logger.warning(f"there is no hub file, since {quoted(no_hub[0])} has none.")
    try:
        if not no_table:
            rows = _stacked([(each.member, each.table) for each in parts])
            rows = rows.assign(seen=rows["origin"], kind="quantile", id="")
            table = _checked(Layout(rows, [each for each in OWN_TASKS if each in rows]))
    except InputError as error:  # configs for one hub may name or date their streams differently
        if hub is None:
            raise
        logger.warning(f"only the hub files are combined. In the members' own tables, {error.cause}")
    return table, hub


def _checked(layout: Layout) -> Layout:
    _refuse_repeats(layout)
    _tell_what_is_lacking(layout)
    return layout


def _stacked(frames: Sequence[tuple[str, pd.DataFrame]]) -> pd.DataFrame:
    first, columns = frames[0][0], set(frames[0][1])
    for name, own in frames:
        if odd := (set(own) ^ columns) - {"seen"}:
            cause = f"its columns and those of {quoted(first)} differ in {listed(sorted(odd))}."
            raise InputError(f"member {quoted(name)}", cause, "Members must forecast the same things.")
    rows = pd.concat([own.assign(member=name) for name, own in frames], ignore_index=True)
    patches = rows["patch"].unique()
    padded = Ids([each for each in patches if str(each) != as_number(str(each))])  # a spreadsheet turns 01 into 1
    spelling = {each: padded.known[at] if (at := padded.position(str(each))) >= 0 else str(each) for each in patches}
    return rows.assign(patch=rows["patch"].map(spelling))


def _refuse_repeats(layout: Layout) -> None:
    rows = layout.rows
    if len(repeats := rows[rows.duplicated(["member", *layout.tasks, "kind", "quantile", "id"])]):
        row = repeats.iloc[0]
        place = f"member {quoted(row['member'])}, {task_in_words(row[layout.tasks])}"
        raise InputError(place, f"{row['kind']} {row['id'] or row['quantile']} is there twice.", "Give it once.")


def _tell_what_is_lacking(layout: Layout) -> None:
    keys = [*layout.tasks, "kind"]
    made = layout.rows[["member", *keys]].drop_duplicates()
    every = made[keys].drop_duplicates()
    if len(made) == len(every) and made["member"].nunique() > 1:
        examples = (f"{quoted(name)} has {task_in_words(own.iloc[0][keys])}" for name, own in made.groupby("member"))
        raise InputError("ensemble", "no two members forecast the same task.", f"{'; '.join(list(examples)[:2])}.")
    for name, own in made.groupby("member", sort=False):
        if len(own) < len(every):
            example = every.merge(own, how="left").query("member.isna()").iloc[0][keys]
            logger.warning(
                f"{quoted(name)} lacks {len(every) - len(own):,} of {len(every):,} tasks, such as "
                f"{task_in_words(example)}. There the other members share its weight."
            )
