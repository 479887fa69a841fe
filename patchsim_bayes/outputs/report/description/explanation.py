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
    (_, about), *others = sections_of(system, fitted, notes).items()
    ends = {"Reproduction number": reproduction_lines(system), "Warnings": warnings or ["None."]}
    return "\n\n".join("\n  ".join([heading, *lines]) for heading, lines in [(title, about), *others, *ends.items()])


def sections_of(system: System, fitted: Model, notes: list[str], in_a_fit: bool = False) -> dict[str, list[str]]:
    """Lines by heading. In a fit, the numbers that priors replace are left out."""
    model, vector, strata = system.model, nominal_values(system), system.model.strata
    groups = f" x {len(strata.groups)} groups ({listed(strata.groups)})" if strata.groups else ""
    start = f" t = 0 is the start of {model.start}." if model.start else ""
    start += f" It holds still until t = {written(model.onset)}." if model.onset else ""
    people = f", {value_of(model.population).sum():,.10g} people" if model.compartments else ""
    sections = {
        "Model": [
            f"{counted(len(strata.patches), 'patch', 'patches')}{groups}{people}.",
            f"Solved as {model.solver.description.format(step=counted(model.time_step, 'day'))}.{start}",
        ],
        "Transitions": _once(_transition(model, each) for each in model.unstaged or model.transitions if each.local),
        "Stages": [_stages(model, staged) for staged in model.stages],
        "Movements": _once(f"{each.description}." for each in model.transitions if isinstance(each, Movement)),
        "Equations": _equations(model),
        "Events": [*map(_event, model.events)],
        "Coupling": _coupling(system, vector),
        "Parameters": _once(
            " = ".join(model.short_forms.get(model.places.get(text, ""), (text, written(value))))
            + (" (except in some patches)" if text in model.overrides else "")
            for text, value in model.parameters.items()
            if not (in_a_fit and text in fitted.priors)
        ),
        "Priors": _once(
            " ~ ".join(model.short_forms.get(e.place, (text, written_prior(e)))) for text, e in fitted.priors.items()
        )
        + [
            f"{text} = {written(value)}, in a fit"
            for text, value in fitted.parameters.items()
            if value is not model.parameters.get(text)
        ],
        "Observations": [line for each in model.streams for line in _observations(each)],
        "Conventions": notes,
    }
    return {heading: lines for heading, lines in sections.items() if lines}


def _once(lines: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(lines))


def _transition(model: Model, each: Transition) -> str:
    noise = f", noise: {written(each.intensity)}" if isinstance(each, NoisyTransition) else ""
    key, text = model.short_forms.get(each.place, (each.label, written(each.rate) + noise))
    source = re.split("->|\N{RIGHTWARDS ARROW}", key)[0].strip()
    return f"{key}: {text}   " + (
        f"(per capita, so times {source})" if each.per_capita else "(a flow, in people a day)"
    )


def _event(each: Event) -> str:
    times = (
        f"at {counted(len(each.times), 'time')} from t = {each.times[0]:g} to {each.times[-1]:g}"
        if len(each.times)
        else "never"
    )
    rows = f"{len(each.sizes):,} rows of " if isinstance(each, Transfer) else ""
    size = "count or proportion" if isinstance(each, Transfer) and each.proportional.any() else "count"
    return f"{each.label}: {rows}{size} * {written(each.fraction)}, {times}"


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
    lines = []
    for text in () if model.stages or any("[" in each for each in model.compartments) else model.compartments:
        own = [(e.target == text, e.flow) for e in model.transitions if text in (e.source, e.target) and e.local]
        terms = [f"+ {written(flow)}" if is_gain else f"- {written(flow, as_term=True)}" for is_gain, flow in own]
        terms += ["+ arrivals - departures"] if any(e.source == text and not e.local for e in model.transitions) else []
        lines.append(f"d{text}/dt = {' '.join(terms).removeprefix('+ ') or 0}")
    slopes = (
        model.short_forms.get(model.places[text], (text, written(each))) for text, each in model.continuous.items()
    )
    return lines + _once(f"d{text}/dt = {slope}" for text, slope in slopes)


def _coupling(system: System, vector: Floats) -> list[str]:
    model, network = system.model, system.model.network
    lines, groups = [], max(len(model.strata.groups), 1)
    if model.nearness is not None:
        lines.append(f"{len(model.nearness.rows) // 2 // groups} pairs of patches are neighbours.")
    if not model.compartments:
        return lines
    if network is None and model.contact_matrix is None:
        return [*lines, "There is no network: foi(x, b) = b x / N in each patch."]
    mixed = "sum over groups c of M_ac " if model.contact_matrix is not None else ""
    if network is None:
        return [*lines, f"foi(x, b) for group a = {mixed}b x_c / N_c, within each patch."]
    if network.commuting:
        lines.append(
            f"foi(x, b) at home i = sum over j of F_ij {mixed}b_j (sum over k of F_kj x_k) / (sum over k of F_kj N_k)."
        )
    else:
        lines.append(f"foi(x, b) in patch i = sum over j of W_ij {mixed}b_j x_j / N_j.")
    given = system.layout.given(vector) | {HELD_TIME: np.zeros(1)}
    (weights,) = (
        evaluate([system.resolver.static(network.weights)], given) if network.weights else [network.matrix.weights]
    )
    matrix, firsts = network.matrix.weighted(weights), slice(None, None, max(len(model.strata.groups), 1))
    return [*lines, _most_lopsided(matrix[firsts, firsts], model.strata.patches, network.commuting)]


def _most_lopsided(matrix: Any, patches: tuple[str, ...], commuting: bool) -> str:
    """The pair on which a transposed matrix would be most wrong, in words that a user can hold against the truth."""
    difference = (matrix - matrix.T).tocoo()
    if not difference.count_nonzero():
        return "The network is symmetric at t = 0, so its direction does not matter."
    row, column = (each[np.argmax(difference.data)] for each in difference.coords)
    one, other, there, back = quoted(patches[row]), quoted(patches[column]), matrix[row, column], matrix[column, row]
    if commuting:
        return f"For example, {there:.2%} of {one} spend the day in {other}, and {back:.2%} of {other} in {one}."
    return f"For example, {other} infects {one} with weight {there:.4g}, and {one} infects {other} with {back:.4g}."


def _stages(model: Model, staged: str) -> str:
    progression = model.progression_of(staged)
    others = [each.label for each in model.unstaged if each.source == staged and each.local and each not in progression]
    line = f"{staged} is {model.stages[staged]} stages in a row, so a stay has an Erlang distribution. "
    line += f"Its progression is {' with '.join(transition.label for transition in progression)}."
    return line + (f" People leave every stage by {listed(others)}." if others else "")
