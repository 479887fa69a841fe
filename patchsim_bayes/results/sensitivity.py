"""Sobol indices, and the first-order indices of a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.forecasting.draws.trajectories import ParameterDraws
from patchsim_bayes.inputs.config.setting import Setting, arguments
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.messages import tell
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.likelihood import sobol_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import SENSITIVITY, Folder
from patchsim_bayes.outputs.storage.record import versions
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.simulation.failed_runs import FailedRuns, failure_messages
from patchsim_bayes.simulation.sensitivity import Outputs, first_order_indices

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

    def __init__(self, title: str, indices: pd.DataFrame, notes: list[str], problems: list[str]) -> None:
        self._title, self.indices, self.notes, self.problems = title, indices, notes, problems

    def plot(self) -> Figure:
        """Returns a figure of the indices, with a panel for each output.

        >>> len(sensitivity.plot().axes)
        3
        """
        return as_figure(sobol_page(self._title, self.indices))

    def __repr__(self) -> str:
        return f"<Sensitivity of {listed(self.indices['output'].unique())} in {quoted(self._title)}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: Sobol indices", self.problems + self.notes, self.indices)


def sensitivity_files(sensitivity: Sensitivity) -> dict[str, bytes]:
    files = to_csv(sensitivity.indices), as_png(sobol_page(sensitivity._title, sensitivity.indices))
    return dict(zip(SENSITIVITY_FILES, files, strict=True))


def posterior_sensitivity(
    project: Project, fitted: ParameterDraws, given: Mapping[str, Any] | None, folder: Path | None, problems: list[str]
) -> Sensitivity:
    """`problems` are the fit's own."""
    options, generator = project.sensitivity(fitted.system, as_setting(given)), np.random.default_rng(fitted.seed)
    if folder:
        Folder(folder, SENSITIVITY).check_writable(SENSITIVITY_FILES)
    outputs, layout = Outputs(fitted.system, options.outputs, project.reported_times()), fitted.system.layout
    vectors = outputs.system.continuing(fitted.vectors, layout, generator)
    values = outputs(vectors, int(generator.integers(2**61)))
    places = [e for text, part in layout.slices.items() if text not in layout.knots for e in np.r_[part]]
    if not places:
        raise InputError(
            "sensitivity", "the fit has only walks, whose steps are not ranked.", "Use the config instead."
        )
    inputs, labels = fitted.system.named(fitted.vectors)[1][:, places], np.array(layout.labels())[places].tolist()
    solved = dict(zip(options.outputs, np.isfinite(values), strict=True))
    failures = {output: FailedRuns(inputs[~kept], len(kept), kept.sum()) for output, kept in solved.items()}
    notes, failure_problems = failure_messages(failures, labels, inputs)
    found = {}
    for (output, kept), runs in zip(solved.items(), values, strict=True):
        first = first_order_indices(inputs[kept], runs[kept], generator) if varies(runs[kept]) else None
        found[output] = None if first is None else np.vstack([first, np.nan * first])
    note = "The draws of a posterior are dependent, so there are no total indices, and the shares may add up to over 1."
    return written(project.title, found, labels, [note, *notes], folder, fitted.seed, problems + failure_problems)


def varies(values: Floats) -> bool:
    """By more than the solver's error."""
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def written(
    title: str,
    found: Mapping[str, Floats | None],
    labels: list[str],
    notes: list[str],
    folder: Path | None,
    seed: int,
    problems: list[str] | None = None,
) -> Sensitivity:
    rows = np.hstack([np.full((6, len(labels)), np.nan) if each is None else each for each in found.values()])
    table = pd.DataFrame({"output": np.repeat([*found], len(labels)), "parameter": labels * len(found)})
    table = table.assign(**{key: rows[_COLUMNS.index(key)] for key in sorted(_COLUMNS, key=len)})
    notes = notes + [
        f"{text} is the same in every run, so it has no indices." for text, e in found.items() if e is None
    ]
    if (widest := np.nan_to_num(rows[2::3] - rows[1::3]).max()) > _WIDE:
        notes.append(f"The widest interval spans {widest:.2f}. More samples, or a prior with thinner tails, narrow it.")
    sensitivity = Sensitivity(title, table, notes, list(problems or ()))
    tell(notes, sensitivity.problems)
    if folder:
        record = {
            "title": title,
            "seed": seed,
            "notes": notes,
            "problems": sensitivity.problems,
            "versions": versions(),
        }
        Folder(folder, SENSITIVITY).write(record, sensitivity_files(sensitivity))
    return sensitivity


def as_setting(outputs: Mapping[str, Any] | None) -> Setting | None:
    return arguments(outputs=outputs).entries()["outputs"] if outputs else None
