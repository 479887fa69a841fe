"""A whole fit: find the posterior, learn its shape, run a method, and check the solver on the draws."""

from collections import Counter
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from patchsim_bayes.inference.accuracy import SolverCheck, check_solver, with_chosen_grid
from patchsim_bayes.inference.draws import Draws, Setup
from patchsim_bayes.inference.geometry import straightened
from patchsim_bayes.inference.modes import find_modes
from patchsim_bayes.inference.starts import find_starts
from patchsim_bayes.inputs.options import Inference
from patchsim_bayes.messages import Stopwatch, logger
from patchsim_bayes.model.system import System

_PROBES = 32
_REFINEMENTS = 3


def fit(system: System, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    # The matrices are small, and BLAS threads would both fight the chains and make draws depend on the core count.
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
        return sample_and_check(prepare(system, options.engine, generator, watch), options, generator, watch)


def prepare(system: System, engine: str, generator: np.random.Generator, watch: Stopwatch) -> Setup:
    with watch.timing("compile_and_start"):
        posterior, starts = find_starts(system, engine, generator)
        posterior.density()(starts[0])
    with watch.timing("optimise"):
        posterior, mode, rivals = find_modes(posterior, starts, generator)
    with watch.timing("geometry"):
        geometry = straightened(posterior, mode)
        z = generator.normal(size=(_PROBES, posterior.size))
        z[::2, 0] = np.linspace(geometry.knots[0], geometry.knots[-1], len(z[::2]))  # to both ends of the ridge
        probes = geometry.points(z)
        return Setup(with_chosen_grid(posterior, np.vstack([probes, mode.peak.point, rivals])), geometry, rivals)


def sample_and_check(setup: Setup, options: Inference, generator: np.random.Generator, watch: Stopwatch) -> Draws:
    refinements, earlier = 0, []
    while True:
        with watch.timing("sample"):
            draws = import_module(f"patchsim_bayes.inference.{options.method}").sample(setup, options, generator)
        with watch.timing("solver_check"):
            posterior = draws.setup.posterior
            rejected = np.array([point for each in draws.rejections for point in each.points])
            check = check_solver(
                posterior, draws.points.reshape(-1, posterior.size), rejected.reshape(-1, posterior.size)
            )
        record = draws.diagnostics | _solver_record(draws, check, refinements)
        if check.finer_steps is not None and refinements < _REFINEMENTS:
            setup, refinements = replace(setup, posterior=replace(posterior, steps=check.finer_steps)), refinements + 1
            notice = f"The solver's error matters, so the fit is run again with {check.finer_steps.sum()} steps."
        elif draws.retry is not None:
            setup, notice = draws.retry
        else:
            break
        logger.info(notice)
        earlier.append(record)
    return replace(
        draws,
        diagnostics=record | {"earlier_attempts": earlier},
        problems=draws.problems + ([] if check.finer_steps is None else [_solver_problem(check)]),
    )


def _solver_record(draws: Draws, check: SolverCheck, refinements: int) -> dict[str, Any]:
    causes = sum((each.counts for each in draws.rejections), Counter[str]())
    steps = int(draws.setup.posterior.steps.sum())
    return {
        "solver": {"steps": steps, "refinements": refinements, "log_density_error_sd": check.error_sd},
        "rejections": {
            "count": causes.total(),
            "causes": dict(causes),
            "solved_again": check.rejections_solved_again,
            "with_weight": check.rejections_with_weight,
        },
    }


def _solver_problem(check: SolverCheck) -> str:
    return (
        f"The ODE solver's error still matters after {_REFINEMENTS} refinements (its sd in the log density is "
        f"{check.error_sd:.2g}, and {check.rejections_with_weight} plausible points were rejected). "
        "Narrow the priors on very fast rates, or smooth sudden changes."
    )
