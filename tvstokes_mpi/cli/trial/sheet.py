"""The sheet of a trial. Each of the image's pixels is a whole number of the sheet's, so that the noise is true."""

import io
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvstokes_mpi.cli.trial.solving import Tried
from tvstokes_mpi.model.report import PlaneReport
from tvstokes_mpi.run import noise_plots
from tvstokes_mpi.run.preview_figure import SIGMAS, shades_of
from tvstokes_mpi.workspace import Array

_WIDEST = 50  # sigmas from black to white
_DPI, _POINTS = 100, 9
# In the sheet's pixels.
_CHARACTER, _LINE = 7.6, 16
_GAP, _GAP_BETWEEN_CUTS, _LEAST_SIDE = 14, 4, 240
_MOST_STRETCH = 8  # of a slice's thickness


@dataclass(frozen=True)
class Captions:
    """The words on a sheet. `flags` has an entry for each variant."""

    heading: list[str]
    flags: list[str]


@dataclass(frozen=True)
class _View:
    """How planes become a picture. A volume has a `thickness` of its slices, in pixels."""

    zoom: int
    thickness: int | None

    def picture(self, planes: Array, black: float, white: float) -> Array:
        """Return a panel as RGB values. A volume is cut through its middle: across z above, and across y below."""
        if self.thickness is None:
            colours = shades_of(np.moveaxis(planes, 0, -1), black, white)
        else:
            across_z = shades_of(planes[len(planes) // 2, :, :, None], black, white)
            across_y = shades_of(planes[:, planes.shape[1] // 2, :, None], black, white)
            gap = np.ones((_GAP_BETWEEN_CUTS, *across_z.shape[1:]))
            colours = np.concatenate([across_z, gap, across_y.repeat(self.thickness, axis=0)])
        return np.rint(255 * colours).astype(np.uint8).repeat(self.zoom, axis=0).repeat(self.zoom, axis=1)


class _Sheet:
    """A grid of equal cells below a heading. Each has a title, a picture and a caption."""

    def __init__(
        self, rows: int, columns: int, picture: tuple[int, ...], heading: list[str], captions: list[str]
    ) -> None:
        from matplotlib.figure import Figure

        self._height = max(picture[0], _LEAST_SIDE // 2)
        self._width = max(picture[1], _LEAST_SIDE)
        width = columns * (self._width + _GAP) + _GAP
        lines = []
        for text in heading:
            lines += textwrap.wrap(text, int((width - 2 * _GAP) / _CHARACTER))
        self._top = _LINE * len(lines) + 2 * _GAP
        self._pitch = self._height + _LINE * (1 + max(len(self._wrapped(each)) for each in captions)) + _GAP
        self._size = width, self._top + rows * self._pitch
        self.figure = Figure(figsize=(self._size[0] / _DPI, self._size[1] / _DPI), dpi=_DPI)
        self._write(_GAP, _GAP, lines)

    def _wrapped(self, text: str) -> list[str]:
        return textwrap.wrap(text, int(self._width / _CHARACTER), break_on_hyphens=False)

    def _write(self, x: int, y: int, lines: list[str], **style: Any) -> None:
        for n, line in enumerate(lines):
            place = x / self._size[0], 1 - (y + n * _LINE) / self._size[1]
            self.figure.text(*place, line, size=_POINTS, family="monospace", va="top", parse_math=False, **style)

    def _corner(self, row: int, column: int) -> tuple[int, int]:
        return _GAP + column * (self._width + _GAP), self._top + row * self._pitch

    def show(self, row: int, column: int, title: str, picture: Array, caption: str = "") -> None:
        x, y = self._corner(row, column)
        self._write(x, y, [title], color="dimgrey")
        self.figure.figimage(picture, x, self._size[1] - y - _LINE - len(picture), origin="upper")
        self._write(x, y + _LINE + len(picture) + 3, self._wrapped(caption), weight="bold")

    def plot(self, row: int, column: int) -> Any:
        """Axes that leave room for their labels."""
        x, y = self._corner(row, column)
        width, height = self._size
        inner = min(self._pitch - 85, self._width)
        panel = self.figure.add_axes(
            ((x + 55) / width, 1 - (y + 30 + inner) / height, (self._width - 65) / width, inner / height)
        )
        panel.tick_params(labelsize=_POINTS - 1)
        return panel


def _grey_scale(noisy: Array, result: Array, sigma: Array) -> tuple[float, float]:
    """The values for black and white. They leave out blank padding, and lie so close that the noise shows."""
    is_picture = np.isfinite(result)
    varies = np.gradient(np.nan_to_num(noisy), axis=-1) != 0 if noisy.shape[-1] > 1 else is_picture
    if np.any(is_picture & varies):
        is_picture &= varies
    if not is_picture.any():
        return 0.0, 1.0
    level = float(np.percentile(sigma[is_picture], 90))
    values = np.percentile(result[is_picture], np.linspace(0.5, 99.5, 200))
    widest = _WIDEST * level or np.inf
    counts = np.searchsorted(values, values + widest, "right") - np.arange(len(values))
    first = int(counts.argmax())
    return float(values[first]) - level, float(values[first + counts[first] - 1]) + level


def draw(tried: Tried, record: PlaneReport, captions: Captions, aspect: float | None) -> bytes:
    """The PNG. `record` is as a plane's entry in the report, and `aspect` a volume's slice spacing in pixels."""
    noisy = tried.noisy
    is_known = np.isfinite(noisy)
    results = [np.where(is_known, each.result, np.nan) for each in tried.variants]
    sigma = noise_plots.local_sigma(record, np.nan_to_num(results[1]))
    black, white = _grey_scale(noisy, results[1], sigma)
    thickness = None if aspect is None else int(np.clip(round(aspect), 1, _MOST_STRETCH))
    view = _View(max(round(_LEAST_SIDE / max(noisy.shape[1:])), 1), thickness)

    before = view.picture(noisy, black, white)
    strengths = len(results) // 2
    sheet = _Sheet(4, 1 + strengths, before.shape, captions.heading, captions.flags)
    scale = f"black {black:.4g}, white {white:.4g}"
    sheet.show(0, 0, "input", before, scale)
    for n, (result, flags) in enumerate(zip(results, captions.flags, strict=True)):
        half, column = divmod(n, strengths)
        removed = np.divide(noisy - result, sigma, out=noisy - result, where=sigma > 0)
        sheet.show(2 * half, 1 + column, "result", view.picture(result, black, white), flags)
        title = f"removed, ±{SIGMAS} local sigma"
        sheet.show(2 * half + 1, 1 + column, title, view.picture(removed, -SIGMAS, SIGMAS), flags)
    sheet.show(2, 0, "input", before, scale)
    noise_plots.draw_curve(sheet.plot(1, 0), record, black, white)
    noise_plots.draw_spectrum(sheet.plot(3, 0), record)
    content = io.BytesIO()
    sheet.figure.savefig(content, format="png", dpi=_DPI)
    return content.getvalue()
