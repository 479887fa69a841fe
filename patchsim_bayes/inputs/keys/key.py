"""What is declared about a key, and a short way to declare each kind."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any


class Kind(Enum):
    VALUE = auto()  # a word, a number or an expression
    LIST = auto()  # of `item`, or just one
    NAMED = auto()  # an `item` under each of the user's own names
    MAPPING = auto()  # of `keys`
    MAPPING_OR_VALUE = auto()  # of `keys`, or a single value as its short form
    TABLE = auto()  # a mapping of `keys`, or just the file or files
    EITHER = auto()  # any of `forms`
    OPEN = auto()  # of a shape that only its reader judges


@dataclass(frozen=True, eq=False)
class Key:
    """Its name is the one that it stands under in `Keys`."""

    description: str = ""
    kind: Kind = Kind.VALUE
    required: bool = False
    choices: tuple[str, ...] = ()  # in lower case
    examples: tuple[Any, ...] = ()  # for an editor to offer, where other values are allowed too
    default: Any = None
    whole_range: tuple[int, int] | None = None  # the least and the most of a whole number
    keys: Keys = field(default_factory=dict)
    item: Key | None = None
    forms: tuple[Key, ...] = ()
    takes_indices: bool = False  # whether a name under it, such as beta[strain], stands for several
    case_matters: bool = False  # whether `--set` tells the names under it apart by their case

    def as_required(self) -> Key:
        return replace(self, required=True)


Keys = dict[str, Key]  # in the order in which a message lists them


def flag(description: str) -> Key:
    return Key(description, examples=(True, False))


def choice(description: str, choices: Iterable[str], **details: Any) -> Key:
    return Key(description, choices=tuple(choices), **details)


def whole(description: str, least: int, most: int, **details: Any) -> Key:
    return Key(description, whole_range=(least, most), **details)


def list_of(description: str, item: Key | None = None, **details: Any) -> Key:
    return Key(description, Kind.LIST, item=item or Key(), **details)


def named(description: str, item: Key, **details: Any) -> Key:
    return Key(description, Kind.NAMED, item=item, **details)


def mapping(description: str, keys: Keys) -> Key:
    return Key(description, Kind.MAPPING, keys=keys)


def mapping_or_value(description: str, keys: Keys, **details: Any) -> Key:
    return Key(description, Kind.MAPPING_OR_VALUE, keys=keys, **details)


def either(*forms: Key, **details: Any) -> Key:
    return Key(kind=Kind.EITHER, forms=forms, **details)


def columns(*roles: str) -> Keys:
    """The keys that say which column of a table has each role."""
    return {role: Key(f"The column that holds the {role.replace('_', ' ')}.") for role in roles}


def calls_of(families: Mapping[str, Any]) -> tuple[str, ...]:
    """How each distribution is written, as in Normal(mean, sd)."""
    return tuple(
        f"{name}({', '.join(family.arguments)})" if family.arguments else name for name, family in families.items()
    )
