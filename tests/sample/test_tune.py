"""`tune` gives BlackJAX users the kernel that `sample` runs."""

import blackjax
import jax
import numpy as np
import pytest

import lajax

pytestmark = pytest.mark.filterwarnings("error")

START = {"rate": 1.0, "level": 0.0}


def model(p):
    """A gamma(3) rate, and a level that is normal about it. The constant is beyond float32."""
    rate, level = p.values()
    return 1e9 + 2 * np.log(rate) - rate - 0.5 * (level - rate) ** 2


def tuned(function=model, **options):
    return lajax.tune(0, function, START, bounds={"rate": (0, None)}, progress=False, **options)


@pytest.fixture
def exact():
    rng = np.random.default_rng(0)
    rates = rng.gamma(3, size=10**5)
    return np.c_[rates, rates + rng.normal(size=10**5)]


def test_shared_chains_are_accurate_and_go_on_refining(assert_accurate, exact, counted, tmp_path):
    function = counted(model)
    kernel, states = tuned(function, num_chains=64)
    paid, size = len(function.calls), int(states.cache.size[0])
    states, (positions, infos) = lajax.run(
        1, kernel, states, 3000, share_cache=True, store=tmp_path / "run.db"
    )
    assert positions["rate"].dtype == np.float32
    assert_accurate(np.dstack([positions["rate"], positions["level"]]), exact)
    assert (
        0 < len(function.calls) - paid == int(states.cache.size[0]) - size == infos.is_refined.sum()
    )
    assert min(p["rate"] for p in function.calls) >= 0


def test_one_chain_runs_in_blackjaxs_own_loop_in_float64(assert_accurate, exact):
    with jax.enable_x64(True):
        kernel, state = tuned(num_chains=None)
        _, positions = blackjax.util.run_inference_algorithm(
            jax.random.key(1),
            kernel,
            15_000,
            initial_state=state,
            transform=lambda s, _: s.position,
        )
        fresh = kernel.init({"level": 2.0, "rate": 2.0})
    assert positions["rate"].dtype == np.float64
    assert_accurate(np.c_[positions["rate"], positions["level"]], exact)
    assert float(fresh.logdensity) == pytest.approx(model({"rate": 2.0, "level": 2.0}), abs=0.2)


def test_a_batch_steps_under_vmap():
    kernel, states = tuned(num_chains=64)
    stepped, infos = jax.jit(jax.vmap(kernel.step))(jax.random.split(jax.random.key(1), 64), states)
    moved = stepped.position["rate"] != states.position["rate"]
    assert moved.sum() > 20 and (moved == infos.is_accepted).all()


def test_a_kernel_that_was_not_learned_comes_with_a_warning():
    with pytest.warns(lajax.ConvergenceWarning, match="This kernel should not be trusted"):
        tuned(num_chains=64, max_evaluations=10)


def test_a_posterior_that_float32_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match="jax_enable_x64") as raised:
        lajax.tune(
            0, lambda x: -0.5 * ((x - 2455000.1) / 1e-3) ** 2, 2455000.0, scale=0.01, progress=False
        )
    assert len(raised.value.evaluations.values) > 10
