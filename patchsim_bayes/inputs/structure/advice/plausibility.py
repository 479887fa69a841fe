"""Warnings about models that are valid, but surely not what was meant."""

from collections.abc import Iterable

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.structure.advice.infection import advise_on_infection
from patchsim_bayes.inputs.structure.advice.nominal_rates import hazards_at_start
from patchsim_bayes.inputs.structure.advice.population import advise_on_population
from patchsim_bayes.messages import Notices
from patchsim_bayes.model.equations.measurement import Measurement, degree_in_people
from patchsim_bayes.model.equations.system import System
from patchsim_bayes.model.equations.transforms import nominal_values
from patchsim_bayes.model.expressions.coupling import Matrix
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.graph import HELD_TIME, TIME, ZERO, Expr, Floats, Varies
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.traversal import nodes_of, substitute
from patchsim_bayes.model.spec.events import Event, Transfer

_RIVAL_EXIT = 0.05  # of the speed of the progression
_FASTEST_MOVEMENT = 5  # journeys a day


def advise(system: System, end: float | None, notices: Notices) -> None:
    """`end` is when the run ends, if that is known."""
    model = system.model
    vector = nominal_values(system)
    advise_on_population(system, vector, end, notices)
    for parameter in model.overrides.keys() & model.priors.keys():
        notices.warn(
            f"{quoted(parameter)} is fitted, but keeps its PatchParameters value in the patches that have one."
        )
    expressions = [*model.expressions, *model.parameters.values()]
    if len(model.strata.groups) > 1 and model.contact_matrix is None and nodes_of("foi", *expressions):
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
    model = system.model
    if model.network is None:
        return
    matrix = model.network.matrix
    products = _products_by(matrix, system.change)
    if not products:
        read = [*system.integrals.values()]
        read += [output for measurement in system.measurements for output in measurement.outputs]
        read += [system.resolver.resolve(event.fraction) for event in model.events]
        if not _products_by(matrix, read):
            remedy = "Use foi(I) in the infection rate."
            notices.warn(f"no transition uses the network, so the patches are separate. {remedy}")
        return
    without_network = dict.fromkeys(products, ZERO)
    has_local_term = any(substitute(flow, without_network) not in (ZERO, flow) for flow in system.moving.values())
    if model.network.commuting or has_local_term:
        return
    looped = matrix.rows[(matrix.rows == matrix.columns) & (matrix.weights > 0)]
    unlooped = np.setdiff1d(np.flatnonzero(value_of(model.population) > 0), looped)
    if len(unlooped):
        labels = listed((quoted(model.strata.label(stratum)) for stratum in unlooped), 5)
        notices.warn(
            f"the network has no self-loop for {labels}, so nobody there is infected by their own patch. "
            "Add self-loops, or a local term such as beta * I / N."
        )


def _products_by(matrix: Matrix, expressions: Iterable[Expr]) -> list[Expr]:
    return [product for product in nodes_of("couple", *expressions) if product.payload is matrix]


def _on_stages(system: System, vector: Floats, notices: Notices) -> None:
    """A branch that is written as two exits gets other shares than its rates suggest."""
    model = system.model
    for staged, count in model.stages.items():
        if staged in model.progressions:
            continue
        (progression,) = model.progression_of(staged)
        last = model.stages_of(staged)[-1]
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
    movements = [transition for transition in system.moving if not transition.local]
    for movement in movements:
        rate = hazards_at_start(system, vector, str(movement.source), movement).max()
        if rate > _FASTEST_MOVEMENT:
            cause = f"a person leaves some patch {rate:.3g} times a day"
            notices.warn(f"{movement.place}: {cause}. If the table counts people, add `unit: people`.")
            return


def _on_step_length(system: System, vector: Floats, notices: Notices) -> None:
    model = system.model
    effect_of = model.solver.effect_of_long_step
    if effect_of is None:
        return
    for compartment in model.named_compartments:
        hazard = hazards_at_start(system, vector, model.stages_of(compartment)[0]).max() * model.time_step
        if effect := effect_of(float(hazard)):
            left = f"a stage of {compartment}" if compartment in model.stages else compartment
            notices.warn(f"the rate of leaving {left} times TimeStep is {hazard:.3g}, {effect}")


def _on_divisors(system: System, vector: Floats, notices: Notices) -> None:
    """The shorthand keeps a divisor that is the population under another name."""
    people = value_of(system.model.population)
    for transition in system.model.transitions:
        if transition.rate.op != "multiply" or transition.rate.args[1].op != "foi":
            continue
        for division in nodes_of("divide", transition.rate.args[0]):
            divisor = system.resolver.static(division.args[1])
            if divisor.varies & Varies.DYNAMIC:
                continue
            size = np.max(value_of(divisor, system.layout.given(vector)))
            if size >= 20 and 0.5 * people.max() <= size <= 2 * people.sum():
                cause = f"foi() already divides by N, and this divides by {written(division.args[1])} too."
                notices.warn(f"{transition.place}: {cause} If that is the population, write N.")


def _on_events(system: System, vector: Floats, end: float | None, notices: Notices) -> None:
    for event in system.model.events:
        if end is not None:
            _on_late_event(event, end, notices)
        if system.model.closed and event.source is not None and not isinstance(event, Transfer):
            _on_large_event(system, vector, event, notices)


def _on_late_event(event: Event, end: float, notices: Notices) -> None:
    late = np.flatnonzero(event.times > end + 1e-9)
    if len(late):
        notices.warn(
            f"{event.rows[late[0]]}: the event at t = {event.times[late[0]]:g} is after the run ends, "
            f"at t = {end:g}, so only a longer run or forecast would reach it."
        )


def _on_large_event(system: System, vector: Floats, event: Event, notices: Notices) -> None:
    size = event.counts * system.resolver.resolve(event.fraction)
    if size.varies & Varies.STATE:
        return
    population = value_of(system.model.population)
    at_its_times = dict.fromkeys((TIME, HELD_TIME), event.times[:, None])
    sizes = value_of(size, system.layout.given(vector) | at_its_times)
    over = np.argwhere(np.atleast_2d(sizes > population))
    if len(over):
        time, stratum = over[0]
        patch = f"patch {quoted(system.model.strata.label(stratum))}, which has {population[stratum]:g} people"
        cause = f"at this time {sizes[time, stratum]:g} are to leave {event.source} in {patch}."
        notices.warn(f"{event.rows[time]}: {cause} The event moves all it can.")


def _on_onset(system: System, notices: Notices) -> None:
    onset = system.resolver.onset
    if onset is None:
        return
    draws = system.prior_draws(400, np.random.default_rng(0))
    times = np.ravel(value_of(onset, system.layout.given(draws)))
    share_too_early = (times < 0).mean()
    if onset.varies & Varies.INPUT and share_too_early > 0.01:
        cause = f"{share_too_early:.0%} of the prior puts the onset before t = 0, and a fit rejects that part."
        notices.warn(f"{system.model.places['Onset']}: {cause} Start earlier, or bound the prior.")
    for event in system.model.events:
        if len(event.times) and event.times[0] < np.quantile(times, 0.99) - 1e-9:
            notices.warn(f"{event.rows[0]}: this event may come before the onset, and then does not happen.")


def _on_stream(system: System, measurement: Measurement, notices: Notices) -> None:
    model = system.model
    stream = measurement.stream
    degree = degree_in_people(system.resolver.inline(stream.mean), model)
    is_summed = len(stream.level.places.first) < system.size
    if is_summed and degree not in (0, 1) and stream.trials is None:
        notices.warn(
            f"{stream.place}: the mean is neither a count nor a share. It is taken in each patch, then summed."
        )
    never_again = model.closed and all(transition.move[1] != model.first for transition in model.transitions)
    if never_again and degree == 1 and nodes_of("flowed", system.resolver.inline(stream.mean)):
        people = stream.level.summed(value_of(model.population))
        totals = np.bincount(stream.unit, np.maximum(stream.values, 0), len(people))
        over = np.flatnonzero(totals > people)
        if len(over):
            place = ", ".join(labels[over[0]] for labels in stream.level.labels("all").values())
            inside = f" in {quoted(place)}" if len(people) > 1 else ""
            notices.warn(
                f"{stream.source}: the counts{inside} add up to {totals[over[0]]:g}, among {people[over[0]]:g} people "
                "who can each be counted once. Check the population, and that the counts are not running totals."
            )
