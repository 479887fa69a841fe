"""The compartments and the counts that they start with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.keys.structure import SEED_FILE_KEYS
from patchsim_bayes.inputs.tables.numbers import numbers_in
from patchsim_bayes.inputs.tables.parts import refuse_parts
from patchsim_bayes.inputs.tables.patches import Patches
from patchsim_bayes.inputs.tables.populations import within_rounding
from patchsim_bayes.inputs.tables.sources import Sources
from patchsim_bayes.inputs.tables.table import Table
from patchsim_bayes.inputs.tables.wide import by_patch_as_long
from patchsim_bayes.model.expressions.evaluation import value_of
from patchsim_bayes.model.expressions.functions import FUNCTIONS
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, Integers, Varies, constant
from patchsim_bayes.model.expressions.traversal import ordered
from patchsim_bayes.model.spec.model import overridden

MAX_COMPARTMENTS = 256
_RESULT_COLUMNS = ("t", "replicate", "time", "date", "patch", "group")


@dataclass(frozen=True)
class Start:
    compartments: tuple[str, ...]
    counts: dict[str, Expr]
    places: dict[str, str]


def read_start(
    config: Fields,
    continuous: tuple[str, ...],
    patches: Patches,
    sources: Sources,
    source: str,
    outside: Callable[[tuple[str, ...]], set[str]] = lambda _: set(),
) -> Start:
    """`outside` picks those of the compartments that the population need not include."""
    seeds = _seed_table(config, continuous, sources)
    compartments = _compartments(config, seeds, continuous, source)
    others = outside(compartments)
    of_people = tuple(variable for variable in compartments if variable not in others)
    counts = {} if seeds is None else _seeded(seeds, compartments, of_people, continuous, patches)
    displacing = of_people if sources.format_version >= 3 else compartments
    places = dict.fromkeys(counts, seeds.source if seeds else "")
    entries = config.get("Initial", NOTHING).entries()
    for variable, setting in entries.items():
        check_compartment(setting, variable, (*compartments, *continuous))
        before = counts.get(variable, ZERO)
        counts[variable] = _count(setting, patches, before)
        places[variable] = setting.place
        if variable in displacing and compartments[0] in counts and compartments[0] not in entries:
            counts[compartments[0]] += before - counts[variable]
    if compartments and compartments[0] in counts:
        first = compartments[0]
        excess = _excess_by_rounding([counts[variable] for variable in of_people if variable in counts], patches)
        if excess.any():
            counts[first] -= constant(excess, Varies.STRATUM)
            sources.notices.note(
                f"{places[first]}: by rounding, the counts add up to as many as {excess.max():.6g} more than the "
                f"population. Those are taken from {first}."
            )
    return Start(compartments, counts, places)


def _seed_table(config: Fields, continuous: tuple[str, ...], sources: Sources) -> Table | None:
    expected = ["S", "I"]
    if "compartments" in config:
        expected = [item.text("a name") for item in config["compartments"].items()]
    if "SeedFile" not in config:
        return None
    as_long = partial(by_patch_as_long, quantities=[*expected, *continuous])
    return sources.table(config["SeedFile"], SEED_FILE_KEYS, as_long)


def _excess_by_rounding(counts: list[Expr], patches: Patches) -> Floats:
    """(stratum,): what the first of these counts must give up. Counts that are fitted have no rounding."""
    people = patches.population
    if any(part.op not in ("constant", "literal", *FUNCTIONS) for part in ordered(counts)):
        return np.zeros(len(people))
    given = np.array([np.broadcast_to(value_of(count), len(people)) for count in counts])
    excess = given.sum(axis=0) - people
    is_rounding = (excess > 1e-6 * people) & (excess <= given[0]) & within_rounding(given, people)
    return np.where(is_rounding, excess, 0)


def check_compartment(setting: Setting, name: str, compartments: tuple[str, ...]) -> None:
    if name not in compartments:
        remedy = f"{nearest(name, compartments)}The compartments are {listed(compartments)}."
        setting.fail(f"{quoted(name)} is not a compartment.", remedy)


def _compartments(config: Fields, seeds: Table | None, continuous: tuple[str, ...], source: str) -> tuple[str, ...]:
    if "compartments" in config:
        setting = config["compartments"]
        names = [item.identifier() for item in setting.items()]
    elif seeds:
        setting = seeds.setting
        names = [setting.identifier(column) for column in _count_columns(seeds) if column not in continuous]
    elif continuous:
        setting = config["Continuous"]
        names = []
    else:
        raise InputError(source, "there are no compartments.", "Add a line such as `compartments: [S, I, R]`.")
    if not (names or continuous) or len(names) > MAX_COMPARTMENTS:
        setting.fail(f"there are {len(names)} compartments.", f"A model has from 1 to {MAX_COMPARTMENTS}.")
    variables = [*names, *continuous]
    for index, name in enumerate(variables):
        if name in variables[:index]:
            setting.fail(f"{quoted(name)} is listed twice among compartments and Continuous.", "Keep one of the two.")
        if name in _RESULT_COLUMNS:
            setting.fail(f"{quoted(name)} cannot be a variable, because results use that name.", "Rename it.")
    return tuple(names)


def _count_columns(seeds: Table) -> list[str]:
    return [column for column in seeds.cells if column and column not in (seeds.find("patch"), seeds.find("group"))]


def _seeded(
    seeds: Table,
    compartments: tuple[str, ...],
    of_people: tuple[str, ...],
    continuous: tuple[str, ...],
    patches: Patches,
) -> dict[str, Expr]:
    _, strata, keys = patches.locate_strata(seeds)
    variables = (*compartments, *continuous)
    if not keys and len(seeds) > 1:
        seeds.fail(1, "this is a second row for the only patch.", "Keep one row.")
    seeds.refuse_repeats(keys)
    columns = {variable: column for variable in variables if (column := seeds.named(variable, besides=variables))}
    for column in _count_columns(seeds):
        if column not in columns.values():
            remedy = f"{nearest(column, compartments)}The compartments are {listed(compartments)}."
            raise InputError(seeds.source, f"the column {quoted(column)} is not a compartment.", remedy)
    counts = {variable: np.zeros(patches.strata.size) for variable in columns}
    for variable, column in columns.items():
        if variable in continuous:
            reason = f"{quoted(variable)} is no count of people"
            refuse_parts(seeds, keys, reason, "Give it under `Initial`, or give each patch and group one row.")
        np.add.at(counts[variable], strata, numbers_in(seeds, column, negative=variable in continuous))
    has_first = bool(compartments) and compartments[0] in counts
    _refuse_too_many(
        seeds, [counts[variable] for variable in counts if variable in of_people], strata, patches, has_first
    )
    if has_first:
        unlisted = np.setdiff1d(np.arange(patches.strata.size), strata)
        counts[compartments[0]][unlisted] = patches.population[unlisted]
    return {variable: constant(values, Varies.STRATUM) for variable, values in counts.items()}


def _refuse_too_many(seeds: Table, counts: list[Floats], strata: Integers, patches: Patches, has_first: bool) -> None:
    """`counts` are by stratum, for the compartments of people, and `strata` are those of the table's rows."""
    people = patches.population[strata]
    given = np.array([count[strata] for count in counts]).reshape(-1, len(strata))
    seeded = given.sum(axis=0)
    # Where the first compartment takes the rest, any excess would leave it below 0.
    is_rounded = within_rounding(given, people) & has_first
    over = (seeded > people * (1 + 1e-6)) & ~is_rounded
    if over.any():
        row = int(np.argmax(over))
        cause = f"patch {quoted(patches.strata.label(strata[row]))} starts with {seeded[row]:.10g} people"
        seeds.fail(row, f"{cause}, but {patches.source} gives it {people[row]:.10g}.", "Correct one of the two.")


def _count(setting: Setting, patches: Patches, elsewhere: Expr) -> Expr:
    if not isinstance(setting.value, dict):
        return setting.expression()
    given: dict[int, Expr] = {}
    for patch, entry in setting.entries().items():
        by_group = entry.entries().items() if isinstance(entry.value, dict) else [(None, entry)]
        for group, count in by_group:
            given |= dict.fromkeys(patches.strata_in(count, patch, group).tolist(), count.expression())
    return overridden(elsewhere, patches.overrides(given, Varies.STRATUM))
