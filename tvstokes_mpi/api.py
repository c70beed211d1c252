"""The public functions."""

import inspect
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.calibration import run as calibrating
from tvstokes_mpi.calibration.result import Calibration
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.image.arrays import Writable
from tvstokes_mpi.io.reading.arrays import load
from tvstokes_mpi.model.report import Report
from tvstokes_mpi.options.keywords import ArrayOptions, CalibrationOptions, FileOptions, PathLike, SharedOptions
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.options.wording import naming_keywords
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.run.agreed import agreed_options
from tvstokes_mpi.run.arrays import run_arrays, stack_of
from tvstokes_mpi.run.files import run_files
from tvstokes_mpi.run.region import text_of
from tvstokes_mpi.run.report import completed
from tvstokes_mpi.run.result import Result
from tvstokes_mpi.workspace import Array

Function = TypeVar("Function", bound=Callable[..., Any])


def _showing(keywords: type) -> Callable[[Function], Function]:
    """Make `help` and a notebook's completion show these keywords with their defaults, in place of `**options`."""

    def decorate(function: Function) -> Function:
        *own, _ = inspect.signature(function).parameters.values()
        parameters = [each.replace(annotation=inspect.Parameter.empty) for each in own]
        for name in keywords.__annotations__:
            parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=getattr(Options, name)))
        function.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return function

    return decorate


@_showing(ArrayOptions)
@naming_keywords
def denoise(image: ArrayLike, *, out: Writable | None = None, **options: Unpack[ArrayOptions]) -> Result:
    """Remove the noise from an image, a stack or a volume, in this process.

    With no options, the noise is measured and the parameters follow from it. Most images need only `best=True`,
    and a word on their axes.

    Parameters
    ----------
    image : array_like
        Real numbers, in two or more dimensions. An h5py, Zarr, Dask or memory-mapped array is read in parts. The names
        of an xarray DataArray's dimensions say what its axes are.
    out : array, optional
        A writable array of the same shape, which takes the result in its own type.
    best : bool, default False
        Give the best picture that this release can with no further parameters, in place of the model's minimiser. That
        is the refined result, with a `tol` of 1e-2. The recipe may improve from release to release.
    strength : float, default 1
        Smooth as if the noise were so many times as strong.
    refine : bool, default False
        Give back texture afterwards, with a Wiener filter.
    noise : {"auto", "measured", "white", "poisson", "correlated"}, optional
        The kind of noise. The default is "auto", but "white" if `sigma`, `delta`, `alpha` or `epsilon` is given.
    sigma : float, optional
        The noise's standard deviation, in the image's units. By default it is estimated.
    gain, read_noise, dark_level : float, optional
        Of a detector that counts photons, in the image's units. Any of them implies `noise="poisson"`.
    noise_from : path or dict, optional
        Apply a kept noise model: a file from `save_noise`, or an earlier `report["noise_model"]`.
    stack_noise : {"auto", "shared", "separate"}, optional
        Whether the planes of a channel share one noise model. By default they do unless they clearly differ.
    hot_pixels : {"keep", "remove"}, default "keep"
        Whether hot and dead pixels are replaced.
    colour : {"joint", "separate"}, optional
        "joint" solves three channels as the colours of a photograph.
    channel_axis : int, optional
        The axis of the colours or channels.
    stack_axis : int or sequence of int, optional
        Axes along which planes are denoised one by one.
    volume : bool, default False
        Solve three spatial axes together.
    spacing : sequence of float, optional
        The sides of a volume's voxels along z, y and x.
    missing : float or sequence of float, optional
        Values that mark missing pixels. "none" takes every value as data.
    nan : {"refuse", "fill"}, default "refuse"
        "fill" denoises around NaN, infinite and masked pixels, and gives them back as NaN.
    tune : bool, default False
        Search for the variant and the parameters that leave the least estimated error.
    variant : {"irv1-aligned", "irv1", "irv2", "gradient"}, optional
        The form of the model. The default is "irv1-aligned"; "gradient" is faster and takes less memory.
    delta : float, optional
        The smoothing of step 1, for intensities divided by `data_range`. Larger smooths more.
    alpha : float, optional
        The fidelity of step 2, likewise. Smaller smooths more.
    epsilon : float, optional
        The softening of the normals, likewise.
    data_range : float, optional
        By default the type's range for integers, and 1 for floats.
    method : {"primal-dual", "schwarz", "chambolle"}, default "primal-dual"
        The solver. The last two are the paper's, and much slower.
    tol : float, default 1e-3
        Each step stops when its energy is certified to be within this fraction of the minimum. 0 runs to `max_iter`.
        With `best`, the default is 1e-2.
    max_iter : int, optional
        The most iterations of each step: 5000, or 100,000 for "chambolle".
    precision : {"float32", "float64"}, default "float32"
        Of the arithmetic. A `tol` below about 1e-6 needs "float64".
    stop : {"gap", "paper"}, default "gap"
        "paper" stops the paper's methods when their residual changes by less than `tol`.
    history : bool, default False
        Record the energies and the gap in the report as the solver goes.
    inner_iter : int, default 10
        The inner iterations of "schwarz".
    relaxation : float, optional
        The weight of each update of "schwarz".
    workers : int, default 1
        The number of threads. It does not change the result.
    memory : str or int, optional
        A bound on the process's memory, such as "2G". What does not fit is solved in tiles.
    tile : int or sequence of int, optional
        Solve in overlapping tiles of this size.
    grid : sequence of int, optional
        The rows and columns of MPI ranks.
    overlap : int or sequence of int, optional
        The depth of the halo between ranks, in pixels.
    projection : {"auto", "block-dct", "transpose", "slabs"}, default "auto"
        How ranks that share rows compute the projection.
    scratch : path, optional
        Keep the solver's arrays in files in this folder.
    output_dtype : str or dtype, optional
        The result's type. By default it is `precision`.
    output_range : (float, float), optional
        Scale these two values to the ends of an integer `output_dtype`.
    save : {"tau"}, optional
        Also return the smoothed tangent field.
    quiet : bool, default True
        If False, print the progress and what was found on standard error.
    progress : {"auto", "bar", "lines"}, default "auto"
        How the progress is shown.

    Returns
    -------
    Result
        Its `image` is in the input's units, and its `report` says what was found and done.

    Raises
    ------
    InputError
        For a bad image or option, or too little memory.

    See Also
    --------
    denoise_file : From one file to another, on any number of MPI ranks.
    denoise_tv_stokes : Returns just the array, by scikit-image's conventions.

    Notes
    -----
    The TV-Stokes model has two steps. Step 1 smooths the image's tangent field `tau0`: it minimises
    `TV(tau) + |tau - P tau0|^2 / (2 delta)` over divergence-free fields. Step 2 fits an image to that field, with the
    weight `alpha` on staying near the input.

    Examples
    --------
    >>> noisy = np.eye(64).cumsum(axis=0) + np.random.default_rng(0).normal(0, 0.1, (64, 64))
    >>> denoise(noisy).report["steps"]["image"]["converged"]
    True
    """
    return run_arrays(image, Options.check(options, files=False), Ranks(), out)


@_showing(ArrayOptions)
@naming_keywords
def denoise_block(block: ArrayLike, comm: Communicator | None, **options: Unpack[ArrayOptions]) -> Result:
    """Collective: denoise an image that is spread over MPI ranks, and return this rank's block of the result.

    Parameters
    ----------
    block : array_like
        This rank's part. The blocks tile the image without overlap, in the reading order of the ranks. Those in a row
        of the grid have the same height, and those in a column the same width.
    comm : mpi4py.MPI.Comm
        The ranks. Their grid is the option `grid`, else the shape of a 2-D Cartesian `comm`, else one column.
    **options
        As for `denoise`, and the same on every rank. Several ranks cannot take `volume`, `tile` or `memory`.

    Returns
    -------
    Result
        With this rank's blocks. Those of `tau` are one longer along the image's last row and column.
    """
    ranks = ranks_of(comm)
    with ranks.aborting():
        checked = agreed_options(options, ranks, files=False)
        checked = replace(checked, grid=checked.grid or launcher.cartesian_grid(comm))
        return run_arrays(block, checked, ranks)


@_showing(FileOptions)
@naming_keywords
def denoise_file(
    source: PathLike, target: PathLike, comm: Communicator | None = None, **options: Unpack[FileOptions]
) -> Report:
    """Collective: denoise one file into another, as the command `tvstokes denoise` does.

    Parameters
    ----------
    source : path
        A file, a Zarr store, or a folder of slices.
    target : path
        Its ending chooses the format.
    comm : mpi4py.MPI.Comm, optional
        The ranks that share the work. Without it, this process works alone.
    dataset : str, optional
        The HDF5 or Zarr array, where the file holds several.
    series : int, optional
        The image in a TIFF or Zarr store that has several, counted from 0.
    raw : str, optional
        The shape and the type of a file without a header, such as "512x2048x2048,float32,big-endian,offset=64".
    compression : {"auto", "none", "gzip"}, default "auto"
        Of the output.
    overwrite : bool, default False
        Replace existing files, but never the input.
    report : path, optional
        Write the report there as JSON.
    preview : path, optional
        Draw the input, the result and the noise into this PNG.
    save_noise : path, optional
        Keep the noise model there, for `noise_from`.
    checkpoint : path, optional
        Save the run there at intervals, and on SIGUSR1 or SIGTERM.
    checkpoint_every : float, default 600
        That interval, in seconds.
    resume : bool, default False
        Go on from the checkpoint, if there is one.
    **options
        As for `denoise`, and the same on every rank.

    Returns
    -------
    Report
        On every rank.

    Raises
    ------
    InputError
        On every rank, for a bad file or option, too little room, or a failed write.
    Checkpointed
        On every rank, when a signal has stopped the run. Any other exception on one of several ranks aborts the job.
    """
    ranks = ranks_of(comm)
    with ranks.aborting():
        agreed = agreed_options(options, ranks, files=True)
        return completed(run_files(Path(source), os.fspath(target), agreed, ranks, holds_report=True), ranks)


@_showing(SharedOptions)
@naming_keywords
def denoise_tv_stokes(
    image: ArrayLike, sigma: float | None = None, *, channel_axis: int | None = None, **options: Unpack[SharedOptions]
) -> Array:
    """Denoise an image in the manner of `skimage.restoration`, and return just the array.

    Parameters
    ----------
    image : array_like
        Integers are scaled to floats in [0, 1], or [-1, 1] if they are signed.
    sigma : float, optional
        The noise's standard deviation on that scale. By default it is estimated.
    channel_axis : int, optional
        The axis of the colours or channels.
    **options
        As for `denoise`.

    Returns
    -------
    ndarray
        float32 for float32 and float16 images, and float64 for all others.
    """
    array = load(image)
    if array.dtype.kind == "b":
        array = array.astype(np.float64)
    elif array.dtype.kind in "iu":
        array = np.maximum(array / np.iinfo(array.dtype).max, -1)
    options.setdefault("output_dtype", "float32" if array.dtype.itemsize <= 4 else "float64")
    return denoise(array, sigma=sigma, channel_axis=channel_axis, **options).image


@_showing(CalibrationOptions)
@naming_keywords
def calibrate(
    first: ArrayLike,
    second: ArrayLike | None = None,
    *,
    flat: tuple[int | slice, ...] | str | None = None,
    for_mean: bool = False,
    **options: Unpack[CalibrationOptions],
) -> Calibration:
    """Measure the noise from two exposures of one scene, or in a flat region, for `noise_from`.

    Two exposures also give the best strength, and the gain. What both share, such as rings, counts as picture.

    Parameters
    ----------
    first, second : array_like
        Registered exposures with independent noise, such as reconstructions from the even and the odd projections.
        Only a bounded sample is read.
    flat : tuple of slices, optional
        In place of `second`: a region of `first` that is uniform, such as `np.s_[:60, :80]`.
    for_mean : bool, default False
        Make the model suit the mean of the two, as for a reconstruction from all projections.
    **options
        As for `denoise`. Give `best` and `volume` as you will give them there.

    Returns
    -------
    Calibration

    Raises
    ------
    InputError
        For exposures that differ in shape, place or brightness or are the same, and for a region that is small or
        not flat.

    Examples
    --------
    >>> first, second = np.tri(128) + np.random.default_rng(0).normal(0, 0.1, (2, 128, 128))
    >>> found = calibrate(first, second, best=True)
    >>> found.channels[0].gain > 6
    True
    >>> clean = denoise(first, noise_from=found.noise_model, best=True).image
    """
    checked = Options.check(options, files=False)
    for name in options.keys() - CalibrationOptions.__annotations__.keys():
        raise InputError(f"calibrate does not take the option {name!r}")
    calibrating.check_request(second is not None, flat, for_mean)
    if flat is not None:
        return calibrating.from_flat_region(stack_of(first, "the image", checked), text_of(flat), checked)
    stacks = stack_of(first, "the first image", checked), stack_of(second, "the second image", checked)
    return calibrating.from_pair(*stacks, checked, for_mean)[0]
