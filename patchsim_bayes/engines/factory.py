"""Imports an engine only once it is wanted, since each takes a second or more to load."""

from functools import partial

from patchsim_bayes.engines.interface import Engine, Filters, Swarms
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import Coordinates


def make_engine(kind: str, system: System, coordinates: Coordinates | None = None) -> Engine:
    if kind == "torch":
        from patchsim_bayes.engines.torch.engine import TorchEngine

        return TorchEngine(system, coordinates)
    from patchsim_bayes.engines.compiled.engine import CompiledEngine

    return CompiledEngine(system, coordinates)


def make_filters(system: System, coordinates: Coordinates | None = None) -> Filters:
    """Only the compiled engine has them."""
    from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
    from patchsim_bayes.engines.compiled.stochastic import CompiledFilter

    return partial(CompiledFilter, Blocks(system, coordinates))


def make_swarms(system: System, coordinates: Coordinates | None = None) -> Swarms:
    from patchsim_bayes.engines.compiled.codegen.blocks import Blocks
    from patchsim_bayes.engines.compiled.stochastic import CompiledSwarm

    return partial(CompiledSwarm, Blocks(system, coordinates, by_particle=True))
