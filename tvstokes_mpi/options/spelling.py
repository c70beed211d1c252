"""Telling a user which option they may have meant."""

import difflib
from collections.abc import Callable, Iterable

# scikit-image's names for what is nearest to one of ours, and how ours differs.
_OF_SCIKIT_IMAGE = {
    "weight": ("strength", ", which is 1 for the smoothing that suits the noise"),
    "eps": ("tol", ""),
    "max_num_iter": ("max_iter", ""),
    "n_iter_max": ("max_iter", ""),
    "multichannel": ("channel_axis", ""),
}


def suggestion(wrong: str, names: Iterable[str], as_typed: Callable[[str], str]) -> str:
    """The end of a message that names the nearest of the right `names`, or nothing if none is near."""
    names = list(names)
    nearest, remark = _OF_SCIKIT_IMAGE.get(wrong, ("", ""))
    if nearest in names:
        return f"; use {as_typed(nearest)}{remark}"
    matches = difflib.get_close_matches(wrong.lower(), names, n=1)
    if not matches:
        matches = [name for name in names if wrong in name.split("_")]
    if not matches:
        return ""
    return f"; did you mean {as_typed(matches[0])}?"
