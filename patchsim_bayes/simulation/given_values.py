"""The parameter values that a caller hands to `simulate`: numbers, arrays, tensors, or values by patch id."""

import sys
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.messages import logger
from patchsim_bayes.model.equations.resolver import Resolver
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.expressions.graph import Expr, Varies, constant, name
from patchsim_bayes.model.spec.model import Model


class Shaped(NamedTuple):
    value: Any  # with a last axis that is the stratum, or has length 1
    per: Varies


def is_tensor(value: Any) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def with_given(model: Model, values: Mapping[str, Any]) -> tuple[Model, dict[str, Shaped]]:
    """The model with plain numbers put in, and the other values, which are left for an engine to take as inputs."""
    _check_names(model, values)
    numbers: dict[str, Expr] = {}
    shaped: dict[str, Shaped] = {}
    for parameter, value in values.items():
        if isinstance(value, Mapping | pd.Series):
            shaped[parameter] = _by_id(model, parameter, dict(value.items()))
            continue
        array = _as_array(parameter, value)
        if is_tensor(array) or array.ndim:
            shaped[parameter] = _with_stratum_axis(model, parameter, array)
        else:
            numbers[parameter] = constant(array)
    # A value for every patch leaves nothing for PatchParameters to say.
    everywhere = {parameter for parameter, given in shaped.items() if given.per}
    overrides = {parameter: override for parameter, override in model.overrides.items() if parameter not in everywhere}
    placeholders = dict.fromkeys(shaped, constant(1.0))
    return with_medians(replace(model, overrides=overrides), numbers | placeholders), shaped


def with_medians(model: Model, values: Mapping[str, Expr]) -> Model:
    """The model with these values, and with its prior median for each name that is left without one."""
    parameters = {**model.parameters, **values}
    in_time = [parameter for parameter, prior in model.priors.items() if prior.structure.varies_in_time]
    walks = [parameter for parameter in in_time if parameter not in values]
    if walks:
        logger.info(f"Outside a fit, walks and periodic effects are constant, so {listed(walks)} holds still.")
    priors = {parameter: prior for parameter, prior in model.priors.items() if parameter not in parameters}
    model = replace(model, parameters=parameters, priors=priors)
    if not priors:
        return model
    system = build_system(model)
    medians = system.layout.given(system.prior_quantiles(np.full(system.layout.size, 0.5)))
    if used := sorted(model.names_behind(*model.dynamics, fitted=False) & priors.keys()):
        logger.info(f"No value is given for {listed(used)}, so each is set to its prior median.")
    parameters |= {leaf.payload: constant(value, leaf.varies & Varies.STRATUM) for leaf, value in medians.items()}
    return replace(model, parameters=parameters, priors={})


def _as_array(parameter: str, value: Any) -> Any:
    if is_tensor(value):
        return value
    tensors = list(filter(is_tensor, value)) if isinstance(value, list | tuple) else []
    try:
        if tensors:
            torch = sys.modules["torch"]
            return torch.stack([torch.as_tensor(item, dtype=torch.float64, device=tensors[0].device) for item in value])
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            "simulate", f"{parameter} is {quoted(value)}.", "Give a number, an array or a tensor."
        ) from None


def _by_id(model: Model, parameter: str, values: dict[Any, Any]) -> Shaped:
    by_id = {str(patch): value for patch, value in values.items()}
    patches = model.strata.patches
    if odd := sorted(by_id.keys() ^ set(patches)):
        differences = listed(map(quoted, odd))
        cause = f"{parameter} is given by label, but its labels and the patches differ in {differences}."
        raise InputError("simulate", cause, "Give a value for each patch; for draws, give an array.")
    array = _as_array(parameter, [by_id[patch] for patch in patches])
    if array.ndim > 1:
        raise InputError("simulate", f"{parameter} has several values in a patch.", "Give the shape (draws, patches).")
    return Shaped(array[model.strata.unit_of(Varies.PATCH)], Varies.PATCH)


def _check_names(model: Model, values: Mapping[str, Any]) -> None:
    used = model.names_behind(*model.dynamics, fitted=False) & model.definitions.keys()
    for parameter in values.keys() - model.definitions.keys():
        remedy = f"{nearest(parameter, model.definitions)}The dynamics use {listed(sorted(used))}."
        raise InputError("simulate", f"{quoted(parameter)} is not a parameter.", remedy)
    for parameter in values.keys() - used:
        if not used.isdisjoint(model.names_behind(name(parameter), fitted=False)):
            cause = f"{quoted(parameter)} is derived from the rates, so setting it would change nothing."
            raise InputError("simulate", cause, f"The dynamics use {listed(sorted(used))}.")


def _with_stratum_axis(model: Model, parameter: str, value: Any) -> Shaped:
    """A lone axis is the strata if the name differs by them, and else the draws. Of several, the last is strata."""
    resolver = Resolver(model)
    per = resolver.static(name(parameter)).varies & Varies.STRATUM if model.strata.size > 1 else Varies.NEVER
    if value.ndim == 0 or (value.ndim == 1 and not per):
        return Shaped(value[..., None], Varies.NEVER)
    if value.shape[-1] == 1:
        return Shaped(value, Varies.NEVER)
    if value.shape[-1] == model.strata.size or not per:
        per = Varies.STRATUM
    units = len(model.strata.first_of(per))
    if value.shape[-1] != units:
        cause = f"the last axis of {parameter} has length {value.shape[-1]}, but there are {units} strata."
        raise InputError("simulate", cause, "For draws of one shared value, give the shape (draws, 1).")
    return Shaped(value[..., model.strata.unit_of(per)], per)
