"""Choosing the step grid, and checking that it does not distort the posterior.

What distorts a posterior is not the solver's error in the log density but how that error varies across draws: with
a standard deviation s, no posterior mean moves by more than about s standard deviations.
"""

from dataclasses import dataclass, replace

import numpy as np

from patchsim_bayes.engines.interface import ACCURATE, Status, Tolerance
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.model.expressions.graph import Floats, Integers

_AIM, _LIMIT = 0.02, 0.05  # on s, when choosing and when checking
_CHECKED_DRAWS = 100
_LADDER = [Tolerance(10.0**-digits, 10.0 ** -min(digits + 3, 9)) for digits in (3, 3.5, 4, 5, 6, 7)]
_EVEN_STEPS = (3.5, 2.4, 1.75, 1.4, 1.2, 1.0)  # days


@dataclass(frozen=True)
class SolverCheck:
    error_sd: float
    rejections_solved_again: int
    rejections_with_weight: int
    finer_steps: Integers | None  # a better grid, if this one will not do


def with_chosen_grid(posterior: Posterior, probes: Floats) -> Posterior:
    """The coarsest grid that solves the probes, and is accurate at the likelier half.

    Even grids are tried first, since error control takes short steps for errors that the data never see.
    """
    if posterior.system.stepwise:
        return posterior
    exact = posterior.engine.solve(probes, replace(ACCURATE, most_steps_a_day=200)).log_density
    probes, exact = probes[np.isfinite(exact)], exact[np.isfinite(exact)]
    if len(probes) < 4:
        return posterior
    likely = exact >= np.median(exact)
    for steps in _even_grids(posterior):
        errors = posterior.engine.solve(probes, steps).log_density - exact
        if _spread(errors[likely]) <= _AIM and _spread(errors) <= 2 * _LIMIT:
            return replace(posterior, steps=steps)
    for tolerance in _LADDER:
        needed = posterior.engine.solve(probes, tolerance).steps
        # Unlikely probes keep the grid stable in the tails, but an absurd one may not make it slow.
        steps = np.minimum(needed.max(axis=0), 2 * needed[likely].max(axis=0))
        steps_suffice = (needed <= steps).all(axis=1)  # in theory: the error check does not see instability
        errors = posterior.engine.solve(probes, steps).log_density - exact
        if _spread(errors[likely]) <= _AIM and np.isfinite(errors[steps_suffice]).all():
            return replace(posterior, steps=steps)
    return replace(posterior, steps=np.maximum(steps, posterior.steps))


def _even_grids(posterior: Posterior) -> list[Integers]:
    """From the coarsest to the finest, with one for each total number of steps."""
    spans = np.diff(posterior.system.stops)
    by_total = {}
    for length in _EVEN_STEPS:
        if length <= posterior.system.longest_step:
            steps = np.ceil(spans / length - 1e-9).astype(np.intp).clip(1)
            by_total[steps.sum()] = steps
    return list(by_total.values())


def check_solver(posterior: Posterior, draws: Floats, rejected: Floats) -> SolverCheck:
    """Solves draws and rejected points again under tight error control."""
    if posterior.system.stepwise:  # the steps are the model itself
        return SolverCheck(0.0, 0, 0, None)
    count = _CHECKED_DRAWS if posterior.system.size <= 1000 else _CHECKED_DRAWS // 3
    draws = draws[:: max(len(draws) // count, 1)]
    on_grid = posterior.engine.solve(draws, posterior.steps).log_density
    exact = posterior.engine.solve(draws, ACCURATE).log_density
    possible = np.isfinite(exact) | np.isfinite(on_grid)  # an approximation may put draws where there is no density
    with np.errstate(invalid="ignore"):
        error_sd = _spread((on_grid - exact)[possible])
    weighty = np.zeros((0, posterior.size))
    if len(rejected):
        again = posterior.engine.solve(rejected, replace(ACCURATE, most_steps_a_day=200))
        # A point carries weight if it is about as likely as the least likely draws.
        floor = exact[np.isfinite(exact)].min(initial=np.inf) - 5
        weighty = rejected[(again.status == Status.SOLVED) & (again.log_density > floor)]
    return SolverCheck(error_sd, len(rejected), len(weighty), _finer_steps(posterior, draws, weighty, error_sd))


def _finer_steps(posterior: Posterior, draws: Floats, weighty: Floats, error_sd: float) -> Integers | None:
    """None if the grid is accurate at the draws, and has rejected no point that carries weight."""
    if error_sd <= _LIMIT:
        if not len(weighty):
            return None
        steps = with_chosen_grid(posterior, np.vstack([draws[::3], weighty])).steps
        if steps.sum() > posterior.steps.sum():
            return steps
    needed = posterior.engine.solve(np.vstack([draws, weighty]), _LADDER[0]).steps.max(axis=0)
    return np.maximum(needed, 2 * posterior.steps)


def _spread(errors: Floats) -> float:
    return float(errors.std()) if len(errors) and np.isfinite(errors).all() else np.inf
