"""The baseline of quality: scikit-image's total variation, converged, with its weight tuned against the truth.

Our solver finds the best weight of the same model quickly. scikit-image's then makes the picture that counts.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from skimage.restoration import denoise_tv_chambolle

from toolkit.common import Trial, psnr
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel.domain import Domain
from tvstokes_mpi.parallel.geometry import Box
from tvstokes_mpi.pipeline.volume_steps import VolumeSteps
from tvstokes_mpi.solvers.driver import finished
from tvstokes_mpi.workspace import Array, Workspace


def best_multiple(score: Callable[[float], float], precision: float, bounds: tuple[float, float] = (0.1, 4)) -> float:
    found = minimize_scalar(lambda x: -score(np.exp(x)), bounds=np.log(bounds), options={"xatol": precision})
    return float(np.exp(found.x))


def of_image(noisy: Array, clean: Array) -> tuple[Array, Array]:
    """scikit-image's picture, and the certified minimiser that it should be near."""
    trial = Trial(noisy, tol=1e-5)
    sigma = np.std(noisy - clean)
    weight = sigma * best_multiple(lambda m: psnr(trial.reconstruct("irv1", 1 / (m * sigma)), clean), 0.01)
    return denoise_tv_chambolle(noisy, weight, eps=0, max_num_iter=1500), trial.reconstruct("irv1", 1 / weight)


def of_volume(noisy: Array, clean: Array) -> Array:
    """scikit-image's, converged or as it stops by itself, whichever is better."""
    steps = VolumeSteps(Domain(Box.of(noisy.shape)), (1, 1, 1), Options(tol=1e-4), Workspace("f4"))
    steps.image[:] = noisy
    flat = steps.plane(), steps.plane(), steps.plane()
    sigma = np.std(noisy - clean)

    def score(multiple: float) -> float:
        with steps.workspace.scope():
            result, _ = finished(steps.reconstruct(flat, Parameters("", 0, 1, 1, 1 / (multiple * sigma), 1)))
            return psnr(result, clean)

    weight = sigma * best_multiple(score, 0.02, bounds=(0.05, 4))
    stops = {"eps": 0, "max_num_iter": 150}, {}
    results = [denoise_tv_chambolle(noisy.astype("f4"), weight, **stop) for stop in stops]
    return max(results, key=lambda result: psnr(result, clean))
