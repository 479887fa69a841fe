"""`--set key=value`: changes to a config from the command line."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.config.setting import MAX_DEPTH, Setting, child_path
from patchsim_bayes.inputs.config.yaml_text import read_yaml_value

OVERRIDE = "--set"  # as the source of a setting
_CASE_MATTERS = ("parameters", "priors", "initial", "transitions", "continuous", "covariates", "scenarios")
_TABLES = ("file", "observations", "covariates")  # as the end of the top-level key


def with_overrides(root: Setting, overrides: Sequence[str]) -> Setting:
    for text in overrides:
        key, equals, value = text.partition("=")
        parts = [each.strip() for each in key.split(".")]
        if not equals or not all(parts) or len(parts) > MAX_DEPTH:
            remedy = "Write KEY=VALUE, with dots between nested keys, as in Inference.draws=2000."
            raise InputError(OVERRIDE, f"{quoted(text)} is not a key and a value.", remedy)
        new = read_yaml_value(value.strip(), OVERRIDE, ".".join(parts))
        _refuse_a_slip(root, parts, new)
        root = _changed(root, parts, new)
    return root


def _changed(old: Setting, parts: list[str], new: Setting) -> Setting:
    if isinstance(old.value, list):
        return replace(old, value=_changed_list(old.value, parts, new))
    entries = _as_mapping(old, parts[0], new)
    key, rest = _matched(entries, parts, old.path.rpartition(".")[2].lower() in _CASE_MATTERS)
    if not rest and new.value is None:
        if key not in entries:
            new.fail(f"there is no {quoted(key)} to remove.", f"{nearest(key, entries)}To set it, give a value.")
        return replace(old, value={text: each for text, each in entries.items() if text != key})
    own = entries.get(key, Setting(None, OVERRIDE, None, child_path(old.path, key)))
    return replace(old, value=entries | {key: _changed(own, rest, new) if rest else new})


def _changed_list(items: list[Setting], parts: list[str], new: Setting) -> list[Setting]:
    if parts[0] not in map(str, range(len(items))):
        remedy = "Give a position, counting from 0, or else set the whole list."
        new.fail(f"{quoted(parts[0])} is not a position in a list of {len(items)}.", remedy)
    index = int(parts[0])
    own = [_changed(items[index], parts[1:], new)] if parts[1:] else [] if new.value is None else [new]
    return [*items[:index], *own, *items[index + 1 :]]


def _as_mapping(old: Setting, key: str, new: Setting) -> dict[str, Setting]:
    """With a short form written out, so that options can be added to it."""
    top = old.path.partition(".")[0].lower()
    is_nameless = isinstance(old.value, str) or "file" in map(str.lower, old.entries())
    if old.path.lower() == "observations" and key == "cases" and is_nameless:
        return {key: old}
    if not isinstance(old.value, str):
        return old.entries()
    if top == "priors" or top.endswith(_TABLES):
        return {"prior" if top == "priors" else "file": old}
    new.fail(f"{old.path} is a single value, with no keys under it.", f"Set {old.path} itself.")


def _matched(entries: dict[str, Setting], parts: list[str], case_matters: bool) -> tuple[str, list[str]]:
    """The key that the first parts name, which may hold dots of its own, and the other parts."""
    for count in range(len(parts), 0, -1):
        typed = ".".join(parts[:count])
        if typed in entries:
            return typed, parts[count:]
        for key in entries:
            known, wanted = (each.replace(" ", "") for each in (key, typed))
            if known == wanted or (not case_matters and known.lower() == wanted.lower()):
                return key, parts[count:]
    return parts[0], parts[1:]


def _refuse_a_slip(root: Setting, parts: list[str], new: Setting) -> None:
    """A misspelt parameter would be added, and change nothing."""
    for key, each in root.entries().items():
        if len(parts) == 1 and key.lower() in ("parameters", "priors") and parts[0] in each.entries():
            new.fail("this is not a top-level key.", f"Write {key}.{parts[0]}.")
    if len(parts) != 2 or parts[0].lower() != "parameters" or parts[1] in ("rho", "k", "reporting", "dispersion"):
        return
    words = {word for text in _texts(root) for word in re.findall(r"\w+", text)}
    known = [text for key, each in root.entries().items() if key.lower() == "parameters" for text in each.entries()]
    if parts[1].partition("[")[0] not in words and new.value is not None and new.expression().op == "constant":
        remedy = f"{nearest(parts[1], known)}If a later --set uses it, put that one first."
        new.fail(f"nothing in the config uses {quoted(parts[1])}.", remedy)


def _texts(setting: Setting) -> Iterator[str]:
    if isinstance(setting.value, str):
        yield setting.value
    elif isinstance(setting.value, dict):
        yield from setting.value
        for each in setting.value.values():
            yield from _texts(each)
    elif isinstance(setting.value, list):
        for each in setting.value:
            yield from _texts(each)
