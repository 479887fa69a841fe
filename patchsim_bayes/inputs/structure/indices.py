"""`Indices`: each key that holds an index becomes one entry for each of its values, before anything else is read."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.scope import MOST_COMBINATIONS, Scope, parts_of
from patchsim_bayes.inputs.config.setting import NOTHING, Fields, Setting
from patchsim_bayes.inputs.keys.key import Key, Kind
from patchsim_bayes.inputs.keys.top_level import CONFIG_KEYS
from patchsim_bayes.inputs.structure.transitions import ends_of, has_arrow

_WITH_EQUATIONS = ("parameters", "priors", "transitions", "continuous")  # the parts that `check` writes out
_VALUE = re.compile(r"[\w.+-]{1,40}")


class _Candidate(NamedTuple):
    """One of the keys that give an entry."""

    named_values: int  # how many of its indices it names a value of
    key: str
    setting: Setting


def read_scope(config: Fields) -> Scope:
    indices: dict[str, tuple[str, ...]] = {}
    for index, setting in config.get("Indices", NOTHING).entries().items():
        values = tuple(item.text("a word or a number") for item in setting.items())
        indices[setting.identifier(index)] = values
        if not values or len(set(values)) < len(values) or not all(map(_VALUE.fullmatch, values)):
            setting.fail("these are not distinct words or numbers.", "List some, such as [wild, alpha] or [0, 1, 2].")
    all_values = {value for values in indices.values() for value in values}
    for index in indices.keys() & all_values:
        config["Indices"].fail(f"{quoted(index)} is both an index and a value.", "Rename one of the two.")
    return Scope(indices)


def expanded(config: Fields, scope: Scope) -> Fields:
    """The keys of a config, or of a scenario."""
    if not scope.indices:
        return config
    return {name: _section(CONFIG_KEYS.get(name), setting.within(scope)) for name, setting in config.items()}


def short_forms(root: Setting) -> dict[str, tuple[str, str]]:
    """By place, the key and the text of each entry that is written with indices."""
    forms: dict[str, tuple[str, str]] = {}
    sections = [section for name, section in root.entries().items() if name.lower() in _WITH_EQUATIONS]
    for section in sections:
        for key, entry in section.entries().items():
            written = _as_written(entry)
            if parts_of(key + written):
                forms[entry.place] = (key, written)
    return forms


def _as_written(entry: Setting) -> str:
    if isinstance(entry.value, dict):
        return ", ".join(f"{key}: {part.value}" for key, part in entry.value.items() if isinstance(part.value, str))
    return entry.value if isinstance(entry.value, str) else ""


def _section(key: Key | None, setting: Setting) -> Setting:
    if key is None or not key.takes_indices:
        return setting
    if key.kind is not Kind.LIST:
        return _entries(setting) if isinstance(setting.value, dict) else setting
    if key.item and key.item.kind is Kind.VALUE:
        return _names(setting)
    return replace(setting, value=[copy for item in setting.items() for copy in _copies(item)])


def _entries(setting: Setting) -> Setting:
    """Each stands where the first key that covers it does, with the value of the key that names the most values."""
    candidates: dict[str, list[_Candidate]] = {}
    for key, entry in setting.entries().items():
        free = setting.scope.free_in(key, entry.place)
        named_values = sum(part not in setting.scope.indices for part in parts_of(key))
        for scope in setting.scope.combinations(free, entry.place):
            ends = ends_of(scope.filled(key))
            if free and len(ends) == 2 and ends[0] == ends[1]:  # as of R[strain] -> R[other]
                continue
            name = " -> ".join(ends).strip()
            candidates.setdefault(name, []).append(_Candidate(named_values, key, entry.within(scope)))
        if len(candidates) > MOST_COMBINATIONS:
            entry.fail(f"{setting.path} has over {MOST_COMBINATIONS:,} entries by here.", "Use fewer values.")
    return replace(setting, value={name: _most_specific(name, rivals) for name, rivals in candidates.items()})


def _most_specific(name: str, candidates: list[_Candidate]) -> Setting:
    most = max(candidate.named_values for candidate in candidates)
    best = [candidate for candidate in candidates if candidate.named_values == most]
    if len(best) > 1:
        cause = f"{quoted(name)} is given by {listed(quoted(candidate.key) for candidate in best)} alike."
        best[-1].setting.fail(cause, "Keep one of them, or give it an entry of its own.")
    return best[0].setting


def _names(setting: Setting) -> Setting:
    names = []
    for item in setting.items():
        names += [replace(item, value=name) for name in item.scope.names_for(item.text("a name"), item.place)]
    return replace(setting, value=names)


def _copies(item: Setting) -> Iterator[Setting]:
    """A list of compartments is one set of people. An event with an arrow is one event for each value."""
    if not isinstance(item.value, dict):
        yield item
        return
    arrows = {key: entry for key, entry in item.value.items() if key.lower() == "move" and has_arrow(entry)}
    free = [index for arrow in arrows.values() for index in item.scope.free_in(arrow.text(), item.place)]
    for scope in item.scope.combinations(free, item.place):
        entries = dict(item.within(scope).entries())
        for key, entry in entries.items():
            if key in arrows:
                entries[key] = replace(entry, value=scope.filled(entry.text()))
            elif key.lower() == "parameters" and entry.value is not None:
                entries[key] = _entries(entry)
            elif key.lower() in ("move", "who") and entry.value is not None:
                entries[key] = _names(entry)
        yield replace(item, scope=scope, value=entries)
