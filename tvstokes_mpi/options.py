"""The options of a run, checked once for both the command line and Python."""

import json
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from pathlib import Path
from typing import Any

from tvstokes_mpi.errors import InputError

VARIANTS = ("irv1-aligned", "irv1", "irv2")
GRADIENT = "gradient"
NOISES = ("auto", "measured", "white", "poisson", "correlated")
DETECTOR = ("gain", "dark_level", "read_noise")  # the options that describe one
METHODS = ("primal-dual", "schwarz", "chambolle")
OUTPUT_TYPES = ("float16", "float32", "float64", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
SWEEP = 8  # iterations of the primal-dual method per pass through memory

_IN_VOLUMES: dict[str, Any] = {
    "variant": GRADIENT,
    "method": "primal-dual",
    "stop": "gap",
    "colour": "separate",
    "history": False,
}
_IN_VOLUMES |= {"projection": "auto", "grid": None, "overlap": None, "save": None, "scratch": None}
_LARGEST_FILE = 1 << 24  # bytes that an option may name; more is an image, given by mistake
_CAPS = {"primal-dual": 5000, "schwarz": 5000, "chambolle": 100_000}


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


class _Unfit(Exception):
    """Carries what the value should have been."""


def _choice(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise _Unfit(f"one of {', '.join(choices)}")
        return value

    return check


def _type(*choices: str) -> Callable[[Any], str]:
    """A choice that may also be given as a NumPy type."""
    return lambda value: _choice(*choices)(getattr(value, "name", getattr(value, "__name__", value)))


def _number(wanted: str, allowed: Callable[[float], bool]) -> Callable[[Any], float]:
    def check(value: Any) -> float:
        try:
            number = float(value)
        except (TypeError, ValueError):
            raise _Unfit(wanted) from None
        if isinstance(value, bool) or not math.isfinite(number) or not allowed(number):
            raise _Unfit(wanted)
        return number

    return check


def _whole(wanted: str, least: float) -> Callable[[Any], int]:
    return lambda value: int(_number(wanted, lambda n: n.is_integer() and n >= least)(value))


def _pair(wanted: str, one_for_both: bool) -> Callable[[Any], tuple[int, ...]]:
    check = _lengths(wanted, (1, 2) if one_for_both else (2,), _whole(wanted, 1))
    return lambda value: (check(value) * 2)[:2]


def _lengths(wanted: str, counts: tuple[int, ...], check: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    def checked(value: Any) -> tuple[Any, ...]:
        parts = re.split("[xX,]", value) if isinstance(value, str) else value
        parts = list(parts) if isinstance(parts, Iterable) else [parts]
        try:
            if len(parts) in counts:
                return tuple(map(check, parts))
        except _Unfit:
            pass
        raise _Unfit(wanted)

    return checked


def _size(value: Any) -> int:
    """Bytes, or a text in powers of 1024, as in Slurm's --mem-per-cpu."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and 1 <= float(value) < math.inf:
        return int(float(value))
    if not (match := re.fullmatch(r"(\d+\.?\d*) ?([KMGT])(I?B)?", str(value).upper())) or not float(match[1]):
        raise _Unfit("a size with a unit, such as 2G or 1800M")
    return int(float(match[1]) * 1024 ** " KMGT".index(match[2]))


def _several(check: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda value: tuple(map(check, value if isinstance(value, list | tuple) else [value]))


def _marker(value: Any) -> float:
    """Whole numbers stay whole, since a float cannot hold the largest."""
    for kind in (int, float) if isinstance(value, str | numbers.Integral) else (float,):
        with suppress(TypeError, ValueError):
            return kind(value)
    raise _Unfit("a number, or none")


def _markers(value: Any) -> tuple[float, ...]:
    return () if str(value) in ("none", "['none']") else _several(_marker)(value)


def _path(value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or value == "":
        raise _Unfit("a path")
    return Path(value)


def _content(value: Any) -> str:
    """A small file's text, so that a run goes by that and not by its name. A dictionary stands for its JSON."""
    if isinstance(value, dict):
        with suppress(TypeError, ValueError):
            return json.dumps(value)
    path = _path(value)
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise _Unfit(f"a file that can be read ({error.strerror})") from None
    if 0 < len(content) <= _LARGEST_FILE:
        with suppress(UnicodeError):
            return content.decode(json.detect_encoding(content))
    raise _Unfit("a file from --save-noise")


def _switch(value: Any) -> bool:
    if not isinstance(value, numbers.Integral) and type(value).__name__ != "bool":  # NumPy's has that name too
        raise _Unfit("True or False")
    return bool(value)


_POSITIVE = _number("a number above 0", lambda n: n > 0)
_REAL = _number("a number", lambda n: True)
_COUNT = _whole("a whole number, 1 or more", 1)
_AXIS = _whole("an axis number", -math.inf)


class Affects(Enum):
    """What an option bears on. A run takes over an earlier one's work only if they differ in none that matters."""

    PIXELS = auto()  # of the result, or its record
    OUTPUT = auto()  # only how those are stored
    NOTHING = auto()  # or no more than the rounding, as the number of ranks does


def _option(
    default: Any, check: Callable[[Any], Any], files_only: bool = False, affects: Affects = Affects.PIXELS
) -> Any:
    return field(default=default, metadata={"check": check, "files_only": files_only, "affects": affects})


@dataclass(frozen=True)
class Options:
    """Every option; docs/command.md describes them. None stands for a default that depends on the image or the run."""

    variant: str | None = _option(None, _choice(*VARIANTS, GRADIENT))
    method: str = _option(METHODS[0], _choice(*METHODS))
    sigma: float | None = _option(None, _POSITIVE)
    delta: float | None = _option(None, _POSITIVE)
    alpha: float | None = _option(None, _POSITIVE)
    epsilon: float | None = _option(None, _POSITIVE)
    data_range: float | None = _option(None, _POSITIVE)
    noise: str | None = _option(None, _choice(*NOISES))
    gain: float | None = _option(None, _POSITIVE)
    read_noise: float | None = _option(None, _number("a number, 0 or more", lambda n: n >= 0))
    dark_level: float | None = _option(None, _REAL)
    noise_from: str | None = _option(None, _content)
    stack_noise: str | None = _option(None, _choice("auto", "shared", "separate"))
    strength: float = _option(1.0, _number("a number from 0.01 to 100", lambda n: 0.01 <= n <= 100))
    hot_pixels: str = _option("keep", _choice("keep", "remove"))
    colour: str | None = _option(None, _choice("joint", "separate"))
    refine: bool = _option(False, _switch)
    tune: bool = _option(False, _switch)
    tol: float | None = _option(None, _number("a number from 0 up to, but not, 1", lambda n: 0 <= n < 1))
    max_iter: int | None = _option(None, _COUNT)
    stop: str = _option("gap", _choice("gap", "paper"))
    history: bool = _option(False, _switch)
    inner_iter: int = _option(10, _COUNT)
    precision: str = _option("float32", _type("float32", "float64"))
    grid: tuple[int, int] | None = _option(None, _pair("rows by columns of ranks, such as 2x3", False))
    overlap: tuple[int, int] | None = _option(None, _pair("1 or more pixels, as N or as YxX", True))
    relaxation: float | None = _option(None, _number("above 0 and at most 1", lambda n: 0 < n <= 1))
    projection: str = _option("auto", _choice("auto", "block-dct", "transpose", "slabs"), affects=Affects.NOTHING)
    volume: bool = _option(False, _switch)
    spacing: tuple[float, ...] | None = _option(None, _lengths("three sizes above 0, as Z,Y,X", (3,), _POSITIVE))
    tile: tuple[int, ...] | None = _option(
        None, _lengths("a length in pixels, or one for each axis", (1, 2, 3), _COUNT)
    )
    memory: int | None = _option(None, _size)
    workers: int = _option(1, _whole("a whole number, 1 or more", 1), affects=Affects.NOTHING)
    scratch: Path | None = _option(None, _path, affects=Affects.NOTHING)
    save: str | None = _option(None, _choice("tau"), affects=Affects.OUTPUT)
    output_dtype: str | None = _option(None, _type(*OUTPUT_TYPES), affects=Affects.OUTPUT)
    channel_axis: int | None = _option(None, _AXIS)
    stack_axis: tuple[int, ...] = _option((), _several(_AXIS))
    missing: tuple[float, ...] | None = _option(None, _markers)  # beside the file's; empty to ignore even those
    nan: str = _option("refuse", _choice("refuse", "fill"))
    quiet: bool = _option(True, _switch, affects=Affects.NOTHING)
    progress: str = _option("auto", _choice("auto", "bar", "lines"), affects=Affects.NOTHING)
    dataset: str | None = _option(None, str, files_only=True)
    series: int | None = _option(None, _whole("a whole number, 0 or more", 0), files_only=True)
    compression: str = _option("auto", _choice("auto", "none", "gzip"), files_only=True, affects=Affects.OUTPUT)
    checkpoint: Path | None = _option(None, _path, files_only=True, affects=Affects.NOTHING)
    checkpoint_every: float = _option(
        600.0, _number("0 or more seconds", lambda n: n >= 0), files_only=True, affects=Affects.NOTHING
    )
    resume: bool = _option(False, _switch, files_only=True, affects=Affects.NOTHING)
    report: Path | None = _option(None, _path, files_only=True, affects=Affects.NOTHING)
    save_noise: Path | None = _option(None, _path, files_only=True, affects=Affects.NOTHING)
    preview: Path | None = _option(None, _path, files_only=True, affects=Affects.NOTHING)
    overwrite: bool = _option(False, _switch, files_only=True, affects=Affects.NOTHING)

    @classmethod
    def check(cls, given: dict[str, Any], files: bool = True) -> "Options":
        """Options from keywords, or from the strings of a command line. A value of None means the default."""
        known = {option.name: option.metadata for option in fields(cls)}
        values = {}
        for name, value in given.items():
            if name not in known:
                raise InputError(f"there is no option {name!r}")
            if value is None:
                continue
            if known[name]["files_only"] and not files:
                raise InputError(f"the option {name!r} is for denoise_file only")
            try:
                values[name] = known[name]["check"](value)
            except _Unfit as wanted:
                shown = value[0] if isinstance(value, list) and len(value) == 1 else value
                raise InputError(f"{flag(name)} must be {wanted}, not {shown!r}") from None
        options = cls(**values)
        for name in ("resume", "checkpoint_every"):
            if values.get(name, False) is not False and options.checkpoint is None:
                raise InputError(f"{flag(name)} needs --checkpoint FILE")
        for name in ("inner_iter", "relaxation"):
            if name in values and options.method != "schwarz":
                raise InputError(f"{flag(name)} is for --method schwarz only")
        for name in DETECTOR:
            if name in values and options.noise_model != "poisson":
                raise InputError(f"{flag(name)} is for --noise poisson, not {options.noise}")
        for name in ("noise_from", "save_noise"):
            if name in values and options.stack_noise == "separate":
                raise InputError(f"{flag(name)} is for one model for each channel, not for --stack-noise separate")
        if options.stop == "paper" and options.method == "primal-dual":
            raise InputError("--stop paper is for the paper's methods: --method chambolle or --method schwarz")
        options._check_volume_and_tiles(values)
        for name in ("method", "save") if options.variant == GRADIENT else ():
            if getattr(options, name) != getattr(cls, name):
                raise InputError(
                    f"{flag(name)} {values[name]} is for the paper's tangent field, not --variant gradient"
                )
        return options

    def _check_volume_and_tiles(self, given: dict[str, Any]) -> None:
        if self.spacing and not self.volume:
            raise InputError("--spacing needs --volume")
        for name, allowed in _IN_VOLUMES.items() if self.volume else ():
            if given.get(name, allowed) != allowed:
                shown = f" {given[name]}" * isinstance(given[name], str)
                raise InputError(f"{flag(name)}{shown} belongs to the 2-D methods, and cannot be used with --volume")
        if self.tile and (obstacle := self.against_tiles):
            raise InputError(f"--tile cannot be used, as {obstacle}")
        if self.tile and (self.grid or self.overlap):
            raise InputError("--grid and --overlap are for the whole solve, and cannot be used with --tile")
        if self.scratch and self.memory:
            raise InputError("--scratch cannot keep to --memory, as the system holds its files in memory while it can")

    @property
    def against_tiles(self) -> str | None:
        """Why a run with these options cannot go in tiles, if it cannot."""
        obstacles = {
            "irv2 sums along whole rows, so a cut shows far from it": self.variant == "irv2",
            f"--method {self.method} is the paper's, for the whole image": self.method != "primal-dual",
            "--save tau is the whole image's tangent field": self.save,
            "--history is that of one solve": self.history,
            "--scratch is for the whole solve": self.scratch,
        }
        return next((reason for reason, holds in obstacles.items() if holds), None)

    @property
    def sets_level(self) -> bool:
        """Whether the user said how much to smooth, in numbers that are for one plane."""
        return any((self.sigma, self.delta, self.alpha, self.epsilon))

    @property
    def noise_model(self) -> str:
        """One of `NOISES`: the one named, or the one that the other options imply."""
        if self.noise not in (None, "auto"):
            return str(self.noise)
        if any(getattr(self, name) is not None for name in DETECTOR):
            return "poisson"
        if self.noise_from:
            return "auto"
        return "white" if self.sigma or (self.sets_level and self.noise is None) else "auto"

    @property
    def gives_noise(self) -> bool:
        """Whether the user's numbers settle the noise's level."""
        return bool(self.sigma) or all(getattr(self, name) is not None for name in DETECTOR)

    @property
    def sharing(self) -> str:
        """How the planes of a channel get their noise model."""
        return self.stack_noise or ("shared" if self.noise_from else "auto")

    @property
    def tolerance(self) -> float:
        """The threshold of the stop rule."""
        return self.tol if self.tol is not None else 1e-7 if self.stop == "paper" else 1e-3

    @property
    def cap(self) -> int:
        """The most iterations of each step."""
        return self.max_iter or _CAPS[self.method]
