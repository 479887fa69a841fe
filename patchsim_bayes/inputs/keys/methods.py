"""The methods that `Inference.method` may name, with what each needs and can do."""

from typing import NamedTuple


class Method(NamedTuple):
    module: str  # in `inference`, as `sampling/samplers.py` describes. It is imported only when used
    needs_gradient: bool
    needs_mode: bool = True  # of the model without its noise
    can_stop: bool = True  # early, with draws to show


METHODS = {
    "nuts": Method("nuts.sampling", True),
    "svi": Method("approximate.svi", True),
    "laplace": Method("approximate.laplace", True),
    "pmmh": Method("particle.pmmh", False),
    "smc": Method("particle.smc", False, can_stop=False),
    "abc": Method("approximate.abc", False, needs_mode=False, can_stop=False),
}
