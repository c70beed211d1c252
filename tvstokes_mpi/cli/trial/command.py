"""A trial from the input to its sheet, on one rank."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path

from tvstokes_mpi.cli.trial import sheet
from tvstokes_mpi.cli.trial.blocks import read_with_nan
from tvstokes_mpi.cli.trial.search import Search
from tvstokes_mpi.cli.trial.solving import Tried, shared_models, solve_variants
from tvstokes_mpi.errors import InputError
from tvstokes_mpi.estimate.noise import check_size
from tvstokes_mpi.io.failures import require
from tvstokes_mpi.io.reading.source import open_stack
from tvstokes_mpi.io.writing import publishing
from tvstokes_mpi.io.writing.targets import check_small_files
from tvstokes_mpi.model.record import PlaneRecord
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.pieces import weights_of, with_colour_chosen
from tvstokes_mpi.run import region
from tvstokes_mpi.run.display import Display
from tvstokes_mpi.run.report import entry_of_plane
from tvstokes_mpi.run.summary import noise_in_words, origin_of_noise
from tvstokes_mpi.run.warmup import compiling_shown
from tvstokes_mpi.system.blas import with_one_blas_thread

_LONGEST, _MOST_VALUES = 2048, 1 << 24  # of a region


@with_one_blas_thread
def try_region(source: Path, target: Path, wanted: str | None, options: Options, flags: list[str]) -> None:
    """Draw the sheet for a region.

    `wanted` is the value of --region. `flags` are the user's others that bear on the result, as they were typed.
    """
    if options.against_tiles:
        raise InputError(f"a region cannot be tried by itself, as {options.against_tiles}")
    with ExitStack() as cleanup:
        stack = open_stack(source, options, cleanup)
        if target.suffix.lower() != ".png":
            raise InputError(f"the sheet needs a name that ends in .png, not {target}")
        require("matplotlib", "tvstokes try")
        check_small_files({"sheet": target}, stack.stored.files, options.overwrite)
        options = with_colour_chosen(options, stack)
        check_size(stack.shape, options)
        requested = region.parse("--region", wanted, stack, options)
        lengths = list(map(len, requested.spans.values()))
        if max(lengths, default=0) > _LONGEST or math.prod(lengths) > _MOST_VALUES:
            fault = "is too large to be drawn nine times at full resolution"
            raise region.refusal("--region", wanted, fault, stack, options)
        for text in stack.stored.cautions:
            warnings.warn(text, stacklevel=1)

        cleanup.enter_context(compiling_shown(options))
        search = Search(stack, options)
        part, excerpt = search.choose(requested)
        if stack.is_alpha(part.piece[0]):
            raise InputError(f"--region {wanted} is in the alpha channel of {stack.name}, which is not denoised")
        sample = excerpt.image if excerpt else read_with_nan(stack, part.place)[1]
        shared = shared_models(stack, options, search, part)
        tried = solve_variants(stack, options, part, sample, shared)

    record = entry_of_plane(PlaneRecord(tried.settings.noises[0], tried.settings.parameters[0]), options)
    heading = [f"{stack.name}, --region {region.as_text(part, stack, options)}", "no noise found, so nothing changes"]
    if tried.settings.parameters[0]:
        heading[1] = noise_in_words(record, origin_of_noise(options))
    aspect = None
    if options.volume:
        depth, _, width = weights_of(stack, options)
        aspect = width / depth
        heading[0] += "; each picture is a cut across z, above one across y"
    captions = sheet.Captions(heading, _flags_of_each(tried, flags, options))
    publishing.save_whole(target, sheet.draw(tried, record, captions, aspect), options.overwrite)
    display = Display(options, 0, 1)
    for line in (f"tried {heading[0]}", heading[1], f"wrote {target}"):
        display.say(line)


def _flags_of_each(tried: Tried, flags: list[str], options: Options) -> list[str]:
    if tried.has_undeclared_nan and options.nan == "refuse":
        flags = [*flags, "--nan fill"]
    texts = []
    for variant in tried.variants:
        own = [*flags, f"--strength {variant.options.strength:g}"]
        if variant.options.best:
            own.insert(0, "--best")
        texts.append(" ".join(own))
    return texts
