"""What every method is given: a density, and what is known of its shape."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from patchsim_bayes.engines.factory import make_engine
from patchsim_bayes.inference.checkpoint import Arrays
from patchsim_bayes.inference.posterior import Posterior, PosteriorDensity
from patchsim_bayes.inference.preconditioning.basis import Basis
from patchsim_bayes.inference.preconditioning.geometry import Geometry
from patchsim_bayes.inference.transport.maps import TransportMap
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates
from patchsim_bayes.model.expressions.graph import Floats


@dataclass(frozen=True)
class Setup:
    posterior: PosteriorDensity
    geometry: Geometry
    other_modes: Floats  # (mode, coordinate), other modes that hold a share of the mass
    learnt: TransportMap | None = None

    @property
    def transport(self) -> TransportMap:
        """Until one is learnt, it is that of the Laplace approximation."""
        return self.learnt or TransportMap.normal(self.geometry.origin, self.geometry.basis)

    @property
    def exact_coordinates(self) -> Coordinates:
        """Those of the model itself, for a method that needs no relaxation."""
        coordinates = self.posterior.coordinates
        return Coordinates(coordinates.system.unrelaxed or coordinates.system, coordinates.centring)


@dataclass(frozen=True)
class ModelSetup(Setup):
    """As the fit around a method sees it. That also knows the engine and its step grid, which it checks."""

    posterior: Posterior

    @classmethod
    def around(cls, system: System, point: Floats, variance: float) -> ModelSetup:
        """For a stochastic model whose mode without noise is not known."""
        coordinates = Coordinates(system.relaxed)
        engine = make_engine("compiled", coordinates.system, coordinates)
        steps = np.ones(len(system.stops) - 1, dtype=np.intp)
        geometry = Geometry.linear(point, variance * np.eye(len(point)))
        return cls(Posterior("compiled", coordinates, engine, steps), geometry, np.zeros((0, len(point))))

    def packed(self) -> Arrays:
        basis = self.geometry.basis
        arrays = {
            "centring": self.posterior.coordinates.centring,
            "steps": self.posterior.steps,
            "other_modes": self.other_modes,
            "origin": self.geometry.origin,
            "knots": self.geometry.knots,
            "offsets": self.geometry.offsets,
            "matrix": basis.matrix,
        }
        if basis.subspace is not None:
            scaling = basis.scaling.tocoo()
            arrays |= {"subspace": basis.subspace, "scaling": scaling.data, "places": np.array(scaling.coords)}
        return arrays

    @classmethod
    def unpacked(cls, saved: Arrays, posterior: Posterior) -> ModelSetup:
        basis = Basis(saved["matrix"])
        if "subspace" in saved:
            scaling = sparse.csr_array((saved["scaling"], tuple(saved["places"])), shape=(posterior.size,) * 2)
            basis = Basis(saved["matrix"], saved["subspace"], scaling)
        geometry = Geometry(saved["origin"], basis, saved["knots"], saved["offsets"])
        posterior = replace(posterior.recentred(saved["centring"]), steps=saved["steps"])
        return cls(posterior, geometry, saved["other_modes"])
