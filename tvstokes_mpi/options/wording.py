"""Messages name options by their flags. For a caller in Python, they are reworded to name the keywords."""

import functools
import re
from collections.abc import Callable
from typing import Literal, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

from tvstokes_mpi.errors import Checkpointed, InputError
from tvstokes_mpi.options.keywords import FileOptions

T = TypeVar("T")
P = ParamSpec("P")

_FLAG = re.compile(r"(?<!\S)--(?P<name>[a-z]+(?:-[a-z]+)*)(?: (?P<value>'[^']*'|[^\s;]*[^\s;,.:)]))?")
_COMMAND = re.compile(r"tvstokes \w+(?: \S+)*? $")  # before a flag that belongs to a command line
_NUMBER = re.compile(r"-?(\d+\.?\d*(e[-+]?\d+)?|inf|nan)")
_OF_CALIBRATE = {"flat": "`flat`", "for": "for_mean=True"}
_SWITCHED_ON = re.compile(r"(pass|add|give|or|with|needs|without) $")  # before a switch that is meant as set


def naming_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a public function, so that its errors name keywords."""

    @functools.wraps(function)
    def reworded(*arguments: P.args, **keywords: P.kwargs) -> T:
        try:
            return function(*arguments, **keywords)
        except (InputError, Checkpointed) as error:
            error.args = (with_keywords(str(error)),)
            raise

    return reworded


def with_keywords(message: str) -> str:
    """Return a message with `nan="fill"` in place of `--nan fill`, and so on."""
    return _FLAG.sub(_as_keyword, message)


def _as_keyword(found: re.Match[str]) -> str:
    name, word = found["name"].replace("-", "_"), found["value"] or ""
    before = found.string[: found.start()]
    rest = f" {word}" if word else ""
    if name in _OF_CALIBRATE:
        return _OF_CALIBRATE[name] + rest.removeprefix(" mean").removeprefix(" REGION")
    if name not in _types() or _COMMAND.search(re.split("[;,]", before)[-1]):
        return found[0]
    if bool in _types()[name]:
        return (f"{name}=True" if _SWITCHED_ON.search(before) else f"`{name}`") + rest
    if word.isupper() and word.isalpha():  # a placeholder
        return f"`{name}`"
    if _NUMBER.fullmatch(word):
        return f"{name}={word}"
    if word in _types()[name] or re.search(r"[\d/.']", word):
        unquoted = word.strip("'")
        return f'{name}="{unquoted}"'
    return f"`{name}`" + rest


@functools.cache
def _types() -> dict[str, list[object]]:
    """Return for each option its types, and the words that it can be."""
    found: dict[str, list[object]] = {}
    for name, hint in get_type_hints(FileOptions).items():
        found[name] = []
        for each in get_args(hint):
            found[name] += get_args(each) if get_origin(each) is Literal else [each]
    return found
