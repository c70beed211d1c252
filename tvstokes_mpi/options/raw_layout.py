"""The value of the option `raw`, which describes a file without a header."""

import re
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from tvstokes_mpi.options.checks import Unfit
from tvstokes_mpi.options.keywords import OutputType

_WANTED = "a shape with x last and a type, as in 512x2048x2048,float32, and then perhaps ,big-endian and ,offset=BYTES"
_TEXT = re.compile(
    r"(?P<shape>\d+(x\d+){1,2}),(?P<type>[<>]?[a-z]+\d+)(,(?P<order>big|little)(-endian)?)?(,(offset=)?(?P<offset>\d+))?"
)


@dataclass(frozen=True)
class RawLayout:
    """Pixels of one type in C order, which begin at an `offset`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int

    @classmethod
    def parse(cls, value: object) -> "RawLayout":
        """Read a text such as `100x200,uint16,big-endian,offset=512`. NumPy's codes, such as `>u2`, will do too."""
        text = "".join(str(value).lower().split())
        text = re.sub(r"(,(?:offset=)?\d+)(,[a-z-]+)$", r"\2\1", text)  # the last two may come in either order
        found = _TEXT.fullmatch(text)
        if not found:
            raise Unfit(_WANTED)
        try:
            dtype = np.dtype(found["type"])
        except TypeError:
            raise Unfit(_WANTED) from None
        shape = tuple(map(int, found["shape"].split("x")))
        if dtype.name not in get_args(OutputType) or not all(shape):
            raise Unfit(_WANTED)
        is_big = found["order"] == "big" or (not found["order"] and found["type"].startswith(">"))
        return cls(shape, dtype.newbyteorder(">" if is_big else "<"), int(found["offset"] or 0))

    def __str__(self) -> str:
        parts = ["x".join(map(str, self.shape)), self.dtype.name]
        if self.dtype.str.startswith(">"):
            parts.append("big-endian")
        if self.offset:
            parts.append(f"offset={self.offset}")
        return ",".join(parts)


def check(value: object) -> str:
    """Return the option's value in its one proper form."""
    return str(RawLayout.parse(value))
