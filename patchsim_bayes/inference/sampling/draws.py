"""What every method hands back. It is plain data, with no engine and nothing of the method's own state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from patchsim_bayes.inference.sampling.replay import Paths, Replay
from patchsim_bayes.inference.sampling.target import Rejections
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.problems import Problem


@dataclass(frozen=True)
class Draws:
    coordinates: Coordinates
    points: Floats  # (chain, draw, coordinate)
    diagnostics: dict[str, Any]
    problems: list[Problem]  # empty if the draws can be trusted
    rejections: list[Rejections] = field(default_factory=list)
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    convergence: Floats | None = None  # (statistic, parameter), for draws that come from chains
    method: str = ""
    approximate: bool = False
    warnings: tuple[str, ...] = ()
    replay: Replay | None = None  # for a stochastic model

    @property
    def values(self) -> Floats:
        return self.coordinates.to_values(self.points)

    @property
    def flat_points(self) -> Floats:
        """(draw, coordinate), through the chains in turn."""
        return self.points.reshape(-1, self.points.shape[-1])

    @cached_property
    def paths(self) -> Paths | None:
        """A stochastic model's latent paths, on an engine that is made when they are first wanted."""
        return None if self.replay is None else self.replay.paths(self.coordinates, self.flat_points)
