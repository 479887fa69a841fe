"""A model in words and equations, as `check` prints it."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from patchsim_bayes.errors import counted, listed, quoted
from patchsim_bayes.model.distributions.priors import written_prior
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.evaluation import evaluate, value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, Floats
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import names_in
from patchsim_bayes.model.spec.events import Event, Transfer
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream
from patchsim_bayes.model.spec.transitions import Movement, NoisyTransition, Transition
from patchsim_bayes.outputs.report.description.reproduction import reproduction_lines


def explain(system: System, fitted: Model, title: str, notes: list[str], warnings: list[str]) -> str:
    """`fitted` is the model with any default priors."""
    sections = sections_of(system, fitted, notes)
    about = sections.pop("Model")
    sections |= {"Reproduction number": reproduction_lines(system), "Warnings": warnings or ["None."]}
    return "\n\n".join("\n  ".join([heading, *lines]) for heading, lines in [(title, about), *sections.items()])


def sections_of(system: System, fitted: Model, notes: list[str], in_a_fit: bool = False) -> dict[str, list[str]]:
    """Lines by heading. In a fit, the numbers that priors replace are left out."""
    model = system.model
    local = [transition for transition in model.unstaged or model.transitions if transition.local]
    movements = [transition for transition in model.transitions if isinstance(transition, Movement)]
    sections = {
        "Model": [_size(model), _solution(model)],
        "Transitions": _once(_transition(model, transition) for transition in local),
        "Stages": [_stages(model, staged) for staged in model.stages],
        "Movements": _once(f"{movement.description}." for movement in movements),
        "Equations": _equations(model),
        "Events": [*map(_event, model.events)],
        "Coupling": _coupling(system, nominal_values(system)),
        "Parameters": _once(
            _parameter(model, name) for name in model.parameters if not (in_a_fit and name in fitted.priors)
        ),
        "Priors": _priors(model, fitted),
        "Observations": [line for stream in model.streams for line in _observations(stream)],
        "Conventions": notes,
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _once(lines: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(lines))


def _size(model: Model) -> str:
    strata = model.strata
    size = counted(len(strata.patches), "patch", "patches")
    if strata.groups:
        size += f" x {len(strata.groups)} groups ({listed(strata.groups)})"
    if model.compartments:
        size += f", {value_of(model.population).sum():,.10g} people"
    return f"{size}."


def _solution(model: Model) -> str:
    line = f"Solved as {model.solver.description.format(step=counted(model.time_step, 'day'))}."
    if model.start:
        line += f" t = 0 is the start of {model.start}."
    if model.onset:
        line += f" It holds still until t = {written(model.onset)}."
    return line


def _parameter(model: Model, name: str) -> str:
    key, value = model.short_forms.get(model.places.get(name, ""), (name, written(model.parameters[name])))
    exception = " (except in some patches)" if name in model.overrides else ""
    return f"{key} = {value}{exception}"


def _priors(model: Model, fitted: Model) -> list[str]:
    """With the parameters that the default priors define anew."""
    forms = [model.short_forms.get(prior.place, (name, written_prior(prior))) for name, prior in fitted.priors.items()]
    lines = _once(f"{key} ~ {prior}" for key, prior in forms)
    for name, value in fitted.parameters.items():
        if value is not model.parameters.get(name):
            lines.append(f"{name} = {written(value)}, in a fit")
    return lines


def _transition(model: Model, transition: Transition) -> str:
    noise = f", noise: {written(transition.intensity)}" if isinstance(transition, NoisyTransition) else ""
    key, rate = model.short_forms.get(transition.place, (transition.label, written(transition.rate) + noise))
    source = re.split("->|\N{RIGHTWARDS ARROW}", key)[0].strip()
    meaning = f"per capita, so times {source}" if transition.per_capita else "a flow, in people a day"
    return f"{key}: {rate}   ({meaning})"


def _event(event: Event) -> str:
    when = "never"
    if len(event.times):
        when = f"at {counted(len(event.times), 'time')} from t = {event.times[0]:g} to {event.times[-1]:g}"
    size = "count"
    if isinstance(event, Transfer):
        size = f"{len(event.sizes):,} rows of count"
        if event.proportional.any():
            size += " or proportion"
    return f"{event.label}: {size} * {written(event.fraction)}, {when}"


def _observations(stream: Stream) -> list[str]:
    period = stream.frequency.calendar_unit or counted(stream.frequency.period, "day")
    lines = [
        f"{stream.name} ~ {stream.likelihood.name}({listed(map(written, (stream.mean, *stream.args)))}): "
        f"{len(stream.values)} values, every {period} from t = {stream.times[0]:g} to {stream.times[-1]:g}"
    ]
    if delay := stream.delay:
        args = listed(map(written, delay.args))
        by = f"{delay.family}({args})" if delay.family else f"the shares {args}"
        lines.append(f"  delayed by {by}, over lags 0 to {delay.lags - 1}")
    if stream.level.categories:
        lines.append(f"  with that mean's own term for each of {listed(stream.level.categories)}")
    if stream.likelihood.outliers:
        lines.append(f"  with {stream.likelihood.outliers:g} added to each probability")
    if stream.weekday:
        lines.append("  times a factor for each day of the week, with a mean of 1")
    if f"{stream.name}_revision" in names_in(*stream.completeness):
        lines.append(f"  times an estimated completeness in the last {counted(len(stream.completeness), 'period')}")
    elif stream.completeness:
        lines.append(f"  times {listed(map(written, stream.completeness))} in the last periods, latest first")
    return lines


def _equations(model: Model) -> list[str]:
    """With indices or stages the transitions say more, in fewer lines."""
    is_plain = not model.stages and not any("[" in compartment for compartment in model.compartments)
    lines = [_equation(model, compartment) for compartment in model.compartments] if is_plain else []
    forms = [
        model.short_forms.get(model.places[name], (name, written(slope))) for name, slope in model.continuous.items()
    ]
    return lines + _once(f"d{name}/dt = {slope}" for name, slope in forms)


def _equation(model: Model, compartment: str) -> str:
    terms = []
    for transition in model.transitions:
        if transition.local and transition.target == compartment:
            terms.append(f"+ {written(transition.flow)}")
        elif transition.local and transition.source == compartment:
            terms.append(f"- {written(transition.flow, as_term=True)}")
    if any(transition.source == compartment and not transition.local for transition in model.transitions):
        terms.append("+ arrivals - departures")
    return f"d{compartment}/dt = {' '.join(terms).removeprefix('+ ') or 0}"


def _coupling(system: System, vector: Floats) -> list[str]:
    model, network = system.model, system.model.network
    groups = max(len(model.strata.groups), 1)
    lines = []
    if model.nearness is not None:
        lines.append(f"{len(model.nearness.rows) // 2 // groups} pairs of patches are neighbours.")
    if not model.compartments:
        return lines
    lines.append(_force_of_infection(model))
    if network is None:
        return lines
    weights = network.matrix.weights
    if network.weights:
        given = system.layout.given(vector) | {HELD_TIME: np.zeros(1)}
        (weights,) = evaluate([system.resolver.static(network.weights)], given)
    of_first_group = network.matrix.weighted(weights)[::groups, ::groups]
    return [*lines, _most_lopsided(of_first_group, model.strata.patches, network.commuting)]


def _force_of_infection(model: Model) -> str:
    mixed = "sum over groups c of M_ac " if model.contact_matrix is not None else ""
    if model.network is None and not mixed:
        return "There is no network: foi(x, b) = b x / N in each patch."
    if model.network is None:
        return f"foi(x, b) for group a = {mixed}b x_c / N_c, within each patch."
    if model.network.commuting:
        return (
            f"foi(x, b) at home i = sum over j of F_ij {mixed}b_j (sum over k of F_kj x_k) / (sum over k of F_kj N_k)."
        )
    return f"foi(x, b) in patch i = sum over j of W_ij {mixed}b_j x_j / N_j."


def _most_lopsided(matrix: Any, patches: tuple[str, ...], commuting: bool) -> str:
    """The pair on which a transposed matrix would be most wrong, in words that a user can hold against the truth."""
    difference = (matrix - matrix.T).tocoo()
    if not difference.count_nonzero():
        return "The network is symmetric at t = 0, so its direction does not matter."
    row, column = (indices[np.argmax(difference.data)] for indices in difference.coords)
    one, other = quoted(patches[row]), quoted(patches[column])
    there, back = matrix[row, column], matrix[column, row]
    if commuting:
        return f"For example, {there:.2%} of {one} spend the day in {other}, and {back:.2%} of {other} in {one}."
    return f"For example, {other} infects {one} with weight {there:.4g}, and {one} infects {other} with {back:.4g}."


def _stages(model: Model, staged: str) -> str:
    progression = model.progression_of(staged)
    exits = [transition for transition in model.unstaged if transition.source == staged and transition.local]
    others = [transition.label for transition in exits if transition not in progression]
    line = f"{staged} is {model.stages[staged]} stages in a row, so a stay has an Erlang distribution. "
    line += f"Its progression is {' with '.join(transition.label for transition in progression)}."
    return line + (f" People leave every stage by {listed(others)}." if others else "")
