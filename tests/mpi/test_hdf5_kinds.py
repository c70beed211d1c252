"""NeXus and NetCDF-4 come back whole for their own readers, and the right dataset is the one denoised."""

import h5py
import netCDF4
import numpy as np
import pytest
from nexusformat.nexus import nxload

from samples import SHAPE, assert_denoised, coloured, frames
from support import load

pytestmark = [pytest.mark.mpi, pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")]

ANGLE, TIME = np.arange(45) ** 2 / 2, np.arange(59) * 5.0  # the latter are the edges of bins


def nexus(convention):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_group("entry").attrs["NX_class"] = "NXentry"
            data = file.create_group("entry/data")
            data.attrs["NX_class"] = "NXdata"
            data.update(counts=frames(), time=TIME, errors=np.ones(SHAPE))
            file["entry/sample/two_theta"] = ANGLE
            data["angle"] = h5py.SoftLink("/entry/sample/two_theta")
            data["angle"].attrs.update(units="degree", depends_on="/entry/sample/x", target="/entry/sample/two_theta")
            data["counts"].attrs["uncertainties"] = "errors"
            if convention == "group":
                data.attrs.update(signal="counts", axes=["angle", "time"], angle_indices=0)
            elif convention == "dataset":
                data["counts"].attrs.update(signal=1, axes="angle:time")
            else:
                data["counts"].attrs["signal"], data["angle"].attrs["axis"], data["time"].attrs["axis"] = 1, 1, 2

    return write


@pytest.mark.parametrize("target", ["out.nxs", "out.h5"])
@pytest.mark.parametrize("convention", ["group", "dataset", "numbered"])
def test_nexus_keeps_its_axes_and_drops_the_errors_of_the_noisy_values(through, once, convention, target):
    def look(path):
        data = nxload(path).plottable_data
        return data.nxsignal.nxvalue, {axis.nxname: (axis.nxvalue, dict(axis.attrs)) for axis in data.nxaxes}

    result, axes = once(look, through("in.nxs", nexus(convention), target))
    assert list(axes) == ["angle", "time"] and axes["angle"][1]["units"] == "degree"
    assert np.array_equal(axes["angle"][0], ANGLE) and np.array_equal(axes["time"][0], TIME)
    assert axes["angle"][1]["depends_on"] == "/entry/sample/x"
    assert_denoised(result, frames(), 1e-2)
    assert through.report["not_kept"] == ["the dataset errors"]


def holding(members, **attributes):
    def write(path):
        with h5py.File(path, "w", userblock_size=512 * (path.suffix == ".mat")) as file:
            file.update(members)
            for name, values in attributes.items():
                file[name].attrs.update(values)

    return write


STACK = frames(3)
FINDABLE = {
    "dots.nxs": holding(
        {"data/d": STACK, "data/angle": [0, 60, 120]}, data={"signal": "d", "axes": ["angle", ".", "."]}
    ),
    "exchange.h5": holding(
        {"exchange/data": STACK, "exchange/data_white": STACK // 2, "exchange/theta": [0, 60, 120]},
        **{"exchange/data": {"axes": "theta:y:x"}},
    ),
    "accessories.h5": holding(
        {
            "d": STACK,
            "pixel_mask": STACK[0],
            "Thumbnail/Data": STACK[0, :9],
            "ub": np.eye(3),
            "loose": h5py.SoftLink("/no"),
        },
        d={"interpretation": "image"},
    ),
    "levels.h5": holding(
        {f"level {n}/d": STACK[:, :: 2**n, :: 2**n] for n in range(3)}, **{"level 0/d": {"axes": "zyx"}}
    ),
    "v73.mat": holding(
        {"d": STACK, "name": STACK[0].astype("u2"), "#refs#/a": STACK}, d={"axes": "zyx"}, name={"MATLAB_class": "char"}
    ),
}


@pytest.mark.parametrize("name", FINDABLE)
def test_the_image_and_its_planes_are_found(through, name):
    assert_denoised(load(through(name, FINDABLE[name])), STACK, 1e-2)


def test_five_dimensions_take_several_stack_axes(through):
    image = frames(2, 2, 2)
    assert_denoised(load(through("in.h5", holding({"d": image}), stack_axis=(0, 1), channel_axis=2)), image, 1e-2)


def test_rgb_is_still_rgb_after_hdf5(through):
    through("in.h5", holding({"d": coloured()}, d={"interpretation": "rgb-image"}), "once.h5")
    through("once.h5", lambda path: None, "twice.h5")
    assert through.report["parameters"]["colour"] == "joint"


def netcdf(dtype, declare):
    def write(path):
        with netCDF4.Dataset(path, "w") as file:
            file.setncatts({"Conventions": "CF-1.8", "title": "a test"})
            for name, size in {"time": None, "lat": 45, "lon": 58, "ends": 2}.items():
                file.createDimension(name, size)
            file.createVariable("lat", "f8", "lat")[:] = np.linspace(40, 50, 45)
            file["lat"].setncatts({"units": "degrees_north", "bounds": "lat_ends"})
            file.createVariable("lat_ends", "f8", ("lat", "ends"))[:] = 1
            file.createVariable("height", "f4", ("lat", "lon"))[:] = 2
            file.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
            variable = file.createVariable(
                "v", dtype, ("time", "lat", "lon"), zlib=True, fill_value=declare.get("_FillValue")
            )
            variable.setncatts({name: value for name, value in declare.items() if name != "_FillValue"})
            variable.setncatts({"coordinates": "height", "grid_mapping": "crs", "units": "K"})
            variable.set_auto_maskandscale(False)
            values = (frames(2, dtype="u2") * 100 + 20_000 * ("_Unsigned" in declare)).astype(dtype)
            marker = next(
                (declare[n] for n in ("_FillValue", "missing_value") if n in declare), netCDF4.default_fillvals[dtype]
            )
            values[:, :, :9] = -2 if "valid_range" in declare else marker
            variable[:] = values

    return write


@pytest.mark.parametrize("target", ["out.nc", "out.h5"])
@pytest.mark.parametrize(
    ("dtype", "declare"),
    [
        ("i2", {"_FillValue": -1, "scale_factor": np.float32(0.01), "add_offset": np.float32(273)}),
        ("i2", {"_Unsigned": "true", "valid_range": np.int16([0, -6])}),
        ("f4", {"missing_value": np.float32(1e20)}),
        ("f8", {}),
    ],
    ids=["packed", "unsigned", "missing_value", "default fill"],
)
def test_netcdf_keeps_its_dimensions_packing_and_mask(through, folder, target, dtype, declare):
    path = through("in.nc", netcdf(dtype, declare), target)
    with netCDF4.Dataset(folder / "in.nc") as before, netCDF4.Dataset(path) as after:
        noisy, result = before["v"][:], after["denoised"][:]
        assert after["denoised"].dimensions == ("time", "lat", "lon") and after.title == "a test"
        for name in ("lat", "lat_ends", "height", "crs"):
            assert (after[name].dimensions, after[name].__dict__) == (before[name].dimensions, before[name].__dict__)
            assert np.ma.allequal(after[name][:], before[name][:])
        assert (after["denoised"].grid_mapping, after["denoised"].units) == ("crs", "K")
        assert after["denoised"].filters()["zlib"] == (target == "out.nc")
        assert after["denoised"].dtype.itemsize == (2 if (target, dtype) == ("out.nc", "i2") else 4) or dtype == "f8"
    assert np.array_equal(result.mask, noisy.mask) and noisy.mask.sum() == 2 * 45 * 9
    assert_denoised(
        result.astype("f8").filled(np.nan),
        noisy.astype("f8").filled(np.nan),
        1e-3 * noisy.std(),
        nan="fill",
        noise="white",
    )
