"""A whole fit: find the posterior, learn its shape, run a method, and check the solver on the draws."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.checkpoint import Checkpoint, restore, state_of
from patchsim_bayes.inference.deadline import cut_short, out_of_time, within
from patchsim_bayes.inference.diagnostics import shortfall
from patchsim_bayes.inference.method_choice import choose_method, few_counts
from patchsim_bayes.inference.particle.tuning import setup_from_priors
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.geometry import straightened
from patchsim_bayes.inference.preconditioning.modes import find_modes
from patchsim_bayes.inference.preconditioning.process_noise import with_informed_noise
from patchsim_bayes.inference.preconditioning.starts import find_starts
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.replay import RelaxedReplay
from patchsim_bayes.inference.sampling.samplers import sampler_for
from patchsim_bayes.inference.sampling.setup import ModelSetup
from patchsim_bayes.inference.solver_error import SolverCheck, check_solver, with_chosen_grid
from patchsim_bayes.inference.transport.adaptation import first_map
from patchsim_bayes.inputs.keys.methods import METHODS
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.problems import Problem

_PROBES = 32  # points at which the step grid is chosen
_MOST_REFINEMENTS = 3


def fit(system: System, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    # The matrices are small, and BLAS threads would both fight the chains and make draws depend on the core count.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"), within(options.max_minutes):
        # A stochastic model is first fitted with its noise at 0, which shows every method where to look.
        try:
            if options.method and not METHODS[options.method].needs_mode:
                setup = ModelSetup.around(system, np.zeros(system.layout.size), 1.0)
            else:
                setup = prepare(system.relaxed, options.engine, generator, watch)
        except InputError as error:
            setup, options = _without_skeleton(system, options, generator, error)
        if options.method is None:
            options = replace(options, method=choose_method(system, setup, options, generator))
        if not options.needs_gradient:
            with watch.timing("sample"):
                draws = sampler_for(options, generator).sample(setup)
        elif system.model.stochastic:
            draws = _fit_relaxation(setup, options, generator, watch)
        else:
            draws = sample_and_check(setup, options, generator, watch)
        return replace(draws, method=str(options.method))


def _without_skeleton(
    system: System, options: Inference, generator: np.random.Generator, error: InputError
) -> tuple[ModelSetup, Inference]:
    """Raises the `error` of the fit without noise, unless a particle filter can explain the data."""
    if not system.model.stochastic or options.engine == "torch" or options.needs_gradient:
        raise error
    setup = setup_from_priors(system, generator)
    if setup is None:
        raise error
    if options.method is None:
        logger.info("The method is pmmh, because only process noise can explain these data.")
    return setup, replace(options, method=options.method or "pmmh")


def _fit_relaxation(
    skeleton: ModelSetup, options: Inference, generator: np.random.Generator, watch: Stopwatch
) -> Draws:
    with watch.timing("geometry"):
        posterior = with_informed_noise(skeleton.posterior, skeleton.geometry, generator)
    modes = np.vstack([skeleton.geometry.origin, skeleton.other_modes])
    starts = np.pad(modes, ((0, 0), (0, posterior.size - modes.shape[1])))  # with the noise at 0
    setup = _shaped(posterior, starts, generator, watch)
    warnings = []
    if reason := few_counts(setup):
        warnings.append(f"{reason}, too few to trust the smooth relaxation of the binomial steps. Use `method: pmmh`.")
    draws = sample_and_check(setup, options, generator, watch)
    replay = RelaxedReplay(setup.posterior.kind, setup.posterior.steps, setup.posterior.informed)
    return replace(draws, approximate=True, warnings=tuple(warnings), replay=replay)


def prepare(system: System, engine: str, generator: np.random.Generator, watch: Stopwatch) -> ModelSetup:
    with watch.timing("compile_and_start"):
        if engine == "compiled":
            from patchsim_bayes.inference.nuts.native_precompile import precompile

            precompile()
        posterior, starts = find_starts(system, engine, generator)
        posterior.density()(starts[0])  # so that the gradient is compiled within this timing
    return _shaped(posterior, starts, generator, watch)


def _shaped(posterior: Posterior, starts: Floats, generator: np.random.Generator, watch: Stopwatch) -> ModelSetup:
    checkpoint = Checkpoint("shape", generator, posterior.informed)
    if saved := checkpoint.load():
        restore(generator, saved["generator"])
        return ModelSetup.unpacked(saved, posterior)
    with watch.timing("optimise"):
        posterior, mode, other_modes = find_modes(posterior, starts, generator)
    with watch.timing("geometry"):
        geometry = straightened(posterior, mode)
        z = generator.normal(size=(_PROBES, posterior.size))
        z[::2, 0] = np.linspace(geometry.knots[0], geometry.knots[-1], len(z[::2]))  # to both ends of the ridge
        probes = np.vstack([geometry.points(z), mode.optimum.point, other_modes])
        setup = ModelSetup(with_chosen_grid(posterior, probes), geometry, other_modes)
    checkpoint.save(**setup.packed(), generator=state_of(generator))
    return setup


def sample_and_check(setup: ModelSetup, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    """Runs again while the solver or the method asks for it, and returns the best run on the last grid."""
    with watch.timing("transport_map"):
        setup = replace(setup, learnt=setup.learnt or first_map(setup.posterior, setup.geometry, generator))
    with watch.timing("sample"):
        sampler = sampler_for(options, generator)
    records: list[dict[str, Any]] = []
    best = None
    refinements = 0
    while True:
        with watch.timing("sample"):
            draws = sampler.sample(setup)
        with watch.timing("solver_check"):
            draws, finer_steps = _with_solver_check(setup.posterior, draws, refinements)
        records.append(draws.diagnostics)
        if best is None or _badness(draws) <= _badness(best):
            best = draws
        if out_of_time() or (finer_steps is None and not sampler.wants_retry):
            break
        notices = []
        if finer_steps is not None:
            setup = replace(setup, posterior=replace(setup.posterior, steps=finer_steps))
            refinements += 1
            notices.append(f"The solver's error matters, so the fit is run again with {finer_steps.sum()} steps.")
        if sampler.wants_retry:
            with watch.timing("transport_map"):
                notices.insert(0, sampler.prepare_retry(setup.posterior))
        logger.info(" ".join(notices))
    if best is not draws:
        logger.info("That run was no better, so the draws are those of an earlier one.")
    return _concluded(best, records)


def _with_solver_check(posterior: Posterior, draws: Draws, refinements: int) -> tuple[Draws, Integers | None]:
    """The draws with the check's record and problem, and a finer grid if one is needed and may still be tried."""
    size = draws.points.shape[-1]
    rejected = np.array([point for rejections in draws.rejections for point in rejections.points])
    check = check_solver(posterior, draws.flat_points, rejected.reshape(-1, size))
    problems = list(draws.problems)
    if check.finer_steps is not None:
        problems.append(_solver_problem(check, refinements))
    diagnostics = draws.diagnostics | _solver_record(posterior, draws, check, refinements)
    finer_steps = check.finer_steps if refinements < _MOST_REFINEMENTS else None
    return replace(draws, diagnostics=diagnostics, problems=problems), finer_steps


def _concluded(best: Draws, records: list[dict[str, Any]]) -> Draws:
    """With the diagnostics of the other runs, and a word on the deadline if that kept it from passing."""
    problems = list(best.problems)
    if out_of_time() and problems and all(problem.kind != "time" for problem in problems):
        problems.insert(0, cut_short("before it passed its checks"))
    others = [record for record in records if record is not best.diagnostics]
    return replace(best, diagnostics=best.diagnostics | {"earlier_attempts": others}, problems=problems)


def _badness(draws: Draws) -> tuple[bool, bool, bool, float]:
    """To rank runs by. A solver's error, which no more draws would cure, is the worst. Modes must not go untold."""
    kinds = {problem.kind for problem in draws.problems}
    return "solver" in kinds, bool(kinds), "modes" not in kinds, shortfall(draws.diagnostics)


def _solver_record(posterior: Posterior, draws: Draws, check: SolverCheck, refinements: int) -> dict[str, Any]:
    causes = sum((rejections.counts for rejections in draws.rejections), Counter[str]())
    solver = {"steps": int(posterior.steps.sum()), "refinements": refinements, "log_density_error_sd": check.error_sd}
    rejections = {
        "count": causes.total(),
        "causes": dict(causes),
        "solved_again": check.rejections_solved_again,
        "with_weight": check.rejections_with_weight,
    }
    return {"solver": solver, "rejections": rejections}


def _solver_problem(check: SolverCheck, refinements: int) -> Problem:
    return Problem(
        "solver",
        f"The ODE solver's error still matters after {refinements} refinements (its sd in the log density is "
        f"{check.error_sd:.2g}, and {check.rejections_with_weight} plausible points were rejected). "
        "Narrow the priors on very fast rates, or smooth sudden changes.",
    )
