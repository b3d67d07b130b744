import logging
import sys

import pytest
from cobaya import mpi

# Starting MPI in the test process would leak its settings into other tests' subprocesses.
mpi.set_mpi_disabled()


@pytest.fixture(scope="module", autouse=True)
def restore_logging():
    """Cobaya takes over the root logger and the exception hook."""
    root, hook = logging.getLogger(), sys.excepthook
    level, handlers = root.level, root.handlers[:]
    yield
    root.setLevel(level)
    root.handlers[:], sys.excepthook = handlers, hook
