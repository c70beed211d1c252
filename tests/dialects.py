"""Small files in the dialects of instruments, put together from their makers' descriptions."""

import json
import struct

import h5py
import numpy as np

_SHORT, _LONG, _TEXT, _FRACTION = 3, 4, 2, 5


class _Pages:
    """A TIFF that grows page by page, each directory right before its pixels, as Micro-Manager writes one."""

    def __init__(self, header):
        self.content = bytearray(b"II*\0" + bytes(4) + header)
        self._link = 4

    def put(self, data):
        offset = len(self.content)
        self.content += data + bytes(len(data) % 2)
        return offset

    def text(self, code, text):
        return code, _TEXT, len(text) + 1, self.put(text.encode() + b"\0")

    def add(self, plane, tags):
        """Returns the offsets of the directory and of the pixels."""
        height, width = plane.shape
        start = len(self.content)
        sizes = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 277: 1, 278: height}
        tags = [*((code, _SHORT, 1, value) for code, value in sizes.items()), *tags, (279, _LONG, 1, plane.nbytes)]
        pixels = start + 2 + 12 * (len(tags) + 1) + 4
        tags = sorted([*tags, (273, _LONG, 1, pixels)], key=lambda tag: tag[0])
        struct.pack_into("<I", self.content, self._link, start)
        self.put(struct.pack("<H", len(tags)) + b"".join(struct.pack("<HHII", *tag) for tag in tags) + bytes(4))
        self._link = pixels - 4
        self.put(plane.astype("<u2").tobytes())
        return start, pixels


def _ome_xml(frames, positions, plane_shape, size):
    images = ""
    for position in range(positions):
        planes = (f'<TiffData FirstT="{t}" IFD="{t * positions + position}" PlaneCount="1"/>' for t in range(frames))
        images += (
            f'<Image ID="Image:{position}" Name="Pos{position}"><Pixels ID="Pixels:{position}" DimensionOrder="XYCZT" '
            f'Type="uint16" SizeX="{plane_shape[1]}" SizeY="{plane_shape[0]}" SizeC="1" SizeZ="1" SizeT="{frames}" '
            f'PhysicalSizeX="{size}" PhysicalSizeY="{size}" TimeIncrement="3">{"".join(planes)}</Pixels></Image>'
        )
    return f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">{images}</OME>'


def micro_manager(path, movie, size, has_xml=True, size_in_summary=None, acquired=None):
    """The `movie` is by time and stage position. Only so many planes may have been `acquired`."""
    frames, positions = movie.shape[:2]
    summary = {"MicroManagerVersion": "2.0", "Frames": frames, "Positions": positions, "Slices": 1, "Channels": 1}
    summary = json.dumps(summary | {"PixelSize_um": size_in_summary or size}).encode().ljust(256)
    file = _Pages(bytes(32) + summary)
    descriptions = [file.text(270, f"ImageJ=1.51s\nframes={frames}\nhyperstack=true\nunit=um\n")]
    if has_xml:
        descriptions.insert(0, file.text(270, _ome_xml(frames, positions, movie.shape[2:], size)))
    per_centimetre = file.put(struct.pack("<II", round(1e4 / size), 1))
    tags = [(282, _FRACTION, 1, per_centimetre), (283, _FRACTION, 1, per_centimetre), (296, _SHORT, 1, 3)]
    tags.append(file.text(51123, '{"Camera": "Demo"}'))
    index = []
    for t, position in list(np.ndindex(frames, positions))[:acquired]:
        start, _ = file.add(movie[t, position], tags if index else tags + descriptions)
        index.append(struct.pack("<5I", 0, 0, t, position, start))
    at = file.put(struct.pack("<II", 3453623, len(index)) + b"".join(index))
    struct.pack_into("<8I", file.content, 8, 54773648, at, 483765892, 0, 99384722, 0, 2355492, len(summary))
    path.write_bytes(file.content)


def ndtiff(path, planes):
    """`planes` are by their row and column on the stage."""
    file = _Pages(struct.pack("<5I", 483729, 3, 0, 2355492, 2) + b"{}")
    note = file.text(51123, '{"Camera": "Demo"}')
    index = b""
    for (row, column), plane in planes.items():
        _, pixels = file.add(plane, [note])
        for text in (json.dumps({"row": row, "column": column}), path.name):
            index += struct.pack("<I", len(text)) + text.encode()
        index += struct.pack("<8I", pixels, *plane.shape[::-1], 1, 0, note[3], note[2] - 1, 0)
    path.write_bytes(file.content)
    path.with_name("NDTiff.index").write_bytes(index)


def imaris(path, channels, voxel):
    """The `voxel`'s sizes are along Z, Y and X."""

    def as_text(values):
        return {name: np.frombuffer(str(value).encode(), "S1") for name, value in values.items()}

    shape = channels.shape[1:]
    with h5py.File(path, "w") as file:
        for level, step in enumerate((1, 2)):
            for number, volume in enumerate(channels[:, :, ::step, ::step]):
                group = file.create_group(f"DataSet/ResolutionLevel {level}/TimePoint 0/Channel {number}")
                padded = np.pad(volume, [(0, -size % 16) for size in volume.shape])
                group.create_dataset("Data", data=padded, chunks=(16, 16, 16), compression="gzip")
                group.attrs.update(
                    as_text(dict(zip(("ImageSizeZ", "ImageSizeY", "ImageSizeX"), volume.shape, strict=True)))
                )
        extents = {"Unit": "um"}
        for n, size, length in zip((2, 1, 0), voxel, shape, strict=True):
            extents |= {f"ExtMin{n}": 100, f"ExtMax{n}": 100 + size * length}
        file.create_group("DataSetInfo/Image").attrs.update(as_text(extents))
        file["Thumbnail/Data"] = np.zeros((256, 1024), "u1")


def big_data_viewer(path, volume, voxel):
    with h5py.File(path, "w") as file:
        file["t00000/s00/0/cells"] = volume.view("i2")
        file["t00000/s00/1/cells"] = volume[:, ::2, ::2].view("i2")
        file["s00/resolutions"] = [[1.0, 1, 1], [2, 2, 1]]
        file["s00/subdivisions"] = [[16, 16, 16]] * 2
    sizes = " ".join(map(str, voxel[::-1]))
    setup = f"<ViewSetup><id>0</id><voxelSize><unit>micron</unit><size>{sizes}</size></voxelSize></ViewSetup>"
    path.with_suffix(".xml").write_text(
        f"<SpimData><SequenceDescription><ViewSetups>{setup}</ViewSetups></SequenceDescription></SpimData>"
    )


def velox(path, frames, size, group="Data/Image/5f0c"):
    result = {"PixelSize": {"width": str(size), "height": str(size)}, "PixelUnitX": "m", "PixelUnitY": "m"}
    text = json.dumps({"BinaryResult": result}).encode().ljust(60000, b"\0")
    with h5py.File(path, "w") as file:
        file[f"{group}/Data"] = np.moveaxis(frames, 0, -1)
        file[f"{group}/Metadata"] = np.tile(np.frombuffer(text, "u1")[:, None], len(frames))
