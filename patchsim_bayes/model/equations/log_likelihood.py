"""A stream's likelihood at each of its observed rows, from its outputs, which are (draw, report, output, unit)."""

import numpy as np

from patchsim_bayes.model.distributions.likelihoods import LIKELIHOODS
from patchsim_bayes.model.expressions.evaluation import as_arguments, value_of
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.streams import Stream


def row_arguments(stream: Stream, outputs: Floats) -> list[Floats]:
    """The mean and then the likelihood's arguments, each for (draw, row)."""
    own = np.moveaxis(outputs[:, stream.report, :, stream.unit], (0, 2), (2, 0))
    return [*own, *([] if stream.trials is None else [stream.trials])]


def row_log_densities(stream: Stream, outputs: Floats) -> Floats:
    """(draw, row)"""
    given = as_arguments([stream.values, stream.highest, *row_arguments(stream, outputs)])
    likelihood, (value, highest, *rest) = LIKELIHOODS[stream.likelihood], given
    densities = value_of(likelihood.log_density(value, *rest), given)
    if stream.exact.all():
        return densities
    return np.where(stream.exact, densities, value_of(likelihood.log_within(value, highest, *rest), given))
