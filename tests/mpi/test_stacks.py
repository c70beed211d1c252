"""Colour channels and slices are solved plane by plane."""

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile

from support import load, noisy_image, save
from tvstokes_mpi import Checkpointed, denoise, denoise_file
from tvstokes_mpi.run import whole
from tvstokes_mpi.system import signals

pytestmark = pytest.mark.mpi

PLANES = np.array([np.clip(noisy_image((37, 41), 0.03 * (1 + n % 3), n) * 250, 0, 255) for n in range(8)]).astype("u1")


@pytest.fixture(scope="module")
def expected():
    return np.array([denoise(plane).image for plane in PLANES])


def last(planes):
    return np.ascontiguousarray(np.moveaxis(planes, 0, -1))


def labelled(labels=None, on_group=None, **attributes):
    def write(path, array):
        with h5py.File(path, "w") as file:
            file["image"] = array
            file["image"].attrs.update(attributes)
            file.attrs.update(on_group or {})
            for dimension, label in zip(file["image"].dims, labels or "", strict=False):
                dimension.label = label

    return write


def tiff(**keywords):
    return lambda path, array: tifffile.imwrite(path, array, **keywords)


def page_by_page(path, array):
    for plane in array:
        tifffile.imwrite(path, plane, append=True)


def png(path, array):
    path.write_bytes(imagecodecs.png_encode(array))


def colour_stack(planes):
    return planes[:6].reshape(2, 3, 37, 41).transpose(0, 2, 3, 1)


# The planes' arrangement, how they are written, and the options needed.
CASES = {
    "first.h5": (np.array, save, {"stack_axis": 0}),
    "split.h5": (np.array, save, {"stack_axis": 0, "grid": "all"}),
    "two.h5": (lambda planes: planes[:2], save, {"stack_axis": 0}),
    "middle.h5": (lambda planes: planes.swapaxes(0, 1), save, {"stack_axis": 1}),
    "last.npy": (last, np.save, {"channel_axis": -1}),
    "both.h5": (colour_stack, save, {"stack_axis": 0, "channel_axis": 3}),
    "spare axis.h5": (lambda planes: last(planes)[None], save, {"channel_axis": 3}),
    "labels.h5": (last, labelled("yxc"), {}),
    "interpretation.h5": (np.array, labelled(interpretation="image"), {}),
    "interlace.h5": (lambda planes: last(planes[:3]), labelled(INTERLACE_MODE=np.bytes_("INTERLACE_PIXEL")), {}),
    "axes.nxs": (np.array, labelled(on_group={"signal": "image", "axes": ["energy", "y", "x"]}), {}),
    "pages.tif": (np.array, tiff(), {}),
    "appended.tif": (np.array, page_by_page, {}),
    "compressed pages.tif": (np.array, tiff(compression="zlib", rowsperstrip=8), {}),
    "overridden.tif": (last, tiff(compression="zlib"), {"channel_axis": 2}),
    "imagej.tif": (lambda planes: planes.reshape(4, 2, 37, 41), tiff(imagej=True, metadata={"axes": "ZCYX"}), {}),
    "rgb.tif": (lambda planes: last(planes[:3]), tiff(photometric="rgb", tile=(16, 16), compression="zlib"), {}),
    "separate.tif": (
        lambda planes: planes[:3],
        tiff(photometric="rgb", planarconfig="separate", compression="lzw"),
        {},
    ),
    "rgb pages.tif": (colour_stack, tiff(photometric="rgb"), {}),
    "rgb.png": (lambda planes: last(planes[:3]), png, {}),
}
READERS = {".h5": load, ".npy": np.load, ".tif": tifffile.imread, ".png": imagecodecs.imread}


@pytest.mark.parametrize("ending", [".h5", ".tif", ".npy"])
@pytest.mark.parametrize("name", CASES)
def test_each_plane_can_be_denoised_as_if_alone(comm, folder, once, expected, name, ending):
    arrange, write, options = CASES[name]
    options = options | ({"grid": (1, comm.size)} if "grid" in options else {})
    once(write, folder / name, arrange(PLANES))
    options |= {"colour": "separate", "stack_noise": "separate"}
    report = denoise_file(folder / name, folder / f"out{ending}", comm, **options)
    result = READERS[ending](folder / f"out{ending}")
    assert result.shape == arrange(PLANES).shape == tuple(report["shape"])
    np.testing.assert_allclose(result, arrange(expected), rtol=0, atol=0.51 if ending == ".tif" else 1e-2)
    assert report["parameters"]["sigma"] is None and len(report["planes"]) == result.size // PLANES[0].size


@pytest.mark.parametrize("ending", [".h5", ".tif"])
def test_an_output_says_which_axes_are_which(comm, folder, once, ending):
    once(np.save, folder / "in.npy", colour_stack(PLANES))
    denoise_file(folder / "in.npy", folder / f"once{ending}", comm, stack_axis=0, channel_axis=3)
    assert len(denoise_file(folder / f"once{ending}", folder / "twice.h5", comm, sigma=3)["planes"]) == 6


@pytest.mark.parametrize(("source", "target"), [("in.png", "out.png"), ("in.png", "out.tif"), ("in.tif", "out.png")])
@pytest.mark.parametrize("channels", [2, 4])
def test_alpha_passes_through(comm, folder, once, expected, source, target, channels):
    write = tiff(
        photometric="rgb" if channels == 4 else "minisblack", extrasamples=["unassalpha"], planarconfig="contig"
    )
    once(png if source == "in.png" else write, folder / source, last(PLANES[:channels]).astype("u2") * 257)
    denoise_file(folder / source, folder / target, comm, preview=folder / "look.png", colour="separate")
    result = READERS[target[3:]](folder / target) / 257
    assert np.array_equal(result[..., -1], PLANES[channels - 1])
    np.testing.assert_allclose(result[..., :-1], last(expected[: channels - 1]), rtol=0, atol=1e-2)
    assert imagecodecs.imread(folder / "look.png").shape[:2] == (800, 1200)


def test_small_slices_are_spread_over_the_ranks(comm, folder, once, monkeypatch):
    solved, solve_deck = [], whole.WholeEngine._solve_deck

    def watched(engine, fetched, *rest):
        solved.extend(task.unit for task, _ in fetched)
        return solve_deck(engine, fetched, *rest)

    monkeypatch.setattr(whole.WholeEngine, "_solve_deck", watched)
    once(save, folder / "in.h5", PLANES)
    assert denoise_file(folder / "in.h5", folder / "out.h5", comm, stack_axis=0, save="tau")["grid"] == [1, 1]
    assert solved == np.array_split(range(8), comm.size)[comm.rank].tolist()
    alone = denoise(PLANES, stack_axis=0, save="tau")
    np.testing.assert_allclose(load(folder / "out.h5", "tau"), alone.tau, atol=1e-3)


@pytest.mark.parametrize("spread", [True, False])
@pytest.mark.parametrize("lose_output", [False, True])
def test_a_checkpoint_resumes_mid_stack(comm, folder, once, monkeypatch, recwarn, spread, lose_output):
    solved, solve_piece, interrupt = [], whole.WholeEngine._solve_piece, [4]

    def watched(engine, dtype, results, task, *rest):
        solved.append(task.unit)
        signals.received.update({1} if task.unit in interrupt else ())
        return solve_piece(engine, dtype, results, task, *rest)

    monkeypatch.setattr(whole.WholeEngine, "_solve_piece", watched)
    once(save, folder / "in.h5", PLANES)
    options = {
        "stack_axis": 0,
        "checkpoint": folder / "state.h5",
        "resume": True,
        "grid": None if spread else (comm.size, 1),
    }
    with pytest.raises(Checkpointed):
        denoise_file(folder / "in.h5", folder / "out.h5", comm, **options)
    assert not (folder / "out.h5").exists()
    if lose_output:
        once(lambda: next(folder.glob(".out.h5.partial/staged*")).unlink())

    solved.clear()
    interrupt.clear()
    assert len(denoise_file(folder / "in.h5", folder / "out.h5", comm, **options)["planes"]) == 8
    left = {2, 5} if spread and comm.size == 3 else {4, 5, 6, 7}  # each of three ranks has done two of its stretch
    assert set().union(*comm.allgather(solved)) == (set(range(8)) if lose_output else left)
    assert len(recwarn) == (lose_output and comm.rank == 0)
    np.testing.assert_allclose(load(folder / "out.h5"), denoise(PLANES, stack_axis=0).image, rtol=0, atol=1e-2)
    assert once(lambda: sorted(path.name for path in folder.iterdir())) == ["in.h5", "out.h5"]
