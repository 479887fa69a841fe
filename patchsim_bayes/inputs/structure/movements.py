"""`Movements` and `Ageing`: people who go to another patch or group, and keep their compartment."""

from dataclasses import replace

import numpy as np

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
from patchsim_bayes.inputs.keys.structure import MOVEMENT_KEYS
from patchsim_bayes.inputs.structure.coupling import for_groups, in_each_group
from patchsim_bayes.inputs.structure.initial import check_compartment
from patchsim_bayes.inputs.structure.network import by_day, timed_rows
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.repeats import summed
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.wide import matrix_as_long
from patchsim_bayes.model.equations.resolver import STRATUM_TOTAL
from patchsim_bayes.model.expressions.coupling import Scatter
from patchsim_bayes.model.expressions.graph import ONE, Expr, Floats, Varies, constant, less, node, where
from patchsim_bayes.model.expressions.printing import written
from patchsim_bayes.model.expressions.schedule import Schedule, scheduled
from patchsim_bayes.model.spec.headcounts import HeadcountMovement, rate_of_leaving
from patchsim_bayes.model.spec.model import Model, whole_of
from patchsim_bayes.model.spec.transitions import Movement

_ROLES = ("source", "target", "weight")


def members_of(setting: Setting | None, model: Model) -> tuple[str, ...]:
    """The compartments that a list or `all` names, stage by stage."""
    known = model.named_compartments
    names = [each.text("a compartment") for each in setting.items()] if setting else ["all"]
    names = list(known) if [each.lower() for each in names] == ["all"] and names[0] not in known else names
    for index, text in enumerate(names if setting else ()):
        assert setting is not None
        check_compartment(setting, text, known)
        if text in names[:index]:
            setting.fail(f"{quoted(text)} is listed twice.", "Keep one of the two.")
    if setting and not names:
        setting.fail("it names no compartment.", "List some, or write `all`.")
    return tuple(stage for text in known if text in names for stage in model.stages_of(text))


def read_movements(
    setting: Setting, model: Model, patches: Patches, sources: Sources, since: float = 0
) -> list[Movement]:
    return [own for each in setting.items() for own in _movements(each, model, patches, sources, since)]


def _movements(setting: Setting, model: Model, patches: Patches, sources: Sources, since: float) -> list[Movement]:
    table = sources.table(setting, MOVEMENT_KEYS, lambda wide: matrix_as_long(wide, _ROLES, patches.ids))
    table, when, days = timed_rows(table, model.start, sources.as_of, since)
    strata, options = model.strata, table.options
    ends = {each: table.lookup(each, strata.patches, patches.source) for each in map(table.column, _ROLES[:2])}
    in_people, members = table.choice("unit", "rate", "people") == "people", members_of(options.get("who"), model)
    given = numbers_in(table, table.column("weight"))
    dated = {when: days} if when else {}
    if not in_people:
        column, remedy = table.column("source"), "Give numbers of people, with `unit: people`."
        cause = "the rates per capita of different sources do not add up"
        refuse_parts(table, {column: ends[column]} | dated, cause, remedy)
    kept, (weights,) = summed(table, ends | dated, given, counts=True)
    (source, target), (days, level) = (each[kept] for each in ends.values()), np.unique(days[kept], return_inverse=True)
    table.rows(kept).tell_left_out(source == target, "people who stay in their patch do not move")
    if not (moves := source != target).any() or not members:
        return []
    matrix, _, weights = by_day(len(strata.patches), source[moves], target[moves], level[moves], weights[moves], days)
    leaving = np.array([np.bincount(matrix.rows, each, matrix.size) for each in weights], dtype=float)
    shares = for_groups(weights / np.where(leaving > 0, leaving, 1)[:, matrix.rows], strata)
    edges = in_each_group(matrix.transposed, strata)
    order = np.argsort(edges.columns, kind="stable")
    routes = Scatter(strata.size, edges.rows[order], edges.columns[order], shares[0, order])
    factor = options["rate"].expression() if "rate" in options else ONE
    rate = factor * _over_time(days, for_groups(leaving, strata), Varies.PATCH)
    per_head = f"weight * {written(factor, as_term=True)}".removesuffix(" * 1") + (
        " / N of its whole patch" if in_people else ""
    )
    words = (
        f"{_names(members)}: from each row's source to its target in {table.source}, at {per_head} a day, per capita"
    )
    changing = scheduled(Schedule.holding(days, shares[:, order])) if len(days) > 1 else None
    template = Movement(None, None, rate, True, setting.place, routes=routes, shares=changing, description=words)
    if in_people:
        template = HeadcountMovement(**vars(template), wanted=rate)
        template = replace(template, rate=rate_of_leaving(rate, node("total", (STRATUM_TOTAL,))))
    return _of_each(template, members)


def _over_time(days: Floats, values: Floats, per: Varies) -> Expr:
    return scheduled(Schedule.holding(days, values), per) if len(days) > 1 else constant(values[0], per)


def _names(members: tuple[str, ...]) -> str:
    return listed(dict.fromkeys(map(whole_of, members)))


def _of_each(template: Movement, members: tuple[str, ...]) -> list[Movement]:
    return [
        replace(template, source=each, target=each, written_as=(whole_of(each),) * 2, counted=False) for each in members
    ]


def read_ageing(config: Fields, model: Model) -> list[Movement]:
    if (setting := config.get("Ageing")) is None:
        return []
    strata, rate = model.strata, setting.expression()
    if len(strata.groups) < 2:
        setting.fail("there are no groups to age through.", "Add a GroupFile that lists them from young to old.")
    has_next = strata.unit_of(Varies.GROUP) < len(strata.groups) - 1
    sources = np.flatnonzero(has_next)
    routes = Scatter(strata.size, sources + 1, sources, np.ones(len(sources)))
    words = f"Everyone ages through {listed(strata.groups, 30)} in that order, at {written(rate)} a day, per capita"
    rate = where(less(0, constant(has_next, Varies.GROUP)), rate, 0)
    template = Movement(None, None, rate, True, setting.place, routes=routes, description=words, is_ageing=True)
    return _of_each(template, members_of(None, model))
