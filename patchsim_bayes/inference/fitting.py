"""A whole fit: find the posterior, learn its shape, run a method, and check the solver on the draws."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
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
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.solver_error import SolverCheck, check_solver, with_chosen_grid
from patchsim_bayes.inference.transport.adaptation import first_map
from patchsim_bayes.inputs.options.inference import METHODS, Inference
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.problems import Problem

_PROBES = 32
_REFINEMENTS = 3


def fit(system: System, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    # The matrices are small, and BLAS threads would both fight the chains and make draws depend on the core count.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"), within(options.max_minutes):
        # A stochastic model is first fitted with its noise at 0, which shows every method where to look.
        try:
            if options.method and not METHODS[options.method].needs_mode:
                setup = Setup.around(system, np.zeros(system.layout.size), 1.0)
            else:
                setup = prepare(system.relaxed, options.engine, generator, watch)
        except InputError as error:
            setup, options = _without_skeleton(system, options, generator, error)
        if options.method is None:
            options = replace(options, method=choose_method(system, setup, options, generator))
        if not options.needs_gradient:
            draws = _sample(setup, options, generator, watch)
        elif system.model.stochastic:
            draws = _relaxed(setup, options, generator, watch)
        else:
            draws = sample_and_check(setup, options, generator, watch)
        return replace(draws, method=str(options.method))


def _sample(setup: Setup, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    with watch.timing("sample"):
        method = import_module(f"{__package__}.{METHODS[options.method or 'nuts'].module}")
        return method.sample(setup, options, generator)


def _without_skeleton(
    system: System, options: Inference, generator: np.random.Generator, error: InputError
) -> tuple[Setup, Inference]:
    if not system.model.stochastic or options.engine == "torch" or options.needs_gradient:
        raise error
    if (setup := setup_from_priors(system, generator)) is None:
        raise error
    if options.method is None:
        logger.info("The method is pmmh, because only process noise can explain these data.")
    return setup, replace(options, method=options.method or "pmmh")


def _relaxed(skeleton: Setup, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    with watch.timing("geometry"):
        posterior = with_informed_noise(skeleton.posterior, skeleton.geometry, generator)
    modes = np.vstack([skeleton.geometry.origin, skeleton.other_modes])
    setup = _shaped(posterior, np.pad(modes, ((0, 0), (0, posterior.size - modes.shape[1]))), generator, watch)
    reason = few_counts(setup)
    warning = f"{reason}, too few to trust the smooth relaxation of the binomial steps. Use `method: pmmh`."
    draws = sample_and_check(setup, options, generator, watch)
    points = draws.points.reshape(-1, draws.points.shape[-1])
    draws = replace(draws, approximate=True, warnings=(warning,) if reason else ())
    return replace(draws, paths=lambda chosen, stops: setup.posterior.paths(points[chosen], stops))


def prepare(system: System, engine: str, generator: np.random.Generator, watch: Stopwatch) -> Setup:
    with watch.timing("compile_and_start"):
        if engine == "compiled":
            from patchsim_bayes.inference.nuts.native_precompile import precompile

            precompile()
        posterior, starts = find_starts(system, engine, generator)
        posterior.density()(starts[0])
    return _shaped(posterior, starts, generator, watch)


def _shaped(posterior: Posterior, starts: Floats, generator: np.random.Generator, watch: Stopwatch) -> Setup:
    checkpoint = Checkpoint("shape", generator, posterior.informed)
    if saved := checkpoint.load():
        restore(generator, saved["generator"])
        return Setup.unpacked(saved, posterior)
    with watch.timing("optimise"):
        posterior, mode, other_modes = find_modes(posterior, starts, generator)
    with watch.timing("geometry"):
        geometry = straightened(posterior, mode)
        z = generator.normal(size=(_PROBES, posterior.size))
        z[::2, 0] = np.linspace(geometry.knots[0], geometry.knots[-1], len(z[::2]))  # to both ends of the ridge
        probes = geometry.points(z)
        setup = Setup(
            with_chosen_grid(posterior, np.vstack([probes, mode.optimum.point, other_modes])), geometry, other_modes
        )
    checkpoint.save(**setup.packed(), generator=state_of(generator))
    return setup


def sample_and_check(setup: Setup, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    """Runs again while the solver or the method asks for it, and returns the best run on the last grid."""
    with watch.timing("transport_map"):
        setup = replace(setup, learnt=setup.learnt or first_map(setup.posterior, setup.geometry, generator))
    refinements, records, best = 0, [], None
    while True:
        draws = _sample(setup, options, generator, watch)
        with watch.timing("solver_check"):
            posterior, size = setup.posterior, draws.points.shape[-1]
            rejected = np.array([point for each in draws.rejections for point in each.points])
            check = check_solver(posterior, draws.points.reshape(-1, size), rejected.reshape(-1, size))
        records.append(draws.diagnostics | _solver_record(setup, draws, check, refinements))
        inaccurate = [] if check.finer_steps is None else [Problem("solver", _solver_problem(check, refinements))]
        draws = replace(draws, diagnostics=records[-1], problems=draws.problems + inaccurate)
        best = draws if best is None or _shortfall(draws) <= _shortfall(best) else best
        refine = check.finer_steps is not None and refinements < _REFINEMENTS
        if out_of_time() or not (refine or draws.retry):
            break
        notices = []
        if refine and check.finer_steps is not None:
            setup, refinements = replace(setup, posterior=replace(posterior, steps=check.finer_steps)), refinements + 1
            notices += [f"The solver's error matters, so the fit is run again with {check.finer_steps.sum()} steps."]
        if draws.retry:
            with watch.timing("transport_map"):
                setup, notice = draws.retry(setup)
            notices.insert(0, notice)
        logger.info(" ".join(notices))
    if best is not draws:
        logger.info("That run was no better, so the draws are those of an earlier one.")
    problems = list(best.problems)
    if out_of_time() and problems and all(problem.kind != "time" for problem in problems):
        problems.insert(0, cut_short("before it passed its checks"))
    others = [each for each in records if each is not best.diagnostics]
    return replace(best, diagnostics=best.diagnostics | {"earlier_attempts": others}, problems=problems)


def _shortfall(draws: Draws) -> tuple[bool, bool, bool, float]:
    """To rank runs by. A solver's error, which no more draws would cure, is the worst. Modes must not go untold."""
    kinds = {each.kind for each in draws.problems}
    return "solver" in kinds, bool(kinds), "modes" not in kinds, shortfall(draws.diagnostics)


def _solver_record(setup: Setup, draws: Draws, check: SolverCheck, refinements: int) -> dict[str, Any]:
    causes = sum((each.counts for each in draws.rejections), Counter[str]())
    steps = int(setup.posterior.steps.sum())
    solver = {"steps": steps, "refinements": refinements, "log_density_error_sd": check.error_sd}
    again = {"solved_again": check.rejections_solved_again, "with_weight": check.rejections_with_weight}
    return {"solver": solver, "rejections": {"count": causes.total(), "causes": dict(causes), **again}}


def _solver_problem(check: SolverCheck, refinements: int) -> str:
    return (
        f"The ODE solver's error still matters after {refinements} refinements (its sd in the log density is "
        f"{check.error_sd:.2g}, and {check.rejections_with_weight} plausible points were rejected). "
        "Narrow the priors on very fast rates, or smooth sudden changes."
    )
