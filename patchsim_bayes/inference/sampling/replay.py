"""A stochastic model's latent paths are too large to keep, so its draws keep what is needed to run them again."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers

# From the positions of some draws and of some stops to (draw, stop, row, stratum).
Paths = Callable[[Integers, Integers], Floats]


class Replay(Protocol):
    """A record of plain data, such as the seeds of the filters that the draws were accepted with."""

    def paths(self, coordinates: Coordinates, points: Floats) -> Paths:
        """`points` are all the draws, (draw, coordinate)."""


@dataclass(frozen=True)
class RelaxedReplay:
    """The noise is in the points themselves. These fields are those of their `Posterior`."""

    kind: str
    steps: Integers
    informed: Floats | None

    def paths(self, coordinates: Coordinates, points: Floats) -> Paths:
        engine = make_engine(self.kind, coordinates.system, coordinates)
        posterior = Posterior(self.kind, coordinates, engine, self.steps, self.informed)
        return lambda draws, stops: posterior.paths(points[draws], stops)
