"""The result is the model's minimiser, and the certificate is honest."""

import numpy as np
import pytest

from conic import CHECK_IMAGE, first_step, second_step
from support import METHODS, PAPER, gradient_matrix, noisy_image, noisy_tangents, projection_matrix
from tvstokes_mpi import ConvergenceWarning, denoise
from tvstokes_mpi.model.operators import tau0
from tvstokes_mpi.options.options import VARIANTS

EXACT = {"precision": "float64", "tol": 1e-10, "max_iter": 200_000, "save": "tau", **PAPER}
capped = pytest.mark.filterwarnings("ignore::tvstokes_mpi.ConvergenceWarning")


def test_the_check_values_of_step_1():
    result, field = denoise(CHECK_IMAGE, **EXACT), tau0(CHECK_IMAGE)
    assert np.sum(field**2) == pytest.approx(30.234375, abs=1e-6)
    assert np.sum((projection_matrix((10, 13)) @ field.ravel()) ** 2) == pytest.approx(28.066965, abs=1e-6)
    assert result.report["steps"]["tangent"]["energy"] == pytest.approx(78.008252, abs=1e-6)
    assert np.sum(result.tau**2) == pytest.approx(4.664490, abs=2e-6)
    assert result.tau[:, 4, 5] == pytest.approx([0.101600, -0.000838], abs=1e-6)
    assert result.tau[1, 4, :6].sum() == pytest.approx(0.047654, abs=1e-6)


@pytest.mark.parametrize(
    ("variant", "pixels", "change"),
    [
        ("irv1", [0.27042, 0.66757, 0.82669], 3.83420),
        ("irv1-aligned", [0.00919, 0.68864, 0.80480], 0.10797),
        ("irv2", [0.14089, 0.63539, 0.75636], 2.20495),
    ],
)
def test_the_check_values_of_step_2(variant, pixels, change):
    image = denoise(CHECK_IMAGE, variant=variant, **EXACT | {"tol": 1e-12}).image
    assert image[[0, 4, 8], [0, 5, 11]] == pytest.approx(pixels, abs=1e-5)
    assert np.sum((image - CHECK_IMAGE) ** 2) == pytest.approx(change, abs=1e-5)


@pytest.mark.parametrize("shape", [(7, 11), (13, 5), (2, 2), (1, 9), (8, 1), (2, 17)])
@pytest.mark.parametrize("variant", VARIANTS)
def test_both_steps_agree_with_a_conic_solver(shape, variant):
    d0 = noisy_image(shape, 0.2)
    result = denoise(d0, variant=variant, **EXACT | {"tol": 1e-9})
    np.testing.assert_allclose(result.tau, first_step(d0).minimiser, atol=5e-5)
    model, g = second_step(variant, d0, result.tau)
    np.testing.assert_allclose(result.image, model.minimiser[0] + g, atol=5e-5)


@capped
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize(("variant", "cap"), [("irv1", 1), ("irv2", 5), ("irv1-aligned", 20), ("irv2", 5000)])
def test_the_reported_gap_is_never_below_the_true_one(method, precision, variant, cap):
    d0 = noisy_image((11, 17), 0.2)
    result = denoise(d0, variant=variant, method=method, precision=precision, max_iter=cap, save="tau", **PAPER)
    assert np.abs(gradient_matrix((12, 18)).T @ result.tau.ravel()).max() < 30 * np.finfo(precision).eps
    model, g = second_step(variant, d0, result.tau.astype(float))
    for step, each, value in zip(
        result.report["steps"].values(), (first_step(d0), model), (result.tau, result.image - g), strict=True
    ):
        energy = each.energy(value)
        assert step["energy"] == pytest.approx(energy, rel=1e-5)
        assert 0 < (energy - each.minimum) / energy <= step["gap"]
        assert step["converged"] == (step["gap"] <= 1e-3)


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_papers_methods_approach_the_same_minimiser(method):
    d0 = noisy_image((19, 29))
    exact = denoise(d0, **EXACT | {"tol": 1e-8})
    errors = [
        np.abs(denoise(d0, method=method, **EXACT | {"tol": tol}).image - exact.image).max() for tol in (1e-3, 3e-5)
    ]
    assert errors[1] < min(errors[0] / 3, 2e-3)


@capped
def test_chambolle_gives_the_iterates_of_algorithm_1():
    d0 = noisy_image((7, 10))
    gradient, projection, p = gradient_matrix((8, 11)), projection_matrix((8, 11)), np.zeros((2, 2, 88))

    def residual():
        return projection @ (
            np.concatenate([-gradient.T @ each.ravel() for each in p]) - noisy_tangents(d0).ravel() / 0.15
        )

    for _ in range(7):
        psi = np.array([(gradient @ each).reshape(2, -1) for each in residual().reshape(2, -1)])
        p = (p + psi / 8) / (1 + np.sqrt((psi**2).sum(axis=1, keepdims=True)) / 8)
    result = denoise(d0, method="chambolle", history=True, **EXACT | {"max_iter": 7})
    np.testing.assert_allclose(result.tau.ravel(), -0.15 * residual(), atol=1e-12)
    assert result.report["steps"]["tangent"]["history"]["dual_energy"][-1] == pytest.approx(np.sum(residual() ** 2))


@pytest.mark.parametrize("method", METHODS[1:])
def test_the_papers_rule_stops_when_the_residual_first_settles(method):
    d0 = noisy_image((19, 29)) + 3
    result = denoise(d0, method=method, stop="paper", history=True, **EXACT | {"tol": 1e-5})
    for step, values in zip(result.report["steps"].values(), (2 * 20 * 30, 19 * 29), strict=True):
        changes = np.abs(np.diff(np.sqrt(np.array(step["history"]["dual_energy"]) / values)))
        assert step["converged"] and changes[-1] < 1e-5 <= changes[:-1].min()
    assert step["history"]["dual_energy"][-1] == pytest.approx(np.sum((10 * result.image) ** 2))


@pytest.mark.parametrize("method", METHODS)
def test_recording_the_history_does_not_change_the_result(method):
    d0 = noisy_image((19, 29))
    plain, recorded = (
        denoise(d0, method=method, precision="float64", tol=3e-3, history=each) for each in (False, True)
    )
    np.testing.assert_allclose(recorded.image, plain.image, atol=1e-12)
    for step in recorded.report["steps"].values():
        history = step["history"]
        assert history["iteration"][-1] == step["iterations"] and history["energy"][0] > history["energy"][-1]
        assert history["gap"][-1] == pytest.approx(step["gap"])


def test_a_tolerance_of_zero_runs_to_the_cap_and_each_step_warns():
    with pytest.warns(ConvergenceWarning, match="cap of 21 iterations") as caught:
        report = denoise(noisy_image(), tol=0, max_iter=21).report
    assert len(caught) == 2
    assert [(step["iterations"], step["converged"]) for step in report["steps"].values()] == [(21, False)] * 2
