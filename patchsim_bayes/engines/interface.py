"""What an engine offers: solutions, a log density with its gradient, and particle filters."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.expressions.graph import Floats, Integers


class Status(IntEnum):
    SOLVED = 0
    IMPOSSIBLE_START = 1  # a prior density of 0, or an initial count below 0
    NEGATIVE = 2  # a compartment went below 0
    UNSOLVED = 3  # the solution is not finite, or needs more steps than allowed
    IMPOSSIBLE_DATA = 4  # a likelihood of 0
    NO_GRADIENT = 5


@dataclass(frozen=True)
class Tolerance:
    """A step is good enough if halving it changes each count by under `relative` * (count + `floor` * people)."""

    relative: float
    floor: float
    most_steps_a_day: float = 2000


ACCURATE = Tolerance(1e-7, 1e-9)


@dataclass(frozen=True)
class Solutions:
    """The first axis is the draw. Arrays after a failure hold NaN, and log densities minus infinity."""

    status: Integers
    log_prior: Floats  # of the coordinates, so with the Jacobian; 0 for an engine that is given values
    log_likelihood: Floats
    steps: Integers  # (draw, interval), how many equal steps would meet the tolerance
    states: Floats | None  # (draw, time, compartment, stratum), at the stops
    flows: Floats | None  # (draw, interval, flow, stratum)
    outputs: tuple[Floats, ...]  # for each stream (draw, report, output, unit): the mean, then the arguments
    shortfalls: Floats  # how many events asked for more than their source held

    @property
    def log_density(self) -> Floats:
        return np.where(self.status == Status.SOLVED, self.log_prior + self.log_likelihood, -np.inf)

    def paths(self, stops: Integers) -> Floats:
        """(draw, stop, row, stratum): the variables, then the running totals of the flows."""
        assert self.states is not None and self.flows is not None
        totals = np.cumsum(np.pad(self.flows, ((0, 0), (1, 0), (0, 0), (0, 0))), axis=1)
        return np.concatenate([self.states[:, stops], totals[:, stops]], axis=2)


class Density(Protocol):
    """The log density and its gradient on a fixed step grid. One object serves one thread."""

    def __call__(self, point: Floats) -> tuple[float, Floats, Status]: ...


class Engine(Protocol):
    """Made from a system and, if it is to take coordinates rather than values, its coordinates.

    A point of a relaxed system goes on with its noise, which is 0 if it is left off.
    """

    system: System
    threads: bool  # whether its densities can run side by side

    def solve(self, points: Floats, steps: Integers | Tolerance, keep: bool = False) -> Solutions:
        """`steps` gives the number in each interval between stops, or leaves it to an error check.

        States and outputs are returned only with `keep`.
        """

    def density(self, steps: Integers) -> Density: ...

    def evaluator(self, tolerance: Tolerance) -> Callable[[Floats], tuple[float, float]]:
        """From a point to its log prior and log-likelihood, under error control. One function serves one thread."""


@dataclass(frozen=True)
class Estimate:
    log_prior: float
    log_likelihood: float
    ess: Floats  # (stage,), the effective number of particles at each stage reached, in the worst block
    invalid: int = 0  # particles whose rates were negative or not finite
    by_block: Floats | None = None  # the parts of the log-likelihood


class ParticleFilter(Protocol):
    """A stochastic system's exact runs. It serves one caller at a time, and the seed alone decides its results."""

    stage_ends: Integers  # the stops at which particles are weighed, and the last

    @property
    def shortfalls(self) -> float:
        """How many events asked for more than their source held, in all particles since the last run began."""

    def __call__(self, point: Floats, seed: int) -> Estimate: ...

    def path(self, generator: np.random.Generator) -> Floats:
        """(kept stop, row, stratum): one draw of the states and running flows, given all the data of the last run."""

    def replicates(self, point: Floats, seed: int, start: tuple[int, Floats] | None = None) -> Floats:
        """(particle, kept stop, row, stratum) for a system with no data; from a stop and its state if given."""


class Filters(Protocol):
    def __call__(
        self, particles: int, by_patch: bool = False, kept_stops: Integers | None = None, threads: int = 1
    ) -> ParticleFilter:
        """`by_patch` makes it a block filter. States and running flows are kept at `kept_stops`."""


class Swarm(Protocol):
    """Particles that each have a point of their own. Coordinates beyond the system's are carried along unused."""

    stage_ends: Integers

    def start(self, points: Floats, steps: Any, seed: int) -> None:
        """Begins a filter from these points, to which `steps` times standard normal noise is added before each stage.

        `steps` is a sparse matrix by rows, whose empty rows have empty columns.
        """

    def advance(self, stages: int) -> tuple[Floats, float]:
        """Until so many stages are done. Returns the resampled points, and the log-likelihood since the last call."""

    def shift(self, by: Floats) -> None:
        """Moves every point alike, after `advance`."""

    def replicates(self, points: Floats, seed: int) -> Floats:
        """(particle, kept stop, row, stratum) for a system with no data. An impossible point gives NaN."""


class Swarms(Protocol):
    def __call__(self, particles: int, owners: Integers, kept_stops: Integers | None = None, threads: int = 1) -> Swarm:
        """`owners` gives the patch that each coordinate is resampled with. If all are 0, the filter is a plain one."""
