"""Pickles hold plain data and public classes only, so that private code is free to move.

A record is stored under its tag, with its fields by name. So tags and field names never change,
and a new field needs a default.
"""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import cached_property
from typing import Any, Generic, TypeAlias, TypeVar

FORMAT = 2

_Value = TypeVar("_Value")
_Kind = TypeVar("_Kind", bound=type)
# What a pickle holds for one object. The values are whatever the file gave.
State: TypeAlias = dict[str, Any]

_KINDS: dict[str, type] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[_Kind], _Kind]:
    """Let a dataclass or a named tuple be part of a pickle."""

    def register(kind: _Kind) -> _Kind:
        _KINDS[tag] = kind
        _TAGS[kind] = tag
        return kind

    return register


class Lazy(Generic[_Value]):
    """A field that is computed on first use, and at the latest when it is stored."""

    def __init__(self, compute: Callable[[], _Value]) -> None:
        self._compute = compute

    @cached_property
    def value(self) -> _Value:
        return self._compute()


class Result(Generic[_Value]):
    """A public object that wraps a record, and stores that record's numbers."""

    def __init__(self, record: _Value) -> None:
        if type(record) not in _TAGS:
            raise TypeError(f"a {type(self).__name__} is not built by hand; see its documentation")
        self._record = record

    def __getstate__(self) -> State:
        return {"format": FORMAT, "record": _encode(self._record, {})}

    def __setstate__(self, state: State) -> None:
        if read_format(state) == 1:
            self._record = self._from_format_1(state)
        else:
            self._record = _decode(state["record"], {})

    def _from_format_1(self, state: State) -> _Value:
        raise NotImplementedError


def record_of(result: Result[_Value]) -> _Value:
    return result._record


def read_format(state: State) -> int:
    if state["format"] > FORMAT:
        raise _too_new(f"has format {state['format']}, and this release reads up to {FORMAT}")
    return state["format"]


def _too_new(cause: str) -> ValueError:
    return ValueError(f"the pickle {cause}; open it with a newer release of control_spatial")


def _encode(value: Any, seen: dict[int, State]) -> object:
    if type(value) in (list, tuple):
        return type(value)(_encode(item, seen) for item in value)
    if isinstance(value, Lazy):
        return {"tag": "lazy", "fields": {"value": _encode(value.value, seen)}}
    if type(value) not in _TAGS:
        return value
    if id(value) not in seen:
        names = [item.name for item in fields(value)] if is_dataclass(value) else value._fields
        parts = {name: _encode(getattr(value, name), seen) for name in names}
        seen[id(value)] = {"tag": _TAGS[type(value)], "fields": parts}
    return seen[id(value)]


def _decode(value: Any, seen: dict[int, object]) -> Any:
    if type(value) in (list, tuple):
        return type(value)(_decode(item, seen) for item in value)
    if type(value) is not dict:
        return value
    if id(value) not in seen:
        parts = {name: _decode(item, seen) for name, item in value["fields"].items()}
        if value["tag"] == "lazy":
            return Lazy(lambda: parts["value"])
        if value["tag"] not in _KINDS:
            raise _too_new(f"holds a {value['tag']!r}, which this release does not know")
        seen[id(value)] = _KINDS[value["tag"]](**parts)
    return seen[id(value)]
