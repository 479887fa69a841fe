"""`Indices`: each key that holds an index becomes one entry for each of its values, before anything else is read."""

import re
from collections.abc import Iterator
from dataclasses import replace

from patchsim_bayes.errors import listed, quoted
from patchsim_bayes.inputs.config.scope import MOST_COMBINATIONS, Scope, parts_of
from patchsim_bayes.inputs.config.setting import Fields, Setting

_BY_NAME = ("parameters", "priors", "initial", "transitions", "continuous", "covariates", "stages", "observations")
_VALUE = re.compile(r"[\w.+-]{1,40}")


def read_scope(config: Fields) -> Scope:
    indices: dict[str, tuple[str, ...]] = {}
    for text, setting in config["Indices"].entries().items() if "Indices" in config else ():
        indices[setting.identifier(text)] = values = tuple(each.text("a word or a number") for each in setting.items())
        if not values or len({*values}) < len(values) or not all(map(_VALUE.fullmatch, values)):
            setting.fail("these are not distinct words or numbers.", "List some, such as [wild, alpha] or [0, 1, 2].")
    for text in indices.keys() & {value for each in indices.values() for value in each}:
        config["Indices"].fail(f"{quoted(text)} is both an index and a value.", "Rename one of the two.")
    return Scope(indices)


def expanded(config: Fields, scope: Scope) -> Fields:
    """The keys of a config, or of a scenario."""
    return {key: _section(key.lower(), each.within(scope)) for key, each in config.items()} if scope.indices else config


def short_forms(root: Setting) -> dict[str, tuple[str, str]]:
    """By place, the key and the text of each entry that is written with indices."""
    found: dict[str, tuple[str, str]] = {}
    for section in (
        e for key, e in root.entries().items() if key.lower() in ("parameters", "priors", "transitions", "continuous")
    ):
        for key, each in section.entries().items():
            own = each.entries() if isinstance(each.value, dict) else {"": each}
            text = ", ".join(
                f"{word}: {e.value}".removeprefix(": ") for word, e in own.items() if isinstance(e.value, str)
            )
            found |= {each.place: (key, text)} if parts_of(key + text) else {}
    return found


def _section(key: str, setting: Setting) -> Setting:
    if key in _BY_NAME and isinstance(setting.value, dict):
        return _entries(setting)
    if key == "compartments":
        return _names(setting)
    if key in ("events", "movements", "patchparameters"):
        return replace(setting, value=[own for each in setting.items() for own in _items(each)])
    return setting


def _entries(setting: Setting) -> Setting:
    """Each stands where the first key that covers it does, with the value of the key that names the most values."""
    found: dict[str, list[tuple[int, str, Setting]]] = {}
    for key, entry in setting.entries().items():
        free = setting.scope.free_in(key, entry.place)
        named = sum(each not in setting.scope.indices for each in parts_of(key))
        for scope in setting.scope.each(free, entry.place):
            ends = [end.strip() for end in scope.filled(key).replace("\N{RIGHTWARDS ARROW}", "->").split("->")]
            if not (free and len(ends) == 2 and ends[0] == ends[1]):  # as of R[strain] -> R[other]
                found.setdefault(" -> ".join(ends).strip(), []).append((named, key, entry.within(scope)))
        if len(found) > MOST_COMBINATIONS:
            entry.fail(f"{setting.path} has over {MOST_COMBINATIONS:,} entries by here.", "Use fewer values.")
    chosen = {}
    for text, candidates in found.items():
        best = [each for each in candidates if each[0] == max(named for named, _, _ in candidates)]
        if len(best) > 1:
            cause = f"{quoted(text)} is given by {listed(quoted(key) for _, key, _ in best)} alike."
            best[-1][2].fail(cause, "Keep one of them, or give it an entry of its own.")
        chosen[text] = best[0][2]
    return replace(setting, value=chosen)


def _names(setting: Setting) -> Setting:
    def each_of(item: Setting) -> Iterator[Setting]:
        scopes = item.scope.each(item.scope.free_in(text := item.text("a name"), item.place), item.place)
        return (replace(item, value=scope.filled(text)) for scope in scopes)

    return replace(setting, value=[own for item in setting.items() for own in each_of(item)])


def _items(item: Setting) -> Iterator[Setting]:
    """A list of compartments is one set of people. An event with an arrow is one event for each value."""
    if not isinstance(item.value, dict):
        yield item
        return
    arrows = [
        key
        for key, e in item.value.items()
        if key.lower() == "move" and re.search("->|\N{RIGHTWARDS ARROW}", str(e.value))
    ]
    for scope in item.scope.each(
        [e for key in arrows for e in item.scope.free_in(item.value[key].text(), item.place)], item.place
    ):
        own = dict(item.within(scope).entries())
        for key, each in own.items():
            if key in arrows:
                own[key] = replace(each, value=scope.filled(each.text()))
            elif key.lower() in ("move", "who", "parameters") and each.value is not None:
                own[key] = _entries(each) if key.lower() == "parameters" else _names(each)
        yield replace(item, scope=scope, value=own)
