"""Writing a Zarr store: one like the input's, a new OME-Zarr image, or a plain array."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.disk import deflate
from tvstokes_mpi.io.disk.codec import FileCodec
from tvstokes_mpi.io.disk.draft import Draft
from tvstokes_mpi.io.failures import without_warnings
from tvstokes_mpi.io.formats.base import Outcome, Storage, Writer
from tvstokes_mpi.io.formats.zarr import arrays, ome
from tvstokes_mpi.io.formats.zarr.arrays import ArraySettings
from tvstokes_mpi.io.formats.zarr.chunks import ZarrChunks
from tvstokes_mpi.io.formats.zarr.contents import OUR_ATTRIBUTE, is_one_image
from tvstokes_mpi.io.formats.zarr.reader import Native, library
from tvstokes_mpi.io.image import features
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options.options import Options

_RGB = ("FF0000", "00FF00", "0000FF")


class ZarrWriter(Writer):
    """Has zarr-python make a store's metadata in memory."""

    is_folder = True
    compresses = True
    storage = Storage.CHUNK_FILES

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._zarr = library(f"writing {target}")
        about = self.description
        self.dtype = stack.dtype
        self.may_widen = not about.alpha and not stack.is_rgb
        is_named_ome = target.name.lower().endswith(".ome.zarr")
        if is_named_ome and any(axis.counts_positions for axis in about.axes):
            raise InputError(
                "an OME-Zarr image is of one stage position; name an output that ends in .h5, which holds all"
            )
        self._native = None
        if isinstance(about.native, Native) and (about.native.is_ome or not is_named_ome):
            self._native = about.native
        self._ome_roles = ""  # of the axes of a new OME-Zarr image
        if not self._native and (is_named_ome or self._would_gain_from_ome()):
            arranged = ome.arranged(about.axes, stack.axes.shape)
            if arranged:
                self.order = list(arranged)
                self._ome_roles = "".join(arranged.values())
            elif is_named_ome:
                raise InputError(
                    f"OME-Zarr holds at most time, channels and three spatial axes, and {stack.name} has {about.roles}"
                )
        self._axes = [about.axes[axis] for axis in self.order]
        if self._ome_roles:  # whose channels need a range for their display
            self.needs_statistics = bool(about.channel_names) or stack.is_rgb

    def _would_gain_from_ome(self) -> bool:
        about = self.description
        if about.colour == "RGB":
            return False
        has_spacing = any(axis.spacing for axis in about.axes)
        return has_spacing or bool(about.channel_names)

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        about = self.description
        yield from (features.AXIS_KINDS, features.VALUE_SCALE, features.VALID_RANGE)
        if about.markers.all_held_by(dtype):
            yield features.MISSING_VALUE
        of_any_image = features.CHANNEL_NAMES, features.ORIGIN, features.FALLING_AXIS
        if self._ome_roles:
            yield from of_any_image
            for axis, role in zip(self._axes, self._ome_roles, strict=True):
                if ome.fits(axis, role):
                    yield features.spacing_of(axis)
            return
        yield features.AXIS_NAMES
        if self._native and self._native.is_described_outside:
            yield "the attributes"
        elif self._native:
            yield from (*of_any_image, *about.extras, *map(features.spacing_of, about.axes))

    def is_one_image(self, folder: Path) -> bool:
        return is_one_image(self._zarr, folder)

    def dry_run(self, outcome: Outcome) -> str:
        files = self.metadata_files(outcome)
        return Draft(b"".join(name.encode() + files[name] for name in sorted(files))).digest()

    def metadata_files(self, outcome: Outcome) -> dict[str, bytes]:
        contents: dict[str, Any] = {}
        self._create(contents, outcome)
        return {name: content.to_bytes() for name, content in contents.items()}

    def levels(self, outcome: Outcome) -> list[FileCodec]:
        with without_warnings():
            return [ZarrChunks(self._zarr, array) for array in self._create({}, outcome)]

    def _create(self, contents: dict[str, Any], outcome: Outcome) -> list[Any]:
        """Put all metadata into the `contents` of a store in memory. Returns the arrays of the image's levels."""
        store = self._zarr.storage.MemoryStore(contents)
        ours = {OUR_ATTRIBUTE: outcome.provenance()}
        with without_warnings():  # of the input's own codecs and types, beyond the standard
            if self._native:
                levels = self._like_input(store, self._native, outcome, ours)
            elif self._ome_roles:
                levels = self._new_ome_image(store, outcome, ours)
            else:
                levels = {"": self._new_array(self.shape, self._distinct_labels())}
            is_ome = self._native.is_ome if self._native else bool(self._ome_roles)
            created = []
            for name, settings in levels.items():
                settings.declare(self.description.markers, outcome.dtype, as_fill_value=not self._native)
                if self.description.scaling:
                    settings.attributes |= self.description.values
                if not is_ome:
                    settings.attributes |= ours
                self._choose_compression(settings)
                keywords = settings.keywords()
                created.append(self._zarr.create_array(store, name=name or None, dtype=outcome.dtype, **keywords))
        return created

    def _like_input(self, store: Any, native: Native, outcome: Outcome, ours: ome.Json) -> dict[str, ArraySettings]:
        version = next(iter(native.levels.values())).metadata.zarr_format
        if native.group is not None:
            self._zarr.create_group(store, zarr_format=version, attributes=native.group | ours)
        for name, each in native.companions.items():
            self._zarr.from_array(
                store,
                data=each,
                name=name,
                attributes=dict(each.attrs),
                fill_value=each.fill_value,
                zarr_format=version,
                dimension_names=getattr(each.metadata, "dimension_names", None),
            )
        given = outcome.dtype, list(native.companions), self.options.memory
        return {name: arrays.like(each, *given) for name, each in native.levels.items()}

    def _new_ome_image(self, store: Any, outcome: Outcome, ours: ome.Json) -> dict[str, ArraySettings]:
        shapes = arrays.pyramid_shapes(self.shape)
        attributes = ome.created(self._axes, self._ome_roles, len(shapes), self._channels(outcome))
        self._zarr.create_group(store, attributes=attributes | ours)
        names = list(self._ome_roles.lower())
        return {str(n): self._new_array(shape, names) for n, shape in enumerate(shapes)}

    def _channels(self, outcome: Outcome) -> list[ome.Json]:
        """How a viewer is to show each."""
        if not self.needs_statistics:
            return []
        low, high = 0.0, 1.0
        if outcome.statistics.count:
            low, high = outcome.statistics.low, outcome.statistics.high
        window = {"min": low, "max": high, "start": low, "end": high}
        names = self.description.channel_names
        count = self.shape[self._ome_roles.index("C")] if "C" in self._ome_roles else 1
        channels = []
        for n in range(count):
            channel = {"color": "FFFFFF", "window": window, "active": True}
            if self.stack.is_rgb and n < len(_RGB):
                channel["color"] = _RGB[n]
            if n < len(names):
                channel["label"] = names[n]
            channels.append(channel)
        return channels

    def _distinct_labels(self) -> list[str]:
        labels = [axis.label for axis in self._axes]
        return [label + "_" * labels[:n].count(label) for n, label in enumerate(labels)]

    def _new_array(self, shape: tuple[int, ...], names: list[str]) -> ArraySettings:
        roles = "".join(axis.role for axis in self._axes)
        of_volume = []
        if self.stack.axes.z is not None:
            of_volume = [self.order.index(axis) for axis in self.stack.axes.of_piece]
        settings = arrays.new(self._zarr, shape, self._ome_roles or roles, of_volume, self.options.memory)
        settings.dimension_names = names
        settings.attributes = dict(self.description.values)
        return settings

    def _choose_compression(self, settings: ArraySettings) -> None:
        if not self.wants_compression(by_default=not self._native or self.description.compressed):
            settings.compressors = None
        elif self.options.compression == "gzip" and settings.zarr_format == 2:
            settings.compressors = {"id": "gzip", "level": deflate.LEVEL}
        elif self.options.compression == "gzip":
            settings.compressors = self._zarr.codecs.GzipCodec(level=deflate.LEVEL)
