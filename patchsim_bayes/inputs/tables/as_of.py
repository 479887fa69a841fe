"""What a backtest or a fit to history may see: the rows of each table as of an origin."""

import hashlib
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from patchsim_bayes.inputs.config.setting import Setting


class NoEarlierReportsError(Exception):
    """A stream has no history, since `last` leaves out none of its reports."""


@dataclass(frozen=True)
class AsOf:
    """The default sees all that the config asks for."""

    origin: float = np.inf  # a day number if the observations are dated, else a time
    dated: bool = True
    whole: bool = False  # whether `last` is ignored
    overlapping: bool = False  # whether every row of a `rolling` stream is read, as the truth for any origin
    earlier: float | None = None  # if set, this many days of the reports that `last` leaves out are read instead
    left_out: tuple[str, ...] = ()  # patches, which are then in no table
    _seen: dict[int, pd.DataFrame] = field(default_factory=dict)

    def in_days(self, start: date | None) -> float:
        """The origin, counted from t = 0."""
        return self.origin - (start.toordinal() if start and self.dated else 0)

    def saw(self, setting: Setting, cells: pd.DataFrame) -> None:
        """A later call for the same table replaces an earlier one."""
        if self.origin < np.inf:
            self._seen[id(setting)] = cells

    def digest(self) -> str:
        """Of the rows seen. Those added after the origin leave it as it was."""
        hashes = [pd.util.hash_pandas_object(cells, index=False).to_numpy().tobytes() for cells in self._seen.values()]
        return hashlib.sha256(b"|".join(hashes)).hexdigest()
