"""Warnings about models that are valid, but surely not what was meant."""

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.structure.advice.infection import advise_on_infection
from patchsim_bayes.inputs.structure.advice.nominal_rates import hazards_at_start
from patchsim_bayes.inputs.structure.advice.population import advise_on_population
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.measurement import Measurement, degree_in_people
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, ZERO, Floats, Varies
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import nodes_of, substitute
from patchsim_bayes.model.spec.events import Transfer

_RIVAL_EXIT = 0.05  # of the speed of the progression
_FASTEST_MOVEMENT = 5  # journeys a day


def advise(system: System, end: float | None, notices: Notices) -> None:
    """`end` is when the run ends, if that is known."""
    model, vector = system.model, nominal_values(system)
    advise_on_population(system, vector, end, notices)
    for text in model.overrides.keys() & model.priors.keys():
        notices.warn(f"{quoted(text)} is fitted, but keeps its PatchParameters value in the patches that have one.")
    written = [*model.expressions, *model.parameters.values()]
    if len(model.strata.groups) > 1 and model.contact_matrix is None and nodes_of("foi", *written):
        notices.warn("there is no InteractionFile, so in foi() each group infects only itself.")
    _on_network(system, notices)
    advise_on_infection(system, vector, end, notices)
    _on_stages(system, vector, notices)
    _on_events(system, vector, end, notices)
    _on_divisors(system, vector, notices)
    _on_onset(system, notices)
    _on_movement(system, vector, notices)
    if model.nearness is not None and not len(model.nearness.rows):
        notices.warn("no two patches are within the cutoff under Distances, so none has a neighbour.")
    _on_step_length(system, vector, notices)
    for measurement in system.measurements:
        _on_stream(system, measurement, notices)


def _on_network(system: System, notices: Notices) -> None:
    model, network = system.model, system.model.network
    if network is None:
        return
    through = [each for each in nodes_of("couple", *system.change) if each.payload is network.matrix]
    if not through:
        read = [*system.integrals.values(), *(output for each in system.measurements for output in each.outputs)]
        read += [system.resolver.resolve(event.fraction) for event in model.events]
        if not any(product.payload is network.matrix for product in nodes_of("couple", *read)):
            remedy = "Use foi(I) in the infection rate."
            notices.warn(f"no transition uses the network, so the patches are separate. {remedy}")
        return
    cut = dict.fromkeys(through, ZERO)
    local = [substitute(flow, cut) for flow in system.moving.values()]
    if network.commuting or any(
        each not in (ZERO, flow) for each, flow in zip(local, system.moving.values(), strict=True)
    ):
        return  # the rate has a local term of its own
    matrix = network.matrix
    looped = matrix.rows[(matrix.rows == matrix.columns) & (matrix.weights > 0)]
    if len(without := np.setdiff1d(np.flatnonzero(value_of(model.population) > 0), looped)):
        notices.warn(
            f"the network has no self-loop for {listed((quoted(model.strata.label(each)) for each in without), 5)}, "
            "so nobody there is infected by their own patch. Add self-loops, or a local term such as beta * I / N."
        )


def _on_stages(system: System, vector: Floats, notices: Notices) -> None:
    """A branch that is written as two exits gets other shares than its rates suggest."""
    model = system.model
    for staged, count in model.stages.items():
        if staged in model.progressions:
            continue
        (progression,), last = model.progression_of(staged), model.stages_of(staged)[-1]
        exits = [transition for transition in system.moving if transition.source == last and transition.local]
        rates = {transition.move: hazards_at_start(system, vector, last, transition).max() for transition in exits}
        speed = rates.pop(progression.move) / count
        if rivals := [move for move, rate in rates.items() if rate > _RIVAL_EXIT * speed]:
            targets = ", ".join(target or "null" for _, target in (progression.move, *rivals))
            labels = listed(f"{source} -> {target or ''}".strip() for source, target in rivals)
            notices.warn(
                f"{progression.place}: only this exit leads through the stages of {staged}, and people leave every "
                f"stage by {labels}. So fewer take this exit than the rates suggest. For a branch at the last stage, "
                f"write `{staged}: {{count: {count}, exits: [{targets}]}}` under Stages; to keep it as it is, "
                f"`exits: [{progression.target or 'null'}]`."
            )


def _on_movement(system: System, vector: Floats, notices: Notices) -> None:
    for movement in (transition for transition in system.moving if not transition.local):
        if (rate := hazards_at_start(system, vector, str(movement.source), movement).max()) > _FASTEST_MOVEMENT:
            cause = f"a person leaves some patch {rate:.3g} times a day"
            notices.warn(f"{movement.place}: {cause}. If the table counts people, add `unit: people`.")
            return


def _on_step_length(system: System, vector: Floats, notices: Notices) -> None:
    model, effect_of = system.model, system.model.solver.effect_of_long_step
    if effect_of is None:
        return
    for compartment in model.named_compartments:
        hazard = hazards_at_start(system, vector, model.stages_of(compartment)[0]).max() * model.time_step
        if effect := effect_of(float(hazard)):
            left = f"a stage of {compartment}" if compartment in model.stages else compartment
            notices.warn(f"the rate of leaving {left} times TimeStep is {hazard:.3g}, {effect}")


def _on_divisors(system: System, vector: Floats, notices: Notices) -> None:
    """The shorthand keeps a divisor that is the population under another name."""
    model, resolver = system.model, system.resolver
    people = value_of(model.population)
    for transition in model.transitions:
        rate = transition.rate
        for division in nodes_of("divide", rate.args[0]) if rate.op == "multiply" and rate.args[1].op == "foi" else ():
            divisor = resolver.static(division.args[1])
            if not divisor.varies & Varies.DYNAMIC:
                size = np.max(value_of(divisor, system.layout.given(vector)))
                if size >= 20 and 0.5 * people.max() <= size <= 2 * people.sum():
                    cause = f"foi() already divides by N, and this divides by {written(division.args[1])} too."
                    notices.warn(f"{transition.place}: {cause} If that is the population, write N.")


def _on_events(system: System, vector: Floats, end: float | None, notices: Notices) -> None:
    model, population = system.model, value_of(system.model.population)
    for event in model.events:
        if end is not None and (late := event.times > end + 1e-9).any():
            notices.warn(
                f"{event.rows[int(np.argmax(late))]}: the event at t = {event.times[late][0]:g} is after the run ends, "
                f"at t = {end:g}, so only a longer run or forecast would reach it."
            )
        size = event.counts * system.resolver.resolve(event.fraction)
        if event.source is not None and not isinstance(event, Transfer) and not size.varies & Varies.STATE:
            sizes = value_of(size, system.layout.given(vector) | dict.fromkeys((TIME, HELD_TIME), event.times[:, None]))
            if model.closed and len(over := np.argwhere(np.atleast_2d(sizes > population))):
                level, stratum = over[0]
                patch = f"patch {quoted(model.strata.label(stratum))}, which has {population[stratum]:g} people"
                cause = f"at this time {sizes[level, stratum]:g} are to leave {event.source} in {patch}."
                notices.warn(f"{event.rows[level]}: {cause} The event moves all it can.")


def _on_onset(system: System, notices: Notices) -> None:
    if (onset := system.resolver.onset) is None:
        return
    model, draws = system.model, system.prior_draws(400, np.random.default_rng(0))
    times = np.ravel(value_of(onset, system.layout.given(draws)))
    if onset.varies & Varies.INPUT and (share := (times < 0).mean()) > 0.01:
        cause = f"{share:.0%} of the prior puts the onset before t = 0, and a fit rejects that part."
        notices.warn(f"{model.places['Onset']}: {cause} Start earlier, or bound the prior.")
    for event in (each for each in model.events if len(each.times) and each.times[0] < np.quantile(times, 0.99) - 1e-9):
        notices.warn(f"{event.rows[0]}: this event may come before the onset, and then does not happen.")


def _on_stream(system: System, measurement: Measurement, notices: Notices) -> None:
    model, stream = system.model, measurement.stream
    degree = degree_in_people(system.resolver.inline(stream.mean), model)
    if len(stream.level.places.first) < system.size and degree not in (0, 1) and stream.trials is None:
        notices.warn(
            f"{stream.place}: the mean is neither a count nor a share. It is taken in each patch, then summed."
        )
    never_again = model.closed and all(each.move[1] != model.first for each in model.transitions)
    if never_again and degree == 1 and nodes_of("flowed", system.resolver.inline(stream.mean)):
        people = stream.level.summed(value_of(model.population))
        totals = np.bincount(stream.unit, np.maximum(stream.values, 0), len(people))
        if len(over := np.flatnonzero(totals > people)):
            place = ", ".join(each[over[0]] for each in stream.level.labels("all").values())
            inside = f" in {quoted(place)}" if len(people) > 1 else ""
            notices.warn(
                f"{stream.source}: the counts{inside} add up to {totals[over[0]]:g}, among {people[over[0]]:g} people "
                "who can each be counted once. Check the population, and that the counts are not running totals."
            )
