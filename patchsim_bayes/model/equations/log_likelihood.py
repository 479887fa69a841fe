"""A stream's likelihood at each of its observed rows, from its outputs, which are (draw, report, output, unit)."""

import numpy as np

from patchsim_bayes.errors import InputError, at_line
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.streams import Stream


def row_arguments(stream: Stream, outputs: Floats) -> list[Floats]:
    """The mean and then the likelihood's arguments, each for (draw, row)."""
    arguments = list(np.moveaxis(outputs[:, stream.report, :, stream.unit], (0, 2), (2, 0)))
    return arguments if stream.trials is None else [*arguments, stream.trials]


def row_log_densities(stream: Stream, outputs: Floats) -> Floats:
    """(draw, row)"""
    densities = np.zeros((len(outputs), len(stream.values)))
    arguments = row_arguments(stream, outputs)
    for terms in stream.terms:
        wanted = (leaf.payload for leaf in terms.outputs)
        read = [arguments[index][:, terms.rows[member]] for index, member in wanted]
        given = dict(zip(terms.leaves, [*read, *terms.data], strict=True))
        with np.errstate(invalid="ignore"):
            densities[:, terms.rows[0]] += value_of(terms.formula, given)
    return densities


def impossible_row(stream: Stream, outputs: Floats, when: str) -> InputError | None:
    """The first observed value that has no probability in any draw of the outputs, (draw, report, output, unit)."""
    rows = np.flatnonzero(~np.isfinite(row_log_densities(stream, outputs)).any(axis=0))
    if not len(rows):
        return None
    row = rows[np.argmin(stream.lines[rows])]
    means = row_arguments(stream, outputs)[0]
    place = at_line(stream.files, stream.lines[row])
    count, mean = stream.values[row], means[0, row]
    if not means[:, row].any():
        cause = f"the value is {count:g}, but the model's mean there is 0 {when}."
        return InputError(place, cause, "Seed that patch under Initial, link it in the network, or start earlier.")
    cause = f"the value {count:g} is impossible under {stream.likelihood.name} with a mean such as {mean:g}, {when}."
    return InputError(place, cause, f"Check the mean and the likelihood at {stream.place}.")
