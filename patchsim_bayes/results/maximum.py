"""The maximum-likelihood estimate, and profile likelihoods."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.outputs.drawing.render import as_figure, as_png
from patchsim_bayes.outputs.plots.likelihood import Curve, profiles_page, starts_page
from patchsim_bayes.outputs.report.markup import card
from patchsim_bayes.outputs.storage.record import as_json
from patchsim_bayes.outputs.tables.csv_files import to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAXIMUM_FILES, PROFILE_FILES = (
    ("maximum.json", "starts.csv", "starts.png"),
    ("profile.csv", "intervals.csv", "profile.png"),
)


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
        title: str,
        loglik: float,
        se: float,
        parameters: dict[str, float],
        starts: pd.DataFrame,
        traces: Mapping[str, Sequence[float]],
    ) -> None:
        self.loglik, self.se, self.parameters, self.starts, self.notes, self.problems = (
            loglik,
            se,
            parameters,
            starts,
            [],
            [],
        )
        self._title, self._traces = title, traces

    def plot(self) -> Figure:
        """Returns a figure of where the starts ended, and for a stochastic model how they climbed.

        >>> len(maximum.plot().axes) == len(maximum.parameters)
        True
        """
        return as_figure(starts_page(self._title, self.starts, self._traces))

    def __repr__(self) -> str:
        return f"<Maximum of {quoted(self._title)}: {height_of(self)}{', NOT TRUSTWORTHY' if self.problems else ''}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: {height_of(self)}", self.problems + self.notes, estimates_of(self))


def height_of(maximum: Maximum) -> str:
    return f"log-likelihood {maximum.loglik:.2f}" + (f" (standard error {maximum.se:.2f})" if maximum.se else "")


def estimates_of(maximum: Maximum) -> pd.DataFrame:
    return pd.DataFrame(maximum.parameters.items(), columns=["parameter", "estimate"])


def maximum_files(maximum: Maximum) -> dict[str, bytes]:
    text = json.dumps(as_json({"loglik": maximum.loglik, "se": maximum.se, "parameters": maximum.parameters}), indent=2)
    picture = as_png(starts_page(maximum._title, maximum.starts, maximum._traces))
    return dict(zip(MAXIMUM_FILES, (f"{text}\n".encode(), to_csv(maximum.starts), picture), strict=True))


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

    def __init__(self, title: str, curves: Sequence[Curve], problems: list[str]) -> None:
        self._title, self._curves, self.problems = title, curves, problems
        rows = [
            (each.label, *row) for each in curves for row in sorted(zip(each.values, each.loglik, each.se, strict=True))
        ]
        self.points = pd.DataFrame(rows, columns=["parameter", "value", "loglik", "se"])
        ends = [(each.label, each.estimate, each.lower, each.upper) for each in curves]
        self.intervals = pd.DataFrame(ends, columns=["parameter", "estimate", "lower", "upper"])
        self.notes = [note for each in curves if (note := _flatness(each))]

    def plot(self) -> Figure:
        """Returns a figure of each profile, with its interval.

        >>> len(profile.plot().axes)
        1
        """
        return as_figure(profiles_page(self._title, self._curves))

    def __repr__(self) -> str:
        names = listed(self.intervals["parameter"])
        return f"<Profile of {names} in {quoted(self._title)}{': NOT TRUSTWORTHY' if self.problems else ''}>"

    def _repr_html_(self) -> str:
        return card(f"{self._title}: 95% confidence intervals", self.problems + self.notes, self.intervals)


def _flatness(curve: Curve) -> str:
    least, most, label = curve.values.min(), curve.values.max(), curve.label
    if np.isnan(curve.lower) and np.isnan(curve.upper):
        return f"The profile of {label} is flat from {least:.3g} to {most:.3g}: these data cannot identify it."
    if np.isnan(curve.lower):
        return f"The profile of {label} is flat down to {least:.3g}: the data give it an upper limit, but no lower one."
    if np.isnan(curve.upper):
        return f"The profile of {label} is flat up to {most:.3g}: the data give it a lower limit, but no upper one."
    return ""


def profile_files(profile: Profile) -> dict[str, bytes]:
    files = to_csv(profile.points), to_csv(profile.intervals), as_png(profiles_page(profile._title, profile._curves))
    return dict(zip(PROFILE_FILES, files, strict=True))
