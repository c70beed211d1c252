"""The preview of a calibration from two exposures."""

import io
from typing import Any

import numpy as np

from tvstokes_mpi.calibration.pair import PairFindings
from tvstokes_mpi.calibration.result import ChannelCalibration
from tvstokes_mpi.model.report import PlaneReport
from tvstokes_mpi.run import noise_plots
from tvstokes_mpi.run.preview_figure import SIGMAS, shades_of
from tvstokes_mpi.workspace import Array

_SIDE = 192  # pixels of each picture


def draw(found: PairFindings, channel: ChannelCalibration, record: PlaneReport, is_volume: bool) -> bytes:
    """Return the PNG for one channel, whose model is in the `record`."""
    from matplotlib.figure import Figure

    first, result, blind, second = (_crop(values, is_volume) for values in found.pictures)
    known = result[np.isfinite(result)]
    black, white = np.percentile(known, [0.5, 99.5]) if known.size else (0.0, 1.0)
    black, white = black - channel.noise_before, white + channel.noise_before
    reach = SIGMAS * channel.noise_before
    pictures = [
        (f"first exposure: noise {channel.noise_before:.3g}", first, black, white),
        (f"calibrated: {channel.gain:+.2f} dB", result, black, white),
        (f"blind estimate: {channel.blind_gain:+.2f} dB", blind, black, white),
        ("first less second, which must be only noise", (first - second) * found.share**0.5, -reach, reach),
        ("removed when calibrated", first - result, -reach, reach),
        ("removed by the blind estimate", first - blind, -reach, reach),
    ]
    figure = Figure(figsize=(15, 8), layout="constrained")
    grid = figure.add_gridspec(2, 4)
    for n, (title, values, low, high) in enumerate(pictures):
        panel = figure.add_subplot(grid[divmod(n, 3)])
        panel.imshow(shades_of(values, low, high), interpolation="nearest")
        panel.set(title=title, xticks=[], yticks=[])
    plots = grid[:, 3].subgridspec(3, 1)
    _draw_gains(figure.add_subplot(plots[0]), found, channel)
    noise_plots.draw_curve(figure.add_subplot(plots[1]), record, black, white)
    noise_plots.draw_spectrum(figure.add_subplot(plots[2]), record)
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=100)
    return content.getvalue()


def _crop(values: Array, is_volume: bool) -> Array:
    """Return the middle of a mosaic, or of its middle slice, with the channels last."""
    if is_volume:
        values = values[len(values) // 2][None]
    top, left = (max(size - _SIDE, 0) // 2 for size in values.shape[1:])
    return np.moveaxis(values[:, top : top + _SIDE, left : left + _SIDE], 0, -1)


def _draw_gains(panel: Any, found: PairFindings, channel: ChannelCalibration) -> None:
    strengths = list(found.tried)
    panel.semilogx(strengths, [score.gain for score in found.tried.values()], "o-", label="tried")
    panel.errorbar(channel.strength, channel.gain, channel.gain_uncertainty, fmt="s", label="chosen")
    panel.axhline(channel.blind_gain, color="grey", linestyle="--", label="blind")
    panel.set_xticks(strengths, [f"{each:.2g}" for each in strengths], fontsize="small")
    panel.minorticks_off()
    panel.set(xlabel="strength", ylabel="gain, dB")
    panel.legend(fontsize="small")
