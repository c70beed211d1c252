"""Numbers out of all proportion, in a noise file or in the result, give a refusal and never a spoilt picture."""

import copy
import json

import numpy as np
import pytest

from support import blurred_noise, clean_image, counts, names, noisy_image, save, tvstokes
from tvstokes_mpi import InputError, denoise, denoise_file

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::tvstokes_mpi.ConvergenceWarning")

CLEAN = 60 * clean_image((96, 96))
IMAGES = {
    "white": noisy_image((96, 96)),
    "poisson": 2.0 * counts(CLEAN) + 100,
    "correlated": CLEAN + blurred_noise(CLEAN.shape, 3, 1),
    "measured": CLEAN + np.sqrt(CLEAN) * np.random.default_rng(0).standard_t(3, CLEAN.shape),
}


def model_of(kind):
    return denoise(IMAGES[kind], noise=kind).report["noise_model"]


def places_of_numbers(node, place=()):
    """Of a list, only the first and the last."""
    if isinstance(node, dict):
        for key, value in node.items():
            yield from places_of_numbers(value, (*place, key))
    elif isinstance(node, list):
        for n in {0, len(node) - 1}:
            yield from places_of_numbers(node[n], (*place, n))
    elif isinstance(node, int | float):
        yield place


def edited(document, place, value):
    node = document = copy.deepcopy(document)
    for key in place[:-1]:
        node = node[key]
    node[place[-1]] = value
    return document


@pytest.mark.parametrize("kind", IMAGES)
def test_any_number_of_a_noise_file_is_refused_or_gives_a_picture(kind):
    image, model = IMAGES[kind], model_of(kind)
    spread = np.ptp(image)
    for place in places_of_numbers(model):
        for value in (1e-300, 1e-20, 1e20, -1e20, 1e300, -1e300, 10**400):
            try:
                result = denoise(image, noise_from=edited(model, place, value), refine=True, max_iter=16).image
            except InputError:
                continue
            assert abs(result.mean() - image.mean()) < 0.02 * spread, (place, value)
            assert result.std() > 0.3 * image.std(), (place, value)


@pytest.mark.parametrize(("key", "value"), [("read_noise", 1e20), ("gain", 1e300), ("dark_level", 1e6)])
def test_a_noise_file_is_refused_in_the_words_of_the_same_flags(key, value):
    model = model_of("poisson")
    photons = model["channels"][0][0]["photons"] | {key: value}
    flags = {name: photons[name] for name in ("gain", "dark_level", "read_noise", "sigma")}
    with pytest.raises(InputError) as as_flags:
        denoise(IMAGES["poisson"], **flags)
    with pytest.raises(InputError) as as_file:
        denoise(IMAGES["poisson"], noise_from=edited(model, ("channels", 0, 0, "photons"), photons))
    assert str(as_file.value).endswith(str(as_flags.value))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[" * 100_000 + "]" * 100_000, "nested too deeply"),
        ("1" * 5000, "too many digits"),
        (json.dumps({"format": "tvstokes_mpi noise", "version": "1"}), "its version is '1'"),
    ],
    ids=["nesting", "digits", "version"],
)
def test_a_noise_file_of_absurd_form_names_the_cause(tmp_path, text, cause):
    (tmp_path / "noise.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        denoise(noisy_image(), noise_from=tmp_path / "noise.json")


def test_a_blank_plane_is_no_reason_to_refuse_a_noise_file():
    image = IMAGES["poisson"] + 1e6
    model = denoise(image, noise="poisson").report["noise_model"]
    result = denoise(np.array([image, 0 * image]), stack_axis=0, noise_from=model).image
    assert not result[1].any() and result[0].std() < image.std()


@pytest.mark.parametrize("options", [{}, {"tile": 30}, {"compression": "gzip"}], ids=str)
def test_a_result_that_overflows_its_type_is_not_published(source, target, options):
    with pytest.raises(InputError, match="not finite in float32, although the input is"):
        denoise_file(save(source, 1e39 * noisy_image()), target, output_dtype="float32", **options)
    assert names(target.parent) == ["in.h5"]


@pytest.mark.launch
def test_all_ranks_hear_that_one_has_no_finite_result(source, target):
    image = 1e38 * noisy_image()
    image[-10:] += 3e38
    result = tvstokes("denoise", save(source, image), target, "--output-dtype", "float32", ranks=2, status=2)
    assert result.stderr.count("is not finite") == 1 and not target.exists()
