"""From a stream's cells to what was measured: the limit of detection, and the scale."""

import re
from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import counted, quoted
from patchsim_bayes.inputs.config.setting import NOTHING
from patchsim_bayes.inputs.formats.numerals import says_undetected
from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.tables.numbers import floats_in, missing_words, ranges_in, zero_words
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.scale import scale_of_rows, warn_of_rounding
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.model.distributions.terms import Likelihood
from patchsim_bayes.model.expressions.graph import Floats

_JUST_INSIDE = 1e-6  # how far the highest of `<5` is below 5, where it is yet to be scaled to a count
_ROUNDING = 1e-9


def read_values(table: Table, column: str, likelihood: Likelihood) -> tuple[Floats, Floats]:
    """The lowest and highest that each row allows, in the file's own unit: one array, if there is no interval."""
    is_whole = likelihood.counts and "scale" not in table.options
    step = 0.0  # by which the highest of `<5` is below 5
    if likelihood.counts:
        step = 1 if is_whole else _JUST_INSIDE
    lowest, highest = ranges_in(table, column, is_whole, step)
    if "limit" in table.options:
        lowest, highest = _censored(table, column, lowest, highest, step)
    _warn_of_discarded_samples(table, column)
    if lowest is not highest and not likelihood.signed:
        lowest = np.where(lowest == -np.inf, np.minimum(highest, 0), lowest)
    return lowest, highest


def limit_column(table: Table) -> str | None:
    if (setting := table.options.get("limit")) is None:
        return None
    typed = setting.text("a number or a column's name")
    is_number = re.fullmatch(r"[-+\d.][-+\d.eE\s*/]*", typed) and not table.named(typed)
    return None if is_number else table.chosen(setting)


def _censored(table: Table, column: str, lowest: Floats, highest: Floats, step: float) -> tuple[Floats, Floats]:
    """A value below the limit, and 0, become the interval below it."""
    setting = table.options["limit"]
    if table.flag("cumulative") or table.flag("line_list") or table.choice("absent") in ("zero", "carried"):
        key = next(key for key in ("cumulative", "line_list", "absent") if key in table.options)
        setting.fail(f"a limit is for measured values, and `{key}` derives others from them.", "Remove one of the two.")
    if (source := limit_column(table)) is None:
        limits = np.full(len(table), setting.number(above=0))
    else:
        limits = floats_in(table, source)
        cause = f"is no limit of detection, and the row's {column} needs one."
        table.refuse((highest <= 0) & ~(limits > 0), source, cause, "Give a number above 0.")
        is_blank = table.mapped(source, lambda cell: cell.lower() in missing_words(table) | zero_words(table), bool)
        table.refuse(~np.isfinite(limits) & ~is_blank, source, "is not a number.", "Write a plain number, or nothing.")
    is_below = highest < limits
    if is_below.any():
        table.note(f"{counted(is_below.sum(), 'value is', 'values are')} below the limit of detection.")
    top = np.ceil(limits) - 1 if step == 1 else limits - step
    return np.where(is_below, -np.inf, lowest), np.where(is_below, top, highest)


def _warn_of_discarded_samples(table: Table, column: str) -> None:
    setting = table.options.get("missing", NOTHING)
    words = {word for word in missing_words(table) if says_undetected(word, surely=True)}
    if not words:
        return
    discarded = table.matching(column, lambda cell: cell.lower() in words)
    if discarded.any():
        cell = quoted(table.cells[column].iloc[table.earliest(discarded)])
        table.notices.warn(
            f"{setting.place}: {cell} says that a value is low, so to leave it out biases the fit upwards. Take it "
            "from `missing`, and give the limit of detection under `limit`."
        )


def scaled(reports: Reports, patches: Patches, likelihood: Likelihood) -> Reports:
    """Counts are rounded, and an interval of them keeps the whole numbers that lie inside it.

    Under `aggregate` it is the sums that are rounded, since small daily rates would each come to 0.
    """
    table = reports.table
    if "scale" not in table.options:
        return reports
    factors = scale_of_rows(table, patches, reports.level, reports.unit)
    lowest, highest = reports.values * factors, reports.highest * factors
    if not likelihood.counts:
        return replace(reports, values=lowest, highest=highest)
    least_count = np.ceil(lowest - _ROUNDING) + 0.0  # and never -0.0
    greatest_count = np.floor(highest + _ROUNDING)
    is_interval = (lowest < highest) & (least_count <= greatest_count)
    is_summed_later = "aggregate" in table.options and not table.flag("cumulative")
    if not is_summed_later:
        warn_of_rounding(table, lowest[lowest == highest])
    exact = lowest if is_summed_later else np.round(lowest) + 0.0
    return replace(
        reports, values=np.where(is_interval, least_count, exact), highest=np.where(is_interval, greatest_count, exact)
    )
