"""The examples in the docs run. Blocks marked `bash` are left out: they install, take long, or need a cluster."""

import os
import re
import shlex
import shutil
import struct
import sys

import h5py
import numpy as np
import pytest
import tensorstore
import tifffile

from support import COMMAND, ENVIRONMENT, MAIN, ROOT, clean_image, counts, execute, forked_python, noisy_image, save
from tvstokes_mpi import denoise
from tvstokes_mpi.options.options import Options, flag

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```(sh|python)\n(.*?)^```", re.M | re.S)
WITH_EXAMPLES = [page for page in PAGES if EXAMPLE.search(page.read_text())]


@pytest.fixture(scope="module")
def forked_command(tmp_path_factory):
    """The environment in which a shell finds a `tvstokes` that starts quickly."""
    script = tmp_path_factory.mktemp("bin") / "tvstokes"
    script.write_text(f'#!/bin/sh\nexec {shlex.join(map(str, [*forked_python(), MAIN]))} "$@"\n')
    script.chmod(0o755)
    return {"PATH": f"{script.parent}{os.pathsep}{ENVIRONMENT['PATH']}"}


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, forked_command):
    save(tmp_path / "noisy.h5", noisy_image())
    save(tmp_path / "truth.h5", clean_image())
    tifffile.imwrite(tmp_path / "noisy.tif", noisy_image())
    np.save(tmp_path / "colour.npy", np.dstack([noisy_image()] * 3))
    np.save(tmp_path / "volume.npy", [noisy_image((40, 50), seed=n) for n in range(12)])
    for seed, name in enumerate(("even", "odd")):
        volume = np.pad(clean_image(), ((0, 0), (0, 40)), constant_values=0.1) * np.ones((8, 1, 1))
        with h5py.File(tmp_path / f"{name}.h5", "w") as file:
            file["exchange/data"] = np.random.default_rng(seed).normal(volume, 0.1).astype("f4")
    shutil.copy(tmp_path / "odd.h5", tmp_path / "whole.h5")
    (tmp_path / "ct").mkdir()
    for n in range(12):
        tifffile.imwrite(tmp_path / f"ct/slice{n}.tif", noisy_image((40, 50), seed=n).astype("f4"))
    cells = counts(30 * clean_image() * np.ones((5, 2, 1, 1))).astype("u2")
    tifffile.imwrite(tmp_path / "cells.tif", cells, imagej=True, metadata={"axes": "ZCYX", "spacing": 2, "unit": "um"})
    tifffile.imwrite(tmp_path / "mosaic.tif", noisy_image((300, 400)).astype("f4"), tile=(64, 64))
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["entry/frames"], file["entry/dark"] = [noisy_image()] * 2, clean_image()
    frames = counts(30 * clean_image() * np.ones((10, 1, 1))).astype("u2")
    tifffile.imwrite(tmp_path / "movie.tif", frames, imagej=True, metadata={"axes": "TYX"})
    save(tmp_path / "projections.h5", frames)
    store = {"driver": "n5", "kvstore": {"driver": "file", "path": str(tmp_path / "cells.n5/s0")}}
    tensorstore.open(store, create=True, dtype="uint16", shape=cells[:, 0].shape).result()[...] = cells[:, 0]
    inputs = set(tmp_path.iterdir())
    for section in re.split(r"^#+ ", page.read_text(), flags=re.M):  # whose examples may build on each other
        for language, code in EXAMPLE.findall(section):
            if language == "sh":
                execute("bash", "-ec", code, cwd=tmp_path, env=forked_command)
            else:
                execute(sys.executable, "-c", code, cwd=tmp_path, ranks=2 if "mpi4py" in code else 1)
        for path in set(tmp_path.iterdir()) - inputs:
            shutil.rmtree(path) if path.is_dir() else path.unlink()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_code_exist(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for file, name in re.findall(r"`([\w/]+\.py):(\w+)`", text):
        assert re.search(rf"(def|class) {name}\b", (ROOT / "tvstokes_mpi" / file).read_text()), (file, name)


def test_every_option_is_documented():
    text = (ROOT / "docs/command.md").read_text()
    assert [name for name in Options.__annotations__ if f"`{flag(name)}" not in text] == []


def test_a_format_can_be_added_as_the_guide_says(tmp_path):
    formats = shutil.copytree(ROOT / "tvstokes_mpi", tmp_path / "tvstokes_mpi") / "io/formats"
    ((_, code),) = EXAMPLE.findall((ROOT / "CONTRIBUTING.md").read_text())
    (formats / "toy.py").write_text(code)
    table = (formats / "__init__.py").read_text()
    table = table.replace("import foreign,", "import toy, foreign,").replace("FORMATS = (", "FORMATS = (toy.FORMAT, ")
    (formats / "__init__.py").write_text(table)
    image = noisy_image().astype("f4")
    (tmp_path / "in.toy").write_bytes(struct.pack("<4sII", b"TOY!", *image.shape) + image.tobytes())

    execute(*COMMAND, "denoise", "in.toy", "out.toy", "--checkpoint", "state.h5", cwd=tmp_path, ranks=2)
    execute(*COMMAND, "batch", "in.toy", "--into", "tiled", "--tile", 40, cwd=tmp_path)
    for name, options in ("out.toy", {}), ("tiled/in.toy", {"tile": 40}):
        result = np.fromfile(tmp_path / name, "<f4", offset=12).reshape(image.shape)
        np.testing.assert_allclose(result, denoise(image, **options).image, atol=1e-4)
