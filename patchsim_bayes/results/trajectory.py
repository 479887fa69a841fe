"""What a simulation returns."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.model.expressions.graph import Floats, Varies
from patchsim_bayes.model.spec.frequency import as_dates
from patchsim_bayes.model.spec.strata import Level, Strata
from patchsim_bayes.outputs.tables.tidy import unit_columns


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

    def __getitem__(self, compartment: str) -> Any:
        """One compartment, as (draws..., time, patch)."""
        if compartment not in self.compartments:
            raise KeyError(f"{quoted(compartment)} is not one of the compartments {listed(self.compartments)}")
        return self.values[(slice(None),) * self.solved.ndim + (slice(None), self.compartments.index(compartment))]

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
        return pd.DataFrame(columns | {text: values[:, :, row].ravel() for row, text in enumerate(self.compartments)})

    def __repr__(self) -> str:
        return f"<Trajectory of {listed(self.compartments)}, shape {tuple(self.values.shape)}>"
