"""The metadata of a Zarr store, and the choice of its chunks, compression and levels."""

import math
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
from tvstokes_mpi.io.formats.zarr import ome
from tvstokes_mpi.io.formats.zarr.chunks import ZarrChunks, codec_name
from tvstokes_mpi.io.formats.zarr.contents import OUR_ATTRIBUTE, dimension_names, is_one_image
from tvstokes_mpi.io.formats.zarr.reader import Native, library
from tvstokes_mpi.io.image import markers
from tvstokes_mpi.io.image.description import spacing_name
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options

_CHUNK_SIDE = 1024  # which is also the size at which a new pyramid ends
_VOLUME_CHUNK = 32, 128, 128
_MOST_BYTES = 32 << 20  # of a chunk or shard, which one rank holds
_OTHER_BYTES, _COPIES = 220 << 20, 6  # under --memory: what all else takes, and the copies made of a shard
_LOSSLESS = ("blosc", "zstd", "gzip", "zlib", "lz4", "bz2", "lzma", "crc32c")
_RGB = ("FF0000", "00FF00", "0000FF")


class ZarrWriter(Writer):
    is_folder = compresses = True
    storage = Storage.CHUNK_FILES

    def __init__(self, target: Path, stack: Stack, options: Options) -> None:
        super().__init__(target, stack, options)
        self._zarr, about = library(f"writing {target}"), self.description
        self.dtype, self.may_widen = stack.dtype, not (about.alpha or stack.is_rgb)
        self._native = about.native if isinstance(about.native, Native) else None
        is_named = target.name.lower().endswith(".ome.zarr")
        if self._native and is_named and not self._native.is_ome:
            self._native = None
        arranged = ome.arranged(about.axes, stack.axes.shape)
        if is_named and any(axis.counts_positions for axis in about.axes):
            raise InputError(
                "an OME-Zarr image is of one stage position; name an output that ends in .h5, which holds all"
            )
        if is_named and not self._native and not arranged:
            raise InputError(
                f"OME-Zarr holds at most time, channels and three spatial axes, and {stack.name} has {about.roles}"
            )
        is_rich = (about.channel_names or any(axis.spacing for axis in about.axes)) and about.colour != "RGB"
        self._roles = ""  # of a new OME-Zarr's axes
        if arranged and not self._native and (is_named or is_rich):
            self.order, self._roles = list(arranged), "".join(arranged.values())
        self._axes = [about.axes[axis] for axis in self.order]
        self.needs_statistics = bool(self._roles and (about.channel_names or stack.is_rgb))  # for their display

    def kept(self, dtype: np.dtype[Any]) -> Iterator[str]:
        about = self.description
        yield from ("the kinds of the axes", "the values' unit and scale", "the valid range")
        yield from ["the missing value"] * (len(about.markers.held_by(dtype)) == len(about.markers.values))
        if not self._roles:
            yield "axis names"
        if self._roles:
            yield from ("channel names", "the origin", "the direction of a falling axis")
            pairs = zip(self._axes, self._roles, strict=True)
            yield from (spacing_name(axis) for axis, role in pairs if ome.fits(axis, role))
        elif self._native and not self._native.is_described_outside:
            yield from ("channel names", "the origin", "the direction of a falling axis")
            yield from (*about.extras, *map(spacing_name, about.axes))
        elif self._native:
            yield "the attributes"

    def is_one_image(self, folder: Path) -> bool:
        return is_one_image(self._zarr, folder)

    def _channels(self, outcome: Outcome) -> list[dict[str, Any]]:
        count = self.shape[self._roles.index("C")] if "C" in self._roles else 1
        found = outcome.statistics
        low, high = (found.low, found.high) if found.count else (0.0, 1.0)
        names, window = self.description.channel_names, {"min": low, "max": high, "start": low, "end": high}
        return [
            {"color": _RGB[n] if self.stack.is_rgb and n < 3 else "FFFFFF", "window": window, "active": True}
            | ({"label": names[n]} if n < len(names) else {})
            for n in range(count * self.needs_statistics)
        ]

    def _created(self, outcome: Outcome) -> tuple[dict[str, Any], list[Any]]:
        """A store in memory that has all metadata, and the image's levels in it."""
        zarr, native, ours, contents = self._zarr, self._native, {OUR_ATTRIBUTE: outcome.about()}, dict[str, Any]()
        store = zarr.storage.MemoryStore(contents)
        if native:
            version = next(iter(native.levels.values())).metadata.zarr_format
            if native.group is not None:
                zarr.create_group(store, zarr_format=version, attributes=native.group | ours)
            for name, each in native.companions.items():
                zarr.from_array(
                    store,
                    data=each,
                    name=name,
                    attributes=dict(each.attrs),
                    fill_value=each.fill_value,
                    zarr_format=version,
                    dimension_names=getattr(each.metadata, "dimension_names", None),
                )
            plans = {name: self._like(each, outcome.dtype) for name, each in native.levels.items()}
        elif self._roles:
            shapes = [self.shape]
            while max(shapes[-1][-2:]) > _CHUNK_SIDE:
                shapes.append((*shapes[-1][:-2], *(-(-size // 2) for size in shapes[-1][-2:])))
            zarr.create_group(
                store, attributes=ome.created(self._axes, self._roles, len(shapes), self._channels(outcome)) | ours
            )
            plans = {str(n): self._new(shape, list(self._roles.lower())) for n, shape in enumerate(shapes)}
        else:
            labels = [axis.label for axis in self._axes]
            plans = {
                "": self._new(self.shape, [label + "_" * labels[:n].count(label) for n, label in enumerate(labels)])
            }
        for plan in plans.values():
            self._declare(plan, outcome.dtype)
            plan["attributes"] |= {} if self._roles or (native and native.is_ome) else ours
            if not self.wants_compression(not native or self.description.compressed):
                plan["compressors"] = None
            elif self.options.compression == "gzip":
                gzip = {"id": "gzip", "level": deflate.LEVEL}
                plan["compressors"] = (
                    gzip if plan.get("zarr_format") == 2 else zarr.codecs.GzipCodec(level=deflate.LEVEL)
                )
        return contents, [
            zarr.create_array(store, name=name or None, dtype=outcome.dtype, **plan) for name, plan in plans.items()
        ]

    def _new(self, shape: tuple[int, ...], names: list[str]) -> dict[str, Any]:
        roles = self._roles or "".join(axis.role for axis in self._axes)
        chunks = [min(size, _CHUNK_SIDE) if role in "YXS" else 1 for size, role in zip(shape, roles, strict=True)]
        if self.stack.axes.z is not None:  # whole numbers of these make a tile that is nearly a cube
            for axis, size in zip(self.stack.axes.of_piece, _VOLUME_CHUNK, strict=True):
                position = self.order.index(axis)
                chunks[position] = min(size, shape[position])
        codec = self._zarr.codecs.BloscCodec(cname="zstd", clevel=3, shuffle="shuffle")
        attributes = dict(self.description.values)
        return {
            "shape": shape,
            "chunks": self._halved(chunks, [1] * len(shape), 8),
            "dimension_names": names,
            "compressors": codec,
            "attributes": attributes,
        }

    def _like(self, array: Any, dtype: np.dtype[Any]) -> dict[str, Any]:
        """The input's chunks, shards and compression, as far as one rank can hold them and they lose nothing."""
        metadata, chunks = array.metadata, self._halved(list(array.chunks), [1] * array.ndim, dtype.itemsize)
        plan = {
            "shape": array.shape,
            "chunks": chunks,
            "zarr_format": metadata.zarr_format,
            "attributes": dict(array.attrs),
        }
        is_lossless = all(codec_name(codec) in _LOSSLESS for codec in array.compressors)
        plan["compressors"] = array.compressors if is_lossless else "auto"
        if array.shards and chunks == array.chunks:
            plan["shards"] = self._halved(list(array.shards), chunks, dtype.itemsize)
        if metadata.zarr_format == 2:
            plan["chunk_key_encoding"] = {"name": "v2", "separator": metadata.dimension_separator}
        else:
            plan |= {
                "chunk_key_encoding": metadata.chunk_key_encoding,
                "dimension_names": dimension_names(array) or None,
            }
        fill = array.fill_value
        plan["fill_value"] = fill if fill is not None and markers.holds(dtype, fill.item()) else None
        if dtype != array.dtype:
            plan["attributes"].pop("_FillValue", None)
        left = [
            name
            for name in str(plan["attributes"].get("coordinates", "")).split()
            if self._native and name in self._native.companions
        ]
        if "coordinates" in plan["attributes"]:
            plan["attributes"]["coordinates"] = " ".join(left)
        return plan

    def _declare(self, plan: dict[str, Any], dtype: np.dtype[Any]) -> None:
        marked, attributes = self.description.markers, plan["attributes"]
        values = marked.held_by(dtype)
        if values and not self._native:
            plan["fill_value"] = values[0]
        numbers = [value for value in values if math.isfinite(value)]  # JSON has no others
        if numbers and ("_FillValue" not in attributes or len(numbers) > 1):
            attributes["missing_value"] = numbers[0] if len(numbers) == 1 else numbers
        if "valid_range" not in attributes:
            attributes |= {
                n: v for n, v in zip(markers.CF_RANGE[1:], (marked.low, marked.high), strict=True) if math.isfinite(v)
            }

    def rehearse(self, outcome: Outcome) -> str:
        files = self.metadata_files(outcome)
        return Draft(b"".join(name.encode() + files[name] for name in sorted(files))).digest()

    def metadata_files(self, outcome: Outcome) -> dict[str, bytes]:
        with without_warnings():  # of the input's own codecs and types, beyond the standard
            contents, _ = self._created(outcome)
        return {name: content.to_bytes() for name, content in contents.items()}

    def levels(self, outcome: Outcome) -> list[FileCodec]:
        with without_warnings():
            _, arrays = self._created(outcome)
            return [ZarrChunks(self._zarr, array) for array in arrays]

    def _halved(self, sizes: list[int], units: Any, itemsize: int) -> tuple[int, ...]:
        """Within what a rank can hold if that can be, and still whole numbers of the `units`."""
        most = min(_MOST_BYTES, max((self.options.memory or math.inf) - _OTHER_BYTES, 1 << 24) / _COPIES)
        counts = [size // unit for size, unit in zip(sizes, units, strict=True)]
        while math.prod(counts) * math.prod(units) * itemsize > most and max(counts) > 1:
            counts[counts.index(max(counts))] = -(-max(counts) // 2)
        return tuple(count * unit for count, unit in zip(counts, units, strict=True))
