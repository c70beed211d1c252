"""The shape of a run's report, which is a plain dictionary. docs/command.md says what each key means.

Where the planes of a stack differ in a parameter or in their noise, its value for the whole run is None.
"""

from collections.abc import Iterator
from typing import NotRequired, TypedDict

from tvstokes_mpi.options import keywords


class ParametersReport(TypedDict):
    """The parameters as they were used. As options, they repeat a run on one plane."""

    variant: keywords.Variant | None
    sigma: float | None
    data_range: float | None
    delta: float | None
    alpha: float | None
    epsilon: float | None
    method: keywords.Method
    tol: float
    max_iter: int
    stop: keywords.Stop
    precision: keywords.Precision
    tune: bool
    inner_iter: NotRequired[int]
    relaxation: NotRequired[float]
    noise: keywords.NoiseModel | None
    gain: float | None
    dark_level: float | None
    read_noise: float | None
    strength: float
    hot_pixels: keywords.HotPixels
    colour: keywords.Colour
    refine: bool
    best: bool
    volume: NotRequired[bool]
    spacing: NotRequired[list[float]]


class CurveReport(TypedDict):
    """The noise's level at some brightnesses."""

    brightness: list[float]
    sigma: list[float]


class NoiseReport(TypedDict):
    """What was measured of the noise beside its level."""

    correlation: list[float] | None
    correlation_z: float | None
    spectrum: list[float] | None
    doubt: str | None
    curve: CurveReport | None
    tails: float | None
    error: float | None
    share: float | None
    texture: str | None
    spikes: float | None
    border: float | None
    classes: int | None
    calibrated: bool | None
    block: NotRequired[int | None]


class StepReport(TypedDict):
    """How one of the two steps ended."""

    iterations: int
    gap: float
    converged: bool
    seconds: float
    energy: float
    checks: NotRequired[list[list[float]]]
    history: NotRequired[dict[str, list[float]]]


class TallyReport(TypedDict):
    """What adds up over planes and tiles. The `steps` are "tangent" and "image"."""

    removed: float
    hot_pixels_removed: int
    seconds: float
    steps: dict[str, StepReport]
    clipped: int
    dithered: bool


class PlaneReport(TallyReport):
    """The report of one plane, one colour or one volume."""

    parameters: ParametersReport
    noise: NoiseReport
    component: NotRequired[str]


class TilesReport(TypedDict):
    """How the image was cut, and how well the tiles agree."""

    shape: list[int]
    margin: list[int]
    count: int
    gap: float
    seam: float | None


class Report(PlaneReport):
    """The report of a whole run."""

    format_version: int
    shape: list[int]
    ranks: int
    grid: list[int]
    overlap: list[int]
    projection: str | None
    tiles: TilesReport | None
    workers: int
    output_dtype: str
    output_range: list[float] | None
    missing: int
    planes: NotRequired[list[PlaneReport]]
    noise_model: dict[str, object] | None
    versions: dict[str, str]
    not_kept: NotRequired[list[str]]


def planes_of(report: Report) -> list[PlaneReport]:
    """The report of each plane. That of a single one is the run's own."""
    if "planes" in report:
        return report["planes"]
    return [report]


def solved_planes(report: Report) -> Iterator[PlaneReport]:
    """The reports of the planes in which there was noise to remove."""
    return (plane for plane in planes_of(report) if plane["parameters"]["delta"])
