"""The options as keywords of the public functions, for editors and type checkers. None always means the default.

`options/options.py` checks them when a run begins, and `api.py:denoise` says what each means.
"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np

Variant: TypeAlias = Literal["irv1-aligned", "irv1", "irv2", "gradient"]
Method: TypeAlias = Literal["primal-dual", "schwarz", "chambolle"]
NoiseModel: TypeAlias = Literal["auto", "measured", "white", "poisson", "correlated"]
StackNoise: TypeAlias = Literal["auto", "shared", "separate"]
HotPixels: TypeAlias = Literal["keep", "remove"]
Colour: TypeAlias = Literal["joint", "separate"]
Stop: TypeAlias = Literal["gap", "paper"]
Precision: TypeAlias = Literal["float32", "float64"]
Projection: TypeAlias = Literal["auto", "block-dct", "transpose", "slabs"]
OutputType: TypeAlias = Literal[
    "float16", "float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"
]
Nan: TypeAlias = Literal["refuse", "fill"]
ProgressStyle: TypeAlias = Literal["auto", "bar", "lines"]
Compression: TypeAlias = Literal["auto", "none", "gzip"]
PathLike: TypeAlias = str | os.PathLike[str]
NumPyType: TypeAlias = type[np.number[Any]] | np.dtype[Any]


class SharedOptions(TypedDict, total=False):
    """The options that every function takes as further keywords."""

    best: bool | None
    strength: float | None
    refine: bool | None
    noise: NoiseModel | None
    gain: float | None
    read_noise: float | None
    dark_level: float | None
    noise_from: PathLike | Mapping[str, object] | None
    stack_noise: StackNoise | None
    hot_pixels: HotPixels | None
    colour: Colour | None

    stack_axis: int | Sequence[int] | None
    volume: bool | None
    spacing: Sequence[float] | str | None
    missing: float | Sequence[float] | Literal["none"] | None
    nan: Nan | None

    tune: bool | None
    variant: Variant | None
    delta: float | None
    alpha: float | None
    epsilon: float | None
    data_range: float | None

    method: Method | None
    tol: float | None
    max_iter: int | None
    precision: Precision | NumPyType | None
    stop: Stop | None
    history: bool | None
    inner_iter: int | None
    relaxation: float | None

    workers: int | None
    memory: float | str | None
    tile: int | Sequence[int] | str | None
    grid: Sequence[int] | str | None
    overlap: int | Sequence[int] | str | None
    projection: Projection | None
    scratch: PathLike | None

    output_dtype: OutputType | NumPyType | None
    output_range: Sequence[float] | str | None
    save: Literal["tau"] | None
    quiet: bool | None
    progress: ProgressStyle | None


class CalibrationOptions(TypedDict, total=False):
    """The options of `calibrate`."""

    best: bool | None
    volume: bool | None
    spacing: Sequence[float] | str | None
    channel_axis: int | None
    stack_axis: int | Sequence[int] | None
    colour: Colour | None
    missing: float | Sequence[float] | Literal["none"] | None
    workers: int | None


class ArrayOptions(SharedOptions, total=False):
    """The options of `denoise` and `denoise_block`."""

    sigma: float | None
    channel_axis: int | None


class FileOptions(ArrayOptions, total=False):
    """The options of `denoise_file`."""

    dataset: str | None
    series: int | None
    raw: str | None
    compression: Compression | None
    overwrite: bool | None
    report: PathLike | None
    preview: PathLike | None
    save_noise: PathLike | None
    checkpoint: PathLike | None
    checkpoint_every: float | None
    resume: bool | None
