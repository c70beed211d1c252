"""A file of many images, which a batch takes one after another.

Opening the file and listing what it holds take time in proportion to the number of images. Done for each image, that
would be quadratic. So while a `Container` is active, the readers do such work once. At other times, they just do it.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
from typing import Any, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")


class Container:
    """What has been worked out about the file at a `path`. The batch takes those of its `datasets`, if it has names."""

    def __init__(self, path: Path, datasets: Iterable[str]) -> None:
        self.path = path
        self.files = ExitStack()
        self.known: dict[Hashable, Any] = {}
        self.taken: set[str] = set()  # the datasets, and the groups on the way to them
        for name in map(PurePosixPath, datasets):
            self.taken.update(map(str, (name, *name.parents)))

    @contextmanager
    def active(self) -> Iterator[None]:
        """Let the readers use it while they open one of its images."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    def close(self) -> None:
        self.known.clear()
        self.files.close()


_active: ContextVar[Container | None] = ContextVar("container", default=None)


def once_per_file(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function of an open file, or of a part of one, whose result serves all images. Do not change that."""

    @functools.wraps(function)
    def remembering(*arguments: P.args, **keywords: P.kwargs) -> T:
        container = _active.get()
        if container is None:
            return function(*arguments, **keywords)
        key = function, arguments, tuple(keywords.items())
        if key not in container.known:
            container.known[key] = function(*arguments, **keywords)
        result: T = container.known[key]
        return result

    return remembering


def opened_once(opener: Callable[[Path, ExitStack], T], path: Path, files: ExitStack) -> T:
    """Open a file until `files` is closed, or return the one that the active container keeps open."""
    container = _active.get()
    if container is None or container.path != path:
        return opener(path, files)
    return once_per_file(opener)(path, container.files)


def is_taken(name: str) -> bool:
    """Return whether the batch takes this dataset or group too, so that it is not lost."""
    container = _active.get()
    return container is not None and name in container.taken
