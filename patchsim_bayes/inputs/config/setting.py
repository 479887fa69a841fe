"""One value of a config, which knows where it was written and how to be read as each kind of thing."""

from __future__ import annotations

import datetime
import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from patchsim_bayes.errors import InputError, listed, nearest, quoted
from patchsim_bayes.inputs.config.scope import Scope
from patchsim_bayes.inputs.keys.key import Key, Keys
from patchsim_bayes.model.expressions.graph import Expr
from patchsim_bayes.model.expressions.parser import INDEXED, NAME, parse

MAX_DEPTH = 20
MAX_VALUES = 500_000
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


@dataclass(frozen=True)
class Setting:
    """Scalars stay text until their meaning is known, so that the id `01` is not 1 and `NO` is not false."""

    value: str | list[Setting] | dict[str, Setting] | pd.DataFrame | None
    source: str
    line: int | None = None
    path: str = ""
    scope: Scope = field(default_factory=Scope, compare=False)
    identity: object = field(default_factory=object, compare=False)  # which its copies share

    def within(self, scope: Scope) -> Setting:
        """A copy in which indices have this meaning, throughout."""
        if isinstance(self.value, dict):
            return replace(self, scope=scope, value={key: entry.within(scope) for key, entry in self.value.items()})
        if isinstance(self.value, list):
            return replace(self, scope=scope, value=[item.within(scope) for item in self.value])
        return replace(self, scope=scope)

    @property
    def place(self) -> str:
        where = self.source if self.line is None else f"{self.source}, line {self.line}"
        return f"{where}, {self.path}" if self.path else where

    def fail(self, cause: str, remedy: str = "") -> NoReturn:
        raise InputError(self.place, cause, remedy)

    def _expected(self, wanted: str) -> NoReturn:
        kinds = {list: "a list", dict: "a mapping", pd.DataFrame: "a table", type(None): "nothing"}
        self.fail(f"found {kinds.get(type(self.value)) or quoted(self.value)}.", f"It must be {wanted}.")

    def text(self, wanted: str = "a single value") -> str:
        if not isinstance(self.value, str) or not self.value.strip():
            self._expected(wanted)
        return self.value.strip()

    def identifier(self, key: str | None = None) -> str:
        """This value, or the key that it stands under, as a name for expressions."""
        name = self.text("a name") if key is None else key
        is_indexed_name = self.scope.indices and INDEXED.fullmatch(name)
        if not (NAME.fullmatch(name) or is_indexed_name):
            remedy = "Use letters, digits and _, and do not start with a digit."
            if "[" in name:
                remedy += " Brackets need Indices."
            self.fail(f"{quoted(name)} cannot be a name.", remedy)
        return name

    def expression(self) -> Expr:
        return self.scope.expanded(parse(self.text("a number or an expression"), self.place), self.place)

    def number(self, above: float = -math.inf, most: float = math.inf) -> float:
        parsed = parse(self.text("a number"), self.place)
        if parsed.op != "constant":
            self._expected("a number")
        if not above < parsed.payload <= most:
            self._expected(f"above {above:g}" + (f" and at most {most:g}" if most < math.inf else ""))
        return float(parsed.payload)

    def whole(self, least: int, most: int) -> int:
        digits = self.text("a whole number")
        number = int(digits) if re.fullmatch("[0-9]{1,30}", digits) else self.number()
        if number != int(number) or not least <= number <= most:
            self._expected(f"a whole number from {least} to {most}")
        return int(number)

    def choice(self, choices: Collection[str]) -> str:
        word = self.text(f"one of {listed(choices)}")
        if word.lower() not in choices:
            self.fail(f"{quoted(word)} is not a choice.", f"{nearest(word, choices)}Choose from {listed(choices)}.")
        return word.lower()

    def flag(self) -> bool:
        word = self.text("true or false").lower()
        if word not in _FLAGS:
            self._expected("true or false")
        return _FLAGS[word]

    def read_as(self, key: Key) -> int | str:
        """A single value, of which the declaration says all that there is to check."""
        if key.whole_range:
            return self.whole(*key.whole_range)
        return self.choice(key.choices) if key.choices else self.text()

    def items(self) -> list[Setting]:
        """A list, of which a single value is a list of one."""
        if isinstance(self.value, list):
            return self.value
        return [] if self.value is None else [self]

    def entries(self) -> dict[str, Setting]:
        """A mapping whose keys are the user's own."""
        if self.value is None:
            return {}
        if not isinstance(self.value, dict):
            self._expected("a mapping of `key: value`")
        return self.value

    def fields(self, keys: Keys) -> Fields:
        """A mapping whose keys are ours, in any letter case. A key with no value counts as absent."""
        spellings = {name.lower(): name for name in keys}
        given: Fields = {}
        for typed, entry in self.entries().items():
            name = spellings.get(typed.lower())
            if name is None:
                hint = nearest(typed, keys) or f"The keys here are {listed(keys, 30)}."
                entry.fail(f"{quoted(typed)} is not a known key.", hint)
            if name in given:
                entry.fail(f"{quoted(typed)} repeats the key {given[name].path}.", "Keep one of the two.")
            given[name] = entry
        given = {name: entry for name, entry in given.items() if entry.value is not None}
        for name, key in keys.items():
            if key.required and name not in given:
                self.fail(f"the key {quoted(name)} is missing.", "Add it, with a value.")
        return given


Fields = dict[str, Setting]
NOTHING = Setting(None, "")  # stands in for a key that is absent


def child_path(path: str, key: object) -> str:
    return f"{path}.{key!s:.80}" if path else f"{key!s:.80}"


def arguments(**given: Any) -> Setting:
    """Those of a Python call, to be read and checked as a config's keys are."""
    return from_python(given, "the arguments")


def given_arguments(**given: Any) -> Fields:
    """Those of a Python call that are not None."""
    return {name: setting for name, setting in arguments(**given).entries().items() if setting.value is not None}


def from_python(config: Mapping[str, Any], source: str = "config") -> Setting:
    """A config given as a dict, which may hold DataFrames in place of files."""
    count = 0

    def convert(value: Any, path: str, depth: int) -> Setting:
        nonlocal count
        count += 1
        if depth > MAX_DEPTH or count > MAX_VALUES:
            raise InputError(source, "it is nested too deeply or is too large.", "Put long lists in tables.")
        if isinstance(value, Mapping):
            entries = {
                str(key).strip(): convert(entry, child_path(path, key), depth + 1) for key, entry in value.items()
            }
            if len(entries) < len(value):
                raise InputError(f"{source}, {path}", "two keys are the same text.", "Keep one of the two.")
            return Setting(entries, source, None, path)
        if isinstance(value, list | tuple | pd.Index) or (isinstance(value, np.ndarray) and value.ndim):
            return Setting([convert(item, path, depth + 1) for item in value], source, None, path)
        if value is None or isinstance(value, pd.DataFrame):
            return Setting(value, source, None, path)
        if not isinstance(value, str | int | float | np.generic | np.ndarray | datetime.date | os.PathLike):
            cause = f"found a {type(value).__name__}."
            raise InputError(f"{source}, {path}", cause, "Give text, a number or a DataFrame.")
        return Setting(str(value), source, None, path)

    return convert(config, "", 0)
