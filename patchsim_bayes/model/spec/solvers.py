"""The table of solvers, with what each can do. `equations/steps.py` holds what each computes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

LONG_STEP = 0.2  # a rate times the step, beyond which the step shows in the results


@dataclass(frozen=True)
class Solver:
    name: str
    description: str  # in which {step} stands for TimeStep
    stepwise: bool = False  # it goes by TimeStep, so whatever happens or is read must do so between two steps
    stochastic: bool = False
    # Within a step its events happen one by one, while coupling is held. So it has no gradient, and no torch engine.
    event_driven: bool = False
    # Given a rate of leaving times the step, how a step that long departs from the equations, if it does.
    effect_of_long_step: Callable[[float], str | None] | None = None


def _empties_at_once(hazard: float) -> str | None:
    if hazard <= 1 + 1e-9:
        return None
    return "so everyone leaves in one step, and R0 is higher than stated. Shorten TimeStep."


def _lengthens_stays(hazard: float) -> str | None:
    if hazard <= LONG_STEP + 1e-9:
        return None
    excess = hazard / -math.expm1(-hazard) - 1
    effect = f"stays there are {excess:.0%} longer than in the ODE"
    return f"above {LONG_STEP}, so {effect}. To match the ODE, shorten TimeStep."


ODE = Solver("ode", "an ODE, with its steps chosen by an error check")
DISCRETE = Solver("discrete", "Euler steps of {step}", stepwise=True, effect_of_long_step=_empties_at_once)
BINOMIAL = Solver(
    "binomial",
    "binomial steps of {step}; the equations give their rates",
    stepwise=True,
    stochastic=True,
    effect_of_long_step=_lengthens_stays,
)
GILLESPIE = Solver(
    "gillespie",
    "exact events, with coupling held for {step} at a time; the equations give their rates",
    stepwise=True,
    stochastic=True,
    event_driven=True,
)
SOLVERS = {solver.name: solver for solver in (ODE, DISCRETE, BINOMIAL, GILLESPIE)}
