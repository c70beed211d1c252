"""From a caller's arrays to the solvers' planes, and back. Every function that takes ranks is collective."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from tvstokes_mpi.errors import InputError
from tvstokes_mpi.options.options import Options
from tvstokes_mpi.parallel import launcher
from tvstokes_mpi.parallel.communicator import Communicator, ranks_of
from tvstokes_mpi.parallel.ranks import Ranks
from tvstokes_mpi.parallel.subdomain import Subdomain, lasting_subdomain, partition_of_blocks
from tvstokes_mpi.planning.layout import arrange
from tvstokes_mpi.run.agreed import agreed_options
from tvstokes_mpi.workspace import Array, Planes, Workspace

Grid = tuple[int, int]


@dataclass(frozen=True)
class Distributed:
    """This rank's `values` of an array, with their place in the whole, the complete options and a workspace."""

    values: Array
    subdomain: Subdomain
    options: Options
    workspace: Workspace

    def planes(self) -> Planes:
        """Return a new plane for each component, with the neighbours' values in its halo."""
        components = self.values.reshape(-1, *self.values.shape[-2:])
        planes = self.workspace.planes(self.subdomain.frame.shape, len(components))
        fill(planes, components, self.subdomain)
        return planes


def distribute(
    name: str, array: ArrayLike, components: tuple[int, ...], comm: Communicator | None, **given: object
) -> Distributed:
    """Check the argument of that `name`, whose first axes are these `components`, and the `given` options."""
    ranks = ranks_of(comm)
    values = checked(name, array, (*components, None, None), ranks)
    is_single = all(ranks.collect(values.dtype == np.float32))
    options = agreed_options(given, ranks, files=False)
    grid = options.grid or launcher.cartesian_grid(comm) or (ranks.size, 1)
    options = replace(options, precision="float32" if is_single else "float64")
    partition = partition_of_blocks(ranks, (values.shape[-2], values.shape[-1]), grid)
    layout = arrange(partition.shape, 1, ranks.size, options, partition)
    subdomain = lasting_subdomain(ranks, partition, layout.halo)
    return Distributed(values, subdomain, layout.options, Workspace(options.precision))


def checked(name: str, array: ArrayLike, shape: tuple[int | None, ...], ranks: Ranks) -> Array:
    """Return an array of finite real numbers with this shape, in which None stands for any length above 0."""
    with ranks.together():
        try:
            values = np.asarray(array)
        except ValueError:
            raise InputError(f"{name} must be a rectangular array") from None
        if values.dtype.kind not in "buif":
            raise InputError(f"{name} must hold real numbers, not {values.dtype}")
        if not _has_shape(values, shape):
            wanted = ", ".join("any" if size is None else str(size) for size in shape)
            raise InputError(f"{name} must have the shape ({wanted}), not {values.shape}")
        if np.ma.is_masked(array) or not np.isfinite(values).all():
            raise InputError(f"{name} has values that are masked or not finite")
    return values if values.dtype == np.float32 else values.astype(np.float64, copy=False)


def _has_shape(values: Array, shape: tuple[int | None, ...]) -> bool:
    if values.ndim != len(shape) or values.size == 0:
        return False
    return all(wanted in (None, size) for wanted, size in zip(shape, values.shape, strict=True))


def check_range(what: str, values: Array, factor: float, whole: Distributed) -> None:
    """Refuse `factor * values` if sums of its squares could overflow in the working precision."""
    precision = whole.options.precision
    limit = float(np.finfo(precision).max) ** (1 / 3)
    with whole.subdomain.ranks.together():
        if float(np.abs(values).max()) * factor > limit:
            raise InputError(f"{what} exceeds {limit:.0e}, which is too large to work with in {precision}")


def fill(planes: Planes, blocks: Array, subdomain: Subdomain) -> None:
    """Copy a block into each plane, and exchange their halos."""
    for plane, block in zip(planes, blocks, strict=True):
        plane[subdomain.inner] = block
    subdomain.exchange(planes)


def blocks_of(planes: Sequence[Array] | Array, subdomain: Subdomain) -> Array:
    """Return a copy of this rank's block of each plane."""
    return np.array([plane[subdomain.inner] for plane in planes])
