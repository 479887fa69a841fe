"""The declared keys as a JSON Schema, for completion in editors. The readers are stricter, and have the last word.

Any number may be written as an expression, and any word or key in any case. So the schema offers choices as examples,
and leaves ranges and required keys to the readers.
"""

from typing import Any

from patchsim_bayes.inputs.keys.key import Key, Keys, Kind, mapping
from patchsim_bayes.inputs.keys.observations import STREAM
from patchsim_bayes.inputs.keys.top_level import CHANGEABLE_KEYS, CONFIG_KEYS

Schema = dict[str, Any]
_SCALAR = ["string", "number", "boolean", "null"]
_DEFINITIONS = {**CHANGEABLE_KEYS, "stream": STREAM}  # which stand in several places, and are written out once


def config_schema() -> Schema:
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "patchsim-bayes config",
        **_written_out(mapping("A model, its priors and its data.", CONFIG_KEYS)),
        "definitions": {name: _written_out(key) for name, key in _DEFINITIONS.items()},
    }


def _schema_of(key: Key) -> Schema:
    for name, definition in _DEFINITIONS.items():
        if key is definition:
            return {"$ref": f"#/definitions/{name}"}
    return _written_out(key)


def _written_out(key: Key) -> Schema:
    schema: Schema = {"description": key.description} if key.description else {}
    schema |= _shape_of(key)
    if key.choices or key.examples:
        schema["examples"] = [*key.choices, *key.examples]
    if key.default is not None:
        schema["default"] = key.default
    return schema


def _shape_of(key: Key) -> Schema:
    item = _schema_of(key.item) if key.item else {}
    match key.kind:
        case Kind.VALUE:
            return {"type": _SCALAR}
        case Kind.LIST:
            return {"anyOf": [item, {"type": "array", "items": item}]}
        case Kind.NAMED:
            return {"type": ["object", "null"], "additionalProperties": item}
        case Kind.MAPPING:
            return {"type": ["object", "null"], **_only(key.keys)}
        case Kind.MAPPING_OR_VALUE:
            return {"type": ["object", *_SCALAR], **_only(key.keys)}
        case Kind.TABLE:
            return {"type": ["object", "array", *_SCALAR], "items": {"type": _SCALAR}, **_only(key.keys)}
        case Kind.EITHER:
            return {"anyOf": [_schema_of(form) for form in key.forms]}
        case Kind.OPEN:
            return {}


def _only(keys: Keys) -> Schema:
    return {
        "properties": {name: _schema_of(key) for name, key in keys.items()},
        "patternProperties": {f"^({'|'.join(map(_in_any_case, keys))})$": True},
        "additionalProperties": False,
    }


def _in_any_case(name: str) -> str:
    return "".join(f"[{letter.upper()}{letter.lower()}]" if letter.isalpha() else letter for letter in name)
