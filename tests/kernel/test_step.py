"""The pure functions, against values worked out by hand."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import lajax
from lajax.kernel.algorithm import Algorithm
from lajax.kernel.batching import when_any
from lajax.kernel.proposals import RandomWalk
from lajax.kernel.refinement import Move
from lajax.kernel.schedule import error_threshold, level_at, next_level, tail_correction
from lajax.kernel.step import make_state
from lajax.surrogate.local.basis import Basis
from lajax.surrogate.local.cache import build_cache

KEY = jax.random.key(0)
GRID = np.linspace(-3, 3, 13)[:, None]
ALGORITHM = Algorithm(
    basis=Basis(1),
    num_neighbors=5,
    proposal=RandomWalk(1.0),
    logdensity_fn=lambda position, fit: fit.value,
    gamma0=0.5,
    log_lyapunov_fn=lambda position: jnp.abs(position[0]),
)


def changed(**settings):
    return dataclasses.replace(ALGORITHM, **settings)


def gaussian(cache, point, is_due):
    return -0.5 * point[0] ** 2, jnp.array(True)


def start(algorithm, position=0.0, points=GRID, num_steps=0):
    cache = build_cache(points, -0.5 * points[:, 0] ** 2, 32)
    return make_state(jnp.array([position]), cache, KEY, algorithm, num_steps)


@pytest.mark.parametrize(
    ("gamma1", "tau0", "expected"),
    [
        (1.0, 1.0, {1: 1, 3: 1, 4: 2, 8: 2, 9: 3, 99: 9, 100: 10}),
        (1.0, 10.0, {1: 1, 39: 1, 40: 2, 89: 2, 90: 3}),
        (1.5, 1.0, {7: 1, 8: 2, 63: 3, 64: 4, 124: 4, 125: 5}),
        (0.5, 2.0, {3: 1, 4: 2, 101: 50}),
        (0.25, 1.0, {1: 1, 2: 2, 3: 3, 50: 50}),  # The formula says t², but it rises by one a step.
    ],
)
def test_levels(gamma1, tau0, expected):
    algorithm, level = changed(gamma1=gamma1, tau0=tau0), jnp.int32(1)
    for step in range(1, max(expected) + 1):
        level = next_level(level, jnp.int32(step), algorithm)
        if step in expected:
            assert level == level_at(step, algorithm) == expected[step]


def test_threshold():
    threshold = error_threshold(jnp.array([-2.0]), jnp.int32(4), changed(gamma1=1.5))
    assert threshold == pytest.approx(0.5 / 8 * np.e**2)


def test_tail_correction():
    near, far, level = jnp.array([1.0]), jnp.array([-2.0]), jnp.int32(2)
    size = 0.1 * 0.25 * (np.e + np.e**2)
    assert tail_correction(far, near, level, changed(eta=0.1)) == pytest.approx(size)
    assert tail_correction(near, far, level, changed(eta=0.1)) == pytest.approx(-size)
    assert tail_correction(near, -near, level, changed(eta=0.1)) == pytest.approx(-0.05 * np.e)
    assert tail_correction(near, 1e6 * far, level, ALGORITHM) == 0  # Although V overflows.


def test_one_step_by_hand():
    shift = lajax.CustomProposal(lambda key, x: x + 1, lambda new, old: 0.3 * new[0])
    algorithm = changed(proposal=shift, eta=0.1)
    state, info = lajax.la_step(start(algorithm, 0.1, num_steps=8), algorithm)
    assert (state.num_steps, state.level) == (9, 3)
    assert info.error_indicator == pytest.approx(1.1**3)
    assert info.threshold == pytest.approx(0.5 / 3 * np.exp(0.1))
    correction = -0.1 * 0.5 / 3 * (np.exp(0.1) + np.exp(1.1))
    assert info.acceptance_rate == pytest.approx(np.exp(-0.6 + correction - 0.3), rel=1e-5)
    assert state.position[0] == pytest.approx(1.1 if info.is_accepted else 0.1)
    assert not info.is_refined  # It is due, but there is no model.


def test_refines_on_the_threshold_or_on_poisedness_and_not_otherwise():
    def refined(points, gamma0, max_poisedness):
        algorithm = changed(model=gaussian, gamma0=gamma0, max_poisedness=max_poisedness)
        state, check = lajax.check_and_refine(start(ALGORITHM, points=points), algorithm)
        assert state.cache.size == len(points) + check.is_refined
        return state if check.is_refined else None

    assert refined(GRID, 1.01, 10.0) is None  # Δ = 1
    state = refined(GRID, 0.99, 10.0)
    new = state.cache.points[len(GRID), 0]
    assert abs(new) < 1
    assert state.cache.values[len(GRID)] == pytest.approx(-0.5 * new**2)

    lopsided = np.linspace(0.8, 1, 5)[:, None]
    assert refined(lopsided, 100.0, 1e6) is None
    state = refined(lopsided, 100.0, 10.0)
    assert state.cache.points[5, 0] == pytest.approx(-1)


@pytest.mark.parametrize(
    "proposal",
    [
        lajax.MALA(jnp.array([[1.5, 0.0], [0.3, 0.2]])),
        lajax.AdaptiveMetropolis(jnp.array([30.0, 1e-2])),
        lajax.CustomProposal(
            lambda key, x: 1 + 3 * jax.random.normal(key, (2,)), lambda x, _: -((x - 1) ** 2) / 18
        ),
    ],
    ids=lambda proposal: type(proposal).__name__,
)
def test_proposals_leave_the_target_invariant(proposal, assert_mean):
    covariance = np.array([[1.0, 0.4], [0.4, 0.25]])
    points = 2 * np.random.default_rng(0).normal(size=(30, 2))
    cache = build_cache(points, -0.5 * np.sum(points @ np.linalg.inv(covariance) * points, 1), 30)
    algorithm = changed(basis=Basis(2), num_neighbors=20, proposal=proposal)

    def step(state, _):
        state, info = lajax.la_step(state, algorithm)
        return state, (state.position, info.is_accepted)

    state = make_state(jnp.zeros(2), cache, KEY, algorithm)
    last, (positions, accepted) = jax.lax.scan(step, state, length=44_000)
    assert accepted.mean() > 0.02
    x, y = np.asarray(positions[4000:]).T
    for draws, expected in (x, 0), (y, 0), (x * x, 1), (x * y, 0.4), (y * y, 0.25):
        assert_mean(draws, expected)
    if proposal.needs_gradient:
        expected = -np.linalg.solve(covariance, last.position)
        np.testing.assert_allclose(last.gradient, expected, atol=1e-3)
    if isinstance(proposal, lajax.AdaptiveMetropolis):
        np.testing.assert_allclose(last.tuning.covariance, covariance, rtol=0.15)


def test_chains_share_one_cache_and_new_numbers_do_not_recompile():
    def tilted(slope, position, fit):
        return fit.value + slope * position[0]

    @jax.jit
    @chex.assert_max_traces(1)
    def step_all(positions, cache, algorithm):
        def step(position):
            return lajax.la_step(make_state(position, cache, KEY, algorithm), algorithm)[1]

        return jax.vmap(step)(positions)

    for gamma0, size in (1.0, 13), (2.0, 9):
        algorithm = changed(gamma0=gamma0, logdensity_fn=Partial(tilted, jnp.float32(gamma0)))
        infos = step_all(jnp.zeros((3, 1)), start(ALGORITHM, points=GRID[:size]).cache, algorithm)
        assert infos.threshold.tolist() == [gamma0] * 3


def test_rare_work_is_not_hoisted_into_every_step():
    def rarely_sort(flag, array):
        return when_any(flag, lambda carry: (carry[0], jnp.sort(carry[0])), (array, array))[1]

    compiled = jax.jit(rarely_sort).lower(False, jnp.ones(100)).compile().as_text()
    always_run = compiled[compiled.index("ENTRY") :]
    assert " sort(" in compiled
    assert " sort(" not in always_run


def test_wrong_shapes_are_named():
    state = start(ALGORITHM)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), state)
    too_long = Move(state.site._replace(position=jnp.zeros(2)), jnp.zeros(()))
    for call, message in [
        (lambda: lajax.la_step(batch, ALGORITHM), "use jax.vmap"),
        (lambda: lajax.check_and_refine(batch, ALGORITHM), "use jax.vmap"),
        (lambda: lajax.check_and_refine(state, ALGORITHM, too_long), "move must"),
        (lambda: lajax.la_step(state, changed(basis=Basis(2))), "basis's dimension"),
        (lambda: lajax.fit_local_poly(state.cache, jnp.zeros(2), Basis(1), 5), "dimension, 1"),
        (lambda: lajax.fit_local_poly(batch.cache, jnp.zeros(1), Basis(1), 5), "one chain's"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
