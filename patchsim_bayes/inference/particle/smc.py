"""Tempered sequential Monte Carlo from the prior to the posterior, which also estimates the evidence.

A stochastic model's likelihood estimate is tempered as it stands, with its filter's random numbers as part of the
state. The last temperature is 1, where that is exact.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from patchsim_bayes.errors import InputError
from patchsim_bayes.inference.checkpoint import Checkpoint, restore, state_of
from patchsim_bayes.inference.particle.likelihood import LikelihoodEstimator
from patchsim_bayes.inference.particle.proposals import Proposal, log_independent
from patchsim_bayes.inference.particle.tuning import estimated_draws, tune_filter
from patchsim_bayes.inference.sampling.draws import Draws, Setup
from patchsim_bayes.inference.sampling.resampling import resampled
from patchsim_bayes.inputs.options.inference import Inference
from patchsim_bayes.messages import logger, progress_bar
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


def sample(setup: Setup, options: Inference, generator: np.random.Generator) -> Draws:
    """`setup` serves only to choose the coordinates and the number of particles. Each chain is a run of its own."""
    coordinates = setup.exact_coordinates
    system = coordinates.system
    filtering = tune_filter(coordinates, setup.geometry.origin, options, generator) if system.model.stochastic else None
    estimator, count = LikelihoodEstimator(coordinates, filtering), max(options.chains, 2)
    for moves in _MOVES:
        with progress_bar("tempering", 100 * count) as bar:
            runs = [_run(estimator, options.kept_draws, moves, generator, bar) for _ in range(count)]
        points, evidences = np.array([each.points for each, _ in runs]), np.array([each for _, each in runs])
        layout, named = system.named(coordinates.to_values(points))
        varying = np.ptp(named, axis=(0, 1)) > 0
        shifts = np.where(varying, named.mean(axis=1).std(axis=0, ddof=1) / named.std(axis=(0, 1)), 0)
        if agree := shifts.max() <= _MAX_SHIFT and evidences.std(ddof=1) <= _MAX_EVIDENCE_SD:
            break
        if moves < _MOVES[-1]:
            logger.info("The runs disagree, so they are made again with more moves at each temperature.")
    diagnostics = {
        "log_evidence": float(logsumexp(evidences) - np.log(count)),
        "log_evidence_se": float(evidences.std(ddof=1) / np.sqrt(count)),
        "largest_shift_between_runs": float(shifts.max()),
    }
    problem = (
        f"The runs disagree: their means of {layout.labels()[shifts.argmax()]} by {shifts.max():.2f} sd, and "
        f"their log evidence by {evidences.std(ddof=1):.2f}. Raise Inference.draws, or narrow vague priors."
    )
    seeds = np.array([each.seeds for each, _ in runs])
    return estimated_draws(estimator, points, seeds, diagnostics, [] if agree else [Problem("runs", problem)])


def _run(
    estimator: LikelihoodEstimator, count: int, moves: float, generator: np.random.Generator, bar: Any
) -> tuple[_Population, float]:
    checkpoint = Checkpoint("smc", generator, moves, estimator.filtering, estimator.coordinates.centring)
    if saved := checkpoint.load():
        population = _Population(*(saved[each.name] for each in fields(_Population)))
        (temperature, log_evidence, scale), estimator.tally = saved["progress"].tolist(), saved["tally"]
        restore(generator, saved["generator"])
        bar.update(int(100 * temperature**0.25))
    else:
        population, temperature, log_evidence, scale = _from_priors(estimator, count, generator), 0.0, 0.0, 1.0
    while temperature < 1:
        step = _next_step(population.log_likelihood, 1 - temperature)
        log_weights = step * population.log_likelihood
        log_evidence += logsumexp(log_weights) - np.log(count)
        before, temperature = temperature, 1.0 if step == 1 - temperature else temperature + step
        population.take(resampled(np.exp(log_weights - logsumexp(log_weights)), count, generator))
        scale = _move(population, estimator, temperature, moves * (2 if temperature == 1 else 1), scale, generator)
        bar.update(int(100 * temperature**0.25) - int(100 * before**0.25))
        if checkpoint.due or temperature == 1:
            progress = [temperature, log_evidence, scale]
            checkpoint.save(**vars(population), progress=progress, tally=estimator.tally, generator=state_of(generator))
    population.take(generator.permutation(count))
    return population, log_evidence


def _from_priors(estimator: LikelihoodEstimator, count: int, generator: np.random.Generator) -> _Population:
    coordinates = estimator.coordinates
    population = _evaluated(
        estimator, coordinates.from_values(coordinates.system.prior_draws(count, generator)), generator
    )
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

    return most if spare_ess(np.log(most)) >= 0 else float(np.exp(brentq(spare_ess, -700, np.log(most))))


def _move(
    population: _Population,
    estimator: LikelihoodEstimator,
    temperature: float,
    moves: float,
    scale: float,
    generator: np.random.Generator,
) -> float:
    """Metropolis sweeps until the members have made enough moves. Returns the random walk's new scale."""
    proposal, made = Proposal.fitted(population.points, scale=scale), 0.0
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
        walked = accepted[~independent].sum() / max((~independent).sum(), 1)
        proposal = Proposal(proposal.geometry, scale=float(np.clip(proposal.scale * np.exp(walked - 0.2), 0.02, 1.5)))
        if made >= moves:
            break
    return proposal.scale
