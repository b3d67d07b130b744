"""What `sample` promises besides accuracy: counts, repeatability, reuse, and refinement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import lajax
from lajax.sampler.chains import chains

pytestmark = pytest.mark.filterwarnings("error")


def bumpy(x):
    return -0.5 * x @ x + 0.5 * np.sin(2 * x[0]) * np.cos(x[1])


def test_every_call_is_counted_kept_and_made_once(run, counted):
    model = counted(bumpy)
    result = run(model, [2, -1])
    positions, values = result.evaluations
    assert result.num_evaluations == len(model.calls) == len(np.unique(positions, axis=0))
    np.testing.assert_array_equal(positions, model.calls)
    np.testing.assert_array_equal(values, [bumpy(x) for x in positions])


def test_the_key_decides_the_draws(run):
    first, again, other = (run(bumpy, [2, -1], seed).draws for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_array_equal(lajax.sample(0, bumpy, [2, -1], progress=False).draws, first)


def test_a_tighter_tolerance_buys_a_smaller_error(run):
    loose, tight = (run(bumpy, [2, -1], tolerance=tolerance) for tolerance in (0.6, 0.02))
    errors = [
        np.std(result.sample_stats["lp"] - np.apply_along_axis(bumpy, 2, result.draws))
        for result in (loose, tight)
    ]
    assert errors[1] < min(0.02, errors[0] / 3)
    assert tight.num_evaluations > loose.num_evaluations


def test_the_chains_refine_for_as_long_as_they_run(run, monkeypatch):
    # By default the threshold takes some 10⁵ draws to halve on so easy a target.
    monkeypatch.setattr(chains, "HEAD_START", 50)
    stats = run(bumpy, [2, -1], num_draws=4000).sample_stats
    calls = stats["num_evaluations"][0]
    assert calls[0] < calls[2000] < calls[-1]
    early, late = (np.s_[:, :250], np.s_[:, -250:])
    assert np.median(stats["threshold"][late]) < np.median(stats["threshold"][early]) / 2
    assert np.median(stats["error_indicator"][late]) < np.median(stats["error_indicator"][early])


def test_evaluations_in_hand_are_not_paid_for_again(run, counted):
    first, model = run(bumpy, [2, -1]), counted(bumpy)
    second = run(model, [2, -1], seed=1, evaluations=first.evaluations)
    assert second.num_evaluations == len(model.calls) < first.num_evaluations
    assert not {x.tobytes() for x in model.calls} & {x.tobytes() for x in first.evaluations[0]}


def test_duplicate_collinear_and_failed_evaluations_do_no_harm(run, assert_accurate, normals):
    line = np.repeat(np.linspace(-3, 3, 40), 2)[:, None] * [1.0, 2.0]
    positions = np.r_[line, [[500.0, 0.0]]]
    values = np.r_[-0.5 * (line**2).sum(axis=1), np.nan]
    result = run(lambda x: -0.5 * x @ x, [1.0, 1.0], evaluations=(positions, values))
    assert_accurate(result.draws, normals[:, :2])


def test_a_second_call_compiles_nothing_but_sees_changed_data(run):
    center, compiled = np.zeros(2), []

    def logprior(x):
        return -0.5 * jnp.sum((x - center) ** 2)

    def listen(event, duration, **_):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    run(bumpy, [2, -1], logprior_fn=logprior)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        run(lambda x: bumpy(x + 0.1), [2, -1], seed=1, logprior_fn=lambda x: logprior(x))
        assert compiled == []
        center += 4
        moved = run(lambda x: -0.5 * x @ x, [2, -1], logprior_fn=logprior)
        assert compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    np.testing.assert_allclose(moved.draws.mean(axis=(0, 1)), 2, atol=0.07)


def test_the_model_keeps_its_blas_threads(run):
    seen = set()

    def model(x):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return bumpy(x)

    with threadpool_limits(2, user_api="blas"), pytest.warns(lajax.ConvergenceWarning):
        run(model, [2, -1], max_evaluations=15)
    assert seen == {2}


def test_a_run_cut_short_in_its_search_is_not_probed_again(run, counted, tmp_path):
    store, model = tmp_path / "calls.sqlite", counted(bumpy)
    with pytest.warns(lajax.ConvergenceWarning):
        first = run(bumpy, [30, -20], store=store, max_evaluations=15)
    run(model, [30, -20], store=store, verify_store=False)
    # A probe differs from an earlier point in one coordinate, and a repeat in none.
    assert np.all(np.array(model.calls)[:, None] != first.evaluations.positions)


def test_exploring_gives_way_to_a_budget_that_is_enough_for_the_start(run):
    alone = run(bumpy, [2, -1], bounds=(-8, 8), explore=False)
    capped = run(bumpy, [2, -1], bounds=(-8, 8), max_evaluations=alone.num_evaluations + 5)
    full = run(bumpy, [2, -1], bounds=(-8, 8))
    assert "from the start alone" in alone.summary() and "max_evaluations" in capped.summary()
    assert "points spread over" in full.summary() and "explore=" in full.summary()
    assert alone.num_evaluations < full.num_evaluations <= 2 * alone.num_evaluations
