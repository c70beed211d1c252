"""Dataclasses as JSON with the keys of `schemas.py`, and back by their annotations."""

import json
import types
import typing
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.restart.schemas import SCHEMAS
from tvstokes_mpi.workspace import Array

T = TypeVar("T")


class UnknownKey(ValueError):
    """A stored record has a key that this release does not know."""

    def refusal(self, what: str, path: Path) -> InputError:
        return InputError(
            f"{what} has the field {self}, which this release does not know; "
            f"upgrade tvstokes_mpi to go on from it, or delete {path} to start afresh"
        )


def to_json(value: object) -> bytes:
    """Encode a dataclass, or any value that one holds, as one line of ASCII."""
    return json.dumps(value, default=_plain, separators=(",", ":")).encode()


def _plain(value: Any) -> Any:
    if isinstance(value, Path):
        return str(value)
    if isinstance(value, np.ndarray):
        return {"type": value.dtype.str, "values": value.tolist()}
    if isinstance(value, np.generic):
        return value.item()
    return {key: getattr(value, key) for key in SCHEMAS[type(value).__name__]}


def from_json(kind: type[T], text: bytes) -> T:
    """Decode what `to_json` gives. A field that the text does not have gets its default."""
    return from_plain(kind, json.loads(text))


def from_plain(kind: type[T], value: Any) -> T:
    """Build a value of that kind from JSON that has been parsed."""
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
        for key in value:
            if key not in SCHEMAS[kind.__name__]:
                raise UnknownKey(f"{key!r}")
        hints = _hints(kind)
        return kind(**{name: _build(hints[name], each) for name, each in value.items()})
    return kind(value)


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)
