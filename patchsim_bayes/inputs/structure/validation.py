"""Checks that every name is known, and is used only where it has a meaning."""

from collections.abc import Iterable
from graphlib import CycleError

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.model.equations.resolver import BUILT_IN, Resolver
from patchsim_bayes.model.expressions.graph import Expr, Varies
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.random_walks import Cycle
from patchsim_bayes.model.expressions.traversal import names_in, nodes_of
from patchsim_bayes.model.spec.model import Model
from patchsim_bayes.model.spec.streams import Stream

Placed = tuple[Expr, str]
_AXES = ("chain", "draw", "patch", "group")


def placed_expressions(model: Model) -> list[Placed]:
    placed = list(model.rates)
    if model.network and model.network.weights and "Coupling" in model.places:
        placed.append((model.network.weights, model.places["Coupling"]))
    if model.onset:
        placed.append((model.onset, model.places["Onset"]))
    placed += [(count, model.places[f"Initial.{variable}"]) for variable, count in model.initial.items()]
    placed += [(value, model.places[name]) for name, value in model.parameters.items()]
    for name, overrides in model.overrides.items():
        placed += [(override.value, model.places[name]) for override in overrides]
    return placed + [(value, prior.place) for prior in model.priors.values() for value in prior.expressions]


def check_names(model: Model, expressions: Iterable[Placed], also_known: Iterable[str] = ()) -> None:
    known = {*BUILT_IN, *model.named_variables, *model.parameters, *model.priors, *also_known}
    moves = {transition.move for transition in model.transitions if transition.local}
    for expression, place in expressions:
        for name in names_in(expression):
            if name not in known:
                raise InputError(place, f"{quoted(name)} is not a known name.", _for_unknown(name, sorted(known)))
        if model.nearness is None and nodes_of("spread", expression):
            cause = "spread() needs neighbours."
            raise InputError(place, cause, "Add a line such as `Distances: {x: x, y: y, cutoff: 2500}`.")
        for call in nodes_of("flow", expression):
            move = tuple(arg.payload if arg.op == "name" else "" for arg in call.args)
            if move not in moves:
                labels = dict.fromkeys(transition.label for transition in model.transitions if transition.keeps_total)
                cause = f"{written(call)} is not one of the transitions."
                raise InputError(place, cause, f"They are {listed(labels)}.")


def _for_unknown(name: str, known: list[str]) -> str:
    with_other_indices = [other for other in known if other.partition("[")[0] == name.partition("[")[0]]
    if with_other_indices:
        return f"There are {listed(with_other_indices)}."
    return f"{nearest(name, known)}A new name needs a value under Parameters, or a prior under Priors."


def _place_of(name: str, model: Model) -> str:
    return model.priors[name].place if name in model.priors else model.places[name]


def check_definitions(model: Model) -> None:
    for name in {**model.parameters, **model.priors}:
        place = _place_of(name, model)
        if name in model.variables:
            raise InputError(place, f"{quoted(name)} is already a compartment.", "Rename it; counts go under Initial.")
        if name == "t" or name in _AXES:
            raise InputError(place, f"the name {quoted(name)} is reserved.", "Rename it.")
        if name in model.priors and name in model.parameters and model.parameters[name].op != "constant":
            definition = written(model.parameters[name])
            cause = f"{quoted(name)} has a prior, but Parameters derives it as {quoted(definition)}."
            remedy = "Put priors on the names that it is derived from, or remove that definition."
            raise InputError(place, cause, remedy)
    try:
        model.in_dependency_order()
    except CycleError as error:
        cycle = error.args[1][::-1]
        place = _place_of(cycle[0], model)
        cause = f"these names form a cycle, each defined by the next: {listed(cycle, 30)}."
        raise InputError(place, cause, "Give one of them a number or a prior of its own.") from None


def check_uses(model: Model) -> None:
    resolver = Resolver(model)
    _check_rates(model, resolver)
    _check_onset(model, resolver)
    _check_edge_weights(model, resolver)
    _check_initial_counts(model, resolver)
    _check_priors(model, resolver)


def _check_rates(model: Model, resolver: Resolver) -> None:
    for rate, place in model.rates:
        if nodes_of("flowed", resolver.inline(rate)):
            raise InputError(place, "flow() has a meaning only in Observations.", "Write out that rate.")
        if nodes_of("average", resolver.inline(rate)):
            raise InputError(place, "average() has a meaning only in Observations.", "Use the value itself.")


def _check_onset(model: Model, resolver: Resolver) -> None:
    forbidden = Varies.DYNAMIC | Varies.STRATUM if model.strata.size > 1 else Varies.DYNAMIC
    if resolver.onset is not None and resolver.onset.varies & forbidden:
        cause = "the onset is one time for the whole model, so it cannot differ by patch or use t or compartments."
        raise InputError(model.places["Onset"], cause, "To seed patches at their own times, use Events or a rate.")


def _check_edge_weights(model: Model, resolver: Resolver) -> None:
    if not (model.network and model.network.weights and "Coupling" in model.places):
        return
    for op in ("name", "foi", "spread", "seasonal", "total", "average", "patch_mean"):
        for part in nodes_of(op, model.network.weights):
            if op != "name" or resolver.inline(part).varies & (Varies.STRATUM | Varies.DYNAMIC):
                cause = f"{quoted(written(part))} differs by patch or in time, so it has no one value on an edge."
                remedy = "Use source_COLUMN or target_COLUMN, or move it into the rate."
                raise InputError(model.places["Coupling"], cause, remedy)


def _check_initial_counts(model: Model, resolver: Resolver) -> None:
    for variable, count in model.initial.items():
        place = model.places.get(f"Initial.{variable}", "")
        value = resolver.static(count)
        if value.varies & Varies.STATE:
            raise InputError(place, "an initial count cannot use compartments.", "Use numbers, parameters and N.")
        if any(isinstance(walk.payload, Cycle) for walk in nodes_of("walk", value)):
            raise InputError(place, "an initial count cannot use a periodic effect.", "Give it a prior of its own.")


def _check_priors(model: Model, resolver: Resolver) -> None:
    for name, prior in model.priors.items():
        if prior.transformed:
            continue
        for value in map(resolver.static, prior.expressions):
            if value.varies & Varies.DYNAMIC or (prior.structure.varies_in_time and nodes_of("couple", value)):
                cause = "a prior cannot use t, a walk, a periodic effect or compartments."
                raise InputError(prior.place, cause, "Use numbers and parameters.")
            if _finer(model, value, prior.per):
                cause = f"the prior's arguments differ between strata that share one {quoted(name)}."
                raise InputError(prior.place, cause, "Add `per: patch`, or use arguments that all of them share.")


def check_stream(model: Model, stream: Stream) -> None:
    resolver = Resolver(model)
    args = [arg for output in stream.outputs for arg in output[1:]]
    inlined = [resolver.inline(part) for output in stream.outputs for part in output]
    for call in nodes_of("average", *inlined):
        if nodes_of("flowed", call.args[0]) + nodes_of("average", call.args[0]):
            raise InputError(stream.place, "average() cannot hold flow() or average().", "Use it on compartments.")
    for what, parts in (("the likelihood's argument", args), ("completeness", stream.completeness)):
        if any(_finer(model, resolver.resolve(part), stream.level.per) for part in parts):
            cause = f"{what} differs between strata that the file adds together."
            raise InputError(stream.place, cause, "Use one that all of them share.")
    delay_args = stream.delay.args if stream.delay else ()
    for part in map(resolver.static, (*stream.completeness, *delay_args)):
        if part.varies & Varies.DYNAMIC or nodes_of("couple", part):
            cause = "a delay or completeness cannot use t, a walk, a periodic effect or compartments."
            raise InputError(stream.place, cause, "Use numbers and parameters.")
    if stream.name in model.definitions:
        raise InputError(stream.place, f"{quoted(stream.name)} is also a parameter.", "Rename one of the two.")


def _finer(model: Model, value: Expr, per: Varies) -> bool:
    """Whether the value differs between strata that `per` does not tell apart."""
    other_axes = model.strata.axes(value.varies & Varies.STRATUM & ~per)
    return any(len(labels) > 1 for labels in other_axes.values())


def check_priors_are_used(model: Model, roots: Iterable[Expr]) -> None:
    """A prior on a name that nothing uses is nearly always a misspelling, which would leave the real name fixed."""
    used = set(names_in(*roots, *(part for parts in model.definitions.values() for part in parts)))
    for name, prior in model.priors.items():
        if name not in used:
            remedy = f"{nearest(name, sorted(used - set(model.priors)))}Use it in an expression, or remove its prior."
            raise InputError(prior.place, f"{quoted(name)} has a prior, but nothing uses it.", remedy)
