"""Settings that shorten the suite. Its workers and subprocesses inherit them.

JAX and BLAS read these variables when they are imported, so this file must import neither.
"""

import os
import tempfile

import pytest

QUICK = (
    "tests/test_imports.py",
    "tests/test_public_api.py",
    "tests/docs/test_links.py",
    "tests/models/test_evaluator.py",
    "tests/models/test_faults.py",
    "tests/results/test_result.py",
    "tests/sampler/test_driver.py",
    "tests/sampler/test_parts.py",
    "tests/sampler/test_search.py",
    "tests/surrogate/test_regression.py",
    "tests/target/test_coordinates.py",
    "tests/target/test_layout.py",
    "tests/kernel/test_step.py",
    "tests/cli/test_check.py",
)
"""A sample of every layer's tests, which together take under two minutes."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(QUICK):
            item.add_marker("quick")


def pytest_configure(config):
    # Test processes already fill the cores, and idle BLAS threads spin.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")

    # Compiling is most of what a small `sample` costs, and many tests compile the same programs.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="lajax-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
