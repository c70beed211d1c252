"""A report as JSON text, a part at a time, since that of a long stack or batch may not fit the memory."""

import json
from collections.abc import Iterable, Iterator

from tvstokes_mpi.system.spool import SpooledList

_INDENT = "  "


def json_parts(document: object) -> Iterator[bytes]:
    """Yield the text that `json.dumps` gives with an indent of 2, and a newline."""
    for part in _parts(document, "\n"):
        yield part.encode()
    yield b"\n"


def _parts(value: object, newline: str) -> Iterator[str]:
    """`newline` ends in the indent of the line on which the value begins."""
    if isinstance(value, SpooledList) and value:
        yield from _members("[", (("", each) for each in value), "]", newline)
    elif isinstance(value, dict) and any(isinstance(each, SpooledList) for each in value.values()):
        yield from _members("{", ((f"{json.dumps(key)}: ", each) for key, each in value.items()), "}", newline)
    else:
        yield json.dumps(value, indent=_INDENT, default=list).replace("\n", newline)


def _members(opening: str, members: Iterable[tuple[str, object]], closing: str, newline: str) -> Iterator[str]:
    separator = opening
    for label, value in members:
        yield separator + newline + _INDENT + label
        yield from _parts(value, newline + _INDENT)
        separator = ","
    yield newline + closing
