"""The mean, likelihood and priors of a stream that gives only its file."""

from dataclasses import replace

from patchsim_bayes.inputs.observations.reports import Reports
from patchsim_bayes.inputs.observations.streams import Operator
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.checks import check_values
from patchsim_bayes.model.equations.system import build_system
from patchsim_bayes.model.expressions.graph import Expr, name, node, total
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.reproduction.default_priors import DISPERSION_PRIOR, REPORTING_PRIOR, free_name
from patchsim_bayes.model.reproduction.infection import find_infection, moves_of
from patchsim_bayes.model.spec.model import Model


def default_names(model: Model) -> tuple[str, str]:
    """Of the reporting rate and the dispersion. SIRS configs already use rho, for waning."""
    return free_name(model, "rho", "reporting"), free_name(model, "k", "dispersion")


def completed(operator: Operator, reports: Reports, model: Model, notices: Notices) -> Operator:
    reporting, dispersion = default_names(model)
    if operator.mean is None:
        mean = name(reporting) * _new_infections(model, reports)
        operator = replace(operator, mean=mean)
        notices.note(f"{reports.name}: the mean is {written(mean)}, by default.")
    if operator.likelihood is None:
        by_category = tuple((*each, name(dispersion)) for each in operator.by_category)
        operator = replace(operator, likelihood="NegativeBinomial", args=(name(dispersion),), by_category=by_category)
        notices.note(f"{reports.name}: the likelihood is NegativeBinomial({dispersion}), by default.")
    return operator


def with_reporting_priors(model: Model, written_operators: list[Operator], replace_numbers: bool) -> Model:
    """Default priors on the reporting rate and dispersion where they have no value or, with no `Priors`, a number."""
    reporting, dispersion = default_names(model)
    defaulted = {reporting} if any(each.mean is None for each in written_operators) else set()
    defaulted |= {dispersion} if any(each.likelihood is None for each in written_operators) else set()
    if replace_numbers:
        defaulted |= model.names_behind(
            *(part for own in written_operators for key, part in own.by_key if key in ("mean", "likelihood"))
        )
    priors = dict(model.priors)
    for text, prior in ((reporting, REPORTING_PRIOR), (dispersion, DISPERSION_PRIOR)):
        value = model.parameters.get(text)
        is_number = value is not None and value.op == "constant" and not value.payload.ndim
        if text in defaulted and (value is None or (is_number and replace_numbers)):
            priors.setdefault(text, prior)
    return replace(model, priors=priors)


def _new_infections(model: Model, reports: Reports) -> Expr:
    system = build_system(model)
    check_values(system)
    infection = find_infection(system)
    moves = infection.moves
    if reports.table.format_version < 3:  # such a result was fitted to those of every species that lead to transmission
        moves = moves_of([each for each in infection.transitions if each not in infection.dead_ends])
    if not moves:
        cause = "the stream has no `mean`, and no transition is an infection that it could count by default."
        reports.table.setting.fail(cause, 'Add one, such as `mean: "rho * flow(S, I)"`.')
    return total(node("flow", (name(source), name(target))) for source, target in moves)
