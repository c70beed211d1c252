"""--best: what it does, what it says, and that it works wherever a plain run does."""

import json
import shlex

import numpy as np
import pytest

from support import clean_image, noisy_image, psnr, tvstokes
from tvstokes_mpi import InputError, denoise

SHAPE = (131, 149)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_refines_a_rough_guide_and_leaves_the_other_defaults_alone():
    noisy = noisy_image(SHAPE)
    plain, refined, best = (denoise(noisy, **options) for options in ({}, {"refine": True}, {"best": True}))
    used = [(each.report["parameters"]["refine"], each.report["parameters"]["tol"]) for each in (plain, refined, best)]
    assert used == [(False, 1e-3), (True, 1e-3), (True, 1e-2)]
    assert np.array_equal(best.image, denoise(noisy, refine=True, tol=1e-2).image)
    assert np.array_equal(denoise(noisy, best=True, tol=1e-3).image, refined.image)
    assert psnr(best.image, clean_image(SHAPE)) > psnr(refined.image, clean_image(SHAPE)) - 0.1


def test_a_plain_command_mentions_it_and_its_own_flags_say_what_was_done():
    np.save("in.npy", noisy_image(SHAPE))
    assert tvstokes("denoise", "in.npy", "plain.npy").stderr.count("--best") == 1
    lines = tvstokes("denoise", "in.npy", "best.npy", "--best").stderr.splitlines()
    (used,) = [line.partition("used: ")[2] for line in lines if "--best" in line]
    assert used.endswith("--best --refine --tol 0.01")
    tvstokes("denoise", "in.npy", "again.npy", *shlex.split(used))
    assert np.load("again.npy") == pytest.approx(np.load("best.npy"), abs=1e-4)


@pytest.mark.launch
def test_blocks_that_are_too_small_to_refine_give_the_plain_result_and_a_warning():
    noisy = noisy_image((12, 60))
    np.save("in.npy", noisy)
    done = tvstokes("denoise", "in.npy", "out.npy", "--best", "--grid", "2x1", "--report", "-", ranks=2)
    assert done.stderr.count("too small to refine") == 1
    used = json.loads(done.stdout)["parameters"]
    assert (used["best"], used["refine"], used["tol"]) == (True, False, 1e-3)
    assert np.load("out.npy") == pytest.approx(denoise(noisy).image, abs=2e-3)


def test_memory_that_is_too_small_to_refine_gives_the_plain_result_and_a_warning():
    np.save("in.npy", np.random.default_rng(1).normal(noisy_image((150, 150)), 0.1, (20, 150, 150)))
    words = "denoise", "in.npy", "out.npy", "--volume", "--precision", "float64", "--tile", 150, "--memory", "242M"
    assert "not enough memory" in tvstokes(*words, "--refine", status=2).stderr
    assert "too little memory to refine" in tvstokes(*words, "--best").stderr
    plain = denoise(np.load("in.npy"), volume=True, precision="float64")
    assert np.load("out.npy") == pytest.approx(plain.image, abs=1e-9)


def test_a_run_that_could_not_go_on_without_refining_either_is_refused():
    with pytest.raises(InputError, match="not enough memory"):
        denoise(noisy_image(SHAPE), best=True, memory="100M")
