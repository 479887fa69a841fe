"""Expressions that turn series over time into one number, such as `peak(I) / final(R)`."""

from collections.abc import Callable, Mapping

from patchsim_bayes.errors import InputError, listed
from patchsim_bayes.model.expressions.evaluation import as_arguments, evaluate
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import Expr, Floats
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import ordered, substitute

# From values, (run, time), and their times.
REDUCTIONS: dict[str, Callable[[Floats, Floats], Floats]] = {
    "final": lambda values, _: values[:, -1],
    "peak": lambda values, _: values.max(axis=1),
    "peak_time": lambda values, times: times[values.argmax(axis=1)] + 0 * values.max(axis=1),
    "cumulative": lambda values, _: values.sum(axis=1),
}


def _reductions_in(root: Expr) -> list[Expr]:
    return [current for current in ordered([root]) if current.op in REDUCTIONS]


def series_in(root: Expr, place: str) -> list[Expr]:
    """What the reductions are of. Around them there may be only numbers and elementwise functions."""
    calls = _reductions_in(root)
    choices = listed(f"{reduction}()" for reduction in REDUCTIONS)
    around_calls = {current.op for current in ordered([root], set(calls))}
    if not calls or not around_calls <= {*REDUCTIONS, *FUNCTIONS, "constant", "literal"}:
        raise InputError(
            place, f"{written(root)} is not one number for a whole run.", f"Put each name inside {choices}."
        )
    if any(_reductions_in(call.args[0]) for call in calls):
        raise InputError(place, f"{written(root)} has one of {choices} inside another.", "Use them side by side.")
    return list(dict.fromkeys(call.args[0] for call in calls))


def summarised(root: Expr, series: Mapping[Expr, tuple[Floats, Floats]]) -> Floats:
    """For each run. `series` gives the values and times of what `series_in` returned."""
    calls = _reductions_in(root)
    given = as_arguments(REDUCTIONS[call.op](*series[call.args[0]]) for call in calls)
    return evaluate([substitute(root, dict(zip(calls, given, strict=True)))], given)[0]
