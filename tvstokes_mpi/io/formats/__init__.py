"""The table of formats, and which of them a path calls for."""

from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import opening
from tvstokes_mpi.io.formats import foreign, hdf5, headerless, jpeg, mrc, npy, png, slices, tiff, zarr
from tvstokes_mpi.io.formats.base import Format
from tvstokes_mpi.io.formats.slices.names import is_pattern

FORMATS = (hdf5.FORMAT, tiff.FORMAT, zarr.FORMAT, slices.FORMAT, mrc.FORMAT, npy.FORMAT, png.FORMAT, jpeg.FORMAT)


def by_ending(path: Path) -> Format | None:
    """The format that a name suggests."""
    return next((each for each in FORMATS if path.suffix.lower() in each.endings), None)


def input_format(path: Path) -> Format:
    """The format of an input, judged by its content. The ending only decides who explains what is wrong with it."""
    start = b""
    with opening(path):
        if not path.is_dir() and not is_pattern(path):
            start = foreign.first_bytes(path)
            if not start:
                raise InputError(f"cannot read {path}: the file is empty")
        for each in FORMATS:
            if each.recognises(path, start):
                return each
        if refusal := foreign.refusal(path):
            raise InputError(refusal)
    found = by_ending(path)
    if path.suffix.lower() in headerless.ENDINGS:
        raise InputError(f"{path} has no header; give its shape and type, as by --raw 512x2048x2048,float32")
    if found is None:
        names = [each.name for each in FORMATS if each.endings]
        raise InputError(f"{path} is not an {_listed(names)} file")
    return found


def output_format(path: Path, is_folder: bool) -> Format:
    """The format of an output, judged by its ending. `is_folder` if the name was given with a slash at its end."""
    found = by_ending(path)
    if is_folder and found is not zarr.FORMAT:
        return slices.FORMAT
    if found is None and (path.is_dir() or not path.suffix):
        return slices.FORMAT
    if found is None or found.writer is None:
        endings = _output_endings()
        raise InputError(f"cannot write {path}: the name must end in {endings}, or in / for a folder of slices")
    return found


def _output_endings() -> str:
    """The usual one of each format, in words."""
    endings = [".h5", ".nxs", ".nc"]
    for each in FORMATS:
        if each.writer and each.endings and each is not hdf5.FORMAT:
            endings.append(each.endings[0])
    return _listed(endings)


def _listed(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"
