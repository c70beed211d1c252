"""Which of the files in a folder, or of those that match a pattern, are the slices of its image."""

import glob
import shlex
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.io.failures import reading
from tvstokes_mpi.io.formats import foreign
from tvstokes_mpi.io.formats.selection import is_accessory
from tvstokes_mpi.io.formats.slices.names import Series, by_template, is_slice, slices_at
from tvstokes_mpi.io.formats.tiff.choice import plane_of
from tvstokes_mpi.io.formats.tiff.opening import open_file

_MOST_NAMED = 5  # other files


@dataclass
class Chosen:
    """The files that are taken for slices, and what speaks against that."""

    paths: list[Path]
    passed_over: list[Path] = field(default_factory=list)  # TIFFs, such as a scanner's preview
    doubt: str = ""  # about their names
    against_volume: str = ""


def find_slices(path: Path) -> list[Path]:
    """The TIFF files at a path, or a refusal that says what else to do."""
    paths = slices_at(path)
    if paths:
        return paths
    if not path.is_dir():
        raise InputError(f"no TIFF file matches {path}")
    advice = ""
    if any(path.iterdir()):
        advice = f"; tvstokes batch {_pattern_for_all(path, [])} --into FOLDER takes its files one by one"
    raise InputError(foreign.refusal(path) or f"the folder {path} has no TIFF slices{advice}")


def choose(path: Path, paths: list[Path]) -> Chosen:
    """Choose among all the `paths` at a `path`. A doubt refuses a folder, but a pattern is taken at its word."""
    usual, *others = by_template(paths)
    if len(usual) == 1:  # no two names are alike
        return Chosen(paths)
    single = [group[0] for group in others if len(group) == 1]
    passed_over = [each for each in single if _is_no_slice(each, usual[0])]
    odd = [group[0] for group in others if group[0] not in passed_over]
    chosen = Chosen([each for each in paths if each not in passed_over], passed_over)
    series = Series(usual)
    if odd:
        chosen.doubt = f"{odd[0].name} is not named like {usual[0].name}"
        if any(len(group) > 1 for group in others):
            chosen.against_volume = f"it has several series of names; {series.pattern()} is one of them"
    else:
        chosen.doubt = series.gap() or ""
    if part := series.first_part():
        chosen.against_volume = f"its names count along several axes, such as channels; {part.pattern()} is one volume"

    if chosen.doubt and path.is_dir():
        advice = f"to go on all the same, give the pattern {_pattern_for_all(path, chosen.paths)}"
        if odd:
            advice = (
                f"give the pattern {series.pattern()} for the one series, or {_pattern_for_all(path, paths)} for all"
            )
        raise InputError(f"in {path}, {chosen.doubt}; {advice}")
    return chosen


def _is_no_slice(path: Path, usual: Path) -> bool:
    """Return whether a file that is not named like the `usual` slice also differs from it in kind, shape or type."""
    if is_accessory(path.stem):
        return True
    forms = set()
    for each in (path, usual):
        with ExitStack() as files, reading(each):
            series = open_file(each, files).series[0]
            forms.add((plane_of(series), series.dtype, series.keyframe.samplesperpixel))
    return len(forms) > 1


def _pattern_for_all(folder: Path, paths: list[Path]) -> str:
    endings = {each.suffix for each in paths}
    ending = endings.pop() if len(endings) == 1 else ""
    return shlex.quote(f"{glob.escape(str(folder))}/*{ending}")


def other_files(path: Path, chosen: Chosen) -> list[str]:
    """The names of a folder's files that are no slices, for the list of what is not kept."""
    others = list(chosen.passed_over)
    if path.is_dir():
        visible = [each for each in path.iterdir() if not each.name.startswith(".")]
        others += sorted(each for each in visible if not is_slice(each))
    names = [f"the file {each.name}" for each in others[:_MOST_NAMED]]
    if len(others) > _MOST_NAMED:
        names.append(f"{len(others) - _MOST_NAMED} more files")
    return names
