import numpy as np
import pytest

from lajax.models.evaluator import Evaluator
from lajax.target.layout import Layout


@pytest.fixture
def points():
    """Eight 2-D points. The first coordinate counts them, so that a model can single one out."""
    return np.column_stack([np.arange(8.0), np.random.default_rng(0).normal(size=8)])


@pytest.fixture
def evaluate():
    """Make an evaluator, by default for a position that is an array of two numbers."""

    def make(model, position=(0.0, 0.0), **options):
        position = list(position) if isinstance(position, tuple) else position
        return Evaluator(model, Layout.of(position), **options)

    return make


class CallLog:
    """Counts calls in a file, so that those in other processes are seen too."""

    def __init__(self, path):
        self.path = path
        path.touch()

    def wrap(self, model):
        path = self.path

        def logged(x):
            with open(path, "a") as file:
                file.write(f"{np.ravel(x).tolist()}\n")
            return model(x)

        return logged

    @property
    def lines(self):
        return self.path.read_text().splitlines()


@pytest.fixture
def log(tmp_path):
    return CallLog(tmp_path / "calls.log")
