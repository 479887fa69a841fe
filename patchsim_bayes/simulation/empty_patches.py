"""The warning that a table of movements asks for more people than a patch holds."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from patchsim_bayes.engines.factory import make_engine, make_filters
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.model.equations.resolver import STRATUM_TOTAL
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.expressions.evaluation import evaluate
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, Expr, Floats, Varies, node, state
from patchsim_bayes.model.spec.headcounts import SHORTEST_FULL_STAY, HeadcountMovement
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.scenarios import Scenarios

_MOST_RUNS = 8
_JUST_BEFORE = 1e-4  # days, so that a state is set against the table that led to it


def wanted_by_table(model: Model) -> dict[str, Expr]:
    return {move.place: move.wanted for move in model.transitions if isinstance(move, HeadcountMovement)}


def empty_patch_warnings(system: System, inputs: Mapping[Expr, Any], times: Floats, states: Floats) -> list[str]:
    """`states` are (run, time, variable, stratum), and each input is (run, 1, stratum) or broadcasts to that."""
    model, warnings = system.model, []
    given = {**inputs, TIME: times[:, None], HELD_TIME: np.maximum(times - _JUST_BEFORE, 0)[:, None]}
    given |= {state(row): states[:, :, row] for row in range(len(model.variables))}
    stay = max(model.time_step, SHORTEST_FULL_STAY) if system.stepwise else SHORTEST_FULL_STAY
    for place, wanted in wanted_by_table(model).items():
        with np.errstate(all="ignore"):
            leaving, held = evaluate(map(system.resolver.resolve, (wanted, node("total", (STRATUM_TOTAL,)))), given)
        is_short = np.broadcast_to(leaving * stay > np.maximum(held, 0), states[:, :, 0].shape).any(axis=0)
        if is_short.any():
            stops, strata = np.nonzero(is_short)
            patches = dict.fromkeys(model.strata.unit_of(Varies.PATCH)[strata].tolist())
            names = listed((quoted(model.strata.patches[patch]) for patch in patches), 5)
            warnings.append(
                f"{place}: by {model.when(times[stops[0]])} the table asks for more people than there are in {names}, "
                "so fewer move. Check the weights, and that the table has the return journeys."
            )
    return warnings


def empty_patches_ahead(fitted: System, vectors: Floats, horizon: float, scenarios: Scenarios | None) -> list[str]:
    """Over the data and a forecast, in the baseline and in each scenario."""
    end = max(stream.ends[-1] for stream in fitted.model.streams) + horizon
    models = scenarios.models.values() if scenarios and scenarios.alternatives else [fitted.model]
    warnings = (warning for model in models for warning in empty_patches_until(end, model, fitted, vectors))
    return list(dict.fromkeys(warnings))


def empty_patches_until(end: float, model: Model, fitted: System, vectors: Floats) -> list[str]:
    """From new runs of a fitted model or of one of its scenarios, at a few of these draws."""
    if not wanted_by_table(model):
        return []
    last = end // model.time_step * model.time_step if model.solver.stepwise else end
    system = build_system(model, [last])
    few = vectors[:: math.ceil(len(vectors) / _MOST_RUNS)]
    vectors = system.continuing(few, fitted.layout, np.random.default_rng(0))
    if system.random:
        simulator = make_filters(system)(1, kept_stops=np.arange(len(system.stops)))
        states = np.concatenate([simulator.replicates(vector, seed) for seed, vector in enumerate(vectors)])
    else:
        solutions = make_engine("compiled", system).solve(vectors, Tolerance(1e-4, 1e-9), keep=True)
        assert solutions.states is not None
        is_solved = np.isin(solutions.status, (Status.SOLVED, Status.IMPOSSIBLE_DATA))
        states, vectors = solutions.states[is_solved], vectors[is_solved]
    return empty_patch_warnings(system, system.layout.given(vectors[:, None]), system.stops, states)
