"""What a simulation returns."""

import math
from dataclasses import dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.strata import Level, Strata
from patchsim_bayes.outputs.storage.folder import Folder, replace_file
from patchsim_bayes.outputs.tables.csv_files import to_csv
from patchsim_bayes.outputs.tables.tidy import unit_columns

TRAJECTORY_FILE = "trajectory.csv"
_HEADER = b"replicate,time,"


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Counts over time. `Study.simulate` makes it, and `run["I"]` is one compartment.

    :ivar values: An array or a tensor of shape (draws..., time, compartment, patch[, group]).
    :ivar solved: For each draw, whether it has a valid solution. One that has none holds NaN.
    :ivar times: The days.
    :ivar compartments: The names of the compartments, and then of the continuous variables.

    >>> run = pb.load("configs/patchsim-groups.yaml").simulate(range(3))
    """

    values: Any
    solved: Any
    times: Floats
    compartments: tuple[str, ...]
    _strata: Strata
    _start: date | None

    @property
    def patches(self) -> tuple[str, ...]:
        """The patches' ids, in the order of their axis.

        >>> run.patches[:2]
        ('Ash', 'Birch')
        """
        return self._strata.patches

    @property
    def groups(self) -> tuple[str, ...]:
        """The groups' names, likewise. It is empty for a model without groups.

        >>> run.groups
        ('child', 'adult')
        """
        return self._strata.groups

    @property
    def problems(self) -> list[str]:
        """Why it is not to be trusted, if it is not.

        >>> run.problems
        []
        """
        unsolved = int((~self.solved).sum())
        if not unsolved:
            return []
        runs = math.prod(self.solved.shape)
        return [f"There is no valid solution in {unsolved:,} of {runs:,} runs. They hold NaN, and `solved` says which."]

    def __getitem__(self, compartment: str) -> Any:
        """One compartment, as (draws..., time, patch)."""
        if compartment not in self.compartments:
            raise KeyError(f"{quoted(compartment)} is not one of the compartments {listed(self.compartments)}")
        every_draw_and_time = (slice(None),) * (self.solved.ndim + 1)
        return self.values[(*every_draw_and_time, self.compartments.index(compartment))]

    def to_frame(self) -> pd.DataFrame:
        """Returns a table with a row for each replicate (or draw), time, patch and group.

        >>> len(run.to_frame())
        48
        """
        values = self.values if isinstance(self.values, np.ndarray) else self.values.detach().cpu().numpy()
        values = values.reshape(-1, len(self.times), len(self.compartments), self._strata.size)
        replicate, time, stratum = np.indices((len(values), len(self.times), self._strata.size)).reshape(3, -1)
        columns = {"replicate": replicate, "time": self.times[time]}
        if self._start:
            columns["date"] = as_dates(self._start.toordinal() + self.times[time])
        columns |= unit_columns(Level(self._strata, Varies.STRATUM), stratum)
        columns |= {name: values[:, :, row].ravel() for row, name in enumerate(self.compartments)}
        return pd.DataFrame(columns)

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes `to_frame()` as trajectory.csv.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> run.save("output/groups")
        """
        output = Folder(Path(folder))
        output.check_writable()
        output.check_not_ours(TRAJECTORY_FILE)
        _check_is_a_trajectory(output.path / TRAJECTORY_FILE)
        replace_file(output.path / TRAJECTORY_FILE, to_csv(self.to_frame()))

    def __repr__(self) -> str:
        return f"<Trajectory of {listed(self.compartments)}, shape {tuple(self.values.shape)}>"


def _check_is_a_trajectory(path: Path) -> None:
    """It has no record to say that we wrote it, so it is known by its header."""
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_HEADER)) != _HEADER:
                raise InputError(str(path), "`simulate` did not write this.", "Move it, or choose another --output.")
