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
    parameters, places = dict(model.parameters), dict(model.places)
    for text in used:
        matches = [each for each in patches.columns if each.lower() == text.lower()]
        if text in parameters and text in patches.columns:
            notices.warn(f"{quoted(text)} is both a column of {patches.source} and a parameter. The parameter is used.")
        elif text not in (*parameters, *model.named_variables, *BUILT_IN) and text in (*patches.columns, "population"):
            parameters[text] = model.population if text == "population" else patches.column(text)
            places[text] = patches.source
        elif text not in (*model.definitions, *model.named_variables, *BUILT_IN) and len(matches) == 1:
            parameters[text], places[text] = patches.column(matches[0]), patches.source
            notices.note(f"{quoted(text)} is the column {quoted(matches[0])} of {patches.source}.")
        elif text == "day_of_year" and text not in (*model.definitions, *model.named_variables, *model.overrides):
            parameters[text], places[text] = _day_of_year(model.start), "StartDate"
    for text, overrides in model.overrides.items():
        if text in parameters or text in model.priors:
            continue
        if text not in used:
            cause = f"{quoted(text)} is not a parameter."
            raise InputError(places[text], cause, nearest(text, parameters) or "Remove it.")
        if len(left := np.flatnonzero(sum(each.mask for each in overrides) == 0)):
            cause = f"{quoted(text)} has no value in patch {quoted(model.strata.label(left[0]))}."
            raise InputError(places[text], cause, "Give the other patches' value under Parameters.")
        parameters[text] = ZERO
    return replace(model, parameters=parameters, places=places)


def _day_of_year(start: date | None) -> Expr:
    if start is None:
        raise InputError("StartDate", "day_of_year needs a calendar.", "Add a StartDate, or give dated Observations.")
    years = np.datetime64(start, "Y") + np.arange(2 * MAX_DAYS // 365 + 2)
    firsts = (years.astype("datetime64[D]") - np.datetime64(start)).astype(float)
    return name("t") - scheduled(Schedule.holding(firsts, firsts[:, None]))
