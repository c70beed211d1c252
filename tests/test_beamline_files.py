"""From HDF5 to HDF5, a scan comes back whole. h5py, netCDF4 and nexusformat read the results."""

import json
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray
from nexusformat.nexus import nxload

from support import clean_image, counts, load, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file
from tvstokes_mpi.errors import AlreadyDone

KEYS = np.array([2, 2, 1, 0, 0, 0, 1, 0, 0, 0])
BEAM = {2: 0, 1: 3000, 0: 3000 * np.exp(-clean_image())}
FRAMES = np.array([counts(np.full((53, 67), 100) + BEAM[key], n) for n, key in enumerate(KEYS)], "u2")


def group(parent, name, kind, **attributes):
    made = parent.create_group(name)
    made.attrs.update(NX_class=kind, **attributes)
    return made


def nxtomo(path, entry_name="entry", frames=FRAMES, **of_detector):
    with h5py.File(path, "w") as file:
        file.attrs.update(default=entry_name, creator="beamline")
        entry = group(file, entry_name, "NXentry", default="data")
        entry["definition"] = "NXtomo"
        detector = group(group(entry, "instrument", "NXinstrument"), "detector", "NXdetector")
        detector.update(data=frames, x_pixel_size=6.5, **of_detector)
        detector["x_pixel_size"].attrs["units"] = "um"
        detector["data_errors"] = np.sqrt(frames.clip(0))
        sample = group(entry, "sample", "NXsample")
        sample["rotation_angle"] = np.linspace(0, 180, len(frames))
        sample["rotation_angle"].attrs["depends_on"] = "."
        data = group(entry, "data", "NXdata", signal="data")
        data["data"] = h5py.SoftLink(detector["data"].name)
        data["rotation_angle"] = sample["rotation_angle"]
    return path


def members(path):
    """Everything in a file by each of its paths: the attributes, and a dataset's values."""

    def walk(parent, place):
        for name, member in parent.items():
            values = np.asarray(member[()]).tolist() if isinstance(member, h5py.Dataset) else None
            yield f"{place}/{name}", ({key: str(value) for key, value in member.attrs.items()}, values)
            if isinstance(member, h5py.Group):
                yield from walk(member, f"{place}/{name}")

    with h5py.File(path) as file:
        return dict(walk(file, ""))


def differences(source, target):
    after = members(target)
    return {path for path, content in members(source).items() if after.get(path) != content}


@pytest.mark.parametrize("entry", ["entry", "entry0000"])
@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}, {"tile": 40}])
def test_an_nxtomo_scan_keeps_all_but_its_noisy_values_and_their_errors(tmp_path, entry, options):
    source, target = nxtomo(tmp_path / "in.nxs", entry, image_key=KEYS), tmp_path / "out.nxs"
    report = denoise_file(source, target, **options)
    detector = f"/{entry}/instrument/detector"
    assert differences(source, target) == {f"/{entry}/data/data", f"{detector}/data", f"{detector}/data_errors"}
    assert report["not_kept"] == [f"the dataset {detector}/data_errors"]
    with h5py.File(target) as file:
        assert file["denoised"] == file[f"{detector}/data"] == file[f"{entry}/data/data"] == file["entry/data/denoised"]
        assert file[f"{entry}/data/rotation_angle"] == file[f"{entry}/sample/rotation_angle"]
        assert (file.attrs["creator"], file.attrs["format_version"]) == ("beamline", 1)
    result = nxload(target).plottable_data.nxsignal.nxdata
    np.testing.assert_array_equal(result[KEYS > 0], FRAMES[KEYS > 0])
    alone = denoise(FRAMES[KEYS == 0], stack_axis=0, tile=options.get("tile")).image
    np.testing.assert_allclose(result[KEYS == 0], alone, atol=0.01)


@pytest.mark.parametrize("options", [{"volume": True}, {"stack_axis": 1}, {"best": True, "output_dtype": "uint16"}])
def test_darks_and_flats_stay_in_volumes_and_sinograms_too(tmp_path, options):
    keys = np.repeat(KEYS, 3)
    frames = np.array([counts(np.full((53, 67), 100) + BEAM[key], n) for n, key in enumerate(keys)], "u2")
    denoise_file(nxtomo(tmp_path / "in.nxs", frames=frames, image_key=keys), tmp_path / "out.h5", **options)
    result = load(tmp_path / "out.h5")
    np.testing.assert_array_equal(result[keys > 0], frames[keys > 0])
    assert np.std(result[keys == 0] - BEAM[0]) < 0.7 * np.std(frames[keys == 0] - BEAM[0])


def test_a_result_can_be_denoised_again_and_is_still_a_scan(tmp_path):
    source = nxtomo(tmp_path / "in.nxs", image_key=KEYS)
    denoise_file(source, tmp_path / "once.nxs")
    denoise_file(tmp_path / "once.nxs", tmp_path / "twice.nxs", sigma=10)
    assert differences(source, tmp_path / "twice.nxs") == differences(source, tmp_path / "once.nxs")
    np.testing.assert_array_equal(load(tmp_path / "twice.nxs")[KEYS > 0], FRAMES[KEYS > 0])


def test_a_scan_that_was_finished_before_keys_were_read_counts_as_done(tmp_path, monkeypatch):
    source, target = nxtomo(tmp_path / "in.nxs", image_key=KEYS), tmp_path / "out.h5"
    options = {"stack_axis": 0, "checkpoint": tmp_path / "state", "resume": True}
    with monkeypatch.context() as patch:
        patch.setattr("tvstokes_mpi.run.phases.opening.RULES", 1)
        denoise_file(source, target, **options)
    assert not np.array_equal(load(target)[0], FRAMES[0])
    with pytest.raises(AlreadyDone):
        denoise_file(source, target, **options)
    denoise_file(source, target, overwrite=True, **options)
    np.testing.assert_array_equal(load(target)[0], FRAMES[0])


def data_exchange(path, white=FRAMES[KEYS == 1], **keywords):
    with h5py.File(path, "w") as file:
        file["implements"] = "exchange"
        file["exchange/data"], file["exchange/data_dark"] = FRAMES[KEYS == 0], FRAMES[KEYS == 2]
        file.create_dataset("exchange/data_white", data=white, **keywords)
        file["exchange/theta"] = np.linspace(0, 180, 6)
        file["exchange/data"].attrs["axes"] = "theta:y:x"
        file["measurement/sample/names"] = np.array(["rock", "Größe"], h5py.string_dtype())
        file["measurement/log"] = np.array([(1, 2.5)] * 900, [("step", "i4"), ("current", "f8")])
        file["measurement/nothing"] = h5py.Empty("f4")
    return path


@pytest.mark.launch
def test_a_data_exchange_scan_comes_back_whole_on_ranks(tmp_path):
    source = data_exchange(tmp_path / "in.h5", chunks=(1, 16, 16), compression="gzip")
    done = tvstokes("denoise", source, tmp_path / "out.h5", "--grid", "2x1", ranks=2)
    assert differences(source, tmp_path / "out.h5") == {"/exchange/data"} and "cannot keep" not in done.stderr
    with h5py.File(tmp_path / "out.h5") as file:
        assert file.get("denoised", getlink=True).path == "/exchange/data" and file["theta"].shape == (6,)
    expected = denoise(FRAMES[KEYS == 0], stack_axis=0).image
    np.testing.assert_allclose(load(tmp_path / "out.h5", "exchange/data"), expected, atol=1)


def test_large_flats_are_copied_in_parts_and_other_large_images_are_named(tmp_path):
    white = np.broadcast_to(np.arange(40, dtype="u2")[:, None, None], (40, 1000, 1000))
    source = data_exchange(tmp_path / "in.h5", white)
    with h5py.File(source, "r+") as file:
        file.create_dataset("exchange_1/data", (40, 1000, 1000), "u2")
        file["measurement/snapshot"] = FRAMES[0]
        file["measurement/elsewhere"] = h5py.SoftLink("/exchange_1/data")
        file["measurement/pointer"] = file["exchange/data"].ref
    denoise_file(data_exchange(tmp_path / "small.h5"), tmp_path / "warm.h5")
    tracemalloc.start()
    report = denoise_file(source, tmp_path / "out.h5")
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < white.nbytes / 4
    assert report["not_kept"] == ["the dataset /exchange_1/data", "the dataset /measurement/pointer"]
    with h5py.File(tmp_path / "out.h5") as file:
        assert np.array_equal(file["exchange/data_white"], white) and "snapshot" in file["measurement"]
        assert "elsewhere" not in list(file["measurement"])


def test_what_other_files_hold_is_copied_so_that_the_result_stands_alone(tmp_path):
    scan = tmp_path / "scan"
    scan.mkdir()
    data_exchange(scan / "raw.h5")
    with h5py.File(scan / "master.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink("raw.h5", "/exchange")
        layout = h5py.VirtualLayout((2, 53, 67), "u2")
        layout[:] = h5py.VirtualSource("raw.h5", "exchange/data_dark", (2, 53, 67))
        file.create_virtual_dataset("darks", layout)
        file["lost"] = h5py.ExternalLink("lost.h5", "/data")
    report = denoise_file(scan / "master.h5", tmp_path / "out.h5", dataset="/exchange/data")
    (scan / "raw.h5").unlink()
    assert report["not_kept"] == ["the broken link /lost"]
    for name in "darks", "exchange/data_dark":
        np.testing.assert_array_equal(load(tmp_path / "out.h5", name), FRAMES[KEYS == 2])


def test_damaged_darks_are_refused_before_the_solve(tmp_path):
    source = data_exchange(tmp_path / "in.h5", chunks=(1, 53, 67), compression="gzip")
    with h5py.File(source, "r+") as file:
        file["exchange/data_white"].id.write_direct_chunk((1, 0, 0), b"damaged")
    done = tvstokes("denoise", source, tmp_path / "out.h5", status=2)
    assert "/exchange/data_white" in done.stderr and "noise" not in done.stderr


def test_a_netcdf_file_keeps_its_other_variables(tmp_path):
    variables = {
        "height": (("time", "y", "x"), FRAMES[3:6].astype("f4")),
        "quality": (("time", "y", "x"), FRAMES[:3]),
        "gauge": (("station",), [1.5, 2.5]),
    }
    before = xarray.Dataset(variables, {"time": [1, 2, 3], "x": np.arange(67.0)}, {"title": "tides"})
    before.to_netcdf(tmp_path / "in.nc", unlimited_dims=["station"])
    denoise_file(tmp_path / "in.nc", tmp_path / "out.nc", dataset="height")
    with xarray.open_dataset(tmp_path / "out.nc") as after:
        for name in "quality", "gauge":
            xarray.testing.assert_identical(after[name], before[name])
        assert after["height"].dims == after["denoised"].dims == ("time", "y", "x")
        assert after["height"].equals(after["denoised"]) and not after["height"].equals(before["height"])


def test_a_pixel_mask_keeps_bad_pixels_out_and_gives_them_back(tmp_path):
    mask = np.zeros((53, 67), "u4")
    mask[20:23], mask[5, 7], mask[40:, :] = 1, 2, 1 << 31
    is_bad = mask & 0xFFFF > 0
    frames = np.where(is_bad, -mask.astype("i4"), FRAMES[3:6]).astype("i4")
    source = nxtomo(tmp_path / "in.nxs", frames=frames, pixel_mask=mask)
    denoise_file(source, tmp_path / "out.nxs")
    result = load(tmp_path / "out.nxs")
    np.testing.assert_array_equal(result[:, is_bad], frames[:, is_bad])
    expected = denoise(np.where(is_bad, np.nan, frames), stack_axis=0, nan="fill").image
    np.testing.assert_allclose(result[:, ~is_bad], expected[:, ~is_bad], atol=0.01)
    with pytest.raises(InputError, match='missing="none" ignores it'):
        denoise_file(source, tmp_path / "sinograms.nxs", stack_axis=1)


@pytest.mark.parametrize("numbers", [(1, 2), (2, 1)])
def test_axes_that_are_numbered_in_the_old_way_give_the_pixel_size(tmp_path, numbers):
    with h5py.File(tmp_path / "in.nxs", "w") as file:
        data = group(group(file, "entry", "NXentry"), "counter", "NXdata")
        data.update(data=FRAMES[3], sample_y=0.5 * np.arange(53), sample_x=0.25 * np.arange(67))
        for name, number in zip(("sample_y", "sample_x"), numbers, strict=True):
            data[name].attrs.update(axis=number, units="um")
    denoise_file(tmp_path / "in.nxs", tmp_path / "out.ome.zarr")
    (image,) = json.loads((tmp_path / "out.ome.zarr/zarr.json").read_text())["attributes"]["ome"]["multiscales"]
    assert image["datasets"][0]["coordinateTransformations"][0]["scale"] == [0.5, 0.25]


def test_axistags_say_which_axes_are_the_planes(tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["exported_data"] = np.moveaxis(FRAMES[3:6], 0, 1)
        file["exported_data"].attrs["axistags"] = json.dumps({"axes": [{"key": key} for key in "ytx"]})
    denoise_file(tmp_path / "in.h5", tmp_path / "out.h5")
    expected = denoise(FRAMES[3:6], stack_axis=0).image
    np.testing.assert_allclose(np.moveaxis(load(tmp_path / "out.h5"), 1, 0), expected, atol=0.01)
