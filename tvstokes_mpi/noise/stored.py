"""Noise models as JSON, for --save-noise, --noise-from and the report. docs/noise.md describes the format."""

import json
import math
from dataclasses import asdict, fields
from itertools import pairwise
from typing import Any

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.noise.curve import Curve
from tvstokes_mpi.noise.model import Noise
from tvstokes_mpi.noise.patches import PATCH
from tvstokes_mpi.noise.photons import Photons
from tvstokes_mpi.options import NOISES

FORMAT, VERSION = "tvstokes_mpi noise", 1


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
    }


class _Unfit(Exception):
    """Says what is wrong with a document."""


def from_text(text: str) -> list[list[Noise]]:
    """The reverse of `to_document`."""
    try:
        return _from_document(json.loads(text))
    except json.JSONDecodeError as error:
        reason = f"it is not JSON ({error})"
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
    _require(document["version"] == VERSION, f"it has version {document['version']}, which needs a newer tvstokes_mpi")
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
        shape = [_positive(each, "spectrum") for each in entry["spectrum"]]
        _require(len(shape) == PATCH**2, f"`spectrum` needs {PATCH**2} numbers")
    photons = _photons(entry["photons"]) if entry["photons"] else None
    curve = _curve(entry["curve"]) if entry["curve"] else None
    tails = None if entry["tails"] is None else _positive(entry["tails"], "tails")
    sigma = _not_negative(entry["sigma"], "sigma")
    error = _not_negative(entry["error"], "error")
    return Noise(name, sigma, shape=shape, photons=photons, doubt=entry["doubt"], error=error, curve=curve, tails=tails)


def _photons(entry: Any) -> Photons:
    photons = Photons(*(_number(entry[field.name], field.name) for field in fields(Photons)))
    _positive(photons.gain, "gain")
    _positive(photons.sigma, "sigma")
    return photons


def _curve(entry: Any) -> Curve:
    brightness = [_number(each, "brightness") for each in entry["brightness"]]
    levels = [_positive(each, "sigma") for each in entry["sigma"]]
    _require(len(brightness) == len(levels) > 0, "`curve` needs a sigma for each brightness")
    _require(all(first <= second for first, second in pairwise(brightness)), "`brightness` must ascend")
    return Curve(brightness, levels, _positive(entry["even"], "even"))


def _number(value: Any, name: str) -> float:
    _require(type(value) in (int, float) and math.isfinite(value), f"`{name}` holds {value!r}, which is no number")
    return float(value)


def _not_negative(value: Any, name: str) -> float:
    _require(_number(value, name) >= 0, f"`{name}` must not be negative")
    return float(value)


def _positive(value: Any, name: str) -> float:
    _require(_number(value, name) > 0, f"`{name}` must be above 0")
    return float(value)
