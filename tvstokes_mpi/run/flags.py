"""The flags that repeat a run: what it has chosen, and every option that it was given which bears on the output."""

import shlex
from dataclasses import fields
from typing import Any

from tvstokes_mpi.model.report import PlaneReport
from tvstokes_mpi.options.checks import FileText
from tvstokes_mpi.options.options import DETECTOR, Affects, Options, flag

Flags = dict[str, Any]  # by the option's name; None and False stand for a flag that is left out

_FOR_SCHWARZ = ("grid", "overlap", "relaxation")  # every run has these filled in, but only that method depends on them
_STAGES = ("data_range", "hot_pixels", "best", "refine")
_REPEATED = ("stack_axis", "missing")  # flags that are given once for each value


def of_single_plane(plane: PlaneReport, is_discounted: bool, options: Options) -> str:
    """Return the flags for a run on one plane or volume, with its parameters spelt out."""
    chosen = _chosen_for(plane, is_discounted, options)
    return _typed(chosen | _given(options, but=(*chosen, "colour")))


def of_plane_in_stack(plane: PlaneReport, is_discounted: bool, options: Options) -> str:
    """Return the flags that would give one plane of a stack the same parameters."""
    stages = {name: value for name, value in _given(options).items() if name in _STAGES}
    return _typed(_chosen_for(plane, is_discounted, options) | stages)


def of_stack(common_model: str | None, options: Options) -> str:
    """Return the flags for a run on several planes. Each has numbers of its own, so only those given are repeated."""
    flags: Flags = {"noise": common_model or options.noise_model}
    if options.save_noise and options.sharing == "auto":  # with that file, the default would be another
        flags["stack_noise"] = "auto"
    return _typed(flags | _given(options, but=tuple(flags)))


def _chosen_for(plane: PlaneReport, is_discounted: bool, options: Options) -> Flags:
    """The strength is part of these numbers, but the refinement needs it too, and the very level."""
    used = plane["parameters"]
    flags: Flags = {"noise": used["noise"], "sigma": options.sigma}
    if plane["noise"]["texture"]:  # the form alone would not lead to the same level
        flags["noise"] = options.noise_model
    elif used["gain"] or (options.refine and is_discounted):
        flags["sigma"] = used["sigma"]
    flags |= {name: used.get(name) for name in (*DETECTOR, "variant")}
    flags |= {name: f"{used.get(name):.6g}" for name in ("delta", "alpha", "epsilon")}
    flags["strength"] = None
    if options.refine and options.strength != 1:
        flags["strength"] = options.strength
    flags["tune"] = False
    return flags


def _given(options: Options, but: tuple[str, ...] = ()) -> Flags:
    if options.method != "schwarz":
        but += _FOR_SCHWARZ
    flags = {}
    for option in fields(Options):
        value = getattr(options, option.name)
        if option.metadata["affects"] is not Affects.NOTHING and option.name not in but and value != option.default:
            flags[option.name] = value
    if options.best:
        flags["tol"] = options.tolerance
    return flags


def _typed(flags: Flags) -> str:
    """Write flags as on a command line."""
    words = []
    for name, value in flags.items():
        if value is True:
            words.append(flag(name))
        elif value is not None and value is not False:
            for text in _texts(name, value):
                words += [flag(name), shlex.quote(text)]
    return " ".join(words)


def _texts(name: str, value: Any) -> list[str]:
    if name == "noise_from":
        return [value.source if isinstance(value, FileText) else "MODEL.json"]
    if name == "memory":
        return [f"{value >> 20}M" if value % (1 << 20) == 0 else f"{value / 1024:.10f}K"]
    if name in _REPEATED:
        return list(map(_number, value)) or ["none"]
    if isinstance(value, tuple):
        return [",".join(map(_number, value))]
    return [value if isinstance(value, str) else _number(value)]


def _number(value: float) -> str:
    return str(value).removesuffix(".0")
