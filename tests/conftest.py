import gc
import os

import pytest

from disks import Mounts
from support import noisy_image, save


def pytest_ignore_collect(collection_path, config):
    """The tests in mpi/ are launched by test_on_ranks.py, and those in network/ by test_nodes.py."""
    if collection_path.name == "network" and "CLIENTS" not in os.environ:
        return True
    return True if collection_path.name == "mpi" and not config.getoption("--with-mpi") else None


def pytest_collection_finish():
    gc.freeze()  # or each collection, which a run under --memory asks for, would go through all the libraries


@pytest.fixture
def source(tmp_path):
    return save(tmp_path / "in.h5", noisy_image())


@pytest.fixture
def target(tmp_path):
    return tmp_path / "out.h5"


@pytest.fixture
def mounts():
    yield (namespace := Mounts())
    namespace.close()
