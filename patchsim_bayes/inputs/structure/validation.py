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
    found = model.rates
    if model.network and model.network.weights and "Coupling" in model.places:
        found.append((model.network.weights, model.places["Coupling"]))
    found += [(model.onset, model.places["Onset"])] if model.onset else []
    found += [(count, model.places[f"Initial.{text}"]) for text, count in model.initial.items()]
    found += [(value, model.places[text]) for text, value in model.parameters.items()]
    found += [(each.value, model.places[text]) for text, own in model.overrides.items() for each in own]
    return found + [(value, prior.place) for prior in model.priors.values() for value in prior.expressions]


def check_names(model: Model, expressions: Iterable[Placed], also_known: Iterable[str] = ()) -> None:
    known = {*BUILT_IN, *model.named_variables, *model.parameters, *model.priors, *also_known}
    moves = {each.move for each in model.transitions if each.local}
    for expression, place in expressions:
        for text in names_in(expression):
            if text not in known:
                if own := sorted(each for each in known if each.partition("[")[0] == text.partition("[")[0]):
                    raise InputError(place, f"{quoted(text)} is not a known name.", f"There are {listed(own)}.")
                remedy = (
                    f"{nearest(text, sorted(known))}A new name needs a value under Parameters, or a prior under Priors."
                )
                raise InputError(place, f"{quoted(text)} is not a known name.", remedy)
        if model.nearness is None and nodes_of("spread", expression):
            cause = "spread() needs neighbours."
            raise InputError(place, cause, "Add a line such as `Distances: {x: x, y: y, cutoff: 2500}`.")
        for call in nodes_of("flow", expression):
            if tuple(arg.payload if arg.op == "name" else "" for arg in call.args) not in moves:
                labels = listed(dict.fromkeys(each.label for each in model.transitions if each.keeps_total))
                raise InputError(place, f"{written(call)} is not one of the transitions.", f"They are {labels}.")


def check_definitions(model: Model) -> None:
    for text in {**model.parameters, **model.priors}:
        place = model.priors[text].place if text in model.priors else model.places[text]
        if text in model.variables:
            raise InputError(place, f"{quoted(text)} is already a compartment.", "Rename it; counts go under Initial.")
        if text == "t" or text in _AXES:
            raise InputError(place, f"the name {quoted(text)} is reserved.", "Rename it.")
        if text in model.priors and text in model.parameters and model.parameters[text].op != "constant":
            cause = (
                f"{quoted(text)} has a prior, but Parameters derives it as {quoted(written(model.parameters[text]))}."
            )
            remedy = "Put priors on the names that it is derived from, or remove that definition."
            raise InputError(place, cause, remedy)
    try:
        model.in_dependency_order()
    except CycleError as error:
        cycle = error.args[1][::-1]
        place = model.priors[cycle[0]].place if cycle[0] in model.priors else model.places[cycle[0]]
        cause = f"these names form a cycle, each defined by the next: {listed(cycle, 30)}."
        raise InputError(place, cause, "Give one of them a number or a prior of its own.") from None


def check_uses(model: Model) -> None:
    resolver = Resolver(model)
    for rate, place in model.rates:
        if nodes_of("flowed", resolver.inline(rate)):
            raise InputError(place, "flow() has a meaning only in Observations.", "Write out that rate.")
        if nodes_of("average", resolver.inline(rate)):
            raise InputError(place, "average() has a meaning only in Observations.", "Use the value itself.")
    if resolver.onset is not None and resolver.onset.varies & (
        Varies.DYNAMIC | (Varies.STRATUM if model.strata.size > 1 else Varies.NEVER)
    ):
        cause = "the onset is one time for the whole model, so it cannot differ by patch or use t or compartments."
        raise InputError(model.places["Onset"], cause, "To seed patches at their own times, use Events or a rate.")
    if model.network and model.network.weights and "Coupling" in model.places:
        weights = model.network.weights
        kinds = ("name", "foi", "spread", "seasonal", "total", "average", "patch_mean")
        parts = [each for op in kinds for each in nodes_of(op, weights)]
        for part in parts:
            if part.op != "name" or resolver.inline(part).varies & (Varies.STRATUM | Varies.DYNAMIC):
                cause = f"{quoted(written(part))} differs by patch or in time, so it has no one value on an edge."
                remedy = "Use source_COLUMN or target_COLUMN, or move it into the rate."
                raise InputError(model.places["Coupling"], cause, remedy)
    for text, count in model.initial.items():
        place, value = model.places.get(f"Initial.{text}", ""), resolver.static(count)
        if value.varies & Varies.STATE:
            raise InputError(place, "an initial count cannot use compartments.", "Use numbers, parameters and N.")
        if any(isinstance(each.payload, Cycle) for each in nodes_of("walk", value)):
            raise InputError(place, "an initial count cannot use a periodic effect.", "Give it a prior of its own.")
    for text, prior in model.priors.items():
        for value in () if prior.transformed else map(resolver.static, prior.expressions):
            if value.varies & Varies.DYNAMIC or (prior.structure.varies_in_time and nodes_of("couple", value)):
                cause = "a prior cannot use t, a walk, a periodic effect or compartments."
                raise InputError(prior.place, cause, "Use numbers and parameters.")
            if _finer(model, value, prior.per):
                cause = f"the prior's arguments differ between strata that share one {quoted(text)}."
                raise InputError(prior.place, cause, "Add `per: patch`, or use arguments that all of them share.")


def check_stream(model: Model, stream: Stream) -> None:
    resolver = Resolver(model)
    args = [arg for each in stream.outputs for arg in each[1:]]
    for call in nodes_of("average", *(resolver.inline(part) for each in stream.outputs for part in each)):
        if nodes_of("flowed", call.args[0]) + nodes_of("average", call.args[0]):
            raise InputError(stream.place, "average() cannot hold flow() or average().", "Use it on compartments.")
    for what, parts in (("the likelihood's argument", args), ("completeness", stream.completeness)):
        if any(_finer(model, resolver.resolve(each), stream.level.per) for each in parts):
            cause = f"{what} differs between strata that the file adds together."
            raise InputError(stream.place, cause, "Use one that all of them share.")
    for part in map(resolver.static, (*stream.completeness, *(stream.delay.args if stream.delay else ()))):
        if part.varies & Varies.DYNAMIC or nodes_of("couple", part):
            cause = "a delay or completeness cannot use t, a walk, a periodic effect or compartments."
            raise InputError(stream.place, cause, "Use numbers and parameters.")
    if stream.name in model.definitions:
        raise InputError(stream.place, f"{quoted(stream.name)} is also a parameter.", "Rename one of the two.")


def _finer(model: Model, value: Expr, per: Varies) -> bool:
    return any(len(labels) > 1 for labels in model.strata.axes(value.varies & Varies.STRATUM & ~per).values())


def check_priors_are_used(model: Model, roots: Iterable[Expr]) -> None:
    """A prior on a name that nothing uses is nearly always a misspelling, which would leave the real name fixed."""
    used = set(names_in(*roots, *(part for parts in model.definitions.values() for part in parts)))
    for text, prior in model.priors.items():
        if text not in used:
            remedy = f"{nearest(text, sorted(used - set(model.priors)))}Use it in an expression, or remove its prior."
            raise InputError(prior.place, f"{quoted(text)} has a prior, but nothing uses it.", remedy)
