"""Drawing the preview of a run: the input, the result, what was removed, the noise and the convergence."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.model.report import PlaneReport, Report, planes_of
from tvstokes_mpi.run import noise_plots
from tvstokes_mpi.run.preview import Views
from tvstokes_mpi.workspace import Array

SIGMAS = 3  # from grey to black or white, in what was removed

_MISSING = (1.0, 0.0, 1.0)


@dataclass(frozen=True)
class _Picture:
    title: str
    values: Array
    black: float
    white: float
    aspect: float = 1.0
    interpolation: str = "antialiased"


def shades_of(values: Array, black: float, white: float) -> Array:
    """RGB in [0, 1] from one channel or three, which come last. Missing pixels are magenta."""
    is_known = np.isfinite(values).all(axis=2, keepdims=True)
    shades = np.full(values.shape, 0.5)
    if white > black:
        shades = np.clip((values - black) / (white - black), 0, 1)
    return np.where(is_known, shades, _MISSING)


def draw(views: Views, report: Report) -> bytes:
    """The preview as a PNG."""
    from matplotlib.figure import Figure

    records = [planes_of(report)[plane] for plane in views.planes]
    if records[0]["parameters"]["colour"] == "joint":  # whose brightness has the noise of a channel
        records = records[:1] * len(records)
    black, white = _percentiles([view.result for view in views.overviews], [0.1, 99.9])
    if views.crop:
        figure = Figure(figsize=(12, 8), layout="constrained")
        grid = figure.add_gridspec(2, 3)
        cells = [grid[n] for n in range(5)]
        plots = grid[5].subgridspec(3, 1)
    else:
        figure = Figure(figsize=(12, 12), layout="constrained")
        grid = figure.add_gridspec(3, 4)
        cells = [grid[divmod(n, 3)] for n in range(9)]
        plots = grid[:, 3].subgridspec(3, 1)
    for cell, picture in zip(cells, _pictures(views, records, black, white), strict=True):
        panel = figure.add_subplot(cell)
        shades = shades_of(picture.values, picture.black, picture.white)
        panel.imshow(shades, aspect=picture.aspect, interpolation=picture.interpolation)
        panel.set(title=picture.title, xticks=[], yticks=[])
    noise_plots.draw_curve(figure.add_subplot(plots[0]), records[0], black, white)
    noise_plots.draw_spectrum(figure.add_subplot(plots[1]), records[0])
    _draw_convergence(figure.add_subplot(plots[2]), records[0])
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _percentiles(arrays: list[Array], shares: list[float]) -> list[float]:
    known = np.concatenate([values[np.isfinite(values)] for values in arrays])
    return list(np.percentile(known if known.size else [0], shares))


def _pictures(views: Views, records: list[PlaneReport], black: float, white: float) -> list[_Picture]:
    removed = [view.noisy - view.result for view in views.overviews]
    if all(record["parameters"]["sigma"] for record in records):
        for difference, view in zip(removed, views.overviews, strict=True):
            for channel, record in enumerate(records):
                difference[..., channel] /= noise_plots.local_sigma(record, view.result[..., channel])
        reach: float = SIGMAS
        scale = f"±{reach} local sigma"
    else:
        (reach,) = _percentiles(list(map(np.abs, removed)), [99.5])
        scale = f"±{reach:.3g}"
    note = f", 1 pixel in {views.stride}" if views.stride > 1 else ""
    pictures = []
    for view, difference in zip(views.overviews, removed, strict=True):
        where = f"{view.name}: " if view.name else ""
        pictures.append(_Picture(f"{where}input{note}", view.noisy, black, white, view.aspect))
        pictures.append(_Picture(f"{where}result{note}", view.result, black, white, view.aspect))
        pictures.append(_Picture(f"{where}removed, {scale}", difference, -reach, reach, view.aspect))
    if views.crop:
        for name, values in ("input", views.crop.noisy), ("result", views.crop.result):
            title = f"{name}, centre at full resolution"
            pictures.append(_Picture(title, values, black, white, interpolation="nearest"))
    return pictures


def _draw_convergence(panel: Any, record: PlaneReport) -> None:
    for number, step in enumerate(record["steps"].values(), 1):
        points = [(iteration, gap) for iteration, gap in step["checks"] if gap > 0]
        if points:
            panel.semilogy(*zip(*points, strict=True), "o-", label=f"step {number}")
    if record["parameters"]["stop"] == "gap" and record["parameters"]["tol"] > 0:
        panel.axhline(record["parameters"]["tol"], color="grey", linestyle=":", label="tolerance")
    panel.set(xlabel="iteration", ylabel="relative gap")
    if panel.lines:
        panel.legend(fontsize="small")
