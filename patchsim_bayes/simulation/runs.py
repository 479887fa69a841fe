"""Running a model at given parameter values: its trajectories, its replicates and its log-likelihood."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from patchsim_bayes.engines.factory import make_engine, make_filters
from patchsim_bayes.engines.interface import ACCURATE, Solutions, Status, Tolerance
from patchsim_bayes.errors import InputError, counted, listed, quoted
from patchsim_bayes.inputs.options.inference import Inference, can_block, check_filter
from patchsim_bayes.limits import check_memory
from patchsim_bayes.messages import logger
from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.equations.checks import check_differentiable, check_values
from patchsim_bayes.model.equations.faults import GUARD, first_fault, keys_of_rates
from patchsim_bayes.model.equations.log_likelihood import impossible_row
from patchsim_bayes.model.equations.system import System, build_system
from patchsim_bayes.model.equations.timeline import index_of, off_grid
from patchsim_bayes.model.expressions.graph import Floats, Integers, Varies, name, node
from patchsim_bayes.model.spec.frequency import Frequency
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.strata import Level
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.parallel import cores
from patchsim_bayes.simulation.empty_patches import empty_patch_warnings, empty_patches_until, wanted_by_table
from patchsim_bayes.simulation.given_values import is_tensor, with_given, with_medians

_WORK = 4e7  # steps times strata that one solve may take, which is some seconds
_LADDER = ((1e-9, 1e-12), (1e-6, 1e-9), (1e-4, 1e-6))  # looser only where a rate jumps back and forth
_PARTICLES = 10_000
_COLLAPSED = 10  # effective particles
_INVALID = "a rate is negative or not finite, or an event is negative"


def simulate(
    model: Model, times: Floats, values: Mapping[str, Any], replicates: int | None, seed: int | None
) -> tuple[Any, Any]:
    """Counts, (..., time, compartment, stratum), and which draws were solved. Tensors in give tensors out."""
    model = replace(model, streams=())
    _check_times(model, times)
    model, shaped = with_given(model, values)
    system = build_system(model, times, {parameter: per for parameter, (_, per) in shaped.items()})
    check_values(system)
    given = {parameter: value for parameter, (value, _) in shaped.items()}
    batch = _batch_shape(given)
    at = index_of(system.stops, times)
    copies = () if replicates is None else (replicates,)
    if any(map(is_tensor, given.values())):
        return _on_torch(system, given, at, (*copies, *batch), seed)
    vectors = system.layout.from_strata(given, batch).reshape(int(np.prod(batch)), system.layout.size)
    if model.stochastic:
        runs = replicate(system, vectors, at, replicates or 1, np.random.default_rng(seed)).swapaxes(0, 1)
        return runs.reshape(*copies, *batch, *runs.shape[2:]), np.ones((*copies, *batch), dtype=bool)
    solutions = _solved(system, vectors) if batch else _solved_or_refused(system, vectors)
    states, solved = _checked_states(system, vectors, solutions, at)
    states = states.reshape(*batch, *states.shape[1:])
    check_memory((replicates or 1) * states.size, "the replicates")
    solved = np.broadcast_to(solved.reshape(batch), (*copies, *batch))
    return np.broadcast_to(states, (*copies, *states.shape)).copy(), solved


def _check_times(model: Model, times: Floats) -> None:
    if not model.solver.stepwise:
        return
    inside = off_grid(times, model.time_step)
    if inside.any():
        cause = f"t = {times[inside][0]:g} falls inside a step of the {model.solver.name} solver."
        raise InputError("simulate", cause, f"Ask for multiples of TimeStep, which is {model.time_step:g}.")


def _batch_shape(given: Mapping[str, Any]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*(value.shape[:-1] for value in given.values()))
    except ValueError:
        shapes = listed(f"{parameter} {tuple(value.shape[:-1])}" for parameter, value in given.items())
        raise InputError("simulate", f"the numbers of draws differ: {shapes}.", "Give each the same number.") from None


def _checked_states(system: System, vectors: Floats, solutions: Solutions, at: Integers) -> tuple[Floats, np.ndarray]:
    """The states at these stops, and which draws were solved. It warns of whatever went wrong."""
    assert solutions.states is not None
    solved = solutions.status == Status.SOLVED
    _warn_of_failures(solved)
    _warn(shortfall_warning(solutions.shortfalls.mean(), len(vectors)))
    if wanted_by_table(system.model):
        inputs = system.layout.given(vectors[solved, None])
        _warn(empty_patch_warnings(system, inputs, system.stops, solutions.states[solved]))
    states = np.where(solved[:, None, None, None], solutions.states[:, at], np.nan)
    compartments = len(system.model.compartments)
    states[:, :, :compartments] = np.maximum(states[:, :, :compartments], 0)
    return states, solved


def daily_flow(model: Model, source: str, target: str, days: int, seed: int | None) -> tuple[Floats, Floats]:
    """How many make a transition on each day, (day, stratum), and the state at the end, (variable, stratum)."""
    times = np.arange(1.0, days + 1)
    mean = node("flow", (name(source), name(target)))
    level = Level(model.strata, Varies.STRATUM)
    stream = Stream("flow", mean, LIKELIHOODS["Poisson"], (), level, Frequency(1, 0), times, times - 1, times)
    system = build_system(replace(model, streams=(stream,)))
    if model.stochastic:
        run = replicate(system, np.zeros((1, 0)), np.arange(days + 1), 1, np.random.default_rng(seed))[0, 0]
        return np.diff(run[:, -1], axis=0), run[-1, :-1]
    solutions = _solved_or_refused(system, np.zeros((1, 0)))
    assert solutions.states is not None
    return solutions.outputs[0][0, :, 0], solutions.states[0, -1]


def log_likelihood(model: Model, options: Inference) -> float:
    """At the values under `Parameters`."""
    used = model.names_behind(*model.expressions, fitted=False)
    missing = [parameter for parameter in model.priors if parameter in used and parameter not in model.parameters]
    if missing:
        cause = f"the log-likelihood is taken at Parameters, which gives no value for {listed(map(quoted, missing))}."
        raise InputError("Parameters", cause, "Add a number for each; a fit will still use its prior.")
    system = build_system(with_medians(model, {}))
    check_values(system)
    _warn(empty_patches_until(system.stops[-1], system.model, system, np.zeros((1, 0))))
    if model.stochastic:
        return filtered_log_likelihood(system, options, np.random.default_rng(options.seed))
    solutions = _solved_or_refused(system, np.zeros((1, 0)))
    for measurement, outputs in zip(system.measurements, solutions.outputs, strict=True):
        if error := impossible_row(measurement.stream, outputs, "at these Parameters"):
            raise error
    _warn(shortfall_warning(solutions.shortfalls[0], 1))
    return float(solutions.log_likelihood[0])


def _solved(system: System, vectors: Floats) -> Solutions:
    engine = make_engine("compiled", system)
    most = max(_WORK / system.size / max(system.stops[-1], 10), 200) / max(len(vectors) / 10, 1)
    ladder = _LADDER if len(vectors) == 1 else _LADDER[:1]
    for relative, floor in ladder:
        solutions = engine.solve(vectors, Tolerance(relative, floor, max(most, 2000)), keep=True)
        if (solutions.status != Status.UNSOLVED).all():
            if relative > 1e-6:
                logger.warning(f"a rate changes so abruptly that each step is accurate only to {relative:g}.")
            break
    return solutions


def _solved_or_refused(system: System, vectors: Floats) -> Solutions:
    check_values(system, vectors[0])
    solutions = _solved(system, vectors)
    if solutions.status[0] not in (Status.NEGATIVE, Status.UNSOLVED):
        return solutions
    assert solutions.states is not None
    states = solutions.states[0]
    if fault := first_fault(system, vectors[0], system.stops, states):
        raise fault
    last = system.stops[np.isfinite(states).all(axis=(1, 2)).sum() - 1]
    remedy = (
        "Look for a rate that grows without bound, divides by 0, or is far faster than meant (mass action lacks / N)."
    )
    raise InputError(keys_of_rates(system), f"the equations cannot be solved beyond t = {last:g}.", remedy)


def _on_torch(
    system: System, given: Mapping[str, Any], at: Any, batch: tuple[int, ...], seed: int | None
) -> tuple[Any, Any]:
    if system.model.solver.event_driven:
        cause = f"the {system.model.solver.name} solver does not run on tensors."
        raise InputError("simulate", cause, "Give numbers or NumPy arrays.")
    from patchsim_bayes.engines.torch import simulator
    from patchsim_bayes.engines.torch.tensors import Tensors
    from patchsim_bayes.inference.sampling.torch_bridge import isolated

    check_differentiable(system)
    tensors = Tensors.like(filter(is_tensor, given.values()))
    inputs = {system.layout.leaf(parameter): tensors.array(value) for parameter, value in given.items()}
    with nullcontext() if seed is None else isolated(seed):
        run = simulator.simulate(system, inputs, ACCURATE, batch=batch)
    solved = run.status == Status.SOLVED
    _warn_of_failures(solved)
    _warn(shortfall_warning(run.shortfalls.mean().item(), solved.numel()))
    if wanted_by_table(system.model):
        values = {leaf: value.detach()[solved][:, None].cpu().numpy() for leaf, value in run.inputs.items()}
        _warn(empty_patch_warnings(system, values, system.stops, run.states.detach()[solved].cpu().numpy()))
    return run.states[..., at, :, :].masked_fill(~solved[..., None, None, None], np.nan), solved


def shortfall_warning(mean: float, runs: int) -> list[str]:
    if not mean:
        return []
    how_often = counted(round(mean), "event") if runs == 1 else f"on average {mean:,.3g} events a run"
    return [f"{how_often} asked for more than their source held, and moved what was there."]


def shortfalls_at(system: System, vectors: Floats) -> list[str]:
    """That warning, for these draws over the range of the data. A stochastic model is run afresh from its start."""
    if not system.model.events:
        return []
    if not system.random:
        shortfalls = make_engine("compiled", system).solve(vectors, Tolerance(1e-4, 1e-9)).shortfalls
        return shortfall_warning(shortfalls.mean(), len(vectors))
    simulator = make_filters(system.observing((), system.stops[-1:]))(1)
    counts = []
    for seed, vector in enumerate(vectors):
        simulator.replicates(vector, seed)
        counts.append(simulator.shortfalls)
    return shortfall_warning(float(np.mean(counts)), len(vectors))


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        logger.warning(warning)


def _warn_of_failures(solved: Any) -> None:
    if not solved.all():
        logger.warning(
            f"{counted(int((~solved).sum()), 'draw has', 'draws have')} no valid solution, and NaN in its "
            "place; `.solved` tells which."
        )


def replicate(system: System, vectors: Floats, stops: Integers, count: int, generator: np.random.Generator) -> Floats:
    """(draw, replicate, stop, row, stratum), whose rows are the variables and then running totals of flows."""
    kept, place = np.unique(stops, return_inverse=True)
    simulator = make_filters(system)(count, kept_stops=kept, threads=cores())
    by_draw, shortfalls = [], []
    for vector in vectors:
        by_draw.append(simulator.replicates(vector, int(generator.integers(2**62))))
        shortfalls.append(simulator.shortfalls)
    runs = np.array(by_draw)
    _warn(shortfall_warning(float(np.mean(shortfalls)) / count, len(vectors) * count))
    _check_runs(system, vectors, system.stops[kept], runs)
    if wanted_by_table(system.model):
        inputs = system.layout.given(vectors.repeat(count, axis=0)[:, None])
        _warn(empty_patch_warnings(system, inputs, system.stops[kept], runs.reshape(-1, *runs.shape[2:])))
    return runs[:, :, place]


def _check_runs(system: System, vectors: Floats, times: Floats, runs: Floats) -> None:
    """Refuses the earliest fault in any of them."""
    is_negative = (runs[:, :, :, : len(system.model.compartments)] < 0).any((3, 4))
    faulty = ~np.isfinite(runs).all((3, 4)) | is_negative
    if faulty.any():
        stop, draw, run = np.argwhere(np.transpose(faulty, (2, 0, 1)))[0]
        fault = first_fault(system, vectors[draw], times, runs[draw, run, :, : len(system.initial)])
        raise fault or InputError(keys_of_rates(system), f"by t = {times[stop]:g}, {_INVALID}.", GUARD)


def filtered_log_likelihood(system: System, options: Inference, generator: np.random.Generator) -> float:
    check_filter(system, options)
    particles = options.particles or _PARTICLES
    by_patch = options.filter == "block" and can_block(system)
    run = make_filters(system)(particles, by_patch, threads=cores())
    estimate = run(np.zeros(0), int(generator.integers(2**62)))
    if estimate.invalid:
        replicate(system, np.zeros((1, 0)), np.arange(len(system.stops)), 1, generator)  # which may name the rate
        raise InputError(keys_of_rates(system), f"in some runs, {_INVALID}.", GUARD)
    worst = int(estimate.ess.argmin())
    when = system.stops[run.stage_ends[worst]]
    remedy = "Use more particles"
    if can_block(system) and not by_patch:
        remedy += ", or `filter: block`"
    if estimate.log_likelihood == -np.inf:
        logger.warning(f"the filter collapses: no particle can explain the data at t = {when:g}. {remedy}.")
    elif estimate.ess[worst] < min(_COLLAPSED, particles / 4):
        left = f"{estimate.ess[worst]:.1f} effective particles of {particles}"
        logger.warning(f"the filter collapses at t = {when:g}, to {left}, so the estimate is likely too low. {remedy}.")
    if by_patch:
        logger.warning("this is the block filter's estimate, which is approximate.")
    return estimate.log_likelihood
