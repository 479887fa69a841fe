"""Learning a transport map, by turns with moving a population of short chains under it.

The chains aim at a slightly tempered posterior, so that the map is also fitted in the tails.
"""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.inference.checkpoint import Checkpoint, restore, state_of
from patchsim_bayes.inference.deadline import out_of_time
from patchsim_bayes.inference.posterior import Posterior, PosteriorDensity
from patchsim_bayes.inference.preconditioning.curvature import shared_mask
from patchsim_bayes.inference.preconditioning.geometry import Geometry
from patchsim_bayes.inference.transport.fisher import divergence, fitted, misfits, regressed
from patchsim_bayes.inference.transport.maps import FEW, TransportMap
from patchsim_bayes.messages import progress_bar
from patchsim_bayes.model.expressions.graph import Floats

_POINTS, _ROUNDS, _LEAPS, _ACCEPTANCE = 250, 6, 2, 0.7
_FIRST_STEPS, _LATER_STEPS = 35, 90  # of the optimiser in a round: before sampling, and after sampling that failed
_GOOD, _FAIR = 0.2, 1.5  # Fisher divergences, over the root of the number of coordinates
_LARGE = 400  # coordinates, beyond which a further round costs more than it saves
_LEAST_GAIN = 0.2  # the share of a fair divergence that a round must remove


def _population_size(posterior: PosteriorDensity) -> int:
    """The torch engine's gradients are a thousand times slower."""
    return _POINTS if posterior.is_parallel else int(np.clip(3 * posterior.size, 30, _POINTS))


@dataclass
class _Population:
    points: Floats
    log_densities: Floats
    gradients: Floats

    def take(self, other: "_Population", log_ratios: Floats, generator: np.random.Generator) -> float:
        """A Metropolis step. Returns the share that moved."""
        moved = np.log(generator.uniform(size=len(log_ratios))) < log_ratios
        for field, values in vars(self).items():
            values[moved] = getattr(other, field)[moved]
        return float(moved.mean())


class _Chains:
    def __init__(self, posterior: PosteriorDensity, starts: Floats, generator: np.random.Generator) -> None:
        self._posterior, self._generator = posterior, generator
        self._step = starts.shape[1] ** -0.25
        self.heat = 1 + min(1, 3 / np.sqrt(starts.shape[1]))
        self.now = self._at(starts)

    def _at(self, points: Floats) -> _Population:
        return _Population(points, *self._posterior.evaluated(points))

    def move(self, transport: TransportMap) -> None:
        self._jump(transport)
        self._leap(transport)

    def _heated_normal(self) -> Floats:
        return np.sqrt(self.heat) * self._generator.normal(size=self.now.points.shape)

    def _log_weights(self, population: _Population, z: Floats, log_jacobians: Floats) -> Floats:
        return (population.log_densities + log_jacobians + 0.5 * (z * z).sum(axis=1)) / self.heat

    def _jump(self, transport: TransportMap) -> None:
        """An independent proposal from the map."""
        z = transport.whitened(self.now.points)
        before = self._log_weights(self.now, z, transport.outward(z)[1])
        fresh = self._heated_normal()
        points, log_jacobians, _ = transport.outward(fresh)
        proposed = self._at(points)
        self.now.take(proposed, self._log_weights(proposed, fresh, log_jacobians) - before, self._generator)

    def _leap(self, transport: TransportMap) -> None:
        """A short Hamiltonian path, to which the step adapts."""
        z = transport.whitened(self.now.points)
        momenta = self._heated_normal()
        _, log_jacobians, pull_back = transport.outward(z)
        before = self.now.log_densities + log_jacobians - 0.5 * (momenta**2).sum(axis=1)
        slopes = pull_back(self.now.gradients)
        for _ in range(_LEAPS):
            momenta = momenta + self._step / 2 * np.nan_to_num(slopes)
            z = z + self._step * momenta
            points, log_jacobians, pull_back = transport.outward(z)
            proposed = self._at(points)
            slopes = pull_back(proposed.gradients)
            momenta = momenta + self._step / 2 * slopes
        after = proposed.log_densities + log_jacobians - 0.5 * (momenta**2).sum(axis=1)
        accepted = self.now.take(proposed, (after - before) / self.heat, self._generator)
        self._step *= np.exp(accepted - _ACCEPTANCE)

    def plausible(self) -> tuple[Floats, Floats]:
        """The points and gradients of the chains that are not stuck far from the posterior."""
        heights, size = self.now.log_densities, self.now.points.shape[1]
        possible = np.isfinite(heights) & np.isfinite(self.now.gradients).all(axis=1)
        usual = np.quantile(heights[possible], 0.7) if possible.any() else np.inf
        kept = possible & (heights > usual - 4 * np.sqrt(size) - 6)
        return self.now.points[kept], self.now.gradients[kept]


def _adapted(
    posterior: PosteriorDensity, transport: TransportMap, starts: Floats, generator: np.random.Generator, is_first: bool
) -> TransportMap:
    """Each round's divergence is measured at points that the map was not fitted to."""
    checkpoint = Checkpoint("map", generator, starts, transport.parameters, posterior.fingerprint)
    if saved := checkpoint.load():
        restore(generator, saved["generator"])
        return transport.with_parameters(saved["parameters"])
    chains = _Chains(posterior, starts, generator)
    rounds, share = (_ROUNDS, 1.0) if transport.size <= _LARGE else (2, 0.6)
    steps = int(share * (_FIRST_STEPS if is_first else _LATER_STEPS))
    before = np.inf
    with progress_bar("learning the posterior's shape", rounds) as bar:
        for number in range(rounds):
            if number:
                chains.move(transport)
            points, gradients = chains.plausible()
            if len(points) < len(starts) / 10:
                break
            now = divergence(transport, points, gradients) / np.sqrt(transport.size)
            is_stalled = now > (1 - _LEAST_GAIN) * before
            if is_stalled and transport.size > FEW:
                break
            if is_first and number == 0:
                transport = regressed(transport, points, gradients)
            transport = fitted(transport, points, gradients, steps, generator)
            bar.update()
            if out_of_time():
                return transport
            is_good_enough = now < _GOOD or (is_stalled and now < _FAIR)
            if is_first and is_good_enough:
                break
            before = now
    if transport.size > FEW and len(points) >= len(starts) / 10:
        transport = transport.widened(points, np.sqrt(chains.heat))
    checkpoint.save(parameters=transport.parameters, generator=state_of(generator))
    return transport


def first_map(posterior: Posterior, geometry: Geometry, generator: np.random.Generator) -> TransportMap:
    starts = geometry.points(generator.normal(size=(_population_size(posterior), posterior.size + posterior.rest)))
    along_ridge = np.outer(np.linspace(-1.7, 1.7, 11), np.eye(1, posterior.size))
    sds = geometry.points(along_ridge).std(axis=0)
    shared = shared_mask(posterior, np.zeros(posterior.size, dtype=bool))
    start = TransportMap.normal(geometry.origin, geometry.basis, sds, shared)
    return _adapted(posterior, start, starts, generator, is_first=True)


def improved_map(
    posterior: PosteriorDensity, transport: TransportMap, draws: Floats, generator: np.random.Generator
) -> TransportMap:
    """Goes on from the draws, (draw, coordinate), above all the worst fitted. A map that fits them worse is dropped."""
    count = _population_size(posterior)
    draws = generator.permutation(draws)[: (2 if transport.size > FEW else 6) * count]
    gradients = posterior.evaluated(draws)[1]
    if transport.size > FEW:  # short chains would not cross the directions in which the map is too narrow
        return fitted(transport, draws, gradients, _LATER_STEPS, generator).widened(draws)
    worst = np.argsort(-misfits(transport, draws, gradients))[: count // 2]
    candidate = _adapted(posterior, transport, np.vstack([draws[:count], draws[worst]]), generator, is_first=False)
    return min(transport, candidate, key=lambda contender: divergence(contender, draws, gradients))
