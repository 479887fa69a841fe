"""One quantity of the epidemic's course, with a panel for each patch."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from patchsim_bayes.outputs.figures import GREY, Plot, add_legend, name_panel, panels, plot_bands, time_axis

TITLES = {"Rt": "effective reproduction number", "infections": "new infections", "attack_rate": "attack rate"}


def plot_course(course: pd.DataFrame, quantity: str, patches: Sequence[str], last: Any, title: str) -> Plot:
    """`last` is when the data end."""
    when = "date" if "date" in course else "time"
    by_patch = course[course["quantity"] == quantity].set_index(when).groupby("patch")
    figure, axes = panels(len(patches), title)
    legend: dict[str, Any] = {}
    for patch, panel in zip(patches, axes, strict=True):
        band = by_patch.get_group(patch)[["q2.5", "q25", "q50", "q75", "q97.5"]]
        legend |= plot_bands(panel, band, last)
        if quantity == "Rt":
            panel.axhline(1, color=GREY, linewidth=0.8)
        panel.set_ylim(bottom=0)
        name_panel(panel, "all patches" if patch == "all" else patch)
        time_axis(panel, when)
    add_legend(figure, list(legend.values()), list(legend))
    return figure
