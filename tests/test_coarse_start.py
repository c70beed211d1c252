"""Starting from coarser grids saves iterations, and changes neither the minimiser nor the memory."""

import numpy as np
import pytest

from support import PAPER, noisy_image
from tvstokes_mpi import denoise
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.planning.sizing import workspace_bytes
from tvstokes_mpi.solvers import coarse
from tvstokes_mpi.workspace import Workspace


def volume(shape):
    return np.array([noisy_image(shape[1:], seed=n) + n / 100 for n in range(shape[0])])


CASES = {
    "tangent field": (noisy_image((191, 257)), {}),
    "gradient": (noisy_image((256, 190)), {"variant": "gradient"}),
    "volume": (volume((23, 37, 41)), {"volume": True}),
    "thick slices": (volume((13, 50, 61)), {"volume": True, "spacing": (3, 1, 1)}),
    "two slices": (volume((2, 130, 141)), {"volume": True}),
}


@pytest.mark.parametrize("name", CASES)
def test_it_reaches_the_same_minimum_in_fewer_iterations(name, monkeypatch):
    image, options = CASES[name]
    options = options | PAPER | {"delta": 0.25, "alpha": 4, "sigma": 0.1}
    warm = denoise(image, **options)
    monkeypatch.setattr(coarse, "will_be_long", lambda *_: False)
    cold, exact = denoise(image, **options), denoise(image, tol=2e-5, **options)
    for step in ("tangent", "image"):
        assert warm.report["steps"][step]["iterations"] < 0.8 * cold.report["steps"][step]["iterations"]
    found, least = (result.report["steps"]["tangent"] for result in (warm, exact))
    assert least["energy"] * (1 - least["gap"]) <= found["energy"] <= least["energy"] / (1 - found["gap"])
    assert np.std(warm.image - exact.image) < 0.003


def test_a_weak_solve_does_without(monkeypatch):
    monkeypatch.delattr(coarse, "start_from_coarser")
    assert denoise(noisy_image((191, 257)), strength=0.3).report["steps"]["tangent"]["iterations"] <= 24


@pytest.mark.parametrize("variant", [None, "gradient"])
@pytest.mark.parametrize("shape", [(301, 403), (65, 2000), (2000, 65)])
def test_the_coarse_planes_take_no_memory_of_their_own(shape, variant, monkeypatch):
    taken = []
    allocate = Workspace._allocate

    def counted(self, sizes):
        taken.extend(sizes)
        return allocate(self, sizes)

    image = noisy_image(shape)
    denoise(image, variant=variant)  # so that the warm-up is over
    monkeypatch.setattr(Workspace, "_allocate", counted)
    denoise(image, variant=variant, strength=2, tol=0.01)
    assert sum(taken) == workspace_bytes(arrange(shape, 1, 1, Options(variant)))


@pytest.mark.parametrize("name", ["tangent field", "volume"])
def test_threads_change_no_bit(name):
    image, options = CASES[name]
    image = np.tile(image, (3, 2) if image.ndim == 2 else (2, 3, 3))
    one, three = (denoise(image, workers=n, strength=1.5, **options).image for n in (1, 3))
    np.testing.assert_array_equal(one, three)
