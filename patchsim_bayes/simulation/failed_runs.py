"""What to say of the runs of a sensitivity analysis that gave no value."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from patchsim_bayes.errors import InputError, listed, quoted
from patchsim_bayes.model.expressions.graph import Floats

_MANY = 0.01  # of the runs
_FEWEST_SAMPLES = 16
_BY_CHANCE = 0.01
_REMEDY = "Narrow the priors to where the model has a solution."


class FailedRuns(NamedTuple):
    """Of one output."""

    vectors: Floats  # (failed run, parameter)
    runs: int  # in all
    samples_left: int


def failure_messages(
    failures: Mapping[str, FailedRuns], labels: Sequence[str], usual: Floats
) -> tuple[list[str], list[str]]:
    """Notes where few runs failed, and problems where many did. `usual` is a sample of vectors, failed or not."""
    outputs_by_account: dict[tuple[str, bool], list[str]] = {}
    for output, failed in failures.items():
        if not len(failed.vectors):
            continue
        where = _where(failed.vectors, labels, usual)
        account = f"no value in {len(failed.vectors):,} of {failed.runs:,} runs, {where}"
        if failed.samples_left < _FEWEST_SAMPLES:
            raise InputError("Sensitivity", f"{quoted(output)} has {account}.", _REMEDY)
        account += f". The indices are from the {failed.samples_left:,} samples that are complete"
        is_many = len(failed.vectors) > _MANY * failed.runs
        outputs_by_account.setdefault((account, is_many), []).append(output)
    notes, problems = [], []
    for (account, is_many), outputs in outputs_by_account.items():
        message = f"{listed(map(quoted, outputs))} {'has' if len(outputs) == 1 else 'have'} {account}"
        if is_many:
            problems.append(
                f"{message}, and with so many lost they may be far from those that were asked for. {_REMEDY}"
            )
        else:
            notes.append(f"{message}.")
    return notes, problems


def _where(failed: Floats, labels: Sequence[str], usual: Floats) -> str:
    """An example, and the range of any parameter in which the failures lie closer together than chance explains."""
    example = "as at " + listed((f"{label} = {value:.4g}" for label, value in zip(labels, failed[0], strict=True)), 8)
    lowest, highest = failed.min(axis=0), failed.max(axis=0)
    shares = ((lowest <= usual) & (usual <= highest)).mean(axis=0)
    distinct = np.array([len(np.unique(column)) for column in failed.T])
    chances = distinct * shares ** (distinct - 1)  # a bound on that of so narrow a range
    column = int(chances.argmin())
    if chances[column] * len(labels) > _BY_CHANCE:
        return example
    return f"all with {labels[column]} between {lowest[column]:.4g} and {highest[column]:.4g}, {example}"
