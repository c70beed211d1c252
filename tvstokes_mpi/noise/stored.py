"""Noise models as JSON, for --save-noise, --noise-from and the report. docs/noise.md describes the format."""

import json
import math
from dataclasses import asdict, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise import detector
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.noise.sample import Sample
from tvstokes_mpi.options.options import NOISES, Options

FORMAT, VERSION = "tvstokes_mpi noise", 2
MODES = ("refine", "volume")  # the options on which a calibrated strength depends

_LARGEST_RATIO = 1e15  # between two levels or powers of one noise
_FARTHEST = 1e6  # times the image's values, at which a curve's table would have no cell left for them


def modes_of(options: Options) -> list[str]:
    """Return those of the `MODES` that the options switch on."""
    return [name for name in MODES if getattr(options, name)]


def to_document(channels: list[list[Noise]]) -> dict[str, Any]:
    """The JSON document for each channel's model, or its three for the components of joint colour."""
    return {"format": FORMAT, "version": VERSION, "channels": [list(map(_to_entry, models)) for models in channels]}


def _to_entry(noise: Noise) -> dict[str, Any]:
    curve = None
    if noise.curve:
        curve = {"brightness": noise.curve.brightness, "sigma": noise.curve.levels, "even": noise.curve.sigma}
    return {
        "noise": noise.name,
        "sigma": noise.sigma,
        "error": noise.error,
        "doubt": noise.doubt,
        "spectrum": noise.shape,
        "photons": asdict(noise.photons) if noise.photons else None,
        "curve": curve,
        "tails": noise.tails,
        "spectrum_along_z": noise.along_z,
        "texture": noise.texture,
        "strength": noise.strength,
        "calibrated": noise.calibrated,
    }


class _Unfit(Exception):
    """Says what is wrong with a document."""


def from_text(text: str) -> list[list[Noise]]:
    """The reverse of `to_document`."""
    try:
        return _from_document(json.loads(text))
    except json.JSONDecodeError as error:
        reason = f"it is not JSON ({error})"
    except RecursionError:
        reason = "its lists are nested too deeply"
    except (ValueError, OverflowError):
        reason = "it holds a number with too many digits"
    except KeyError as error:
        reason = f"{error} is missing"
    except (TypeError, AttributeError):
        reason = "it is not laid out as --save-noise writes it"
    except _Unfit as error:
        reason = str(error)
    raise InputError(f"the file for --noise-from holds no usable noise model: {reason}")


def _require(condition: object, reason: str) -> None:
    if not condition:
        raise _Unfit(reason)


def _from_document(document: Any) -> list[list[Noise]]:
    _require(document.get("format") == FORMAT, "it was not written by --save-noise")
    version = document["version"]
    _require(type(version) is int and version > 0, f"its version is {version!r}, which is no whole number above 0")
    _require(version <= VERSION, f"it has version {version}, which needs a newer tvstokes_mpi")
    channels = [list(map(_from_entry, models)) for models in document["channels"]]
    for first, *others in filter(None, channels):
        _require(all(each.transform == first.transform for each in others), "its colours differ in their curve")
    return channels


def _from_entry(entry: Any) -> Noise:
    name = entry["noise"]
    _require(name in NOISES and name != "auto", f"there is no noise {name!r}")
    _require(bool(entry["photons"]) == (name == "poisson"), "`photons` goes with poisson noise")
    _require(bool(entry["curve"]) == (name == "measured"), "`curve` goes with measured noise")
    _require(entry["doubt"] in (None, *NOISES), f"there is no noise {entry['doubt']!r}")
    shape = None
    if entry["spectrum"] is not None:
        shape = [_ratio(each, "spectrum") for each in entry["spectrum"]]
        _require(len(shape) == PATCH**2, f"`spectrum` needs {PATCH**2} numbers")
    photons = _photons(entry["photons"]) if entry["photons"] else None
    curve = _curve(entry["curve"]) if entry["curve"] else None
    tails = None if entry["tails"] is None else _ratio(entry["tails"], "tails")
    sigma = _not_negative(entry["sigma"], "sigma")
    error = _not_negative(entry["error"], "error")
    _require(error < math.log(_LARGEST_RATIO), "`error` is out of all proportion")
    noise = Noise(
        name, sigma, shape=shape, photons=photons, doubt=entry["doubt"], error=error, curve=curve, tails=tails
    )
    return _with_version_2(noise, entry)


def _with_version_2(noise: Noise, entry: Any) -> Noise:
    """Add what files of version 1 do not have."""
    texture = entry.get("texture")
    _require(texture in (None, "spared", "taken"), f"`texture` cannot be {texture!r}")
    along_z = entry.get("spectrum_along_z")
    if along_z is not None:
        along_z = [_ratio(each, "spectrum_along_z") for each in along_z]
        _require(len(along_z) == PATCH**3, f"`spectrum_along_z` needs {PATCH**3} numbers")
        means = np.reshape(along_z, (PATCH, -1)).mean(axis=0)
        _require(np.allclose(means, 1, rtol=0.1), "`spectrum_along_z` must have a mean of 1 along z")
    strength = _number(entry.get("strength", 1), "strength")
    _require(0.01 <= strength <= 100, "`strength` must be from 0.01 to 100")
    calibrated = entry.get("calibrated")
    if calibrated is not None:
        _require(type(calibrated) is list and set(calibrated) <= set(MODES), f"`calibrated` cannot be {calibrated!r}")
    return replace(noise, along_z=along_z, texture=texture, strength=strength, calibrated=calibrated)


def _photons(entry: Any) -> Photons:
    photons = Photons(*(_number(entry[field.name], field.name) for field in fields(Photons)))
    _positive(photons.gain, "gain")
    _not_negative(photons.read_noise, "read_noise")
    _positive(photons.sigma, "sigma")
    return photons


def _curve(entry: Any) -> Curve:
    brightness = [_number(each, "brightness") for each in entry["brightness"]]
    levels = [_positive(each, "sigma") for each in entry["sigma"]]
    _require(len(brightness) == len(levels) > 0, "`curve` needs a sigma for each brightness")
    _require(all(first <= second for first, second in pairwise(brightness)), "`brightness` must ascend")
    even = _positive(entry["even"], "even")
    for level in levels:
        _ratio(level / even, "curve")
    return Curve(brightness, levels, even)


def _number(value: Any, name: str) -> float:
    _require(type(value) in (int, float) and math.isfinite(value), f"`{name}` holds {value!r}, which is no number")
    return float(value)


def _not_negative(value: Any, name: str) -> float:
    _require(_number(value, name) >= 0, f"`{name}` must not be negative")
    return float(value)


def _positive(value: Any, name: str) -> float:
    _require(_number(value, name) > 0, f"`{name}` must be above 0")
    return float(value)


def _ratio(value: Any, name: str) -> float:
    _require(1 / _LARGEST_RATIO < _positive(value, name) < _LARGEST_RATIO, f"`{name}` is out of all proportion")
    return float(value)


def check_suits(models: list[Noise], sample: Sample) -> None:
    """Refuse models from a file whose numbers are out of all proportion to a plane, as those of flags would be."""
    if not any(np.nan_to_num(squares).any() for squares in sample.lattice):  # a blank plane has no scale
        return
    transform = models[0].transform
    try:
        if isinstance(transform, Photons):
            detector.check_given(transform, sample.pooled, sample.offset, sample.scale)
        elif transform:
            _check_curve(transform, sample)
        for model in models:
            _check_level(model, sample)
    except InputError as error:
        raise InputError(f"the model of --noise-from does not suit this image: {error}") from None


def _check_level(model: Noise, sample: Sample) -> None:
    """A level of 0 says that there is no noise."""
    if model.sigma and not _LARGEST_RATIO**-2 < model.sigma / sample.scale < _LARGEST_RATIO:
        raise InputError(f"a noise level of {model.sigma:.4g} is out of all proportion to the image's values")


def _check_curve(curve: Curve, sample: Sample) -> None:
    farthest = max(abs(each - sample.offset) for each in curve.brightness)
    is_near = farthest < _FARTHEST * max(sample.scale, curve.sigma, abs(sample.offset))
    if not is_near or not 1 / _LARGEST_RATIO < curve.sigma / sample.scale < _LARGEST_RATIO:
        raise InputError("its curve is out of all proportion to the image's values")
