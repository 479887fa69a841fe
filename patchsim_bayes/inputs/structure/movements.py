"""`Movements` and `Ageing`: people who go to another patch or group, and keep their compartment."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.structure import EDGE_ROLES, MOVEMENT_KEYS
from patchsim_bayes.inputs.structure.coupling import for_groups, in_each_group
from patchsim_bayes.inputs.structure.initial import check_compartment
from patchsim_bayes.inputs.structure.network import Edges, Links, ends_of_edges, timed_rows
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.model.equations.resolver import STRATUM_TOTAL
from patchsim_bayes.model.expressions.coupling import Scatter
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Varies, constant, less, node, where
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.headcounts import HeadcountMovement, rate_of_leaving
from patchsim_bayes.model.spec.model import Model, whole_of
from patchsim_bayes.model.spec.transitions import Movement


def members_of(setting: Setting | None, model: Model) -> tuple[str, ...]:
    """The compartments that a list or `all` names, stage by stage."""
    known = model.named_compartments
    chosen = _chosen_compartments(setting, known) if setting else known
    return tuple(stage for compartment in known if compartment in chosen for stage in model.stages_of(compartment))


def _chosen_compartments(setting: Setting, known: tuple[str, ...]) -> list[str]:
    names = [item.text("a compartment") for item in setting.items()]
    if len(names) == 1 and names[0].lower() == "all" and names[0] not in known:
        names = list(known)
    for index, name in enumerate(names):
        check_compartment(setting, name, known)
        if name in names[:index]:
            setting.fail(f"{quoted(name)} is listed twice.", "Keep one of the two.")
    if not names:
        setting.fail("it names no compartment.", "List some, or write `all`.")
    return names


def read_movements(
    setting: Setting, model: Model, patches: Patches, sources: Sources, since: float = 0
) -> list[Movement]:
    return [movement for entry in setting.items() for movement in _movements(entry, model, patches, sources, since)]


def _movements(setting: Setting, model: Model, patches: Patches, sources: Sources, since: float) -> list[Movement]:
    table = sources.table(setting, MOVEMENT_KEYS, lambda wide: matrix_as_long(wide, EDGE_ROLES, patches.ids))
    table, when, days = timed_rows(table, model.start, sources.as_of, since)
    ends = ends_of_edges(table, patches)
    in_people = table.choice("unit") == "people"
    members = members_of(table.options.get("who"), model)
    weights = numbers_in(table, table.column("weight"))
    dated = {when: days} if when else {}
    if not in_people:
        column = table.column("source")
        cause = "the rates per capita of different sources do not add up"
        refuse_parts(table, {column: ends[column]} | dated, cause, "Give numbers of people, with `unit: people`.")
    kept, (weights,) = summed(table, ends | dated, weights, counts=True)
    source, target = (patch[kept] for patch in ends.values())
    days, day = np.unique(days[kept], return_inverse=True)
    moves = source != target
    table.rows(kept).tell_left_out(~moves, "people who stay in their patch do not move")
    if not moves.any() or not members:
        return []
    edges = Edges(len(model.strata.patches), days, day[moves], source[moves], target[moves], weights[moves])
    return _of_each(_along(edges.as_links(), table, members, model, in_people), members)


def _along(links: Links, table: Table, members: tuple[str, ...], model: Model, in_people: bool) -> Movement:
    """People leave a patch at the sum of its weights, and share out among its targets. It has no compartment yet."""
    strata = model.strata
    matrix = links.matrix
    leaving = np.array([np.bincount(matrix.rows, weights, matrix.size) for weights in links.weights], dtype=float)
    shares = for_groups(links.weights / np.where(leaving > 0, leaving, 1)[:, matrix.rows], strata)
    edges = in_each_group(matrix.transposed, strata)
    order = np.argsort(edges.columns, kind="stable")
    factor = table.options["rate"].expression() if "rate" in table.options else ONE
    rate = factor * _over_time(links.days, for_groups(leaving, strata), Varies.PATCH)
    movement = Movement(
        source=None,
        target=None,
        rate=rate,
        per_capita=True,
        place=table.setting.place,
        routes=Scatter(strata.size, edges.rows[order], edges.columns[order], shares[0, order]),
        shares=scheduled(Schedule.holding(links.days, shares[:, order])) if len(links.days) > 1 else None,
        description=_description(table, members, factor, in_people),
    )
    if not in_people:
        return movement
    by_headcount = HeadcountMovement(**vars(movement), wanted=rate)
    return replace(by_headcount, rate=rate_of_leaving(rate, node("total", (STRATUM_TOTAL,))))


def _description(table: Table, members: tuple[str, ...], factor: Expr, in_people: bool) -> str:
    who = listed(dict.fromkeys(map(whole_of, members)))
    rate = f"weight * {written(factor, as_term=True)}".removesuffix(" * 1")
    if in_people:
        rate += " / N of its whole patch"
    return f"{who}: from each row's source to its target in {table.source}, at {rate} a day, per capita"


def _over_time(days: Floats, values: Floats, per: Varies) -> Expr:
    return scheduled(Schedule.holding(days, values), per) if len(days) > 1 else constant(values[0], per)


def _of_each(template: Movement, members: tuple[str, ...]) -> list[Movement]:
    return [
        replace(template, source=member, target=member, written_as=(whole_of(member),) * 2, counted=False)
        for member in members
    ]


def read_ageing(config: Fields, model: Model) -> list[Movement]:
    if "Ageing" not in config:
        return []
    setting = config["Ageing"]
    strata = model.strata
    rate = setting.expression()
    if len(strata.groups) < 2:
        setting.fail("there are no groups to age through.", "Add a GroupFile that lists them from young to old.")
    has_next = strata.unit_of(Varies.GROUP) < len(strata.groups) - 1
    sources = np.flatnonzero(has_next)
    routes = Scatter(strata.size, sources + 1, sources, np.ones(len(sources)))
    words = f"Everyone ages through {listed(strata.groups, 30)} in that order, at {written(rate)} a day, per capita"
    rate = where(less(0, constant(has_next, Varies.GROUP)), rate, 0)
    template = Movement(None, None, rate, True, setting.place, routes=routes, description=words, is_ageing=True)
    return _of_each(template, members_of(None, model))
