"""Dataclasses as JSON, and back by their annotations. So a new field is stored without any code for it here."""

import json
import types
import typing
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tvstokes_mpi.workspace import Array

T = TypeVar("T")


def to_json(value: object) -> bytes:
    """A dataclass, or any value that one holds, as one line of ASCII."""
    return json.dumps(value, default=_plain, separators=(",", ":")).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray):
        return {"type": value.dtype.str, "values": value.tolist()}
    if isinstance(value, np.generic):
        return value.item()
    return {field.name: getattr(value, field.name) for field in fields(value)}


def from_json(kind: type[T], text: bytes) -> T:
    """The reverse of `to_json`. A field that the text does not have gets its default."""
    return from_plain(kind, json.loads(text))


def from_plain(kind: type[T], value: Any) -> T:
    """A value of that kind, from JSON that has been parsed."""
    return typing.cast(T, _build(kind, value))


def _build(kind: Any, value: Any) -> Any:
    if value is None or kind in (int, float, bool, str):
        return value
    if kind == Array:
        return np.array(value["values"], value["type"])
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin is types.UnionType:  # of one type and None
        return _build(arguments[0], value)
    if origin is dict:
        return {arguments[0](key): _build(arguments[1], each) for key, each in value.items()}
    if origin is list or (origin is tuple and arguments[-1] is ...):
        return origin(_build(arguments[0], each) for each in value)
    if origin is tuple:
        return tuple(_build(*pair) for pair in zip(arguments, value, strict=True))
    if is_dataclass(kind) and isinstance(kind, type):
        hints = _hints(kind)
        return kind(**{name: _build(hints[name], each) for name, each in value.items()})
    return kind(value)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)
