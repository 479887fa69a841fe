"""Which of a config's keys is to blame for a run that has gone wrong."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from patchsim_bayes.errors import InputError
from patchsim_bayes.model.equations.checks import NEGLIGIBLE
from patchsim_bayes.model.equations.jumps import LOWEST_FRACTION
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats, state
from patchsim_bayes.model.spec.model import whole_of

GUARD = "Guard such a rate with max(0, ...)."
_TIMES_TRIED = 25


def keys_of_rates(system: System) -> str:
    """Where no one entry can be blamed."""
    places = [move.place for move in system.model.transitions] + [event.place for event in system.model.events]
    keys = [key for key in ("Transitions", "Movements", "Ageing", "Events") if any(key in place for place in places)]
    return " or ".join(keys) or "Transitions"


def first_fault(system: System, vector: Floats, times: Floats, states: Floats) -> InputError | None:
    """Of one run, whose states are (time, variable, stratum). None unless a count is negative or a rate is invalid."""
    model = system.model
    is_negative = states[:, : len(model.compartments)] < -NEGLIGIBLE * system.people
    is_faulty = is_negative.any(axis=(1, 2)) | ~np.isfinite(states).all(axis=(1, 2))
    if not is_faulty.any():
        return None
    stop = int(is_faulty.argmax())
    when = f"by t = {times[stop]:g}"
    last_sound = states[stop - 1] if stop else system.initial_counts(vector)
    span = (times[stop - 1] if stop else 0.0, times[stop])
    fault = _invalid_rate(system, vector, span, last_sound)
    if not is_negative[stop].any():
        return None if fault is None else InputError(fault.place, f"{when}, {fault.cause}.", GUARD)
    row, stratum = np.argwhere(is_negative[stop])[0]
    cause = f"{whole_of(model.compartments[row])} is below 0{model.strata.inside(stratum)} {when}"
    emptied = states[stop].copy()
    emptied[: len(model.compartments)] = emptied[: len(model.compartments)].clip(0)
    fault = fault or _invalid_rate(system, vector, span, emptied)
    if fault:
        return InputError(fault.place, f"{cause}, because {fault.cause}.", GUARD)
    flows = _values(system, [*system.moving.values()], vector, span, emptied)
    for transition, flow in zip(system.moving, flows, strict=True):
        if transition.source == model.compartments[row] and (flow[:, stratum] > 0).any():
            return InputError(transition.place, f"{cause}.", "A flow must fall to 0 as its source empties.")
    remedy = "A flow must fall to 0 as its source empties, and no rate may turn negative."
    return InputError(keys_of_rates(system), f"{cause}.", remedy)


class _InvalidRate(NamedTuple):
    place: str
    cause: str


def _invalid_rate(system: System, vector: Floats, span: tuple[float, float], counts: Floats) -> _InvalidRate | None:
    for place, subject, values, lowest in _rates(system, vector, span, counts):
        if (values < lowest).any():
            return _InvalidRate(place, f"{subject} turns negative")
        if not np.isfinite(values).all():
            return _InvalidRate(place, f"{subject} is not finite")
    return None


def _rates(
    system: System, vector: Floats, span: tuple[float, float], counts: Floats
) -> Iterator[tuple[str, str, Floats, float]]:
    """The place, the subject, the values and the lowest valid value of each."""
    flows = _values(system, [*system.moving.values()], vector, span, counts)
    for transition, flow in zip(system.moving, flows, strict=True):
        yield transition.place, f"the rate of {transition.label}", flow, -NEGLIGIBLE * system.people
    for event in system.model.events:
        for time in event.times[(span[0] <= event.times) & (event.times <= span[1])]:
            (fraction,) = _values(system, [system.resolver.resolve(event.fraction)], vector, (time, time), counts)
            yield event.place, "the event's fraction", fraction, LOWEST_FRACTION


def _values(
    system: System, roots: list[Expr], vector: Floats, span: tuple[float, float], counts: Floats
) -> list[Floats]:
    """Each is (time, stratum), at times throughout the span, with the state held as it is."""
    times = np.unique(np.linspace(*span, _TIMES_TRIED))[:, None]
    given: dict[Expr, Any] = system.layout.given(vector) | {TIME: times, HELD_TIME: times}
    given |= {state(row): values for row, values in enumerate(counts)}
    with np.errstate(all="ignore"):
        return [np.broadcast_to(values, (len(times), system.size)) for values in evaluate(roots, given)]
