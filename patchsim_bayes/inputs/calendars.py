"""Dates and week labels to day numbers (proleptic ordinals)."""

import re
from datetime import date

import numpy as np

from patchsim_bayes.errors import quoted
from patchsim_bayes.inputs.setting import Setting
from patchsim_bayes.inputs.table import Table
from patchsim_bayes.model.expression import Integers

_DATE = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(?:[T ]\d{1,2}:\d\d[\d:.]* ?(?:Z|UTC|[+-][\d:]+)?)?", re.ASCII)
_WEEK = re.compile(r"(\d{4})[- ]?K?W(\d{1,2})", re.ASCII | re.IGNORECASE)
_REMEDY = "Write dates as 2020-03-31, or ISO weeks as 2020-W14."


def day_number(text: str) -> int:
    """A week is dated by its last day. Gives 0, which is no date, for anything else."""
    try:
        if match := _DATE.fullmatch(text):
            return date(int(match[1]), int(match[3]), int(match[4])).toordinal()
        if match := _WEEK.fullmatch(text):
            return date.fromisocalendar(int(match[1]), int(match[2]), 7).toordinal()
    except ValueError:
        pass
    return 0


def is_week(text: str) -> bool:
    return bool(_WEEK.fullmatch(text))


def day_of(setting: Setting) -> int:
    if not (day := day_number(setting.text("a date"))):
        setting.fail(f"{quoted(setting.text())} is not a date.", _REMEDY)
    return day


def days_of(table: Table, column: str) -> Integers:
    days = table.mapped(column, day_number, np.intp)
    table.refuse(days == 0, column, "is not a date.", _REMEDY)
    return days
