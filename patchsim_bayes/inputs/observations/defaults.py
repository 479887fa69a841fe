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
        by_category = tuple((*arguments, name(dispersion)) for arguments in operator.by_category)
        operator = replace(operator, likelihood="NegativeBinomial", args=(name(dispersion),), by_category=by_category)
        notices.note(f"{reports.name}: the likelihood is NegativeBinomial({dispersion}), by default.")
    return operator


def with_reporting_priors(model: Model, written_operators: list[Operator], replace_numbers: bool) -> Model:
    """Default priors on the reporting rate and dispersion where they have no value or, with no `Priors`, a number."""
    reporting, dispersion = default_names(model)
    defaulted = set()
    for operator in written_operators:
        if operator.mean is None:
            defaulted.add(reporting)
        if operator.likelihood is None:
            defaulted.add(dispersion)
        if replace_numbers:
            parts = [part for key, part in operator.by_key if key in ("mean", "likelihood")]
            defaulted.update(model.names_behind(*parts))
    priors = dict(model.priors)
    for parameter, prior in ((reporting, REPORTING_PRIOR), (dispersion, DISPERSION_PRIOR)):
        value = model.parameters.get(parameter)
        is_number = value is not None and value.op == "constant" and not value.payload.ndim
        if parameter in defaulted and (value is None or (is_number and replace_numbers)):
            priors.setdefault(parameter, prior)
    return replace(model, priors=priors)


def _new_infections(model: Model, reports: Reports) -> Expr:
    system = build_system(model)
    check_values(system)
    infection = find_infection(system)
    moves = infection.moves
    if reports.table.format_version < 3:  # such a result was fitted to those of every species that lead to transmission
        moves = moves_of([transition for transition in infection.transitions if transition not in infection.dead_ends])
    if not moves:
        cause = "the stream has no `mean`, and no transition is an infection that it could count by default."
        reports.table.setting.fail(cause, 'Add one, such as `mean: "rho * flow(S, I)"`.')
    return total(node("flow", (name(source), name(target))) for source, target in moves)
