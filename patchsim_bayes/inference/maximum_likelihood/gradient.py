"""The maximum and the profiles of a deterministic model's likelihood, by its gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.engines.interface import Status, Tolerance
from patchsim_bayes.inference.maximum_likelihood.intervals import CUTOFF
from patchsim_bayes.inference.maximum_likelihood.space import Space
from patchsim_bayes.inference.preconditioning.optimise import Optimum, maximise
from patchsim_bayes.model.expressions.graph import Floats

_GRID, _EXACT, _ROUGH = Tolerance(1e-5, 1e-9, 200), Tolerance(1e-8, 1e-11, 2000), Tolerance(1e-3, 1e-9, 50)
_CANDIDATES, _ROUNDS, _MOST_GRADIENTS = 20, 30, 3000
_REACH, _FAR = 4.0, 4.0  # how far one round may go, and from the priors' centre to where a scale may look flat
_SETTLED = 1e-4


@dataclass(frozen=True)
class Side:
    """One side of a profile."""

    points: list[Optimum]
    end: float | None  # of the interval, as a coordinate
    unsolved: bool = False  # whether it stopped where the equations cannot be solved


class GradientSearch:
    def __init__(self, space: Space) -> None:
        self._space, self._engine = space, make_engine("compiled", space.system, space.coordinates)

    def start(self, generator: np.random.Generator, among: int) -> Floats:
        """The likeliest of so many draws from the priors that are possible."""
        points = self._space.draws(5 * _CANDIDATES, generator)
        heights = self._engine.solve(points[:_CANDIDATES], _ROUGH).log_density
        if not np.isfinite(heights).any():
            heights = self._engine.solve(points, _GRID).log_density
        possible = np.flatnonzero(np.isfinite(heights))[:among]
        return points[possible[heights[possible].argmax()] if len(possible) else 0]

    def _exact(self, point: Floats) -> Optimum:
        found = self._engine.solve(point[None], _EXACT)
        found = self._engine.solve(point[None], _GRID) if found.status[0] == Status.UNSOLVED else found
        return Optimum(point, float(found.log_density[0]))

    def maximum(self, start: Floats, held: int | None = None) -> Optimum:
        """Each round climbs on a fixed grid of steps, and is judged under error control."""
        space, best, reach = self._space, self._exact(start), np.full(len(start), _REACH)
        reach[[] if held is None else held] = 0
        steps = np.ones(len(space.system.stops) - 1, dtype=np.intp)
        for _ in range(_ROUNDS if best.log_density > -np.inf else 0):
            steps = np.maximum(steps, self._engine.solve(best.point[None], _GRID).steps[0])
            on_grid = maximise(self._engine.density(steps), best.point, None, reach, _MOST_GRADIENTS, 1e-9)
            found = self._exact(np.where(reach > 0, space.inside(on_grid.point), start))
            before, best = best, max(best, found, key=lambda each: each.log_density)
            if abs(on_grid.log_density - found.log_density) > 0.01 and best.log_density < before.log_density + 1:
                steps, reach = np.minimum(2 * steps, 1000), reach / 2  # the climb has used the grid's error
            elif best.log_density < before.log_density + _SETTLED:
                best = self._scanned(best, reach > 0)
                if best.log_density < before.log_density + 2 * _SETTLED:
                    return best
        return Optimum(best.point, best.log_density, best.log_density > -np.inf)

    def _scanned(self, best: Optimum, free: np.ndarray) -> Optimum:
        """Near a bound a log or logit scale is flat, which can hide a better value further in."""
        space = self._space
        for place in np.flatnonzero(free & (np.abs(best.point - space.centre) > _FAR)):
            points = np.tile(best.point, (12, 1))
            points[:, place] = np.linspace(space.centre[place], best.point[place], 12, endpoint=False)
            found = self._exact(points[self._engine.solve(points, _GRID).log_density.argmax()])
            best = found if found.log_density > best.log_density + _SETTLED else best
        return best

    def side(self, top: Optimum, place: int, direction: int) -> Side:
        """Steps outwards, each search starting from the last, until the profile is well below the cutoff."""
        limit = self._space.profile_range(place, top.point[place])[direction > 0]
        points, step, floor = [top], 0.01, top.log_density - CUTOFF

        def at(position: float) -> Optimum:
            near = sorted((e for e in points if e.log_density > -np.inf), key=lambda e: abs(e.point[place] - position))
            starts = [near[0].point.copy()]
            if len(near) > 1 and (span := near[0].point[place] - near[1].point[place]):
                slope = (near[0].point - near[1].point) / span
                starts.append(self._space.inside(starts[0] + slope * (position - starts[0][place])))
            for each in starts:
                each[place] = position
            return self.maximum(max(map(self._exact, starts), key=lambda each: each.log_density).point, place)

        while points[-1].log_density > floor - 1 and direction * (limit - points[-1].point[place]) > 0:
            last = points[-1]
            found = at(last.point[place] + direction * min(step, abs(limit - last.point[place])))
            fall = last.log_density - found.log_density
            if fall > 1.5 and step > 1e-7:
                step /= 4
            elif self._engine.solve(found.point[None], _GRID).status[0] == Status.UNSOLVED:
                return Side(points[1:], None, True) if last.log_density > floor else self._ended(points, place, at)
            else:
                points.append(found)
                step = min(step * (2.5 if fall < 0.1 else 1.2 if fall < 0.4 else 0.8), max(1.0, abs(limit) / 10))
        return self._ended(points, place, at)

    def _ended(self, points: list[Optimum], place: int, at: Callable[[float], Optimum]) -> Side:
        floor = points[0].log_density - CUTOFF
        inner = max(index for index, each in enumerate(points) if each.log_density > floor)
        if inner == len(points) - 1:
            return Side(points[1:], None)
        known = {each.point[place]: each for each in points[inner : inner + 2]}

        def above(position: float) -> float:
            return max((known.get(position) or at(position)).log_density - floor, -10)

        return Side(points[1:], brentq(above, *known, xtol=1e-4 * float(np.ptp([*known]))))
