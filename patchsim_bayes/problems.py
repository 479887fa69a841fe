"""Why a result is not to be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

# The check that failed. It is empty for a stored problem whose kind was not recorded.
Kind = Literal[
    "r_hat",
    "ess",
    "divergences",
    "pareto_k",
    "modes",
    "elbo",
    "runs",
    "filter",
    "solver",
    "tolerance",
    "forecast",
    "time",
    "",
]


class Problem(NamedTuple):
    kind: Kind
    text: str  # what is wrong, and what to do. It is only ever shown


def recorded(problems: Sequence[Problem]) -> dict[str, list[str]]:
    """As the keys of a run record."""
    return {"problems": [problem.text for problem in problems], "problem_kinds": [problem.kind for problem in problems]}


def problems_of(run: Mapping[str, Any]) -> list[Problem]:
    """Format 1 does not require `problem_kinds`. Without them only the forecast's is known, by its wording then."""
    messages = run["problems"]
    kinds = run.get("problem_kinds") or ["forecast" if "end of the forecast" in message else "" for message in messages]
    return list(map(Problem, kinds, messages))
