"""Searches from several starts, and whether the best of them agree."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.workflows.jobs.records import Record, finished


@dataclass(frozen=True)
class Search:
    """What a search for the maximum found."""

    starts: dict[str, Record]  # the best first
    final: Record
    problems: list[str]
    particles: int = 0  # of the first round
    by_patch: bool = False


def work_of(system: System) -> int:
    """Of one run, in steps times strata."""
    return len(system.stops) * system.size


def ranked(records: dict[str, Record]) -> dict[str, Record]:
    """Those that finished, with the best first."""
    done = finished(records)
    if not done:
        first = next(iter(records.values()))
        raise InputError("maximize", f"every start failed: {first['problems'][0]}")
    labels = sorted(done, key=lambda label: done[label]["se"] - done[label]["loglik"])
    return {label: done[label] for label in labels}


def disagreement(best_first: list[Record], slack: float) -> list[str]:
    """The problem, if the two best are further apart than `slack` and their standard errors explain."""
    if len(best_first) < 2:
        return ["Only one start finished, so nothing confirms its maximum. Raise --starts."]
    best, second = best_first[:2]
    gap = abs(best["loglik"] - second["loglik"])
    noise = slack + 2 * np.hypot(best["se"], second["se"])
    if gap <= noise < np.inf:
        return []
    return [
        f"The two best starts end {gap:.2f} apart in log-likelihood, where noise explains {noise:.2f}. There may be "
        "several maxima, and a higher one unfound. Raise --starts, or put the best values under Parameters."
    ]
