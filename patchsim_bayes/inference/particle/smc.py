"""Tempered sequential Monte Carlo from the prior to the posterior, which also estimates the evidence.

A stochastic model's likelihood estimate is tempered as it stands, with its filter's random numbers as part of the
state. The last temperature is 1, where that is exact.
"""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.checkpoint import Checkpoint, restore, state_of
from patchsim_bayes.inference.particle.likelihood import LikelihoodEstimator
from patchsim_bayes.inference.particle.proposals import Proposal, log_independent
from patchsim_bayes.inference.particle.tuning import estimated_draws, tune_filter
from patchsim_bayes.inference.sampling.draws import Draws
from patchsim_bayes.inference.sampling.resampling import resampled
from patchsim_bayes.inference.sampling.setup import Setup
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger, progress_bar
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.problems import Problem

_KEPT_ESS = 0.5  # of the members, from one temperature to the next
_MOVES = (1.5, 5.0)  # accepted for each member at each temperature: at first, and if the runs then disagree
_MOST_SWEEPS = 25  # for each of those moves
_MAX_SHIFT, _MAX_EVIDENCE_SD = 0.2, 0.5  # between runs: the sd of their means in posterior sds, and of the log evidence


@dataclass
class _Population:
    points: Floats
    seeds: Integers
    log_prior: Floats
    log_likelihood: Floats

    def take(self, chosen: Integers) -> None:
        for field, values in vars(self).items():
            setattr(self, field, values[chosen])


class _Run(NamedTuple):
    population: _Population
    log_evidence: float


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """`setup` serves only to choose the coordinates and the number of particles. Each chain is a run of its own."""
    coordinates = setup.exact_coordinates
    is_random = coordinates.system.model.stochastic
    filtering = tune_filter(coordinates, setup.geometry.origin, options, generator) if is_random else None
    estimator = LikelihoodEstimator(coordinates, filtering)
    count = max(options.chains, 2)
    for moves in _MOVES:
        with progress_bar("tempering", 100 * count) as bar:
            runs = [_run(estimator, options.kept_draws, moves, generator, bar) for _ in range(count)]
        points = np.array([run.population.points for run in runs])
        diagnostics, problems = _compared(coordinates, points, np.array([run.log_evidence for run in runs]))
        if not problems:
            break
        if moves < _MOVES[-1]:
            logger.info("The runs disagree, so they are made again with more moves at each temperature.")
    seeds = np.array([run.population.seeds for run in runs])
    return estimated_draws(estimator, points, seeds, diagnostics, problems)


def _compared(coordinates: Coordinates, points: Floats, log_evidences: Floats) -> tuple[dict[str, Any], list[Problem]]:
    """The diagnostics of some runs, (run, draw, coordinate), and the problem if they disagree."""
    layout, named = coordinates.system.named(coordinates.to_values(points))
    varying = np.ptp(named, axis=(0, 1)) > 0
    shifts = np.where(varying, named.mean(axis=1).std(axis=0, ddof=1) / named.std(axis=(0, 1)), 0)
    evidence_sd = log_evidences.std(ddof=1)
    diagnostics = {
        "log_evidence": float(logsumexp(log_evidences) - np.log(len(points))),
        "log_evidence_se": float(evidence_sd / np.sqrt(len(points))),
        "largest_shift_between_runs": float(shifts.max()),
    }
    if shifts.max() <= _MAX_SHIFT and evidence_sd <= _MAX_EVIDENCE_SD:
        return diagnostics, []
    problem = (
        f"The runs disagree: their means of {layout.labels()[shifts.argmax()]} by {shifts.max():.2f} sd, and "
        f"their log evidence by {evidence_sd:.2f}. Raise Inference.draws, or narrow vague priors."
    )
    return diagnostics, [Problem("runs", problem)]


def _percent_done(temperature: float) -> int:
    """Most of the steps are at low temperatures."""
    return int(100 * temperature**0.25)


def _run(estimator: LikelihoodEstimator, count: int, moves: float, generator: np.random.Generator, bar: Any) -> _Run:
    checkpoint = Checkpoint("smc", generator, moves, estimator.filtering, estimator.coordinates.centring)
    if saved := checkpoint.load():
        population = _Population(*(saved[field.name] for field in fields(_Population)))
        temperature, log_evidence, scale = saved["progress"].tolist()
        estimator.tally = saved["tally"]
        restore(generator, saved["generator"])
        bar.update(_percent_done(temperature))
    else:
        population = _from_priors(estimator, count, generator)
        temperature, log_evidence, scale = 0.0, 0.0, 1.0
    while temperature < 1:
        before = temperature
        step = _next_step(population.log_likelihood, 1 - temperature)
        temperature = 1.0 if step == 1 - temperature else temperature + step
        log_weights = step * population.log_likelihood
        log_evidence += logsumexp(log_weights) - np.log(count)
        population.take(resampled(np.exp(log_weights - logsumexp(log_weights)), count, generator))
        moves_here = 2 * moves if temperature == 1 else moves
        scale = _move(population, estimator, temperature, moves_here, scale, generator)
        bar.update(_percent_done(temperature) - _percent_done(before))
        if checkpoint.due or temperature == 1:
            progress = [temperature, log_evidence, scale]
            checkpoint.save(**vars(population), progress=progress, tally=estimator.tally, generator=state_of(generator))
    population.take(generator.permutation(count))
    return _Run(population, log_evidence)


def _from_priors(estimator: LikelihoodEstimator, count: int, generator: np.random.Generator) -> _Population:
    coordinates = estimator.coordinates
    points = coordinates.from_values(coordinates.system.prior_draws(count, generator))
    population = _evaluated(estimator, points, generator)
    if np.isfinite(population.log_likelihood).sum() < 3:
        cause = f"fewer than 3 of {count} draws from the priors can explain the data at all."
        raise InputError("Priors", cause, "Narrow the priors, raise Inference.draws, or use another method.")
    return population


def _evaluated(estimator: LikelihoodEstimator, points: Floats, generator: np.random.Generator) -> _Population:
    seeds = generator.integers(2**62, size=len(points))
    return _Population(points, seeds, *estimator.many(points, seeds))


def _next_step(log_likelihood: Floats, most: float) -> float:
    possible = log_likelihood[np.isfinite(log_likelihood)]

    def spare_ess(log_step: float) -> float:
        log_weights = np.exp(log_step) * (possible - possible.max())
        return float(2 * logsumexp(log_weights) - logsumexp(2 * log_weights) - np.log(_KEPT_ESS * len(possible)))

    if spare_ess(np.log(most)) >= 0:
        return most
    return float(np.exp(brentq(spare_ess, -700, np.log(most))))


def _move(
    population: _Population,
    estimator: LikelihoodEstimator,
    temperature: float,
    moves: float,
    scale: float,
    generator: np.random.Generator,
) -> float:
    """Metropolis sweeps until the members have made enough moves. Returns the random walk's new scale."""
    proposal = Proposal.fitted(population.points, scale=scale)
    made = 0.0
    for _ in range(int(_MOST_SWEEPS * moves)):
        z = proposal.geometry.whitened(population.points)
        independent, draws = proposal.draws(len(z), z.shape[1], generator)
        proposed = np.where(independent[:, None], draws, z + draws)
        other = _evaluated(estimator, proposal.geometry.points(proposed), generator)
        gain = other.log_prior - population.log_prior + temperature * (other.log_likelihood - population.log_likelihood)
        gain += np.where(independent, log_independent(z) - log_independent(proposed), 0)
        accepted = np.log(generator.uniform(size=len(z))) < gain
        for field, values in vars(population).items():
            values[accepted] = getattr(other, field)[accepted]
        # A step of the walk counts for less than a fresh draw, by how far it goes.
        made += np.mean(np.where(accepted, np.minimum(((proposed - z) ** 2).mean(axis=1), 1), 0))
        walk_acceptance = accepted[~independent].sum() / max((~independent).sum(), 1)
        scale = float(np.clip(proposal.scale * np.exp(walk_acceptance - 0.2), 0.02, 1.5))
        proposal = Proposal(proposal.geometry, scale=scale)
        if made >= moves:
            break
    return proposal.scale
