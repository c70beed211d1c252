"""The command line's grammar. Values stay text here; `Options.check` judges them."""

import argparse
import itertools
import re
from typing import Any, NoReturn

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.options.spelling import suggestion
from tvstokes_mpi.version import __version__

# Flag, placeholder for its value if it takes one, and help.
_COMMON = [
    ("--best", "", "give the best picture, with no further parameters"),
    ("--noise", "MODEL", "auto (default), measured, white, poisson or correlated"),
    ("--strength", "K", "smooth more (above 1) or less (below 1)"),
    ("--volume", "", "solve the three spatial axes together"),
    ("--memory", "SIZE", "of each rank, such as 2G; more goes in tiles"),
    ("--dataset", "PATH", "the HDF5 or Zarr array, where a file holds several"),
    ("--channel-axis", "N", "the axis of colours, where the file does not say"),
    ("--stack-axis", "N", "an axis of slices, likewise; may be repeated"),
    ("--preview", "FILE.png", "draw the input, the result and the noise"),
    ("--overwrite", "", "replace existing files"),
]
_MORE = {
    "input": [
        ("--nan", "refuse|fill", "what to do about undeclared NaN (default: refuse)"),
        ("--spacing", "Z,Y,X", "of a volume's voxels (default: the file's)"),
        ("--series", "N", "the image in a TIFF or Zarr store that has several, counted from 0"),
        ("--raw", "ZxYxX,TYPE", "for a file without a header; may go on with ,big-endian and ,offset=BYTES"),
        ("--missing", "VALUE", "marks missing pixels, beside the file's markers; may be repeated; none: ignore those"),
    ],
    "noise": [
        ("--sigma", "S", "noise level in the image's units (default: estimated)"),
        ("--gain", "G", "poisson: grey levels per photon (default: estimated)"),
        ("--read-noise", "R", "poisson: standard deviation in the dark, in grey levels (default: estimated)"),
        ("--dark-level", "D", "poisson: the mean value in the dark (default: estimated)"),
        ("--save-noise", "FILE.json", "keep the noise model"),
        ("--noise-from", "FILE.json", "apply a kept noise model, so that a study's images are treated alike"),
        (
            "--stack-noise",
            "HOW",
            "auto (default: planes share a model unless they differ), shared or separate",
        ),
        ("--hot-pixels", "keep|remove", "remove: replace hot and dead pixels (default: keep)"),
        ("--colour", "joint|separate", "default: joint for RGB files whose noise is estimated"),
    ],
    "model": [
        ("--refine", "", "give back texture with a Wiener filter, as --best does"),
        ("--tune", "", "choose the solver's parameters from the image"),
        ("--variant", "NAME", "irv1-aligned (default), irv1, irv2, or the faster gradient"),
        ("--delta", "D", "step 1's smoothing, for intensity / data range (default: from sigma)"),
        ("--alpha", "A", "step 2's fidelity, likewise; smaller smooths more"),
        ("--epsilon", "E", "softening of the normals in irv1, likewise"),
        ("--data-range", "R", "default: the type's range for integers, 1 for floats"),
    ],
    "solver": [
        ("--method", "NAME", "primal-dual (default), schwarz or chambolle"),
        ("--tol", "T", "relative gap at which a step stops (default: 1e-3, or 1e-2 with --best; 0 runs to the cap)"),
        ("--max-iter", "N", "cap on a step's (outer) iterations (default: 5000; chambolle: 100000)"),
        ("--stop", "gap|paper", "paper: stop when the RMS residual changes by less than --tol (default: 1e-7)"),
        ("--history", "", "record the energies and the gap in the report as the solver goes"),
        ("--inner-iter", "N", "schwarz: inner iterations (default: 10)"),
        ("--relaxation", "A", "schwarz: weight of the update (default: 1, 1/2 or 1/4 by colouring)"),
        ("--precision", "TYPE", "float32 (default) or float64"),
    ],
    "large jobs": [
        ("--tile", "N|YxX|ZxYxX", "solve in overlapping tiles of this size"),
        ("--workers", "N", "threads (default: OMP_NUM_THREADS, else all cores for a single rank, else 1)"),
        ("--grid", "RxC", "the process grid (default: from the image's shape)"),
        ("--overlap", "N|YxX", "depth of the halo; schwarz: width of the shared stripe"),
        ("--projection", "NAME", "auto (default), block-dct, transpose or slabs"),
        ("--scratch", "DIR", "keep the solver's arrays in files there"),
        ("--checkpoint", "FILE", "save the run there at intervals, and on SIGUSR1 or SIGTERM"),
        ("--checkpoint-every", "SECONDS", "the interval (default: 600)"),
        ("--resume", "", "continue from the checkpoint, if there is one"),
    ],
    "output": [
        ("--output-dtype", "TYPE", "default: the precision for HDF5 and .npy, else the input's type"),
        ("--output-range", "LOW,HIGH", "scale these values to the ends of an integer --output-dtype"),
        ("--compression", "auto|none|gzip", "auto: none for HDF5, and as the input for TIFF, Zarr and NetCDF"),
        ("--save", "tau", "also write the tangent field"),
        ("--report", "FILE", "write the JSON report; - is standard output"),
        ("--progress", "auto|bar|lines", "auto: a bar in a terminal, lines elsewhere"),
        ("--quiet", "", "print only warnings and errors"),
    ],
}
_FLAGS = {entry[0]: entry for entry in itertools.chain(_COMMON, *_MORE.values())}
_OF_ONE_OUTPUT = ("--preview", "--save-noise", "--checkpoint")
_NOT_IN_A_TRIAL = (*_OF_ONE_OUTPUT, "--checkpoint-every", "--resume", "--report")
_REPEATED = ("--stack-axis", "--missing")
_READING = ("--volume", "--dataset", "--series", "--raw", "--channel-axis", "--stack-axis")
_SIZING = (
    "--tile",
    "--spacing",
    "--workers",
    "--variant",
    "--method",
    "--precision",
    "--grid",
    "--overlap",
    "--projection",
    "--scratch",
    "--checkpoint",
    "--checkpoint-every",
    "--save",
    "--output-dtype",
    "--output-range",
    "--compression",
    "--missing",
    "--tune",
    "--noise",
    "--strength",
    "--best",
    "--refine",
    *(entry[0] for entry in _MORE["noise"]),
)

_EXAMPLES = """examples:
  tvstokes denoise noisy.tif clean.tif --best --preview look.png
  mpiexec -n 4 tvstokes denoise scan.h5 clean.h5 --dataset /entry/data/data"""
_OVERVIEW = """examples:
  tvstokes try noisy.tif look.png
  tvstokes denoise noisy.tif clean.tif --best
  mpiexec -n 4 tvstokes batch data/*.h5 --into results"""


class Answered(Exception):
    """The command line asked for a text, such as the help, and for nothing else."""


class _Parser(argparse.ArgumentParser):
    """Raises where argparse would print, since only one of several processes should."""

    def __init__(self, **keywords: Any) -> None:
        def formatter(prog: str) -> argparse.HelpFormatter:
            return argparse.RawDescriptionHelpFormatter(prog, max_help_position=30)

        super().__init__(**keywords, formatter_class=formatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def print_help(self, file: Any = None) -> NoReturn:
        raise Answered(self.format_help())


def _add(parser: Any, flag: str, shown: bool = True) -> None:
    _, placeholder, text = _FLAGS[flag]
    kind = {"metavar": placeholder} if placeholder else {"action": "store_true"}
    if flag in _REPEATED:
        kind["action"] = "append"
    parser.add_argument(flag, help=text if shown else argparse.SUPPRESS, **kind)


def _add_options(parser: Any, all_help: bool, left_out: tuple[str, ...] = (), hidden: tuple[str, ...] = ()) -> None:
    """Add the options of a run. The short help shows only the common ones that are not `hidden`."""
    parser.add_argument("--help-all", action="help", help="show every option")
    for flag, *_ in _COMMON:
        if flag not in left_out:
            _add(parser, flag, all_help or flag not in hidden)
    for title, entries in _MORE.items():
        group = parser.add_argument_group(title) if all_help else parser
        for flag, *_ in entries:
            if flag not in left_out:
                _add(group, flag, all_help)


def _add_runs(commands: Any, all_help: bool) -> None:
    trial = commands.add_parser(
        "try",
        help="draw one region at several strengths, in seconds",
        usage="tvstokes try INPUT SHEET.png [options]",
        description="Draw one region at four strengths, with --best and without.",
    )
    trial.add_argument("input", metavar="INPUT", help=argparse.SUPPRESS)
    trial.add_argument("output", metavar="SHEET.png", help=argparse.SUPPRESS)
    trial.add_argument("--region", metavar="Y0:Y1,X0:X1", help="further axes in front (default: one with detail)")
    _add_options(trial, all_help, _NOT_IN_A_TRIAL, hidden=("--best", "--memory"))

    denoise = commands.add_parser(
        "denoise",
        help="remove the noise from an image",
        usage="[mpiexec -n N] tvstokes denoise INPUT OUTPUT [options]",
        description="Remove the noise from HDF5, TIFF, Zarr, MRC, PNG, JPEG, .npy or a folder.",
        epilog=_EXAMPLES,
    )
    denoise.add_argument("input", metavar="INPUT", help=argparse.SUPPRESS)
    denoise.add_argument("output", metavar="OUTPUT", help=argparse.SUPPRESS)
    _add_options(denoise, all_help)

    batch = commands.add_parser(
        "batch",
        help="denoise many files, each into one of the same name",
        usage="[mpiexec -n N] tvstokes batch INPUT... --into FOLDER [options]",
        description="Denoise many files. The same command again does only what is missing.",
    )
    batch.add_argument("inputs", metavar="INPUT", nargs="+", help=argparse.SUPPRESS)
    batch.add_argument("--into", metavar="FOLDER", required=True, help="where the results go")
    batch.add_argument("--format", metavar="KIND", help="such as tif, ome.zarr, h5 or slices (default: the same)")
    batch.add_argument("--series", metavar="N|all", help="all: every series, stage position or well")
    batch.add_argument("--resume", action="store_true", help="stop cleanly on a signal, with a checkpoint")
    batch.add_argument(
        "--part", metavar="K/N", help="take the K-th of every N images" if all_help else argparse.SUPPRESS
    )
    _add_options(batch, all_help, (*_OF_ONE_OUTPUT, "--series", "--resume"), hidden=("--channel-axis",))


def _add_calibrate(commands: Any) -> None:
    calibrate = commands.add_parser(
        "calibrate",
        help="measure the noise and the gain from two exposures, or the noise in a flat region",
        usage="tvstokes calibrate A (B | --flat REGION) --save-noise FILE.json [options]",
        description="Measure the noise, for --noise-from. Give --best and --volume as you will give them to denoise.",
    )
    calibrate.add_argument("first", metavar="A", help="an exposure, or a reconstruction from the even projections")
    calibrate.add_argument("second", metavar="B", nargs="?", help="a second one, or that from the odd projections")
    calibrate.add_argument("--save-noise", metavar="FILE.json", required=True, help="where the model goes")
    calibrate.add_argument("--flat", metavar="Y0:Y1,X0:X1", help="a uniform region of A; further axes in front")
    calibrate.add_argument("--for", choices=("single", "mean"), help="what will be denoised (default: single, like A)")
    calibrate.add_argument("--preview", metavar="FILE.png", help="draw the results, the noise and the gain")
    calibrate.add_argument("--dataset-b", metavar="PATH", help="B's dataset, if it is another than A's")
    for flag in ("--best", *_READING, "--spacing", "--missing", "--colour", "--workers", "--overwrite", "--quiet"):
        _add(calibrate, flag)


def _build(all_help: bool) -> _Parser:
    parser = _Parser(
        prog="tvstokes", description="TV-Stokes image denoising, on a laptop or over MPI.", epilog=_OVERVIEW
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    _add_runs(commands, all_help)
    _add_calibrate(commands)

    plan = commands.add_parser("plan", help="size a job: process grid, memory, disk and time")
    plan.add_argument("input", metavar="INPUT|SHAPE", nargs="?", help="a file, or a shape: 50000x50000, 2048x2048x2048")
    plan.add_argument("output", metavar="OUTPUT", nargs="?", help="its name tells the format (default: plain HDF5)")
    plan.add_argument("--shape", metavar="HxW", help="the same as giving the shape in place of the file")
    plan.add_argument("--ranks", metavar="N", help="the number of ranks (default: the fewest that fit --memory, or 1)")
    plan.add_argument("--memory", metavar="SIZE", help="the memory of one rank, such as 2G or 1800M")
    plan.add_argument("--json", action="store_true", help="print JSON")
    for flag in (*_READING, *_SIZING):
        _add(plan, flag)

    compare = commands.add_parser("compare", help="print the PSNR, MSSIM and SSIM of two images")
    compare.add_argument("first", metavar="A", help="the reference, whose type sets the default data range")
    compare.add_argument("second", metavar="B")
    compare.add_argument("--json", action="store_true", help="print JSON")
    for flag in (*_READING, "--data-range"):
        _add(compare, flag)
    compare.add_argument("--dataset-b", metavar="PATH", help="B's dataset; --dataset is A's")

    commands.add_parser("doctor", help="check MPI, HDF5, threads and the JIT cache")
    return parser


def _with_negatives_attached(words: list[str]) -> list[str]:
    """Join each negative value to its flag with `=`, since argparse takes a value such as -1e-3 for a flag."""
    result: list[str] = []
    for word in words:
        if result and _FLAGS.get(result[-1], ("", ""))[1] and re.match(r"-\.?\d", word):
            result[-1] += f"={word}"
        else:
            result.append(word)
    return result


def _suggestion(unknown: list[str], names: list[str]) -> str:
    """Suggest a spelling for the first unknown flag. The `names` are those of the command's arguments."""
    flags = [word for word in unknown if word.startswith("--")]
    if not flags:
        return ""
    wrong = flags[0].removeprefix("--").partition("=")[0].replace("-", "_")
    right = set(names) - {"command", "input", "inputs", "output", "first", "second"}
    return suggestion(wrong, sorted(right), lambda name: "--" + name.replace("_", "-"))


def parse(words: list[str]) -> dict[str, Any]:
    """The `command` and its arguments, by name."""
    parser = _build(all_help="--help-all" in words)
    known, unknown = parser.parse_known_args(_with_negatives_attached(words))
    if unknown:
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{_suggestion(unknown, list(vars(known)))}")
    arguments = vars(known)
    if arguments.pop("version"):
        raise Answered(f"tvstokes {__version__}\n")
    if arguments["command"] is None:
        parser.error("name a command: try, denoise, calibrate, batch, plan, compare or doctor")
    if arguments["command"] != "batch" and arguments.get("series") == "all":
        raise InputError("--series all makes several outputs; use tvstokes batch INPUT --into FOLDER --series all")
    return arguments
