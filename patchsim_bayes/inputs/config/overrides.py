"""`--set key=value`: changes to a config from the command line."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from patchsim_bayes.errors import InputError, nearest, quoted
from patchsim_bayes.inputs.config.setting import MAX_DEPTH, Setting, child_path
from patchsim_bayes.inputs.config.yaml_text import read_yaml_value
from patchsim_bayes.inputs.keys.top_level import CONFIG_KEYS

OVERRIDE = "--set"  # as the source of a setting
_CASE_MATTERS = {name.lower() for name, key in CONFIG_KEYS.items() if key.case_matters}
_TABLES = ("file", "observations", "covariates")  # as the end of the top-level key
_BUILT_IN_PARAMETERS = ("rho", "k", "reporting", "dispersion")  # which a stream may use without naming them


def with_overrides(root: Setting, overrides: Sequence[str]) -> Setting:
    for override in overrides:
        key, equals, value = override.partition("=")
        parts = [part.strip() for part in key.split(".")]
        if not equals or not all(parts) or len(parts) > MAX_DEPTH:
            remedy = "Write KEY=VALUE, with dots between nested keys, as in Inference.draws=2000."
            raise InputError(OVERRIDE, f"{quoted(override)} is not a key and a value.", remedy)
        new = read_yaml_value(value.strip(), OVERRIDE, ".".join(parts))
        _refuse_a_missing_section(root, parts, new)
        _refuse_an_unused_parameter(root, parts, new)
        root = _changed(root, parts, new)
    return root


def _changed(old: Setting, parts: list[str], new: Setting) -> Setting:
    if isinstance(old.value, list):
        return replace(old, value=_changed_list(old.value, parts, new))
    entries = _as_mapping(old, parts[0], new)
    parent_key = old.path.rpartition(".")[2]
    key, rest = _matched(entries, parts, case_matters=parent_key.lower() in _CASE_MATTERS)
    if rest:
        child = entries.get(key, Setting(None, OVERRIDE, None, child_path(old.path, key)))
        return replace(old, value=entries | {key: _changed(child, rest, new)})
    if new.value is not None:
        return replace(old, value=entries | {key: new})
    if key not in entries:
        new.fail(f"there is no {quoted(key)} to remove.", f"{nearest(key, entries)}To set it, give a value.")
    return replace(old, value={name: entry for name, entry in entries.items() if name != key})


def _changed_list(items: list[Setting], parts: list[str], new: Setting) -> list[Setting]:
    if parts[0] not in map(str, range(len(items))):
        remedy = "Give a position, counting from 0, or else set the whole list."
        new.fail(f"{quoted(parts[0])} is not a position in a list of {len(items)}.", remedy)
    index = int(parts[0])
    changed = list(items)
    if parts[1:]:
        changed[index] = _changed(items[index], parts[1:], new)
    elif new.value is None:
        del changed[index]
    else:
        changed[index] = new
    return changed


def _as_mapping(old: Setting, key: str, new: Setting) -> dict[str, Setting]:
    """With a short form written out, so that options can be added to it."""
    top = old.path.partition(".")[0].lower()
    is_nameless = isinstance(old.value, str) or "file" in map(str.lower, old.entries())
    if old.path.lower() == "observations" and key == "cases" and is_nameless:
        return {key: old}
    if not isinstance(old.value, str):
        return old.entries()
    if top == "priors":
        return {"prior": old}
    if top.endswith(_TABLES):
        return {"file": old}
    new.fail(f"{old.path} is a single value, with no keys under it.", f"Set {old.path} itself.")


def _matched(entries: dict[str, Setting], parts: list[str], case_matters: bool) -> tuple[str, list[str]]:
    """The key that the first parts name, which may hold dots of its own, and the other parts."""
    for count in range(len(parts), 0, -1):
        typed = ".".join(parts[:count])
        if typed in entries:
            return typed, parts[count:]
        wanted = typed.replace(" ", "")
        for key in entries:
            known = key.replace(" ", "")
            if known == wanted or (not case_matters and known.lower() == wanted.lower()):
                return key, parts[count:]
    return parts[0], parts[1:]


def _refuse_a_missing_section(root: Setting, parts: list[str], new: Setting) -> None:
    if len(parts) != 1:
        return
    for key, section in root.entries().items():
        if key.lower() in ("parameters", "priors") and parts[0] in section.entries():
            new.fail("this is not a top-level key.", f"Write {key}.{parts[0]}.")


def _refuse_an_unused_parameter(root: Setting, parts: list[str], new: Setting) -> None:
    """A misspelt parameter would be added, and change nothing."""
    if len(parts) != 2 or parts[0].lower() != "parameters" or parts[1] in _BUILT_IN_PARAMETERS:
        return
    parameter = parts[1]
    words = {word for written in _keys_and_values(root) for word in re.findall(r"\w+", written)}
    sections = [section for key, section in root.entries().items() if key.lower() == "parameters"]
    known = [name for section in sections for name in section.entries()]
    is_used = parameter.partition("[")[0] in words
    if not is_used and new.value is not None and new.expression().op == "constant":
        remedy = f"{nearest(parameter, known)}If a later --set uses it, put that one first."
        new.fail(f"nothing in the config uses {quoted(parameter)}.", remedy)


def _keys_and_values(setting: Setting) -> Iterator[str]:
    if isinstance(setting.value, str):
        yield setting.value
    elif isinstance(setting.value, dict):
        yield from setting.value
        for entry in setting.value.values():
            yield from _keys_and_values(entry)
    elif isinstance(setting.value, list):
        for item in setting.value:
            yield from _keys_and_values(item)
