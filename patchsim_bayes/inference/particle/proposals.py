"""Metropolis proposals fitted to a cloud of points, which PMMH and SMC share."""

from dataclasses import dataclass

import numpy as np

from patchsim_bayes.inference.preconditioning.geometry import Geometry, learnt
from patchsim_bayes.inference.sampling.resampling import log_student, with_student_tails
from patchsim_bayes.model.expressions.graph import Floats

_DF = 5  # of the independent proposals, whose tails must be heavier than the posterior's


@dataclass(frozen=True)
class Proposal:
    """A mixture of a random walk and independent draws, both in straightened coordinates."""

    geometry: Geometry
    independent_share: float = 0.5
    scale: float = 1.0

    @classmethod
    def fitted(cls, points: Floats, independent_share: float = 0.5, scale: float = 1.0) -> "Proposal":
        distinct = len(np.unique(points[:, 0]))
        if distinct > 50 * points.shape[1]:
            return cls(learnt(points), independent_share, scale)
        covariance = np.atleast_2d(np.cov(points.T))
        covariance += np.diag(np.diag(covariance) * points.shape[1] / distinct + 1e-12)
        return cls(Geometry.linear(points.mean(axis=0), covariance), independent_share, scale)

    def draws(self, count: int, size: int, generator: np.random.Generator) -> tuple[np.ndarray, Floats]:
        """Which proposals are independent, and for each its position or else its step, in z."""
        independent = generator.uniform(size=count) < self.independent_share
        noise = generator.normal(size=(count, size))
        heavy = with_student_tails(noise, _DF + size, generator)
        return independent, np.where(independent[:, None], 1.1 * heavy, self.scale * 2.2 / np.sqrt(size) * noise)


def log_independent(z: Floats) -> Floats:
    """The log density of the independent proposals, up to a constant."""
    return log_student(z / 1.1, _DF + z.shape[-1])
