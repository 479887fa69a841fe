"""Which compartments hold the same individuals, as people and mosquitoes do not."""

from collections.abc import Collection, Iterable

from patchsim_bayes.model.spec.model import Model

Link = tuple[str, str]


def downstream(links: Iterable[Link], starts: Iterable[str], barriers: Collection[str] = ()) -> set[str]:
    """The variables that can be reached from `starts`, with those, going no further than a barrier."""
    onward: dict[str, list[str]] = {}
    for source, target in links:
        onward.setdefault(source, []).append(target)
    reached = set(starts)
    pending = list(reached)
    while pending:
        variable = pending.pop()
        if variable not in barriers:
            new = set(onward.get(variable, ())) - reached
            reached |= new
            pending += new
    return reached


def upstream(links: Iterable[Link], ends: Iterable[str], barriers: Collection[str] = ()) -> set[str]:
    """The variables from which `ends` can be reached, with those, going back no further than a barrier."""
    return downstream(((target, source) for source, target in links), ends, barriers)


def connected_sets(compartments: Iterable[str], links: Collection[Link]) -> list[tuple[str, ...]]:
    """The compartments that chains of links join, whichever way those point. Both levels keep the given order."""
    both_ways = [*links, *((target, source) for source, target in links)]
    sets, left = [], list(compartments)
    while left:
        members = downstream(both_ways, left[:1])
        sets.append(tuple(compartment for compartment in left if compartment in members))
        left = [compartment for compartment in left if compartment not in members]
    return sets


def outside_the_population(compartments: Iterable[str], links: Collection[Link]) -> set[str]:
    """Those that `Population` need not include: they pass individuals to each other, but never to or from the first."""
    others = connected_sets(compartments, links)[1:]
    return {compartment for members in others if len(members) > 1 for compartment in members}


def transition_links(model: Model) -> list[Link]:
    return [(move.source, move.target) for move in model.transitions if move.source and move.target and move.local]


def all_links(model: Model) -> list[Link]:
    """By transitions and by events, such as vaccination."""
    events = [(event.source, event.target) for event in model.events if event.source and event.target]
    return transition_links(model) + [(stage, target) for source, target in events for stage in model.stages_of(source)]
