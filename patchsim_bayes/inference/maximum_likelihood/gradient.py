"""The maximum and the profiles of a deterministic model's likelihood, by its gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.inference.maximum_likelihood.intervals import CUTOFF
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inference.preconditioning.optimise import Optimum, maximise
from patchsim_bayes.model.expressions.graph import Floats

_ROUGH = Tolerance(1e-3, 1e-9, 50)
_GRID = Tolerance(1e-5, 1e-9, 200)
_EXACT = Tolerance(1e-8, 1e-11, 2000)
_CANDIDATES = 20
_ROUNDS = 30
_MOST_GRADIENTS = 3000  # in one round
_REACH = 4.0  # how far one round may go
_FAR = 4.0  # from the priors' centre, where a scale may look flat
_SETTLED = 1e-4


@dataclass(frozen=True)
class Side:
    """One side of a profile."""

    points: list[Optimum]
    end: float | None  # of the interval, as a coordinate
    unsolved: bool = False  # whether it stopped where the equations cannot be solved


class GradientSearch:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._engine = make_engine("compiled", space.system, space.coordinates)

    def start(self, generator: np.random.Generator, among: int) -> Floats:
        """The likeliest of so many draws from the priors that are possible."""
        points = self._space.draws(5 * _CANDIDATES, generator)
        heights = self._engine.solve(points[:_CANDIDATES], _ROUGH).log_density
        if not np.isfinite(heights).any():
            heights = self._engine.solve(points, _GRID).log_density
        possible = np.flatnonzero(np.isfinite(heights))[:among]
        return points[possible[heights[possible].argmax()] if len(possible) else 0]

    def _exact(self, point: Floats) -> Optimum:
        solution = self._engine.solve(point[None], _EXACT)
        if solution.status[0] == Status.UNSOLVED:
            solution = self._engine.solve(point[None], _GRID)
        return Optimum(point, float(solution.log_density[0]))

    def maximum(self, start: Floats, held: int | None = None) -> Optimum:
        """Each round climbs on a fixed grid of steps, and is judged under error control."""
        best = self._exact(start)
        if not best.log_density > -np.inf:
            return best
        reach = np.full(len(start), _REACH)
        if held is not None:
            reach[held] = 0
        steps = np.ones(len(self._space.system.stops) - 1, dtype=np.intp)
        for _ in range(_ROUNDS):
            before = best.log_density
            steps = np.maximum(steps, self._engine.solve(best.point[None], _GRID).steps[0])
            on_grid = maximise(self._engine.density(steps), best.point, None, reach, _MOST_GRADIENTS, 1e-9)
            exact = self._exact(np.where(reach > 0, self._space.inside(on_grid.point), start))
            best = max(best, exact, key=lambda optimum: optimum.log_density)
            if abs(on_grid.log_density - exact.log_density) > 0.01 and best.log_density < before + 1:
                # The climb has used the grid's error.
                steps = np.minimum(2 * steps, 1000)
                reach = reach / 2
            elif best.log_density < before + _SETTLED:
                best = self._scanned(best, reach > 0)
                if best.log_density < before + 2 * _SETTLED:
                    return best
        return Optimum(best.point, best.log_density, cut_short=True)

    def _scanned(self, best: Optimum, free: np.ndarray) -> Optimum:
        """Near a bound a log or logit scale is flat, which can hide a better value further in."""
        space = self._space
        for place in np.flatnonzero(free & (np.abs(best.point - space.centre) > _FAR)):
            points = np.tile(best.point, (12, 1))
            points[:, place] = np.linspace(space.centre[place], best.point[place], 12, endpoint=False)
            highest = self._exact(points[self._engine.solve(points, _GRID).log_density.argmax()])
            if highest.log_density > best.log_density + _SETTLED:
                best = highest
        return best

    def side(self, top: Optimum, place: int, direction: int) -> Side:
        """Steps outwards, each search starting from the last, until the profile is well below the cutoff."""
        limit = self._space.profile_range(place, top.point[place])[direction > 0]
        floor = top.log_density - CUTOFF
        points = [top]
        step = 0.01
        while points[-1].log_density > floor - 1 and direction * (limit - points[-1].point[place]) > 0:
            last = points[-1]
            position = last.point[place] + direction * min(step, abs(limit - last.point[place]))
            optimum = self._held_at(position, place, points)
            fall = last.log_density - optimum.log_density
            if fall > 1.5 and step > 1e-7:
                step /= 4
            elif self._engine.solve(optimum.point[None], _GRID).status[0] == Status.UNSOLVED:
                if last.log_density > floor:
                    return Side(points[1:], None, unsolved=True)
                break
            else:
                points.append(optimum)
                step = min(step * _growth(fall), max(1.0, abs(limit) / 10))
        return Side(points[1:], self._end(points, place))

    def _held_at(self, position: float, place: int, known: list[Optimum]) -> Optimum:
        """The search starts from the nearest known point, or from the line through the nearest two."""
        possible = [optimum.point for optimum in known if optimum.log_density > -np.inf]
        near = sorted(possible, key=lambda point: abs(point[place] - position))
        starts = [near[0].copy()]
        if len(near) > 1 and near[0][place] != near[1][place]:
            slope = (near[0] - near[1]) / (near[0][place] - near[1][place])
            starts.append(self._space.inside(near[0] + slope * (position - near[0][place])))
        for start in starts:
            start[place] = position
        likelier = max(map(self._exact, starts), key=lambda optimum: optimum.log_density)
        return self.maximum(likelier.point, place)

    def _end(self, points: list[Optimum], place: int) -> float | None:
        """Where the profile through these points, from its top outwards, last crosses the cutoff."""
        floor = points[0].log_density - CUTOFF
        inner = max(index for index, optimum in enumerate(points) if optimum.log_density > floor)
        if inner == len(points) - 1:
            return None
        around = {optimum.point[place]: optimum for optimum in points[inner : inner + 2]}

        def above(position: float) -> float:
            optimum = around.get(position) or self._held_at(position, place, points)
            return max(optimum.log_density - floor, -10)

        return brentq(above, *around, xtol=1e-4 * float(np.ptp([*around])))


def _growth(fall: float) -> float:
    """Of a profile's step, after one in which the log-likelihood fell by this much."""
    if fall < 0.1:
        return 2.5
    return 1.2 if fall < 0.4 else 0.8
