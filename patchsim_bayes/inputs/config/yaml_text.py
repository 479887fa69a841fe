"""YAML text to settings. Nothing is constructed from tags, and aliases are expanded within a budget."""

import re
from typing import Any

import yaml

from patchsim_bayes.errors import InputError, quoted
from patchsim_bayes.inputs.config.setting import MAX_DEPTH, MAX_VALUES, Setting, child_path

MAX_BYTES = 4 * 2**20
_MAX_TEXT = 4 * MAX_BYTES
_STANDARD = "tag:yaml.org,2002:"
_KINDS = ("str", "int", "float", "bool", "null", "timestamp", "seq", "map", "merge", "value")
_PLAIN_TAGS = {_STANDARD + kind for kind in _KINDS}


def read_yaml(document: str, source: str) -> Setting:
    root = _composed(document, source)
    if not isinstance(root, yaml.MappingNode):
        cause = "this is not a config."
        raise InputError(source, cause, "A config is a YAML mapping, with lines like `Population: 763`.")
    return _convert(root, source, None, "", 0)


def read_yaml_value(typed: str, source: str, path: str) -> Setting:
    """One value. Unless it opens with a bracket or a quote it is plain text, whatever signs it holds."""
    root = _composed(typed, source) if typed.startswith(("[", "{", '"', "'")) else None
    if root is None:
        return Setting(None if typed in ("", "null", "~") else typed, source, None, path)
    return _convert(root, source, None, path, 0)


def _composed(document: str, source: str) -> yaml.Node | None:
    try:
        _check_size(document, source)
        return yaml.compose(document, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        cause = ", ".join(part for part in (error.context, error.problem) if part)
        remedy = "Indent with spaces, close every bracket, and put expressions and names with indices in quotes."
        place = f"{source}, line {mark.line + 1 if mark else 1}"
        raise InputError(place, f"not valid YAML: {cause}.", remedy) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(source, f"not valid YAML: {str(error).splitlines()[0]}.", "Remove that character.") from None


class _Dumper(yaml.SafeDumper):
    """Leaves the quotes off text that every YAML reader would give back as the same number or truth."""

    def represent_str(self, data: str) -> yaml.ScalarNode:
        if number := re.fullmatch(r"-?(?:0|[1-9][0-9]*)(\.[0-9]+)?", data):
            return self.represent_scalar(_STANDARD + ("float" if number[1] else "int"), data)
        if data.lower() in ("true", "false"):
            return self.represent_scalar(_STANDARD + "bool", data)
        return super().represent_str(data)


_Dumper.add_representer(str, _Dumper.represent_str)


def write_yaml(config: dict[str, Any]) -> str:
    return yaml.dump(config, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)


def _check_size(document: str, source: str) -> None:
    """Adds up what the aliases would expand to without expanding them, so that a bomb costs nothing."""
    sizes_by_anchor: dict[str, tuple[int, int]] = {}  # in values and in letters
    opened: list[tuple[str | None, int, int]] = []  # each collection's anchor, and the two counts at its start
    values = letters = 0
    for event in yaml.parse(document, yaml.SafeLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values, letters))
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before, letters_before = opened.pop()
            sizes_by_anchor[anchor or ""] = values - values_before, letters - letters_before
        elif isinstance(event, yaml.ScalarEvent):
            sizes_by_anchor[event.anchor or ""] = 1, len(event.value)
            values += 1
            letters += len(event.value)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _, _ in opened):
                values += MAX_VALUES  # it holds itself, so it never ends
            more_values, more_letters = sizes_by_anchor.get(event.anchor or "", (0, 0))
            values += more_values
            letters += more_letters
        place = f"{source}, line {event.start_mark.line + 1 if event.start_mark else 1}"
        if len(opened) > MAX_DEPTH:
            raise InputError(place, f"the YAML is nested more than {MAX_DEPTH} deep.", "Check the brackets.")
        if values > MAX_VALUES or letters > _MAX_TEXT:
            cause = f"with its aliases expanded, the YAML is over the limit of {MAX_VALUES:,} values or 16 MiB."
            raise InputError(place, cause, "Use fewer aliases, and put long lists in tables.")


def _convert(node: yaml.Node, source: str, line: int | None, path: str, depth: int) -> Setting:
    here = Setting(None, source, line, path)
    if depth > MAX_DEPTH:
        here.fail(f"aliases nest the YAML more than {MAX_DEPTH} deep.", "Use fewer aliases.")
    if node.tag not in _PLAIN_TAGS:
        here.fail(f"the YAML tag {quoted(node.tag)} is not allowed.", "Write a plain value.")
    if isinstance(node, yaml.ScalarNode):
        return here if node.tag == _STANDARD + "null" else Setting(node.value, source, line, path)
    if isinstance(node, yaml.SequenceNode):
        items = [_convert(item, source, item.start_mark.line + 1, path, depth + 1) for item in node.value]
        return Setting(items, source, line, path)
    return Setting(_entries(node, source, path, depth), source, line, path)


def _entries(node: yaml.Node, source: str, path: str, depth: int) -> dict[str, Setting]:
    """A mapping's own entries win over those that `<<` merges into it."""
    merged: dict[str, Setting] = {}
    written: dict[str, Setting] = {}
    for key, value in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            Setting(None, source, line, path).fail("a key is not plain text.", "Put it in quotes.")
        if key.tag == _STANDARD + "merge":
            for base in _convert(value, source, line, path, depth + 1).items():
                merged = base.entries() | merged
            continue
        name = key.value.strip()
        entry = _convert(value, source, line, child_path(path, name), depth + 1)
        if name in written:
            entry.fail(f"the key {quoted(name)} is already on line {written[name].line}.", "Keep one of the two.")
        written[name] = entry
    return merged | written
