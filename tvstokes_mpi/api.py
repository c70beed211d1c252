"""The public functions."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.reading.arrays import load
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import ranks_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.run.arrays import Result, run_arrays
from tvstokes_mpi.run.files import run_files
from tvstokes_mpi.workspace import Array


def denoise(image: ArrayLike, *, out: Any = None, **options: Any) -> Result:
    """Denoise an image in this process, by the TV-Stokes model.

    Step 1 smooths the image's tangent field `tau0`: it minimises `TV(tau) + |tau - P tau0|^2 / (2 delta)`
    over divergence-free fields. Step 2 fits an image to that field, with the weight `alpha` on staying near the
    input. A larger `delta` or a smaller `alpha` smooths more; by default both follow from the estimated noise.
    Each step runs until its energy is certified to be within the fraction `tol` of the minimum.

    Photon noise and correlated noise are recognised and allowed for; `noise=` names a model, `strength=` smooths more
    or less under any, and `refine=True` gives back texture afterwards.

    `volume=True` solves three axes together. An h5py, Zarr, Dask or memory-mapped `image` is read in parts where that
    is needed, and the result goes into `out` if that is given. With `memory="2G"`, what does not fit goes in tiles.
    `workers=` threads share the work, with the same result.

    `options` are those of `tvstokes denoise`, with underscores. Bad ones, and bad images, raise `InputError`.

    >>> noisy = np.eye(64).cumsum(axis=0) + np.random.default_rng(0).normal(0, 0.1, (64, 64))
    >>> denoise(noisy).report["steps"]["image"]["converged"]
    True
    """
    return run_arrays(image, Options.check(options, files=False), Ranks(), out)


def denoise_block(block: ArrayLike, comm: Any, **options: Any) -> Result:
    """Collective: denoise an image that is spread over an mpi4py communicator, and return this rank's block.

    The blocks tile the image without overlap, in the reading order of the ranks. Their `grid` is the option
    of that name, else the shape of a 2-D Cartesian `comm`, else one column of blocks. Blocks in a row of the
    grid have the same height, and those in a column the same width. The blocks of `tau` are one longer along
    the image's last row and column.
    """
    ranks = ranks_of(comm)
    with ranks.aborting():
        checked = _agreed(options, ranks, files=False)
        checked = replace(checked, grid=checked.grid or launcher.cartesian_grid(comm))
        return run_arrays(block, checked, ranks)


def denoise_file(
    source: str | os.PathLike[str], target: str | os.PathLike[str], comm: Any = None, **options: Any
) -> dict[str, Any]:
    """Collective: denoise one file into another on the ranks of `comm`, and return the report.

    Without `comm`, this process works alone. `InputError` and `Checkpointed` are raised on every rank; any other
    exception on one of several ranks aborts the job.
    """
    ranks = ranks_of(comm)
    with ranks.aborting():
        return run_files(Path(source), os.fspath(target), _agreed(options, ranks, files=True), ranks)


def denoise_tv_stokes(
    image: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None, **options: Any
) -> Array:
    """`denoise` in the manner of `skimage.restoration`: it returns just the array.

    As there, integers are scaled to floats in [0, 1], or [-1, 1] if signed, and `sigma` is on that scale.
    The result is float32 for float32 and float16 images, and float64 for all others.
    """
    array = load(image)
    if array.dtype.kind in "iub":
        array = np.maximum(array / (1 if array.dtype.kind == "b" else np.iinfo(array.dtype).max), -1)
    options.setdefault("output_dtype", "float32" if array.dtype.itemsize <= 4 else "float64")
    return denoise(array, sigma=sigma, channel_axis=channel_axis, **options).image


def _agreed(given: dict[str, Any], ranks: Ranks, files: bool) -> Options:
    """Collective: the checked options. Ranks that went ahead with different ones would wait for each other for ever."""
    with ranks.together():
        options = Options.check(given, files)
    own = replace(options, scratch=None, workers=1)  # each node may have its own
    first = ranks.share(own)
    with ranks.together():
        if own != first:
            raise InputError(f"rank {ranks.rank} was given other options than rank 0")
    return options
