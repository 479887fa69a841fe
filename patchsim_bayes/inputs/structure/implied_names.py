"""The names that a config uses without defining: those of the patch file, of `PatchParameters` and of the calendar."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date

import numpy as np

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.structure.validation import Placed, placed_expressions
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.limits import MAX_DAYS
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.resolver import BUILT_IN
from patchsim_bayes.model.expressions.graph import ZERO, Expr, name
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.expressions.traversal import names_in
from patchsim_bayes.model.spec.model import Model


def with_implied_names(model: Model, patches: Patches, observed: Iterable[Placed], notices: Notices) -> Model:
    used = names_in(*(expression for expression, _ in (*placed_expressions(model), *observed)))
    parameters = dict(model.parameters)
    places = dict(model.places)
    for word in used:
        if word in parameters and word in patches.columns:
            notices.warn(f"{quoted(word)} is both a column of {patches.source} and a parameter. The parameter is used.")
        if word in (*parameters, *model.named_variables, *BUILT_IN):
            continue
        in_other_case = [column for column in patches.columns if column.lower() == word.lower()]
        if word in (*patches.columns, "population"):
            parameters[word] = model.population if word == "population" else patches.column(word)
            places[word] = patches.source
        elif word not in model.definitions and len(in_other_case) == 1:
            parameters[word] = patches.column(in_other_case[0])
            places[word] = patches.source
            notices.note(f"{quoted(word)} is the column {quoted(in_other_case[0])} of {patches.source}.")
        elif word == "day_of_year" and word not in (*model.definitions, *model.overrides):
            parameters[word] = _day_of_year(model.start)
            places[word] = "StartDate"
    for parameter in model.overrides:
        if parameter in parameters or parameter in model.priors:
            continue
        if parameter not in used:
            cause = f"{quoted(parameter)} is not a parameter."
            raise InputError(places[parameter], cause, nearest(parameter, parameters) or "Remove it.")
        _refuse_a_patch_without(parameter, model, places[parameter])
        parameters[parameter] = ZERO  # which every patch overrides
    return replace(model, parameters=parameters, places=places)


def _refuse_a_patch_without(parameter: str, model: Model, place: str) -> None:
    lacking = np.flatnonzero(sum(override.mask for override in model.overrides[parameter]) == 0)
    if len(lacking):
        cause = f"{quoted(parameter)} has no value in patch {quoted(model.strata.label(lacking[0]))}."
        raise InputError(place, cause, "Give the other patches' value under Parameters.")


def _day_of_year(start: date | None) -> Expr:
    if start is None:
        raise InputError("StartDate", "day_of_year needs a calendar.", "Add a StartDate, or give dated Observations.")
    years = np.datetime64(start, "Y") + np.arange(2 * MAX_DAYS // 365 + 2)
    firsts = (years.astype("datetime64[D]") - np.datetime64(start)).astype(float)
    return name("t") - scheduled(Schedule.holding(firsts, firsts[:, None]))
