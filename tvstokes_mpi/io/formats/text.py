"""Users' text, such as units and channel names, in formats that cannot hold every character.

Such a character is written as its code, `\\u0001`. So the text stays text, and can still be read.
"""

import re

_SURROGATES = "\ud800-\udfff"  # halves of a character, which no encoding takes alone

NOT_IN_UNICODE = re.compile(f"[{_SURROGATES}]")
NOT_IN_HDF5 = re.compile(f"[\0{_SURROGATES}]")
NOT_IN_XML = re.compile(f"[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff{_SURROGATES}]")

_CODES = re.compile(r"(\\u[0-9A-Fa-f]{4})+")


def escaped(text: str, unfit: re.Pattern[str]) -> str:
    """The text with a code for each character that matches `unfit`. One beyond 16 bits takes two, as in Java."""

    def codes(match: re.Match[str]) -> str:
        digits = match[0].encode("utf-16-be", "surrogatepass").hex().upper()
        return "".join(f"\\u{digits[n : n + 4]}" for n in range(0, len(digits), 4))

    return unfit.sub(codes, text)


def unescaped(text: str) -> str:
    """The reverse, for a format that defines those codes."""

    def characters(match: re.Match[str]) -> str:
        return bytes.fromhex(match[0].replace("\\u", "")).decode("utf-16-be", "surrogatepass")

    return _CODES.sub(characters, text)
