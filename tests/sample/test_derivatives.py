import numpy as np
import pytest
from scipy.special import digamma, polygamma

import lajax

SHAPES = np.array([4.0, 6.0, 9.0])


def model(x, bias=0.0):
    """The logarithms of gamma variables."""
    return lajax.WithGradient(SHAPES @ x - np.exp(x).sum(), SHAPES - np.exp(x) + bias)


def assert_right(result):
    errors = (result.draws.mean(axis=(0, 1)) - digamma(SHAPES)) / np.sqrt(polygamma(1, SHAPES))
    assert result.converged
    assert np.abs(errors).max() < 0.1


def test_a_run_with_gradients_is_right_and_its_surrogate_can_be_saved(tmp_path):
    result = lajax.sample(0, model, np.zeros(3), progress=False)
    assert_right(result)
    lajax.save(tmp_path / "result.npz", result)
    loaded, position = lajax.load(tmp_path / "result.npz"), np.array([1.0, 2.0, 2.2])
    assert loaded.surrogate.logdensity(position) == pytest.approx(model(position).value, abs=0.05)


def test_a_small_bias_in_the_gradient_is_named_and_does_not_move_the_answer():
    # Believed, it would move the first mean by 0.3 standard deviations.
    with pytest.warns(UserWarning, match=r"derivatives are not used.*x\[0\]"):
        result = lajax.sample(0, lambda x: model(x, [0.6, 0, 0]), np.full(3, 4.0), progress=False)
    assert_right(result)
