"""The options of a run, checked once for both the command line and Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from enum import Enum, auto
from pathlib import Path
from typing import Any, get_args

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.options import checks, keywords, raw_layout
from tvstokes_mpi.options.checks import AXIS, COUNT, POSITIVE, REAL, Check
from tvstokes_mpi.options.spelling import suggestion

VARIANTS = ("irv1-aligned", "irv1", "irv2")  # those with a tangent field
GRADIENT = "gradient"
NOISES = get_args(keywords.NoiseModel)
OUTPUT_TYPES = get_args(keywords.OutputType)
DETECTOR = ("gain", "dark_level", "read_noise")  # the options that describe one
SWEEP = 8  # iterations of the primal-dual method per pass through memory

# The only value that each of these options can have with --volume.
_IN_VOLUMES = {
    "variant": GRADIENT,
    "method": "primal-dual",
    "stop": "gap",
    "colour": "separate",
    "history": False,
    "projection": "auto",
    "grid": None,
    "overlap": None,
    "save": None,
    "scratch": None,
}
_CAPS = {"primal-dual": 5000, "schwarz": 5000, "chambolle": 100_000}


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")


def _one_of(literal: object) -> Check[str]:
    return checks.choice(*get_args(literal))


class Affects(Enum):
    """What an option bears on. A run takes over an earlier one's work only if they differ in none that matters."""

    PIXELS = auto()  # of the result, or its record
    OUTPUT = auto()  # only how those are stored
    NOTHING = auto()  # or no more than the rounding, as the number of ranks does


def _option(default: object, check: Check[object], files_only: bool = False, affects: Affects = Affects.PIXELS) -> Any:
    return field(default=default, metadata={"check": check, "files_only": files_only, "affects": affects})


@dataclass(frozen=True)
class Options:
    """Every option; docs/command.md describes them. None stands for a default that depends on the image or the run."""

    variant: str | None = _option(None, _one_of(keywords.Variant))
    method: str = _option("primal-dual", _one_of(keywords.Method))
    sigma: float | None = _option(None, POSITIVE)
    delta: float | None = _option(None, POSITIVE)
    alpha: float | None = _option(None, POSITIVE)
    epsilon: float | None = _option(None, POSITIVE)
    data_range: float | None = _option(None, POSITIVE)
    noise: str | None = _option(None, _one_of(keywords.NoiseModel))
    gain: float | None = _option(None, POSITIVE)
    read_noise: float | None = _option(None, checks.number("a number, 0 or more", lambda n: n >= 0))
    dark_level: float | None = _option(None, REAL)
    noise_from: str | None = _option(None, checks.content)
    stack_noise: str | None = _option(None, _one_of(keywords.StackNoise))
    strength: float = _option(1.0, checks.number("a number from 0.01 to 100", lambda n: 0.01 <= n <= 100))
    hot_pixels: str = _option("keep", _one_of(keywords.HotPixels))
    colour: str | None = _option(None, _one_of(keywords.Colour))
    best: bool = _option(False, checks.switch)
    refine: bool = _option(False, checks.switch)
    tune: bool = _option(False, checks.switch)
    tol: float | None = _option(None, checks.number("a number from 0 up to, but not, 1", lambda n: 0 <= n < 1))
    max_iter: int | None = _option(None, COUNT)
    stop: str = _option("gap", _one_of(keywords.Stop))
    history: bool = _option(False, checks.switch)
    inner_iter: int = _option(10, COUNT)
    precision: str = _option("float32", checks.numpy_type(*get_args(keywords.Precision)))
    grid: tuple[int, int] | None = _option(
        None, checks.pair("rows by columns of ranks, such as 2x3", one_for_both=False)
    )
    overlap: tuple[int, int] | None = _option(None, checks.pair("1 or more pixels, as N or as YxX", one_for_both=True))
    relaxation: float | None = _option(None, checks.number("above 0 and at most 1", lambda n: 0 < n <= 1))
    projection: str = _option("auto", _one_of(keywords.Projection), affects=Affects.NOTHING)
    volume: bool = _option(False, checks.switch)
    spacing: tuple[float, ...] | None = _option(None, checks.lengths("three sizes above 0, as Z,Y,X", (3,), POSITIVE))
    tile: tuple[int, ...] | None = _option(
        None, checks.lengths("a length in pixels, or one for each axis", (1, 2, 3), COUNT)
    )
    memory: int | None = _option(None, checks.size)
    workers: int = _option(1, COUNT, affects=Affects.NOTHING)
    scratch: Path | None = _option(None, checks.path, affects=Affects.NOTHING)
    save: str | None = _option(None, checks.choice("tau"), affects=Affects.OUTPUT)
    output_dtype: str | None = _option(None, checks.numpy_type(*OUTPUT_TYPES), affects=Affects.OUTPUT)
    output_range: tuple[float, float] | None = _option(None, checks.interval, affects=Affects.OUTPUT)
    channel_axis: int | None = _option(None, AXIS)
    stack_axis: tuple[int, ...] = _option((), checks.several(AXIS))
    missing: tuple[float, ...] | None = _option(None, checks.markers)  # beside the file's; empty to ignore even those
    nan: str = _option("refuse", _one_of(keywords.Nan))
    quiet: bool = _option(True, checks.switch, affects=Affects.NOTHING)
    progress: str = _option("auto", _one_of(keywords.ProgressStyle), affects=Affects.NOTHING)
    dataset: str | None = _option(None, str, files_only=True)
    series: int | None = _option(None, checks.whole("a whole number, 0 or more", 0), files_only=True)
    raw: str | None = _option(None, raw_layout.check, files_only=True)
    compression: str = _option("auto", _one_of(keywords.Compression), files_only=True, affects=Affects.OUTPUT)
    checkpoint: Path | None = _option(None, checks.path, files_only=True, affects=Affects.NOTHING)
    checkpoint_every: float = _option(
        600.0, checks.number("0 or more seconds", lambda n: n >= 0), files_only=True, affects=Affects.NOTHING
    )
    resume: bool = _option(False, checks.switch, files_only=True, affects=Affects.NOTHING)
    report: Path | None = _option(None, checks.path, files_only=True, affects=Affects.NOTHING)
    save_noise: Path | None = _option(None, checks.path, files_only=True, affects=Affects.NOTHING)
    preview: Path | None = _option(None, checks.path, files_only=True, affects=Affects.NOTHING)
    overwrite: bool = _option(False, checks.switch, files_only=True, affects=Affects.NOTHING)

    @classmethod
    def check(cls, given: Mapping[str, object], files: bool = True) -> "Options":
        """Options from keywords, or from the strings of a command line. A value of None means the default."""
        values: dict[str, Any] = {}
        for name, value in given.items():
            checked = cls._check_one(name, value, files)
            if checked is not None:
                values[name] = checked
        if values.get("best"):
            values["refine"] = True
        options = cls(**values)
        options._check_needs(values)
        options._check_volume_and_tiles(values)
        options._check_gradient()
        return options

    @classmethod
    def _check_one(cls, name: str, value: object, files: bool) -> object:
        known = {option.name: option.metadata for option in fields(cls)}
        if name not in known:
            raise InputError(f"there is no option {name!r}{suggestion(name, known, repr)}")
        if value is None:
            return None
        if known[name]["files_only"] and not files:
            raise InputError(f"the option {name!r} is for denoise_file only")
        try:
            return known[name]["check"](value)
        except checks.Unfit as wanted:
            if isinstance(value, list) and len(value) == 1:  # as from a flag that may be repeated
                (value,) = value
            raise InputError(f"{flag(name)} must be {wanted}, not {value!r}") from None

    def _check_needs(self, given: Mapping[str, object]) -> None:
        """Refuse an option that means nothing without another."""
        for name in ("resume", "checkpoint_every"):
            if given.get(name, False) is not False and self.checkpoint is None:
                raise InputError(f"{flag(name)} needs --checkpoint FILE")
        for name in ("inner_iter", "relaxation"):
            if name in given and self.method != "schwarz":
                raise InputError(f"{flag(name)} is for --method schwarz only")
        for name in DETECTOR:
            if name in given and self.noise_model != "poisson":
                raise InputError(f"{flag(name)} is for --noise poisson, not {self.noise}")
        for name in ("noise_from", "save_noise"):
            if name in given and self.stack_noise == "separate":
                raise InputError(f"{flag(name)} is for one model for each channel, not for --stack-noise separate")
        if self.output_range and "int" not in (self.output_dtype or ""):
            raise InputError("--output-range needs an integer --output-dtype, such as uint16")
        if self.stop == "paper" and self.method == "primal-dual":
            raise InputError("--stop paper is for the paper's methods: --method chambolle or --method schwarz")

    def _check_volume_and_tiles(self, given: Mapping[str, object]) -> None:
        if self.spacing and not self.volume:
            raise InputError("--spacing needs --volume")
        for name, allowed in _IN_VOLUMES.items():
            value = given.get(name, allowed)
            if self.volume and value != allowed:
                typed = f"{flag(name)} {value}" if isinstance(value, str) else flag(name)
                raise InputError(f"{typed} belongs to the 2-D methods, and cannot be used with --volume")
        if self.tile and self.against_tiles:
            raise InputError(f"--tile cannot be used, as {self.against_tiles}")
        if self.tile and (self.grid or self.overlap):
            raise InputError("--grid and --overlap are for the whole solve, and cannot be used with --tile")
        if self.scratch and self.memory:
            raise InputError("--scratch cannot keep to --memory, as the system holds its files in memory while it can")

    def _check_gradient(self) -> None:
        if self.variant != GRADIENT:
            return
        if self.method != "primal-dual":
            raise InputError(f"--method {self.method} is for the paper's tangent field, not --variant gradient")
        if self.save:
            raise InputError(f"--save {self.save} is for the paper's tangent field, not --variant gradient")

    @property
    def against_tiles(self) -> str | None:
        """Why a run with these options cannot go in tiles, if it cannot."""
        if self.variant == "irv2":
            return "irv2 sums along whole rows, so a cut shows far from it"
        if self.method != "primal-dual":
            return f"--method {self.method} is the paper's, for the whole image"
        if self.save:
            return "--save tau is the whole image's tangent field"
        if self.history:
            return "--history is that of one solve"
        if self.scratch:
            return "--scratch is for the whole solve"
        return None

    @property
    def sets_level(self) -> bool:
        """Whether the user said how much to smooth, in numbers that are for one plane."""
        return any((self.sigma, self.delta, self.alpha, self.epsilon))

    @property
    def noise_model(self) -> str:
        """The model that was named, or the one that the other options imply."""
        if self.noise not in (None, "auto"):
            return str(self.noise)
        if any(getattr(self, name) is not None for name in DETECTOR):
            return "poisson"
        if self.noise_from:
            return "auto"
        if self.sigma or (self.sets_level and self.noise is None):
            return "white"
        return "auto"

    @property
    def estimates_noise(self) -> bool:
        """Whether the run goes by a noise model. One that is only told how much to smooth does not."""
        return self.noise is not None or self.noise_from is not None or self.best or not self.sets_level

    @property
    def gives_noise(self) -> bool:
        """Whether the user's numbers determine the noise's level."""
        return bool(self.sigma) or None not in (self.gain, self.dark_level, self.read_noise)

    @property
    def sharing(self) -> str:
        """How the planes of a channel get their noise model."""
        if self.stack_noise:
            return self.stack_noise
        return "shared" if self.noise_from else "auto"

    @property
    def tolerance(self) -> float:
        """The threshold of the stop rule."""
        if self.tol is not None:
            return self.tol
        if self.stop == "paper":
            return 1e-7
        if self.best and self.refine:  # the refinement needs only a rough guide
            return 1e-2
        return 1e-3

    @property
    def cap(self) -> int:
        """The most iterations of each step."""
        return self.max_iter or _CAPS[self.method]
