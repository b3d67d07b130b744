"""Tracing the user's functions in float64 leaves them working in the user's own float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lajax import ForwardModel
from lajax.target.density import Density
from lajax.target.layout import Layout


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("is_user_first", [False, True])
def test_a_traced_function_still_works_for_its_owner(wrap, is_user_first):
    data = np.linspace(0, 1, 12) + 1e-9
    logdensity = wrap(lambda x, curve: -jnp.sum((data - curve) ** 2))
    own = jax.jit(logdensity)
    with jax.enable_x64(False):
        if is_user_first:
            own(0.0, jnp.ones(12))
        density = Density.of(Layout.of(0.0), ForwardModel(abs, logdensity), None)
        density = density.tried_on(np.zeros(1), np.ones(12))
        assert density.is_traced
        assert density.logdensity_rows(np.zeros((1, 1)), data[None]) == 0  # To the last digit.
        for function in (logdensity, own, jax.jit(lambda *both: logdensity(*both))):
            value = function(0.0, jnp.ones(12))
            assert value.dtype == np.float32 and value == pytest.approx(-np.sum((data - 1) ** 2))
        slope = jax.grad(logdensity, 1)(0.0, jnp.ones(12))
        np.testing.assert_allclose(slope, 2 * (data - 1), atol=1e-6)
