"""A kernel of another kind, built on `Kernel`, whose chains move in coordinates of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lajax
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.base import Kernel
from lajax.kernel.proposals import RandomWalk
from lajax.kernel.running import lockstep
from lajax.kernel.step import make_state
from lajax.models.callback import ModelCallback
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import build_cache
from lajax.target.layout import Layout

KEY = jax.random.key(0)
GRID = np.linspace(-3, 3, 13)[:, None]


def fitted(position, fit):
    return fit.value


class Gaussian(Kernel):
    """N(`mean`, 3²) in standard units, where the surrogate is exact and never due."""

    def __init__(self, mean):
        super().__init__(ModelCallback(None))
        self.mean = mean

    def init(self, position, rng_key=KEY):
        cache = build_cache(GRID, -0.5 * GRID[:, 0] ** 2, 32)
        state = make_state(self.encode(position), cache, rng_key, self.algorithm(position, cache))
        return state._replace(position=position)

    def algorithm(self, position, cache):
        return Algorithm(
            basis=Basis(1),
            num_neighbors=6,
            proposal=RandomWalk(2.4),
            logdensity_fn=fitted,
            gamma0=1e9 * self.mean,
        )

    def input_layout(self, position):
        return Layout.of(position)

    def encode(self, positions):
        return (positions["x"][..., None] - self.mean) / 3

    def decode(self, positions):
        return {"x": self.mean + 3 * positions[..., 0]}


def start(mean):
    kernel = Gaussian(mean).as_sampling_algorithm()
    return kernel, kernel.init({"x": jnp.float32(mean)})


@pytest.mark.parametrize("share_cache", [False, True])
def test_positions_are_in_the_users_units(share_cache, assert_mean):
    kernel, state = start(10.0)
    key = jax.random.split(KEY, 4) if share_cache else KEY
    last, (positions, infos) = lajax.run(key, kernel, state, 4000, share_cache=share_cache)
    assert_mean(positions["x"], 10)
    assert_mean((positions["x"] - 10) ** 2, 9)
    np.testing.assert_allclose(last.position["x"], positions["x"][..., -1], rtol=1e-6)
    assert (np.diff(positions["x"])[~infos.is_accepted[..., 1:]] == 0).all()


def test_a_second_kernel_compiles_nothing_and_no_search_is_compiled_unless_due(monkeypatch):
    monkeypatch.setattr(lockstep, "choose", None)
    keys = jax.random.split(KEY, 4)
    lajax.run(keys, *start(10.0), 10, share_cache=True)
    monkeypatch.setattr(lockstep, "_decide", None)  # Tracing the loop again would call it.
    _, (positions, _) = lajax.run(keys, *start(50.0), 10, share_cache=True)
    assert positions["x"].min() > 30
