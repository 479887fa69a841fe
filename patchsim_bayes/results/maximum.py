"""The maximum-likelihood estimate, and profile likelihoods."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.messages import logger
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.likelihood import Curve, profiles_page, starts_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.folder import MAXIMIZE, PROFILE, Folder
from patchsim_bayes.outputs.storage.record import as_json, versions
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAXIMUM_FILES = ("maximum.json", "starts.csv", "starts.png")
PROFILE_FILES = ("profile.csv", "intervals.csv", "profile.png")


@dataclass(frozen=True)
class Provenance:
    """What a search was run on."""

    title: str
    seed: int
    inputs: dict[str, str]  # the hashes of the config and its tables


class Maximum:
    """A maximum-likelihood estimate. `Study.maximize` makes it.

    :ivar loglik: The log-likelihood there.
    :ivar se: Its Monte Carlo standard error, which is 0 for a deterministic model.
    :ivar parameters: The estimates by name, with the parameters derived from them.
    :ivar starts: A table of where each start ended, the best first.
    :ivar notes: What else a reader should know, such as an estimate on the edge of its range.
    :ivar problems: Why it is not to be trusted, if it is not.

    >>> maximum = pb.load("configs/boarding-school.yaml").maximize(seed=1)
    """

    loglik: float
    se: float
    parameters: dict[str, float]
    starts: pd.DataFrame
    notes: list[str]
    problems: list[str]

    def __init__(
        self,
        provenance: Provenance,
        *,
        loglik: float,
        se: float,
        parameters: dict[str, float],
        starts: pd.DataFrame,
        traces: Mapping[str, Sequence[float]],
        notes: list[str],
        problems: list[str],
    ) -> None:
        self.loglik = loglik
        self.se = se
        self.parameters = parameters
        self.starts = starts
        self.notes = notes
        self.problems = problems
        self._provenance = provenance
        self._title = provenance.title
        self._traces = traces

    def plot(self) -> Figure:
        """Returns a figure of where the starts ended, and for a stochastic model how they climbed.

        >>> len(maximum.plot().axes) == len(maximum.parameters)
        True
        """
        return as_figure(starts_page(self._title, self.starts, self._traces))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the estimates, the starts and the plot.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> maximum.save("output/maximize")
        """
        estimates = as_json({"loglik": self.loglik, "se": self.se, "parameters": self.parameters})
        files = {
            "maximum.json": f"{json.dumps(estimates, indent=2)}\n".encode(),
            "starts.csv": to_csv(self.starts),
            "starts.png": as_png(starts_page(self._title, self.starts, self._traces)),
        }
        _write(Folder(Path(folder), MAXIMIZE), self, files)

    def __repr__(self) -> str:
        verdict = ", NOT TRUSTWORTHY" if self.problems else ""
        return f"<Maximum of {quoted(self._title)}: {height_of(self)}{verdict}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: {height_of(self)}", self.problems + self.notes, estimates_of(self))


def height_of(maximum: Maximum) -> str:
    return f"log-likelihood {maximum.loglik:.2f}" + (f" (standard error {maximum.se:.2f})" if maximum.se else "")


def estimates_of(maximum: Maximum) -> pd.DataFrame:
    return pd.DataFrame(maximum.parameters.items(), columns=["parameter", "estimate"])


class Profile:
    """Profile likelihoods and their 95% confidence intervals. `Study.profile` makes it.

    :ivar points: A table of the highest log-likelihood at each value of each parameter, with its standard error.
    :ivar intervals: A table of each parameter's estimate and interval. An end that the data do not give is NaN.
    :ivar notes: Which profiles are flat, in words.
    :ivar problems: Why the intervals are not to be trusted, if they are not.

    >>> profile = pb.load("configs/boarding-school.yaml").profile("beta", seed=1)
    """

    points: pd.DataFrame
    intervals: pd.DataFrame
    notes: list[str]
    problems: list[str]

    def __init__(self, provenance: Provenance, curves: Sequence[Curve], problems: list[str]) -> None:
        points = [
            (curve.label, *point)
            for curve in curves
            for point in sorted(zip(curve.values, curve.loglik, curve.se, strict=True))
        ]
        self.points = pd.DataFrame(points, columns=["parameter", "value", "loglik", "se"])
        intervals = [(curve.label, curve.estimate, curve.lower, curve.upper) for curve in curves]
        self.intervals = pd.DataFrame(intervals, columns=["parameter", "estimate", "lower", "upper"])
        self.notes = [note for note in map(_flatness, curves) if note]
        self.problems = problems
        self._provenance = provenance
        self._title = provenance.title
        self._curves = curves

    def plot(self) -> Figure:
        """Returns a figure of each profile, with its interval.

        >>> len(profile.plot().axes)
        1
        """
        return as_figure(profiles_page(self._title, self._curves))

    def save(self, folder: str | PathLike[str]) -> None:
        """Writes the points, the intervals and the plot.

        :param folder: Where to write.
        :raises InputError: If it cannot be written, or someone else's file is in the way.

        >>> profile.save("output/maximize")
        """
        files = {
            "profile.csv": to_csv(self.points),
            "intervals.csv": to_csv(self.intervals),
            "profile.png": as_png(profiles_page(self._title, self._curves)),
        }
        _write(Folder(Path(folder), PROFILE), self, files)

    def __repr__(self) -> str:
        names = listed(self.intervals["parameter"])
        verdict = ": NOT TRUSTWORTHY" if self.problems else ""
        return f"<Profile of {names} in {quoted(self._title)}{verdict}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: 95% confidence intervals", self.problems + self.notes, self.intervals)


def _flatness(curve: Curve) -> str:
    label = curve.label
    least, most = curve.values.min(), curve.values.max()
    if np.isnan(curve.lower) and np.isnan(curve.upper):
        return f"The profile of {label} is flat from {least:.3g} to {most:.3g}: these data cannot identify it."
    if np.isnan(curve.lower):
        return f"The profile of {label} is flat down to {least:.3g}: the data give it an upper limit, but no lower one."
    if np.isnan(curve.upper):
        return f"The profile of {label} is flat up to {most:.3g}: the data give it a lower limit, but no upper one."
    return ""


def _write(folder: Folder, result: Maximum | Profile, files: Mapping[str, bytes]) -> None:
    """`maximize` and `profile` share a folder, so each says if the other's files are of another model."""
    provenance = result._provenance
    record = {
        "title": provenance.title,
        "seed": provenance.seed,
        "problems": result.problems,
        "notes": result.notes,
        "inputs": provenance.inputs,
        "versions": versions(),
    }
    folder.write(record, files)
    other_command = PROFILE if folder.command == MAXIMIZE else MAXIMIZE
    with suppress(InputError):  # it has written nothing here
        other_record, _ = Folder(folder.path, other_command).read()
        if other_record.get("inputs") != provenance.inputs:
            logger.warning(f"{listed(other_record['files'])} in {folder.path} are of another model or other data.")
