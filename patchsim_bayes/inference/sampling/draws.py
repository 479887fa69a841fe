"""What every method is given, and what it hands back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inference.checkpoint import Arrays
from patchsim_bayes.inference.posterior import Posterior
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.preconditioning.geometry import Geometry
from patchsim_bayes.inference.sampling.target import Rejections
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats, Integers
from patchsim_bayes.problems import Problem


@dataclass(frozen=True)
class Setup:
    posterior: Posterior
    geometry: Geometry
    other_modes: Floats  # (mode, coordinate), other modes that hold a share of the mass
    effort: Any = None  # the method's own record of how hard it is trying
    learnt: TransportMap | None = None
    last_draws: Floats | None = None  # (chain, coordinate), of a run that failed its checks

    @property
    def transport(self) -> TransportMap:
        """Until one is learnt, it is that of the Laplace approximation."""
        return self.learnt or TransportMap.normal(self.geometry.origin, self.geometry.basis)

    @property
    def exact_coordinates(self) -> Coordinates:
        """Those of the model itself, for a method that needs no relaxation."""
        system = self.posterior.system
        return Coordinates(system.unrelaxed or system, self.posterior.coordinates.centring)

    @classmethod
    def around(cls, system: System, point: Floats, variance: float) -> Setup:
        """For a stochastic model whose mode without noise is not known."""
        relaxed, steps = Coordinates(system.relaxed), np.ones(len(system.stops) - 1, dtype=np.intp)
        posterior = Posterior("compiled", relaxed, make_engine("compiled", relaxed.system, relaxed), steps)
        return cls(posterior, Geometry.linear(point, variance * np.eye(len(point))), np.zeros((0, len(point))))

    def packed(self) -> Arrays:
        geometry, basis, posterior = self.geometry, self.geometry.basis, self.posterior
        arrays = {"centring": posterior.coordinates.centring, "steps": posterior.steps, "other_modes": self.other_modes}
        arrays |= {"origin": geometry.origin, "knots": geometry.knots, "offsets": geometry.offsets}
        if basis.subspace is not None:
            scaling = basis.scaling.tocoo()
            arrays |= {"subspace": basis.subspace, "scaling": scaling.data, "places": np.array(scaling.coords)}
        return arrays | {"matrix": basis.matrix}

    @classmethod
    def unpacked(cls, saved: Arrays, posterior: Posterior) -> Setup:
        basis = Basis(saved["matrix"])
        if "subspace" in saved:
            scaling = sparse.csr_array((saved["scaling"], tuple(saved["places"])), shape=(posterior.size,) * 2)
            basis = Basis(saved["matrix"], saved["subspace"], scaling)
        geometry = Geometry(saved["origin"], basis, saved["knots"], saved["offsets"])
        posterior = replace(posterior.recentred(saved["centring"]), steps=saved["steps"])
        return cls(posterior, geometry, saved["other_modes"])


@dataclass(frozen=True)
class Draws:
    coordinates: Coordinates
    points: Floats  # (chain, draw, coordinate)
    diagnostics: dict[str, Any]
    problems: list[Problem]  # empty if the draws can be trusted
    rejections: list[Rejections] = field(default_factory=list)
    stats: dict[str, np.ndarray] = field(default_factory=dict)  # each (chain, draw)
    convergence: Floats | None = None  # (statistic, parameter), for draws that come from chains
    retry: Callable[[Setup], tuple[Setup, str]] | None = None  # how the method would try again, and that in words
    method: str = ""
    approximate: bool = False
    warnings: tuple[str, ...] = ()
    paths: Callable[[Integers, Integers], Floats] | None = None  # a stochastic model's, for some draws and stops

    @property
    def values(self) -> Floats:
        return self.coordinates.to_values(self.points)
