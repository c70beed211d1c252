"""Where a Zarr store keeps its files: in a folder, or in a ZIP archive."""

import os
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

NODE_FILES = ("zarr.json", ".zarray", ".zgroup")  # one of which makes a folder an array or a group
METADATA_FILES = (*NODE_FILES, ".zattrs", ".zmetadata")


class Store(ABC):
    """The files of a store, and zarr-python's array or group at its `root`. Paths are those of its nodes."""

    root: Any

    @abstractmethod
    def names_in(self, folder: str) -> list[str]:
        """Return the names of the files and folders directly in a folder."""

    @abstractmethod
    def files_below(self, folder: str) -> Iterator[tuple[str, int]]:
        """The path from there and the size of each, as they are found."""


class FolderStore(Store):
    """A store in a folder."""

    def __init__(self, zarr: ModuleType, path: Path) -> None:
        self.root = zarr.open(zarr.storage.LocalStore(path, read_only=True), mode="r")
        self._path = path

    def names_in(self, folder: str) -> list[str]:
        return [each.name for each in (self._path / folder).iterdir()]

    def files_below(self, folder: str) -> Iterator[tuple[str, int]]:
        with os.scandir(self._path / folder) as entries:
            for entry in entries:
                if entry.is_dir():
                    for name, size in self.files_below(str(PurePosixPath(folder, entry.name))):
                        yield f"{entry.name}/{name}", size
                elif entry.is_file():
                    yield entry.name, entry.stat().st_size


class ZipStore(Store):
    """A store in a ZIP archive."""

    def __init__(self, zarr: ModuleType, path: Path, files: ExitStack) -> None:
        with zipfile.ZipFile(path) as archive:
            self._sizes = {each.filename: each.file_size for each in archive.infolist() if not each.is_dir()}
        store = zarr.storage.ZipStore(path, mode="r")
        self.root = zarr.open(store, path=_top_of(list(self._sizes)), mode="r")
        files.callback(store.close)

    def names_in(self, folder: str) -> list[str]:
        return list({name.partition("/")[0] for name, _ in self.files_below(folder)})

    def files_below(self, folder: str) -> Iterator[tuple[str, int]]:
        start = f"{folder}/" if folder else ""
        for name, size in self._sizes.items():
            if name.startswith(start):
                yield name.removeprefix(start), size


def _top_of(names: list[str]) -> str | None:
    """The folder in an archive that is the store. Most people zip a store with its own folder around it."""
    nodes = [name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in NODE_FILES]
    return min(nodes, key=len, default=None)


def is_folder_store(path: Path) -> bool:
    """Whether a folder is a Zarr array or group."""
    return path.is_dir() and any((path / name).is_file() for name in NODE_FILES)


def is_zip_store(path: Path, start: bytes) -> bool:
    """Whether a file with these first bytes is an archive that holds a store."""
    if start.startswith(b"PK\x03\x04"):
        with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            return _top_of(archive.namelist()) is not None
    return False
