"""A picture of a run, drawn from a bounded sample of the input and the result."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import Sample, runs
from tvstokes_mpi.planning.pieces import piece_shape, pieces_of, weights_of
from tvstokes_mpi.run import noise_plots
from tvstokes_mpi.workspace import Array

_SIGMAS = 3  # from grey to black or white, in what was removed
_OVERVIEW, _CROP = 512, 160  # pixels along a side, at most


@dataclass
class Views:
    """Input and result, as an overview and as a central crop, with three colour channels last or with one."""

    overviews: list[Array]
    crops: list[Array]
    stride: int
    planes: list[int]  # their entries in the report
    cuts: list[tuple[str, Array, Array, float]] | None = None  # of a volume: title, input, result, a pixel's aspect


def check(path: Path) -> None:
    """Refuse a preview that could not be drawn."""
    if path.suffix.lower() != ".png":
        raise InputError(f"--preview needs a name that ends in .png, not {path}")
    require("matplotlib", "--preview")


def _shown_planes(stack: Stack) -> list[int]:
    """The middle slice: in colour if it has three channels beside alpha, else its first channel."""
    axes = stack.axes
    middle = [size // 2 for size in axes.shape]
    shown = [
        plane
        for plane in range(axes.count)
        if all(axes.index(plane, 0, 0)[axis] == middle[axis] for axis in axes.others if axis != axes.channel)
        and not stack.is_alpha(plane)
    ]
    return shown if len(shown) == 3 else shown[:1]


def _cuts(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective: three cuts through the middle of the first volume."""
    planes, shape = pieces_of(source, options)[0], piece_shape(source)
    stride, (z, y, x) = math.ceil(max(shape) / _OVERVIEW), weights_of(source, options)
    rows, columns = (np.arange(0, size, stride) for size in source.shape)
    middle = [np.array([size // 2]) for size in source.shape]
    places: dict[str, tuple[Any, Array, Array, float]] = {
        "y-x": ([planes[len(planes) // 2]], rows, columns, x / y),
        "z-x": (planes[::stride], middle[0], columns, x / z),
        "z-y": (planes[::stride], rows, middle[1], y / z),
    }
    cuts = []
    for title, (some, down, across, aspect) in places.items():
        grid = down, across
        box, pair = Box(*(range(each[0], each[-1] + 1) for each in grid)), []
        for stack in (source, result):
            samples = [Sample(*grid) for _ in some]
            with ranks.together():
                for n in range(ranks.rank, len(some), ranks.size):
                    for tile, values, gaps in stack.tiles(some[n], box):
                        samples[n].take(tile, values if gaps is None else np.where(gaps, np.nan, values))
            values = ranks.sum(np.array([each.values for each in samples]))
            pair.append(values.squeeze("zyx".index(({*"zyx"} - {*title}).pop()))[..., None])
        cuts.append((title, pair[0], pair[1], aspect))
    return Views([], [], stride, [0], cuts)


def gather(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective: each rank samples a band of rows. Every n-th pixel is kept, since averaging would hide the noise."""
    if options.volume:
        return _cuts(ranks, source, result, options)
    stride, planes = math.ceil(max(source.shape) / _OVERVIEW), _shown_planes(source)
    band = Box(split(source.shape[0], ranks.size)[ranks.rank], range(source.shape[1]))
    grids = [np.arange(0, size, stride) for size in source.shape], [runs(size, _CROP, 1) for size in source.shape]
    views: tuple[list[Array], list[Array]] = [], []
    for stack in (source, result):
        samples = [[Sample(*grid) for grid in grids] for _ in planes]
        with ranks.together():
            for plane, pair in zip(planes, samples, strict=True):
                for tile, values, gaps in stack.tiles(plane, band) if band.rows else ():
                    for sample in pair:
                        sample.take(tile, values if gaps is None else np.where(gaps, np.nan, values))
        for n, view in enumerate(views):
            view.append(np.dstack([ranks.sum(pair[n].values) for pair in samples]))
    return Views(*views, stride, planes)


def draw(views: Views, report: dict[str, Any]) -> bytes:
    """The PNG."""
    from matplotlib.figure import Figure

    def percentiles(values: Array, shares: list[float]) -> Array:
        known = values[np.isfinite(values)]
        return np.percentile(known if known.size else [0], shares)

    note = f", 1 pixel in {views.stride}" if views.stride > 1 else ""
    cuts = views.cuts or [("", views.overviews[0], views.overviews[1], 1.0)]
    low, high = percentiles(np.concatenate([result.ravel() for _, _, result, _ in cuts]), [0.1, 99.9])
    removed = [noisy - result for _, noisy, result, _ in cuts]
    shown = [report["planes"][plane] for plane in views.planes] if "planes" in report else [report]
    if shown[0]["parameters"]["colour"] == "joint":  # whose brightness has the noise of a channel
        shown = shown[:1] * len(shown)
    if all(each["parameters"]["sigma"] for each in shown):
        for difference, (_, _, result, _) in zip(removed, cuts, strict=True):
            for channel, record in enumerate(shown):
                difference[..., channel] /= noise_plots.local_sigma(record, result[..., channel])
        reach, unit = _SIGMAS, " local sigma"
    else:
        reach, unit = percentiles(np.concatenate([np.abs(each).ravel() for each in removed]), [99.5])[0], ""
    pictures = []
    for (name, noisy, result, aspect), difference in zip(cuts, removed, strict=True):
        where = f"{name}: " * bool(name)
        pictures += [
            (f"{where}input{note}", noisy, low, high, aspect),
            (f"{where}result{note}", result, low, high, aspect),
        ]
        pictures += [(f"{where}removed, ±{reach:.3g}{unit}", difference, -reach, reach, aspect)]
    for name, crop in zip(("input", "result"), views.crops, strict=False):
        pictures.append((f"{name}, centre at full resolution", crop, low, high, 1.0))
    figure = Figure(figsize=(12, 12 if views.cuts else 8), layout="constrained")
    if views.cuts:
        grid = figure.add_gridspec(3, 4)
        cells = [grid[row, column] for row in range(3) for column in range(3)]
        plots = grid[:, 3].subgridspec(3, 1)
    else:
        grid = figure.add_gridspec(2, 3)
        cells = [grid[n] for n in range(5)]
        plots = grid[5].subgridspec(3, 1)
    panels = map(figure.add_subplot, cells)
    for panel, (title, values, black, white, aspect) in zip(panels, pictures, strict=False):
        shades = np.clip((values - black) / (white - black), 0, 1) if white > black else values * 0 + 0.5
        colours = np.where(np.isfinite(values).all(axis=2, keepdims=True), shades, (1.0, 0.0, 1.0))
        panel.imshow(colours, aspect=aspect, interpolation="nearest" if "centre" in title else "auto")
        panel.set(title=title, xticks=[], yticks=[])
    noise_plots.draw_curve(figure.add_subplot(plots[0]), shown[0], low, high)
    noise_plots.draw_spectrum(figure.add_subplot(plots[1]), shown[0])
    _draw_convergence(figure.add_subplot(plots[2]), shown[0])
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return buffer.getvalue()


def _draw_convergence(curve: Any, record: dict[str, Any]) -> None:
    for number, step in enumerate(record["steps"].values(), 1):
        if points := [check for check in step["checks"] if check[1] > 0]:
            curve.semilogy(*zip(*points, strict=True), "o-", label=f"step {number}")
    if record["parameters"]["stop"] == "gap" and record["parameters"]["tol"] > 0:
        curve.axhline(record["parameters"]["tol"], color="grey", linestyle=":", label="tolerance")
    curve.set(xlabel="iteration", ylabel="relative gap")
    if curve.lines:
        curve.legend(fontsize="small")
