"""The keys of every stored record, by the name of its dataclass. `serial.py` writes and reads these and no others.

Users have files with these keys. So a key is never renamed or removed without a migration. A new one needs a default in
its dataclass, which older files then get; an older release refuses a checkpoint or a journal that has it.
"""

_KEYS = {
    # The checkpoint's header, in format 3
    "Checkpoint": "job tiles finished current implied checksums",
    "PieceState": "piece offset noises colours parameters tangent image numbers",
    # The journal's lines, in format 1
    "Header": "job tiles input_stamp release format_version",
    "Finished": "unit digests records tallies seams",
    "Digests": "image tau",
    "SeamSample": "axis after values",
    # The receipt, in format 3
    "Receipt": "facts metadata stamps input_stamp format_version",
    # The bookmarks, in format 1
    "Reached": """
        job input_name input_stamp release format_version stamps are_copies_alike input_marks survey settings
        output_marks
    """,
    "Mark": "steps findings",
    "Findings": "read written unreadable statistics",
    "Statistics": "count mean variance low high",
    "SurveyProgress": "candidates cell cells surveys scans",
    "MarkerCandidate": "value certain",
    "Survey": "low high offset missing undeclared first_undeclared digest bright candidate is_empty digest_of_gaps",
    "Scan": "pixels low high missing undeclared first_undeclared digests digests_of_gaps typical",
    # Parts of several of those
    "Job": "options input output is_tiled pixels missing_values output_type",
    "Options": """
        variant method sigma delta alpha epsilon data_range noise gain read_noise dark_level noise_from stack_noise
        strength hot_pixels colour best refine tune tol max_iter stop history inner_iter precision grid overlap
        relaxation projection volume spacing tile memory workers scratch save output_dtype output_range channel_axis
        stack_axis missing nan quiet progress dataset series raw compression checkpoint checkpoint_every resume report
        save_noise preview overwrite
    """,
    "TilePlan": "tiling settings shared",
    "Tiling": "shape core margin step",
    "Settings": "noises parameters rough dithers",
    "Noise": """
        name sigma traits shape photons doubt is_chroma block error curve tails texture spikes along_z border classes
        strength calibrated
    """,
    "Photons": "gain dark_level read_noise sigma darkest",
    "Curve": "brightness levels sigma",
    "Parameters": "variant sigma data_range delta alpha epsilon",
    "PlaneRecord": "noise parameters tally",
    "Tally": "tangent image hot_pixels_removed clipped dithered removed compared",
    "Progress": "iterations seconds finished converged gap energy dual_energy bias checks history",
}

SCHEMAS = {name: tuple(keys.split()) for name, keys in _KEYS.items()}
