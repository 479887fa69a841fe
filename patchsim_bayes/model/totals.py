"""The mean of a stream that reports several strata together."""

import numpy as np

from patchsim_bayes.model.coupling import Matrix, couple
from patchsim_bayes.model.description import Model
from patchsim_bayes.model.expression import Expr, Varies, ordered
from patchsim_bayes.model.layout import Layout
from patchsim_bayes.model.likelihoods import LIKELIHOODS
from patchsim_bayes.model.names import Resolver, per_head
from patchsim_bayes.model.streams import Stream


def reported_mean(resolver: Resolver, stream: Stream) -> Expr:
    """Counts add up. A share, such as I / N, is averaged over people instead."""
    strata, mean = resolver.model.strata, resolver.resolve(stream.mean)
    first = stream.level.first
    if len(first) == strata.size:
        return mean
    gather = Matrix(strata.size, first[stream.level.unit_of], np.arange(strata.size), np.ones(strata.size))

    def summed(values: Expr) -> Expr:
        return couple(gather.transposed, couple(gather, values))

    if _is_share(resolver, stream) or stream.likelihood == "Binomial":
        return per_head(summed(mean * resolver.stratum_total), summed(resolver.stratum_total))
    return summed(mean)


def _is_share(resolver: Resolver, stream: Stream) -> bool:
    inlined = resolver.unchanged(stream.mean)
    return bool(inlined.varies & Varies.STATE) and degree_in_people(inlined, resolver.model) == 0


def adds_up(model: Model, stream: Stream) -> bool:
    """Whether the sum of its values over patches means anything."""
    at_rest = Layout(model.strata, {text: each.per for text, each in model.priors.items()})
    return LIKELIHOODS[stream.likelihood].counts or not _is_share(Resolver(model, at_rest), stream)


def degree_in_people(root: Expr, model: Model) -> float:
    """The power of the number of people that an expression scales with, or NaN if there is none."""
    degrees: dict[Expr, float] = {}
    for current in ordered([root]):
        own = [degrees[arg] for arg in current.args]
        if not own:
            is_continuous = current.op == "state" and current.payload >= len(model.compartments)
            degrees[current] = float(
                current is model.population or (bool(current.varies & Varies.STATE) and not is_continuous)
            )
        elif current.op in ("multiply", "foi"):
            degrees[current] = sum(own) - (current.op == "foi")
        elif current.op == "divide":
            degrees[current] = own[0] - own[1]
        elif current.op in ("add", "subtract", "negative", "min", "max"):
            degrees[current] = own[0] if own[0] == own[-1] else np.nan
        else:
            degrees[current] = np.nan if any(own) else 0
    return degrees[root]
