"""With an empty cache, a second process compiles the gradient and NUTS's callbacks, and the first one the rest."""

from importlib import import_module

from patchsim_bayes.engines.compiled.runtime import cache
from patchsim_bayes.parallel import background_process


def precompile() -> None:
    if cache.is_empty():
        background_process(__name__)


if __name__ == "__main__":
    cache.only_fill()
    import_module("patchsim_bayes.engines.compiled.kernels.density").compiled_reverse()
    import_module("patchsim_bayes.inference.nuts.native_target")
