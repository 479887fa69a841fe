"""Sobol indices, as a table, a plot and files."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Setting, arguments
from patchsim_bayes.messages import tell
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.likelihood import sobol_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import SENSITIVITY, Folder
from patchsim_bayes.outputs.storage.record import versions
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SENSITIVITY_FILES = ("sobol.csv", "sobol.png")
_WIDE = 0.25  # for the interval of an index
_COLUMNS = ("first", "first_lower", "first_upper", "total", "total_lower", "total_upper")


class Sensitivity:
    """How much of each output's variance each parameter explains. `Study.sensitivity` and `Result.sensitivity` make it.

    :ivar indices: A table of first-order and total Sobol indices, with 95% intervals for their sampling error.
    :ivar notes: What else a reader should know.
    :ivar problems: Why the indices are not to be trusted, if they are not.

    >>> sensitivity = pb.load("configs/boarding-school.yaml").sensitivity(samples=512, seed=1)
    """

    indices: pd.DataFrame
    notes: list[str]
    problems: list[str]

    def __init__(self, title: str, indices: pd.DataFrame, notes: list[str], problems: list[str], seed: int) -> None:
        self.indices = indices
        self.notes = notes
        self.problems = problems
        self._title = title
        self._seed = seed

    def plot(self) -> Figure:
        """Returns a figure of the indices, with a panel for each output.

        >>> len(sensitivity.plot().axes)
        3
        """
        return as_figure(sobol_page(self._title, self.indices))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the indices and the plot.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> sensitivity.save("output/sensitivity")
        """
        record = {"title": self._title, "seed": self._seed, "notes": self.notes, "problems": self.problems}
        files = {"sobol.csv": to_csv(self.indices), "sobol.png": as_png(sobol_page(self._title, self.indices))}
        Folder(Path(folder), SENSITIVITY).write(record | {"versions": versions()}, files)

    def __repr__(self) -> str:
        return f"<Sensitivity of {listed(self.indices['output'].unique())} in {quoted(self._title)}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: Sobol indices", self.problems + self.notes, self.indices)


def sensitivity_of(
    title: str,
    by_output: Mapping[str, Floats | None],
    labels: list[str],
    notes: list[str],
    problems: list[str],
    seed: int,
) -> Sensitivity:
    """Each output's indices are (column, parameter), or None if it does not vary. It tells the notes and problems."""
    blank = np.full((len(_COLUMNS), len(labels)), np.nan)
    stacked = np.hstack([blank if indices is None else indices for indices in by_output.values()])
    columns = dict(zip(_COLUMNS, stacked, strict=True))
    table = pd.DataFrame({"output": np.repeat(list(by_output), len(labels)), "parameter": labels * len(by_output)})
    table = table.assign(**{name: columns[name] for name in sorted(_COLUMNS, key=len)})
    constant = [output for output, indices in by_output.items() if indices is None]
    notes = notes + [f"{output} is the same in every run, so it has no indices." for output in constant]
    widths = [columns[f"{order}_upper"] - columns[f"{order}_lower"] for order in ("first", "total")]
    widest = np.nan_to_num(widths).max()
    if widest > _WIDE:
        notes.append(f"The widest interval spans {widest:.2f}. More samples, or a prior with thinner tails, narrow it.")
    tell(notes, problems)
    return Sensitivity(title, table, notes, problems, seed)


def varies(values: Floats) -> bool:
    """By more than the solver's error."""
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def as_setting(outputs: Mapping[str, Any] | None) -> Setting | None:
    return arguments(outputs=outputs).entries()["outputs"] if outputs else None
