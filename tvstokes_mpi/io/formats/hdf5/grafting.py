"""Adding an input's tree to an output that has its own datasets, and moving the result to the image's path."""

from dataclasses import fields

import h5py

from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.disk.streaming import Streamed
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats.hdf5 import attributes, scales, sources
from tvstokes_mpi.io.formats.hdf5.meaning import Native
from tvstokes_mpi.io.formats.hdf5.members import Attributes, attributes_of, member_of, text
from tvstokes_mpi.io.formats.hdf5.pointers import is_only_a_dimension, scales_of
from tvstokes_mpi.io.formats.hdf5.tree import SMALL, Kind, Tree, can_be_streamed
from tvstokes_mpi.options.options import Options

_OF_A_SCALE = ("CLASS", "NAME")
_STILL_VALID = ("depends_on", "target")  # they lead out of a dataset's group, to what is there again
_OF_A_RUN = {option.name for option in fields(Options)}
_OF_A_RUN |= {"correlation_y", "correlation_x", "hot_pixels_removed", "output_low", "output_high"}


def graft(file: h5py.File, draft: Draft, native: Native, tree: Tree) -> None:
    """Copy the tree into a file that is being written into the `draft`. Large datasets get their values later."""
    source = native.file
    image = file["denoised"]
    copied = []
    for member in tree.members:
        path = member.path
        if member.kind is Kind.GROUP:
            _copy_group(source[path], file, path, native)
            continue
        if path.removeprefix("/") in native.companions:  # which is there already
            _restore_pointers(source[path], file[path])
            continue
        if path in file:  # one of our links in /entry/data, or that group itself
            del file[path]
        if member.kind is Kind.IMAGE:
            file[path] = image
        elif member.kind is Kind.SOFT_LINK:
            file[path] = h5py.SoftLink(member.target)
        elif member.kind is Kind.HARD_LINK:
            file[path] = file[member.target]
        elif member.kind is Kind.TYPE:
            file[path] = source[path].dtype
        else:
            with reading(f"{path} in {source.filename}"):
                _copy_dataset(source, file, path, draft)
            copied.append(path)
    _attach_scales(source, file, copied, native)
    for member in tree.members:
        if member.kind is Kind.SOFT_LINK and member_of(file, member.path) is None:
            del file[member.path]

    _restore_pointers(native.dataset, image)
    _copy_root_attributes(source, file, native)
    if native.path != "/denoised":
        del file["denoised"]
        file["denoised"] = h5py.SoftLink(native.path)


def _copy_group(original: h5py.Group, file: h5py.File, path: str, native: Native) -> None:
    """Where we have made a NeXus group of that name, the input's own takes its place, and keeps our links.

    If it names its signal only in one of the old ways, it keeps our attributes too.
    """
    if path in file and not isinstance(file[path], h5py.Group):
        del file[path]
    if path not in file:
        file.create_group(path, track_order=True)
    group = file[path]
    is_old_style = original == native.group and "signal" not in original.attrs
    if "NX_class" in original.attrs and not is_old_style:
        group.attrs.clear()
    attributes.put(group, attributes.portable(original))


def _copy_dataset(source: h5py.File, file: h5py.File, path: str, draft: Draft) -> None:
    original = source[path]
    if is_only_a_dimension(original):
        scales.bare_dimension(file, path, _length_of_dimension(original))
        return
    if can_be_streamed(original) and original.nbytes > SMALL:
        settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        settings.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        copy = file.create_dataset(
            path, original.shape, original.dtype, dcpl=settings, fill_time="never", track_order=True
        )
        name = f"{path} in {source.filename}"
        draft.streamed.append(Streamed(copy.id.get_offset(), original, sources.chunks_of(original), name))
    else:
        copy = file.create_dataset(path, original.shape, original.dtype, track_order=True)
        if original.size:
            copy[()] = original[()]
    theirs = attributes.portable(original)
    if original.is_scale:
        theirs = attributes.without(theirs, *_OF_A_SCALE)
        copy.make_scale(text(original.attrs.get("NAME")))
    attributes.put(copy, theirs)


def _length_of_dimension(scale: h5py.Dataset) -> int:
    """An unlimited dimension of netCDF has no length itself, so ask the datasets that use it."""
    lengths = [scale.size]
    for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
        lengths.append(scale.file[reference].shape[axis])
    return int(max(lengths))


def _attach_scales(source: h5py.File, file: h5py.File, copied: list[str], native: Native) -> None:
    at_root = {each: name for name, each in native.companions.items()}
    for path in copied:
        for dimension, scale in zip(file[path].dims, scales_of(source[path]), strict=True):
            if scale is None:
                continue
            for name in (scale.name, at_root.get(scale, "")):
                copy = member_of(file, name)
                if isinstance(copy, h5py.Dataset) and copy.is_scale:
                    dimension.attach_scale(copy)
                    break


def _restore_pointers(original: h5py.Dataset, copy: h5py.Dataset) -> None:
    attributes.put(copy, {name: each for name, each in attributes_of(original).items() if name in _STILL_VALID})


def _copy_root_attributes(source: h5py.File, file: h5py.File, native: Native) -> None:
    """Ours stay, but NeXus's `default` is the input's. Those of netCDF were copied with the image."""
    if native.is_netcdf:
        return
    theirs: Attributes = attributes.without(attributes.portable(source), "signal")
    if "tvstokes_mpi_version" in theirs:
        theirs = attributes.without(theirs, *_OF_A_RUN, *(set(file.attrs) - {"default"}))
    clashing = {name for name in file.attrs if name not in ("default", "axes") and not name.endswith("_indices")}
    attributes.put(file, attributes.prefixed(theirs, clashing))
