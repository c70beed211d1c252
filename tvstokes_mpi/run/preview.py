"""A picture of a run, drawn from a bounded sample of the input and the result."""

import io
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading, require
from tvstokes_mpi.io.image.cells import Cells
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.options import Options
from tvstokes_mpi.parallel.geometry import Box, Place
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import runs
from tvstokes_mpi.planning.pieces import piece_shape, pieces_of, weights_of
from tvstokes_mpi.run import noise_plots
from tvstokes_mpi.workspace import Array

_SIGMAS = 3  # from grey to black or white, in what was removed
_OVERVIEW, _CROP = 512, 160  # pixels along a side, at most
_CELL_BYTES = 1 << 17  # that are read for the pixels in them, unless a chunk is larger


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


def _crossings(ranks: Ranks, stack: Stack, planes: Sequence[int], rows: Array, columns: Array) -> Array:
    """Collective: the pixels at these rows and columns of each plane, with NaN for missing ones.

    The ranks share the cells that have any, so no chunk is decoded twice.
    """
    axes = stack.axes
    pixels = _CELL_BYTES // (math.prod(stack.depths) * stack.dtype.itemsize)
    cells = Cells(axes, axes.with_footprint(stack.depths, stack.unit), pixels)
    by_group: dict[int, list[int]] = {}
    for n, plane in enumerate(planes):
        by_group.setdefault(cells.groups.group_of(plane), []).append(n)
    wanted = itertools.product(
        by_group.values(), _by_cell(rows, cells.footprint[0]), _by_cell(columns, cells.footprint[1])
    )
    values = np.zeros((len(planes), len(rows), len(columns)))
    with ranks.together():
        for numbers, down, across in itertools.islice(wanted, ranks.rank, None, ranks.size):
            box = Box(_extent(rows[down]), _extent(columns[across]))
            place = Place([planes[n] for n in numbers], box)
            read = stack.read_place(place)
            with reading(stack.name):
                gaps = stack.gaps_in(place.planes, box, read)
            index: Any = (slice(None), *np.ix_(rows[down] - box.rows.start, columns[across] - box.columns.start))
            values[numbers, down, across] = read[index] if gaps is None else np.where(gaps[index], np.nan, read[index])
    return ranks.sum(values)


def _by_cell(positions: Array, size: int) -> list[slice]:
    """The stretches of some ascending positions that lie in one cell each."""
    _, starts = np.unique(positions // size, return_index=True)
    return [slice(start, stop) for start, stop in itertools.pairwise([*starts.tolist(), len(positions)])]


def _extent(positions: Array) -> range:
    return range(int(positions[0]), int(positions[-1]) + 1)


def _cuts(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective: three cuts through the middle of the first volume."""
    planes = pieces_of(source, options)[0]
    stride = math.ceil(max(piece_shape(source)) / _OVERVIEW)
    z, y, x = weights_of(source, options)
    rows, columns = (np.arange(0, size, stride) for size in source.shape)
    middle_row, middle_column = (np.array([size // 2]) for size in source.shape)

    def cut(title: str, across: int, aspect: float, *where: Any) -> tuple[str, Array, Array, float]:
        before, after = (_crossings(ranks, stack, *where).squeeze(across)[..., None] for stack in (source, result))
        return title, before, after, aspect

    cuts = [
        cut("y-x", 0, x / y, [planes[len(planes) // 2]], rows, columns),
        cut("z-x", 1, x / z, planes[::stride], middle_row, columns),
        cut("z-y", 2, y / z, planes[::stride], rows, middle_column),
    ]
    return Views([], [], stride, [0], cuts)


def gather(ranks: Ranks, source: Stack, result: Stack, options: Options) -> Views:
    """Collective. Every n-th pixel is kept, since averaging would hide the noise."""
    if options.volume:
        return _cuts(ranks, source, result, options)
    stride = math.ceil(max(source.shape) / _OVERVIEW)
    planes = _shown_planes(source)
    overview = [np.arange(0, size, stride) for size in source.shape]
    crop = [runs(size, _CROP, 1)[0] for size in source.shape]
    overviews = [np.dstack(list(_crossings(ranks, stack, planes, *overview))) for stack in (source, result)]
    crops = [np.dstack(list(_crossings(ranks, stack, planes, *crop))) for stack in (source, result)]
    return Views(overviews, crops, stride, planes)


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
