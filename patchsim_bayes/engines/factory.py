"""Imports an engine only once it is wanted, since each takes a second or more to load."""

from patchsim_bayes.engines.interface import Engine
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates


def make_engine(kind: str, system: System, coordinates: Coordinates | None = None) -> Engine:
    if kind == "torch":
        from patchsim_bayes.engines.torch.engine import TorchEngine

        return TorchEngine(system, coordinates)
    from patchsim_bayes.engines.compiled.engine import CompiledEngine

    return CompiledEngine(system, coordinates)
