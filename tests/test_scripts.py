"""The experiments and benchmarks, at sizes that only show that they work."""

import re
import sys

import numpy as np
import pytest
from PIL import Image
from skimage.restoration import denoise_tv_chambolle

from support import ROOT, clean_image, counts, execute
from toolkit import fgp


def script(name, *words, **keywords):
    return execute(sys.executable, ROOT / "scripts" / f"{name}.py", *words, timeout=220, **keywords).stdout


def rows(text):
    """The cells of Markdown tables, without their headers."""
    tables = re.findall(r"^\| ---.*\n((?:\|.*\n)+)", text, re.M)
    return [line.strip("| ").split(" | ") for table in tables for line in table.splitlines()]


@pytest.mark.slow
@pytest.mark.parametrize("own_pictures", [False, True])
def test_the_comparison_of_variants_writes_its_tables(tmp_path, own_pictures):
    Image.fromarray((clean_image((20, 30)) * 255).astype("u1")).save(tmp_path / "mine.PNG")
    summary = rows(
        script("experiments/compare_variants", "--quick", "--out", tmp_path, *["--pictures", tmp_path] * own_pictures)
    )
    means = np.array([row[2:] for row in summary[:4]], float)
    assert np.all(np.diff(means, axis=0) < 0) and means.min() > 12
    names = {row[0] for row in rows((tmp_path / "variants.md").read_text()) if len(row) > 2}
    assert names == ({"mine.PNG"} if own_pictures else {"ramps", "camera"})


@pytest.mark.slow
def test_the_recipes_pictures_are_drawn_and_bright_spots_keep_more_light(tmp_path):
    kept = [int(row[2][:-1]) for row in rows(script("experiments/recipe_pictures", "--quick", "--out", tmp_path))]
    assert kept == sorted(kept) and kept[-1] > 90
    assert len(list(tmp_path.glob("recipe-*.png"))) == 3


@pytest.mark.slow
def test_the_validation_runs_on_nine_ranks_and_draws(tmp_path):
    runs = rows(script("experiments/validate_decomposition", "--quick", "--out", tmp_path))
    assert len(runs) == 5 and all(0 < float(run[3]) < 0.03 for run in runs)
    assert len(list(tmp_path.glob("validation-*.png"))) == 2


@pytest.mark.slow
def test_the_speed_benchmark_gives_every_ratio(tmp_path):
    ratios = [row for row in rows(script("benchmarks/speed", "--quick")) if " / " in row[0]]
    assert len(ratios) == 15 and all(float(row[2]) > 0 for row in ratios)


@pytest.mark.slow
def test_the_benchmark_of_peers_times_all_of_them():
    found = rows(script("benchmarks/peers", "--quick", "--against", ROOT))
    assert [len(row) for row in found] == [7] * 3 + [5] * 3 + [4] * 6 + [3] * 13
    assert all(float(cell) > 0 for row in found for cell in row[1:])


@pytest.mark.parametrize("shape", [(23, 31), (7, 11, 13)])
def test_the_baseline_finds_the_minimiser_that_scikit_image_does(shape):
    image = np.random.default_rng(0).random(shape)
    result = fgp.denoise(image, 0.2, fgp.iterations_to(1e-5, image, 0.2))
    np.testing.assert_allclose(result, denoise_tv_chambolle(image, weight=0.2, eps=0, max_num_iter=3000), atol=3e-3)


@pytest.mark.slow
def test_the_benchmark_of_tolerances_draws_every_one(tmp_path):
    found = np.array(rows(script("benchmarks/tolerance", "--quick", "--out", tmp_path)), float)
    assert found.shape == (7, 7) and found[:, 2::2].min() > 25 and (tmp_path / "tolerance.png").exists()


@pytest.mark.slow
def test_the_quality_benchmark_runs():
    table = {row[0]: row[1:] for row in reversed(rows(script("benchmarks/quality", "--quick")))}
    assert all(float(table[name][0]) > 25 for name in ("0.02", "back-projected, Hann"))


@pytest.mark.slow
def test_the_benchmark_of_real_frames_scores_kinds_and_volumes_and_draws_them(tmp_path):
    light = 50 * clean_image()
    np.savez(tmp_path / "lamp_1.npz", noisy=counts(light).astype("u1"), clean=light)
    np.savez(tmp_path / "lamp_2.npz", noisy=counts(np.dstack([light] * 3), 1), clean=np.dstack([light] * 3))
    movie = light * np.ones((4, 1, 1))
    np.savez(tmp_path / "movie.npz", noisy=counts(movie), clean=counts(20 * movie, 1) / 20, floor=light.mean() / 20)
    table = {row[0]: row[1:] for row in rows(script("benchmarks/real_frames", tmp_path, "--pictures", tmp_path))}
    for name, count in ("lamp", 2), ("movie", 1):
        found, unchanged, blurred, *results = map(float, table[name])
        assert found == count and unchanged < min(blurred, -6) and min(results) > -2
    assert len(list(tmp_path.glob("*.png"))) == 3


@pytest.mark.slow
def test_the_benchmark_of_harm_counts_each_kind_of_scene():
    found = rows(script("benchmarks/harm", "--cases", 16))
    assert [row[:2] for row in found] == [[scene, "4"] for scene in ("periodic", "porous", "sparse", "ordinary")]


def test_the_memory_benchmark_finds_resident_memory_within_the_bound():
    for row in rows(script("benchmarks/memory", "--sides", 2048, "--ranks", 2)):
        assert 36 < float(row[2]) <= 48 and abs(int(row[4].rstrip("%"))) <= 15


def test_the_traffic_model_matches_the_counts():
    sent = np.array([row[2:] for row in rows(script("benchmarks/traffic", "--side", 700, "--most-ranks", 4))], float)
    np.testing.assert_allclose(sent[:, 1::2], sent[:, ::2], rtol=0.15)


@pytest.mark.slow
def test_measured_and_predicted_scaling_share_a_table(tmp_path):
    (tmp_path / "runs").write_text("".join(script("scaling", "measure", "weak", 100, ranks=n) for n in (1, 2)))
    measured, predicted = (
        script("scaling", *words, "--out", tmp_path) for words in (["table", tmp_path / "runs"], ["predict"])
    )
    assert [row[1:3] for row in rows(measured)] == [["100²", "1"], ["141²", "2"]]
    assert rows(predicted)[-1][1:3] == ["200,000²", "4096"] and "predicted" in predicted


@pytest.mark.slow
def test_the_benchmark_of_files_gives_its_ratios():
    found = rows(script("benchmarks/files", "--quick", "--only", "speed"))
    assert len(found) == 6 and all(float(cell.split("=")[1]) > 0 for row in found for cell in row[1:])


@pytest.mark.slow
def test_the_benchmark_of_many_files_gives_its_ratios():
    found = rows(script("benchmarks/batch", "--count", 4, "--rounds", 1))
    assert len(found) == 3 and all(float(cell) > 0 for row in found for cell in row[1:])


@pytest.mark.slow
def test_the_benchmark_of_volumes_gives_every_figure(tmp_path):
    found = rows(script("benchmarks/volumes", "--quick", "--out", tmp_path))
    assert [len(row) for row in found] == [7] * 2 + [3] * 2 + [4] * 8 and all(float(row[2]) > 0 for row in found)


@pytest.mark.slow
def test_the_benchmark_of_bookkeeping_stops_and_resumes():
    (row,) = rows(script("benchmarks/bookkeeping", "--quick"))
    assert row[0] == "100" and all(float(cell) > 0 for cell in row)


@pytest.mark.slow
def test_the_simulation_of_many_ranks_gives_every_phase():
    found = rows(script("benchmarks/many_ranks", "--ranks", 3, "--shrink", 8))
    assert [len(row) for row in found] == [11] * 3 + [6] * 3
    for row in found[:3]:
        assert sum(map(float, row[2:9])) == pytest.approx(float(row[9]), abs=0.05)


@pytest.mark.slow
def test_the_benchmark_of_writes_gives_its_ratios():
    found = rows(script("benchmarks/writes", "--side", 512, "--grids", 2, "--rounds", 1))
    assert len(found) == 3 and all(float(row[3]) > 0 for row in found)


@pytest.mark.slow
def test_the_benchmark_of_picture_for_time_scores_and_draws_all_methods(tmp_path):
    found = script("benchmarks/picture_for_time", "--quick", "--plot", tmp_path / "plot.png")
    assert len(rows(found)) >= 8 and "FGP to 1e-3" in found and (tmp_path / "plot.png").stat().st_size > 10_000
