"""From a project and given values to a `Trajectory`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from patchsim_bayes.errors import InputError
from patchsim_bayes.inputs.config.setting import given_arguments
from patchsim_bayes.inputs.keys.options import MAX_SEED
from patchsim_bayes.inputs.project import Project
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.model.expressions.graph import Floats
from patchsim_bayes.model.spec.model import Model, whole_of
from patchsim_bayes.results.trajectory import Trajectory
from patchsim_bayes.simulation import runs
from patchsim_bayes.simulation.given_values import is_tensor


def run_simulation(
    project: Project, times: ArrayLike | None, parameters: Mapping[str, Any], replicates: int | None, seed: int | None
) -> Trajectory:
    model = project.model
    days = project.reported_times() if times is None else _checked_days(times)
    given = given_arguments(replicates=replicates, seed=seed)
    replicates = given["replicates"].whole(1, MAX_SEED) if "replicates" in given else None
    if "seed" in given:
        seed = given["seed"].whole(0, MAX_SEED)
    elif not any(map(is_tensor, parameters.values())):  # with which the random numbers are torch's
        seed = project.inference.seed
    values, solved = runs.simulate(model, days, parameters, replicates, seed)
    if model.stages:
        values = _summed_over_stages(model, values)
    values = values.reshape(*values.shape[:-1], *model.strata.shape())
    return Trajectory(values, solved, days, model.named_variables, model.strata, model.start)


def _checked_days(times: ArrayLike) -> Floats:
    days = np.atleast_1d(np.asarray(times, dtype=float))
    if days.ndim > 1 or not len(days) or not ((days >= 0) & (days <= MAX_DAYS)).all():
        raise InputError("simulate", "the times are not a list of days.", f"Each must be from 0 to {MAX_DAYS}.")
    return days


def _summed_over_stages(model: Model, values: Any) -> Any:
    wholes = [whole_of(variable) for variable in model.variables]
    sums = np.equal.outer(model.named_variables, wholes).astype(float)
    return (values.new_tensor(sums) if is_tensor(values) else sums) @ values
