"""A picture of a run, drawn from a bounded sample of the input and the result."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.stack import Stack
from tvstokes_mpi.parallel.geometry import Box, split
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.sampling import Sample, runs
from tvstokes_mpi.workspace import Array

_OVERVIEW, _CROP = 512, 160  # pixels along a side, at most


@dataclass
class Views:
    """Input and result, as an overview and as a central crop, with three colour channels last or with one."""

    overviews: list[Array]
    crops: list[Array]
    stride: int
    plane: int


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


def gather(ranks: Ranks, source: Stack, result: Stack) -> Views:
    """Collective: each rank samples a band of rows. Every n-th pixel is kept, since averaging would hide the noise."""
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
    return Views(*views, stride, planes[0])


def draw(views: Views, report: dict[str, Any]) -> bytes:
    """The PNG."""
    from matplotlib.figure import Figure

    def percentiles(values: Array, shares: list[float]) -> Array:
        known = values[np.isfinite(values)]
        return np.percentile(known if known.size else [0], shares)

    (low, high), removed = percentiles(views.overviews[1], [0.1, 99.9]), views.overviews[0] - views.overviews[1]
    reach = percentiles(np.abs(removed), [99.5])[0]
    note = f", 1 pixel in {views.stride}" if views.stride > 1 else ""
    pictures = [
        (f"input{note}", views.overviews[0], low, high),
        (f"result{note}", views.overviews[1], low, high),
        (f"removed, from -{reach:.3g} to {reach:.3g}", removed, -reach, reach),
        ("input, centre at full resolution", views.crops[0], low, high),
        ("result, centre at full resolution", views.crops[1], low, high),
    ]
    figure = Figure(figsize=(12, 8), layout="constrained")
    *panels, curve = figure.subplots(2, 3).ravel()
    for panel, (title, values, black, white) in zip(panels, pictures, strict=True):
        shades = np.clip((values - black) / (white - black), 0, 1) if white > black else values * 0 + 0.5
        colours = np.where(np.isfinite(values).all(axis=2, keepdims=True), shades, (1.0, 0.0, 1.0))
        panel.imshow(colours, interpolation="nearest" if "centre" in title else "auto")
        panel.set(title=title, xticks=[], yticks=[])

    record = report["planes"][views.plane] if "planes" in report else report
    for number, step in enumerate(record["steps"].values(), 1):
        if points := [check for check in step["checks"] if check[1] > 0]:
            curve.semilogy(*zip(*points, strict=True), "o-", label=f"step {number}")
    if record["parameters"]["stop"] == "gap" and record["parameters"]["tol"] > 0:
        curve.axhline(record["parameters"]["tol"], color="grey", linestyle=":", label="tolerance")
    curve.set(title="convergence", xlabel="iteration", ylabel="relative gap")
    if curve.lines:
        curve.legend()
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    return buffer.getvalue()
