"""The two steps of TV-Stokes, as objects that their caller advances. They run on the pipeline's own solvers."""

import time
import warnings
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.errors import ConvergenceWarning, InputError
from tvstokes_mpi.model.parameters import Parameters
from tvstokes_mpi.options.keywords import Method, Projection
from tvstokes_mpi.options.options import VARIANTS, Options
from tvstokes_mpi.paper.blocks import Distributed, Grid, blocks_of, check_range, checked, distribute, fill
from tvstokes_mpi.parallel.communicator import Communicator
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.pipeline.plane_steps import PlaneSteps
from tvstokes_mpi.run.agreed import agreed_options
from tvstokes_mpi.solvers.base import Solver
from tvstokes_mpi.solvers.driver import RunningStep
from tvstokes_mpi.workspace import Array

_DISC_ROUNDING = 1e-6  # by which the length of a dual may exceed 1, as one from a solve in float32 does


class _Step:
    """What both steps do. Every method is collective, and only `advance` and `solve` move the iterates."""

    def __init__(self, step: RunningStep, options: Options, dual: ArrayLike | None) -> None:
        assert isinstance(step.solver, Solver)
        self._name = step.name
        self._solver = step.solver
        self._subdomain = step.solver.subdomain
        self._options = options
        self._iterations = 0
        self._has_dual = dual is not None
        _check_all_or_none("dual", dual, self._subdomain.ranks)
        if dual is not None:
            self._start_from(dual)

    @property
    def iterations(self) -> int:
        """The iterations so far. Of Schwarz, the outer ones."""
        return self._iterations

    def advance(self, count: int = 1) -> None:
        """Make exactly `count` iterations.

        The primal-dual method over-relaxes all but every eighth of them and the last, which put `p` back into its disc.
        So its iterates depend on how the iterations are divided among calls.
        """
        ranks = self._subdomain.ranks
        first = ranks.share(count)
        with ranks.together():
            if not isinstance(count, Integral) or count < 0 or count != first:
                raise InputError(f"count must be a whole number, 0 or more, and the same on all ranks, not {count!r}")
        stride = self._solver.stride
        for done in range(0, count, stride):
            self._solver.advance(min(stride, count - done))
        self._iterations += int(count)

    def solve(self, tol: float = 1e-3, max_iter: int | None = None) -> None:
        """Iterate until `gap() <= tol`.

        Parameters
        ----------
        tol : float, default 1e-3
        max_iter : int, optional
            The most further iterations: by default 5000, or 100,000 of Chambolle's.

        Warns
        -----
        ConvergenceWarning
            If those were not enough.

        Notes
        -----
        A primal-dual step that has neither been advanced nor given a dual may start from coarser grids.
        """
        given = agreed_options({"tol": tol, "max_iter": max_iter}, self._subdomain.ranks, files=False)
        options = replace(self._options, tol=given.tol, max_iter=given.max_iter)
        step = RunningStep(self._name, self._solver, options, time.perf_counter())
        step.needs_start = not self._has_dual and self._iterations == 0
        while not step.is_finished:
            step.advance()
        progress = step.progress
        self._iterations += progress.iterations
        if not progress.converged and options.tolerance > 0:
            message = f"the gap is still {progress.gap:.1e} after {self._iterations} iterations"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)

    def gap(self) -> float:
        """Return the relative duality gap, an upper bound on `(energy() - minimum) / energy()`."""
        return self._solver.observe().gap

    def energy(self) -> float:
        """Return the energy `E` of `primal()`."""
        return self._solver.observe().energy

    def dual_energy(self) -> float:
        """Return the dual energy `D` of `dual()`. In step 1, the primal-dual method gives an upper bound."""
        return self._solver.observe().dual_energy

    def dual(self) -> Array:
        """Return a copy of the dual iterate `p`. It is fit to be the `dual` of a new step."""
        return blocks_of(self._solver.p, self._subdomain).reshape(self._dual_shape())

    def _dual_shape(self) -> tuple[int, ...]:
        components = (2,) if self._solver.problem.components == 1 else (2, 2)
        return *components, *self._subdomain.block.shape

    def _start_from(self, dual: ArrayLike) -> None:
        subdomain = self._subdomain
        given = checked("dual", dual, self._dual_shape(), subdomain.ranks)
        p = given.reshape(-1, 2, *subdomain.block.shape).astype(np.float64)
        length = np.hypot(p[:, :1], p[:, 1:])
        with subdomain.ranks.together():
            if length.max() > 1 + _DISC_ROUNDING:
                raise InputError(f"dual must lie in the unit disc, but a vector has the length {length.max():.7g}")
        p /= np.maximum(length, 1)
        # The divergence ignores these values, and the kernels rely on their being 0.
        if subdomain.block.columns.stop == subdomain.shape[1]:
            p[:, 0, :, -1] = 0
        if subdomain.block.rows.stop == subdomain.shape[0]:
            p[:, 1, -1] = 0
        fill(self._solver.p, p.reshape(-1, *subdomain.block.shape), subdomain)
        self._solver.start_from_dual()


class TangentFieldSmoothing(_Step):
    """Step 1: minimise `E(tau) = sum_c sum |grad tau[c]| + |tau - P tau0|^2 / (2 delta)` subject to `div tau = 0`.

    The dual problem minimises `D(p) = |P (Div p - tau0 / delta)|^2` over `|p[c]| <= 1`, and
    `tau = P (tau0 - delta Div p)`. Here `(Div p)[c] = div p[c]`.

    Parameters
    ----------
    d0 : array_like of shape (H, W)
        The noisy image, of which `tau0` is the `tangent_field`.
    delta : float
    dual : array_like of shape (2, 2, H + 1, W + 1), optional
        The `p` to start from, in place of 0: a vector field for each component of `tau`.
    method : {"primal-dual", "chambolle", "schwarz"}, default "primal-dual"
        The product's default, the paper's Algorithm 1, or its Algorithms 2 to 5 with one subdomain for each rank.
    overlap : int or (int, int), optional
        The pixels that neighbouring subdomains share, along y and x.
    inner_iter : int, default 10
        Of Schwarz: the iterations on each subdomain in one outer iteration.
    relaxation : float, optional
        Of Schwarz. By default 1 over the number of colours.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.
    projection : {"block-dct", "transpose", "slabs", "auto"}, default "block-dct"
        How the ranks of a row share the cosine transform. All give the same to rounding.

    Raises
    ------
    InputError
        On all ranks, for a wrong shape or option, a value that is not finite, or a dual outside its disc.
    """

    def __init__(
        self,
        d0: ArrayLike,
        delta: float,
        *,
        dual: ArrayLike | None = None,
        method: Method = "primal-dual",
        overlap: int | tuple[int, int] | None = None,
        inner_iter: int | None = None,
        relaxation: float | None = None,
        comm: Communicator | None = None,
        grid: Grid | None = None,
        projection: Projection = "block-dct",
    ) -> None:
        solving = {"method": method, "overlap": overlap, "inner_iter": inner_iter, "relaxation": relaxation}
        image = distribute("d0", d0, (), comm, delta=delta, grid=grid, projection=projection, **solving)
        self._delta = _required("delta", image.options.delta)
        check_range("d0 / delta", image.values, 1 / self._delta, image)
        step, _ = _steps_on(image).start_smoothing(_parameters(delta=self._delta))
        super().__init__(step, image.options, dual)

    def primal(self) -> Array:
        """Return a copy of the iterate `tau`, of shape (2, H + 1, W + 1). It has no divergence, to rounding."""
        with self._solver.certified():
            return self._delta * blocks_of(self._solver.u, self._subdomain)


class ImageReconstruction(_Step):
    """Step 2: minimise `E(u) = sum |grad u| + alpha |u - f|^2 / 2`, for the image `d = u + g`.

    With the normals `n = (tau[1], -tau[0])`, IRV1 has `f = d0 - div(n / sqrt(|n|^2 + epsilon)) / alpha` and `g = 0`.
    IRV2 has `f = d0 - g`, where `g` is the running sum of `tau[1]` along x. The dual problem minimises
    `D(p) = |div p - alpha f|^2` over `|p| <= 1`, and `u = f - div p / alpha`.

    Parameters
    ----------
    d0 : array_like of shape (H, W)
        The noisy image.
    tau : array_like of shape (2, H + 1, W + 1), or None
        The tangent field. None gives plain total variation, with `f = d0`.
    alpha : float
    variant : {"irv1", "irv1-aligned", "irv2"}, default "irv1"
        "irv1-aligned" takes the normals one pixel further on, where the image's forward differences lie.
    epsilon : float, default 1e-3
    dual : array_like of shape (2, H, W), optional
        The `p` to start from, in place of 0.
    method : {"primal-dual", "chambolle", "schwarz"}, default "primal-dual"
        The product's default, the paper's Algorithm 1, or its Algorithms 2 to 5 with one subdomain for each rank.
    overlap : int or (int, int), optional
        The pixels that neighbouring subdomains share, along y and x.
    inner_iter : int, default 10
        Of Schwarz: the iterations on each subdomain in one outer iteration.
    relaxation : float, optional
        Of Schwarz. By default 1 over the number of colours.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the blocks.
    grid : (int, int), optional
        Their rows and columns. By default the shape of a 2-D Cartesian `comm`, or else one column.

    Raises
    ------
    InputError
        On all ranks, for a wrong shape or option, a value that is not finite, or a dual outside its disc.
    """

    def __init__(
        self,
        d0: ArrayLike,
        tau: ArrayLike | None,
        alpha: float,
        *,
        variant: Literal["irv1", "irv1-aligned", "irv2"] = "irv1",
        epsilon: float = 1e-3,
        dual: ArrayLike | None = None,
        method: Method = "primal-dual",
        overlap: int | tuple[int, int] | None = None,
        inner_iter: int | None = None,
        relaxation: float | None = None,
        comm: Communicator | None = None,
        grid: Grid | None = None,
    ) -> None:
        solving = {"method": method, "overlap": overlap, "inner_iter": inner_iter, "relaxation": relaxation}
        image = distribute("d0", d0, (), comm, alpha=alpha, variant=variant, epsilon=epsilon, grid=grid, **solving)
        options = image.options
        if variant not in VARIANTS:
            raise InputError(f"variant must be one of {', '.join(VARIANTS)}, not {variant!r}")
        alpha = _required("alpha", options.alpha)
        parameters = _parameters(variant, alpha=alpha, epsilon=_required("epsilon", options.epsilon))
        check_range("alpha * d0", image.values, max(alpha, 1), image)

        steps = _steps_on(image)
        field = steps.field
        tangents = image.workspace.planes(field.frame.shape, 2)
        _check_all_or_none("tau", tau, field.ranks)
        if tau is not None:
            given = checked("tau", tau, (2, *field.block.shape), field.ranks)
            check_range("alpha * tau", given, max(alpha, 1), image)
            fill(tangents, given, field)
        step, g = steps.start_reconstruction(tangents, parameters)
        self._convert = partial(steps.convert_result, parameters=parameters, g=g)
        super().__init__(step, options, dual)

    def primal(self) -> Array:
        """Return a copy of the iterate as the image `d`, of shape (H, W)."""
        image = self._solver.u[0].copy()
        self._convert(image)
        return image[self._subdomain.inner].copy()


def _check_all_or_none(name: str, value: object, ranks: Ranks) -> None:
    if len(set(ranks.collect(value is None))) > 1:
        raise InputError(f"{name} must be given on all ranks, or on none")


def _required(name: str, value: float | None) -> float:
    if value is None:
        raise InputError(f"{name} must be a number above 0, not None")
    return value


def _parameters(variant: str = "irv1", delta: float = 1.0, alpha: float = 1.0, epsilon: float = 1.0) -> Parameters:
    return Parameters(variant=variant, sigma=0.0, data_range=1.0, delta=delta, alpha=alpha, epsilon=epsilon)


def _steps_on(image: Distributed) -> PlaneSteps:
    steps = PlaneSteps(image.subdomain, image.options, image.workspace)
    fill((steps.image,), image.values[None], image.subdomain)
    return steps
