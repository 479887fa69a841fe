"""A model's rates at its initial counts, by which to judge it before it is run."""

import numpy as np

from patchsim_bayes.model.equations.steps import exit_rates
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats, Varies, total
from patchsim_bayes.model.spec.transitions import Transition

_MOST_CELLS = 1e6
_FEWEST_TIMES = 30


def hazards_at_start(system: System, vector: Floats, compartment: str, by: Transition | None = None) -> Floats:
    """The rate of leaving a compartment in each stratum, by one transition or by all."""
    model = system.model
    counts = system.initial_counts(vector)
    few = np.minimum(1e-3 * value_of(model.population), 1)  # so that empty compartments show their rates
    counts[: len(model.compartments)] += few
    flows = {by: system.moving[by]} if by else system.moving
    rate = total(exit_rates(system.resolver, flows, compartment).values())
    return value_of(rate, system.at_start(vector, list(counts))) * np.ones(system.size)


def highest_over_time(system: System, vector: Floats, flow: Expr, end: float | None) -> Floats:
    """(stratum,), on the days until `end`, or of a year, if the counts stayed as they start."""
    given = system.at_start(vector, list(system.initial_counts(vector)))
    if flow.varies & Varies.TIME:
        days = int(np.ceil(end or 365))
        count = min(days, max(int(_MOST_CELLS / system.size), _FEWEST_TIMES))
        times = (np.arange(count)[:, None] + 0.5) * days / count
        given |= dict.fromkeys((TIME, HELD_TIME), times)
    return np.atleast_2d(value_of(flow, given) * np.ones(system.size)).max(axis=0)
