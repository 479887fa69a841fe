"""The compartments and the counts that they start with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.setting import Fields, Setting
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
from patchsim_bayes.model.expressions.graph import ZERO, Expr, Floats, Varies, constant
from patchsim_bayes.model.expressions.traversal import ordered
from patchsim_bayes.model.spec.model import overridden

MAX_COMPARTMENTS = 256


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
    named = [each.text("a name") for each in config["compartments"].items()] if "compartments" in config else ["S", "I"]
    as_long = partial(by_patch_as_long, quantities=[*named, *continuous])
    seeds = sources.table(config["SeedFile"], SEED_FILE_KEYS, as_long) if "SeedFile" in config else None
    compartments = _compartments(config, seeds, continuous, source)
    others = outside(compartments)
    of_people = tuple(text for text in compartments if text not in others)
    counts = {} if seeds is None else _seeded(seeds, compartments, of_people, continuous, patches)
    displacing = of_people if sources.format_version >= 3 else compartments
    places = dict.fromkeys(counts, seeds.source if seeds else "")
    entries = config["Initial"].entries() if "Initial" in config else {}
    for text, setting in entries.items():
        check_compartment(setting, text, (*compartments, *continuous))
        before = counts.get(text, ZERO)
        counts[text], places[text] = _count(setting, patches, before), setting.place
        if text in displacing and compartments[0] in counts and compartments[0] not in entries:
            counts[compartments[0]] += before - counts[text]
    if compartments and compartments[0] in counts:
        first, given = compartments[0], [counts[text] for text in of_people if text in counts]
        if (excess := _excess_by_rounding(given, patches)).any():
            counts[first] -= constant(excess, Varies.STRATUM)
            sources.notices.note(
                f"{places[first]}: by rounding, the counts add up to as many as {excess.max():.6g} more than the "
                f"population. Those are taken from {first}."
            )
    return Start(compartments, counts, places)


def _excess_by_rounding(counts: list[Expr], patches: Patches) -> Floats:
    """(stratum,): what the first of these counts must give up. Counts that are fitted have no rounding."""
    people = patches.population
    if any(part.op not in ("constant", "literal", *FUNCTIONS) for part in ordered(counts)):
        return np.zeros(len(people))
    given = np.array([np.broadcast_to(value_of(count), len(people)) for count in counts])
    excess = given.sum(axis=0) - people
    return np.where((excess > 1e-6 * people) & (excess <= given[0]) & within_rounding(given, people), excess, 0)


def check_compartment(setting: Setting, text: str, compartments: tuple[str, ...]) -> None:
    if text not in compartments:
        remedy = f"{nearest(text, compartments)}The compartments are {listed(compartments)}."
        setting.fail(f"{quoted(text)} is not a compartment.", remedy)


def _compartments(config: Fields, seeds: Table | None, continuous: tuple[str, ...], source: str) -> tuple[str, ...]:
    if "compartments" in config:
        setting = config["compartments"]
        names = [each.identifier() for each in setting.items()]
    elif seeds:
        setting = seeds.setting
        names = [setting.identifier(each) for each in _count_columns(seeds) if each not in continuous]
    elif continuous:
        setting, names = config["Continuous"], []
    else:
        raise InputError(source, "there are no compartments.", "Add a line such as `compartments: [S, I, R]`.")
    if not (names or continuous) or len(names) > MAX_COMPARTMENTS:
        setting.fail(f"there are {len(names)} compartments.", f"A model has from 1 to {MAX_COMPARTMENTS}.")
    every = [*names, *continuous]
    for index, text in enumerate(every):
        if text in every[:index]:
            setting.fail(f"{quoted(text)} is listed twice among compartments and Continuous.", "Keep one of the two.")
        if text in ("t", "replicate", "time", "date", "patch", "group"):
            setting.fail(f"{quoted(text)} cannot be a variable, because results use that name.", "Rename it.")
    return tuple(names)


def _count_columns(seeds: Table) -> list[str]:
    return [each for each in seeds.cells if each and each not in (seeds.find("patch"), seeds.find("group"))]


def _seeded(
    seeds: Table,
    compartments: tuple[str, ...],
    of_people: tuple[str, ...],
    continuous: tuple[str, ...],
    patches: Patches,
) -> dict[str, Expr]:
    (_, rows, keys), variables = patches.locate_strata(seeds), (*compartments, *continuous)
    if not keys and len(seeds) > 1:
        seeds.fail(1, "this is a second row for the only patch.", "Keep one row.")
    seeds.refuse_repeats(keys)
    columns = {text: column for text in variables if (column := seeds.named(text, besides=variables))}
    for column in _count_columns(seeds):
        if column not in columns.values():
            remedy = f"{nearest(column, compartments)}The compartments are {listed(compartments)}."
            raise InputError(seeds.source, f"the column {quoted(column)} is not a compartment.", remedy)
    counts = {text: np.zeros(patches.strata.size) for text in columns}
    for text, column in columns.items():
        if text in continuous:
            reason = f"{quoted(text)} is no count of people"
            refuse_parts(seeds, keys, reason, "Give it under `Initial`, or give each patch and group one row.")
        np.add.at(counts[text], rows, numbers_in(seeds, column, negative=text in continuous))
    people = patches.population[rows]
    given = np.array([counts[text][rows] for text in counts if text in of_people]).reshape(-1, len(rows))
    seeded = given.sum(axis=0)
    # Where the first compartment takes the rest, any excess would leave it below 0.
    is_rounded = within_rounding(given, people) & bool(compartments and compartments[0] in counts)
    if (over := (seeded > people * (1 + 1e-6)) & ~is_rounded).any():
        row = int(np.argmax(over))
        cause = f"patch {quoted(patches.strata.label(rows[row]))} starts with {seeded[row]:.10g} people"
        seeds.fail(row, f"{cause}, but {patches.source} gives it {people[row]:.10g}.", "Correct one of the two.")
    if compartments and compartments[0] in counts:
        unlisted = np.setdiff1d(np.arange(patches.strata.size), rows)
        counts[compartments[0]][unlisted] = patches.population[unlisted]
    return {text: constant(values, Varies.STRATUM) for text, values in counts.items()}


def _count(setting: Setting, patches: Patches, elsewhere: Expr) -> Expr:
    if not isinstance(setting.value, dict):
        return setting.expression()
    given: dict[int, Expr] = {}
    for patch, entry in setting.entries().items():
        for group, each in entry.entries().items() if isinstance(entry.value, dict) else [(None, entry)]:
            given |= dict.fromkeys(patches.strata_in(each, patch, group).tolist(), each.expression())
    return overridden(elsewhere, patches.overrides(given, Varies.STRATUM))
