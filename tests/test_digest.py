"""The checksum by which planes are recognised and verified."""

import numpy as np

from tvstokes_mpi.io.disk.digest import MODULUS, digest
from tvstokes_mpi.kernels import checksum, twins
from tvstokes_mpi.parallel.geometry import Box


def test_the_kernel_equals_its_twin():
    bits = np.random.default_rng(0).integers(0, 2**64, (37, 41), np.uint64)
    assert checksum.checksum(bits, 70_001, 5) == int(twins.checksum(bits, 70_001, 5))


def test_the_digest_depends_on_where_values_are_and_not_on_the_cuts():
    values, whole = np.random.default_rng(0).random((37, 41), "f4"), Box.of((37, 41))
    parts = Box(range(37), range(9)), Box(range(20), range(9, 41)), Box(range(20, 37), range(9, 41))
    assert sum(digest(values[part.slices], part) for part in parts) % MODULUS == digest(values, whole)
    assert digest(values[::-1], whole) != digest(values, whole) != digest(values[:, ::-1], whole)
