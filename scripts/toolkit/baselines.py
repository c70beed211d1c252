"""What the speed benchmark compares with: the paper's Algorithm 1 in plain NumPy and SciPy."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from tvstokes_mpi.model.operators import div, grad, sigma, tau0


class Algorithm1:
    """In the precision of the image."""

    def __init__(self, d0: np.ndarray, delta: float) -> None:
        height, width = (size + 1 for size in d0.shape)
        eigenvalues = -np.add.outer(sigma(height, range(height)) ** 2, sigma(width, range(width)) ** 2)
        eigenvalues[0, 0] = np.inf
        self._inverse = (1 / eigenvalues).astype(d0.dtype)
        self._f = self._project(tau0(d0)) / delta
        self._p = np.zeros((2, *self._f.shape), d0.dtype)

    def _project(self, field: np.ndarray) -> np.ndarray:
        return field - grad(fft.idctn(self._inverse * fft.dctn(div(*field), norm="ortho"), norm="ortho"))

    def iterates(self) -> Iterator[None]:
        """Pauses in each iteration where `gap` may be asked for."""
        while True:
            self._pull = self._project(np.array([div(*p) for p in self._p]))
            self._psi = np.array([grad(component) for component in self._pull - self._f])
            self._length = np.sqrt(self._psi[:, :1] ** 2 + self._psi[:, 1:] ** 2)
            yield
            self._p = (self._p + self._psi / 8) / (1 + self._length / 8)

    def gap(self) -> float:
        variation = self._length.sum(dtype=float)
        energy = variation + (self._pull**2).sum(dtype=float) / 2
        return (variation - (self._psi * self._p).sum(dtype=float)) / energy
