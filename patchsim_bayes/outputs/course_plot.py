"""One quantity of the epidemic's course, with a panel for each patch."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from patchsim_bayes.outputs.pages import GREY, Axis, Mark, Panel, as_numbers, band_marks, over_time

TITLES = {"Rt": "effective reproduction number", "infections": "new infections", "attack_rate": "attack rate"}


def course_panels(course: pd.DataFrame, quantity: str, patches: Sequence[str], last: float) -> list[Panel]:
    """`last` is when the data end, as `as_numbers` gives it."""
    own, dated = course[course["quantity"] == quantity], "date" in course
    rows, times = own.groupby("patch").indices, as_numbers(own["date" if dated else "time"])
    values, panels = own[["q2.5", "q25", "q50", "q75", "q97.5"]].to_numpy(), []
    for patch in patches:
        x, bands = times[rows[patch]], values[rows[patch]].T
        threshold = [Mark(x[[0, -1]], np.ones(2), GREY, 0.8)] * (quantity == "Rt")
        y = replace(Axis.around([bands, [0, len(threshold)]]), low=0)
        title = "all patches" if patch == "all" else patch
        panels.append(over_time(title, [*threshold, *band_marks(x, bands, last)], y, last, dated))
    return panels
