"""The one definition of "the same run". The checkpoint, the journal and the receipt all store it."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from enum import Enum
from typing import Any

import numpy as np

from tvstokes_mpi.io.image.description import Axis, Description
from tvstokes_mpi.io.image.stack import Stack
from tvstokes_mpi.io.writing.output import Output
from tvstokes_mpi.model.survey import Survey
from tvstokes_mpi.options.options import Affects, Options, flag
from tvstokes_mpi.system.machine import size_text

_LONGEST_TEXT = 80  # characters of a fact; a longer one is kept as its digest
DIGEST = "sha256:"


class Topic(Enum):
    """What a fact is about. The values complete "it was made ..." for a job that differs there."""

    OPTIONS = "with other parameters"
    INPUT = "from another image"
    OUTPUT = "for another output"


@dataclass(frozen=True)
class Fact:
    """One thing in which two jobs can differ, in words for a message."""

    topic: Topic
    name: str
    text: str


@dataclass(frozen=True)
class Job:
    """All that decides the output. Two runs whose jobs agree make the same pixels, up to rounding.

    Every field of `Options` and of `Description` counts, unless it is marked as harmless where it is declared.
    The last three fields are None until the input has been surveyed.
    """

    options: Options
    input: dict[str, str]
    output: dict[str, str]
    is_tiled: bool
    pixels: str | None = None
    missing_values: str | None = None  # a digest of what the missing pixels hold, since they come back as they are
    output_type: str | None = None

    @classmethod
    def of(cls, options: Options, output: Output, is_tiled: bool) -> "Job":
        """Return the job for options whose grid and colours are already chosen."""
        return cls(_counted(options, is_tiled), input_facts(output.stack), output_facts(output), is_tiled)

    def with_pixels(self, surveys: list[Survey]) -> "Job":
        pixels = np.array([found.digest for found in surveys], "<u8")
        missing = np.array([found.digest_of_gaps for found in surveys], "<u8")
        return replace(self, pixels=_digest(pixels.tobytes()), missing_values=_digest(missing.tobytes()))

    def facts(self) -> Iterator[Fact]:
        """Yield all that is known of the job, the user's options first."""
        for option in fields(Options):
            yield option_fact(option.name, getattr(self.options, option.name))
        yield from _named_facts(Topic.INPUT, self.input)
        if self.pixels is not None:
            yield pixels_fact(self.pixels)
        if self.missing_values is not None:
            yield Fact(Topic.INPUT, "the input's missing pixels", self.missing_values)
        yield from _named_facts(Topic.OUTPUT, self.output)
        if self.output_type is not None:
            yield output_type_fact(self.output_type)
        yield solve_fact(self.is_tiled)

    def difference(self, earlier: "Job") -> str | None:
        """Describe the first difference from an earlier job, or return None."""
        return first_difference(earlier.facts(), self.facts())


def first_difference(earlier: Iterable[Fact], now: Iterable[Fact]) -> str | None:
    """Words that complete "it was made ...". Only facts that are known on both sides are compared."""
    then = {fact.name: fact.text for fact in earlier}
    for fact in now:
        old = then.get(fact.name, fact.text)
        if old == fact.text:
            continue
        if old.startswith(DIGEST) or fact.text.startswith(DIGEST):
            return f"{fact.topic.value}: there is a change in {fact.name}"
        return f"{fact.topic.value}: {fact.name} was {old} and is now {fact.text}"
    return None


def _counted(options: Options, is_tiled: bool) -> Options:
    """Return the options with defaults spelt out, and with those reset that make no difference to this run."""
    harmless = [option.name for option in fields(Options) if option.metadata["affects"] is Affects.NOTHING]
    if options.method != "schwarz":  # whose iterates depend on its subdomains
        harmless += ["grid", "overlap", "relaxation"]
    if options.tile or not is_tiled:  # or else the size of the tiles follows from it
        harmless.append("memory")
    if options.sharing == replace(options, stack_noise=None).sharing:
        harmless.append("stack_noise")
    counted = replace(options, **{name: getattr(Options, name) for name in harmless})
    return replace(counted, tol=options.tolerance, max_iter=options.cap, noise=options.noise_model)


def option_fact(name: str, value: object) -> Fact:
    """An option's value, as a fact of a job."""
    affects = Options.__dataclass_fields__[name].metadata["affects"]
    topic = Topic.OUTPUT if affects is Affects.OUTPUT else Topic.OPTIONS
    if name == "missing" and value == ():
        text = "none"
    elif value is None or value == ():
        text = "not given"
    elif name == "noise_from":
        text = _text(value)
    elif name == "memory" and isinstance(value, int):
        text = f"{size_text(value)} ({value} bytes)"
    elif isinstance(value, tuple):
        text = "x".join(map(str, value))
    else:
        text = str(value)
    return Fact(topic, flag(name), text)


def pixels_fact(digest: str) -> Fact:
    """The digest of the input's pixels, as a fact of a job."""
    return Fact(Topic.INPUT, "the input's pixels", DIGEST + digest.removeprefix(DIGEST))


def output_type_fact(name: str) -> Fact:
    """The output's type, as a fact of a job."""
    return Fact(Topic.OUTPUT, "the output's type", name)


def solve_fact(is_tiled: bool) -> Fact:
    """Whether the solve is tiled, as a fact of a job."""
    return Fact(Topic.OPTIONS, "the solve", "in tiles" if is_tiled else "whole")


def _named_facts(topic: Topic, texts: dict[str, str]) -> Iterator[Fact]:
    """Yield the texts of `input_facts` or `output_facts` as facts."""
    for name, text in texts.items():
        yield Fact(topic, f"the {topic.name.lower()}'s {name}", text)


def input_facts(stack: Stack) -> dict[str, str]:
    """How the input is read, and all that it says about its pixels."""
    axes = stack.axes
    facts: dict[str, Any] = {
        "shape": axes.shape,
        "type": stack.dtype.name,
        "pair of axes of a plane": (axes.y, axes.x),
        "axis of depth": axes.z,
        "axis of channels": axes.channel,
        "being RGB": stack.is_rgb,
        "having a mask": stack.stored.mask is not None,
    }
    for trait in fields(Axis):
        facts[f"{trait.name} by axis"] = tuple(getattr(axis, trait.name) for axis in stack.description.axes)
    for trait in fields(Description):
        if trait.name != "axes" and not trait.metadata.get("harmless"):
            facts[trait.name.replace("_", " ")] = getattr(stack.description, trait.name)
    return {name: _text(value) for name, value in facts.items()}


def output_facts(output: Output) -> dict[str, str]:
    """The kind of file that the output is."""
    return {
        "format": output.format.name,
        "layout": "plain" if output.is_in_place else "compressed or rearranged",
        "list of file names": _text(output.writer.names),
    }


def _text(value: object) -> str:
    text = ascii(value)
    if isinstance(value, str) and value.isidentifier():
        text = value
    if len(text) > _LONGEST_TEXT:
        return _digest(text.encode())
    return text


def _digest(content: bytes) -> str:
    return DIGEST + hashlib.sha256(content).hexdigest()
