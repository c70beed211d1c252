"""Every cell of the table in docs/formats.md, as another reader sees the output and as the run reports it."""

import re

import h5py
import mrcfile
import netCDF4
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import open_ome_zarr
from PIL import Image

from samples import PROFILE, coloured, frames, open_with_gdal, valid_ome, write_with_gdal
from support import ROOT, save
from tvstokes_mpi import InputError

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")]

TARGETS = {"HDF5": "o.h5", "TIFF": "o.tif", "OME-TIFF": "o.ome.tif", "slices": "o/", "Zarr": "o.zarr"}
TARGETS |= {"MRC": "o.mrc", "PNG": "o.png", ".npy": "o.npy"}


def hyperstack(axes, **about):
    return lambda path, stacked: tifffile.imwrite(path, frames(2), imagej=True, metadata={"axes": axes, **about})


def picture(image=frames(), **keywords):  # noqa: B008
    return lambda path, stacked: tifffile.imwrite(path, np.array([image] * 2) if stacked else image, **keywords)


def with_scale(path, stacked):
    with h5py.File(save(path, frames(*[2] * stacked)), "r+") as file:
        file["image"].attrs.update(units="K", scale_factor=0.5, interpretation="image")


def first(path):
    return path / "slice_0000.tif" if path.is_dir() else path


def by_pillow(look):
    def probe(path):
        with Image.open(first(path)) as opened:
            return look(opened)

    return probe


def by_netcdf(look):
    def probe(path):
        with netCDF4.Dataset(path) as file:
            return look(file, file["denoised"])

    return probe


def in_imagej(*lines):
    return by_pillow(lambda opened: set(lines) <= set(opened.tag_v2[270].splitlines()))


def in_ome(look):
    return lambda path: look(valid_ome(path).images[0].pixels)


def spaced(name, size, unit, symbol):
    """The probes for HDF5 and Zarr."""

    def in_zarr(path):
        multiscale = open_ome_zarr(zarr.open_group(path, mode="r")).attributes.ome.multiscales[0]
        n = [axis.name for axis in multiscale.axes].index(name)
        return (multiscale.datasets[0].coordinateTransformations[0].scale[n], multiscale.axes[n].unit) == (size, unit)

    return {"HDF5": by_netcdf(lambda file, _: (file[name][1], file[name].units) == (size, symbol)), "Zarr": in_zarr}


def voxel(name):
    return lambda path: mrcfile.open(path).voxel_size[name] == 5000


def in_tiffs(probe):
    return dict.fromkeys(("TIFF", "OME-TIFF", "slices"), probe)


DPI = by_pillow(lambda opened: round(opened.info["dpi"][0]) == 50800)
PROFILED = by_pillow(lambda opened: opened.info["icc_profile"] == PROFILE)
TURNED = by_pillow(lambda opened: opened.getexif()[274] == 6)

# For each row: what writes an input that has it, and for each output that keeps it, what finds it there.
ROWS = {
    "the kinds of the axes": (
        hyperstack("TYX"),
        {
            "HDF5": lambda path: h5py.File(path)["denoised"].dims[0].label == "t",
            "TIFF": in_imagej("frames=2"),
            "OME-TIFF": in_ome(lambda pixels: pixels.size_t == 2),
            "Zarr": lambda path: zarr.open_array(path).metadata.dimension_names == ("t", "y", "x"),
        },
    ),
    "the pixel size": (
        picture(resolution=(2e4, 2e4), resolutionunit="centimeter"),
        spaced("x", 5e-5, "centimeter", "cm")
        | {"TIFF": DPI, "slices": DPI, "PNG": DPI, "MRC": voxel("x")}
        | {
            "OME-TIFF": in_ome(
                lambda pixels: (pixels.physical_size_x, pixels.physical_size_x_unit.value) == (5e-5, "cm")
            )
        },
    ),
    "the slice spacing": (
        hyperstack("ZYX", unit="um", spacing=0.5),
        spaced("z", 0.5, "micrometer", "um")
        | {"TIFF": in_imagej("spacing=0.5", "unit=um"), "MRC": voxel("z")}
        | {
            "OME-TIFF": in_ome(
                lambda pixels: (pixels.physical_size_z, pixels.physical_size_z_unit.value) == (0.5, "µm")
            )
        },
    ),
    "the frame interval": (
        hyperstack("TYX", finterval=2.5),
        spaced("t", 2.5, "second", "s")
        | {"TIFF": in_imagej("finterval=2.5"), "OME-TIFF": in_ome(lambda pixels: pixels.time_increment == 2.5)},
    ),
    "channel names": (
        hyperstack("CYX", Labels=["DAPI", "GFP"]),
        {
            "HDF5": by_netcdf(lambda file, _: list(file["channel"][:]) == ["DAPI", "GFP"]),
            "TIFF": by_pillow(lambda opened: "DAPIGFP".encode("utf-16le") in opened.tag_v2[50839]),
            "OME-TIFF": in_ome(lambda pixels: [each.name for each in pixels.channels] == ["DAPI", "GFP"]),
            "Zarr": lambda path: (
                open_ome_zarr(zarr.open_group(path, mode="r")).attributes.ome.omero["channels"][1]["label"] == "GFP"
            ),
        },
    ),
    "the missing value": (
        picture(extratags=[(42113, "s", 0, "255")]),
        in_tiffs(lambda path: open_with_gdal(first(path)).nodata == 255)
        | {"HDF5": by_netcdf(lambda _, image: image._FillValue == 255)}
        | {
            "Zarr": lambda path: zarr.open_array(path).fill_value == zarr.open_array(path).attrs["missing_value"] == 255
        },
    ),
    "the values' unit and scale": (
        with_scale,
        {
            "HDF5": by_netcdf(lambda _, image: (image.units, image.scale_factor) == ("K", 0.5)),
            "Zarr": lambda path: zarr.open_array(path).attrs["scale_factor"] == 0.5,
        }
        | in_tiffs(lambda path: (file := open_with_gdal(first(path))).scales + file.units == (0.5, "K")),
    ),
    "the georeferencing": (
        lambda path, stacked: write_with_gdal(path, frames(1)).close(),
        dict.fromkeys(("TIFF", "OME-TIFF"), lambda path: open_with_gdal(path).crs == "EPSG:32618"),
    ),
    "the colour profile": (picture(coloured(), iccprofile=PROFILE), in_tiffs(PROFILED) | {"PNG": PROFILED}),
    "the orientation": (picture(extratags=[(274, "H", 1, 6)]), in_tiffs(TURNED) | {"PNG": TURNED}),
}


def cells():
    text = (ROOT / "docs/formats.md").read_text()
    head, _, *rows = re.search(r"^\| what is kept .*\n(\|.*\n)+", text, re.M)[0].splitlines()
    columns = [cell.strip(" `") for cell in head.split("|")[2:-1]]
    table = {name: cells for name, *cells in ([cell.strip() for cell in row.split("|")[1:-1]] for row in rows)}
    assert columns == list(TARGETS) and list(table) == list(ROWS)
    return [(row, column, cell) for row in table for column, cell in zip(columns, table[row], strict=True)]


@pytest.mark.parametrize(("row", "column", "cell"), cells())
def test_the_table_tells_the_truth(through, once, row, column, cell):
    write, probes = ROWS[row]
    run = "in.h5" if write is with_scale else "in.tif", lambda path: write(path, column == "slices"), TARGETS[column]
    assert (column in probes) == (cell == "yes")
    if cell == "refused":
        with pytest.raises(InputError):
            through(*run)
        return
    path = through(*run)
    assert (row in through.report["not_kept"]) == (cell == "no")
    assert cell == "no" or once(probes[column], path)
