"""Where learning looks for mass that the surrogate may have wrong, and how many calls it asks."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np

import lajax
from lajax.sampler.learning import state as steps
from lajax.sampler.learning.error import optimistic
from lajax.sampler.learning.loop import Effort
from lajax.sampler.options import Options
from lajax.sampler.session import open_session
from lajax.sampler.warmup import warm_up
from lajax.surrogate.frozen import stacked
from lajax.surrogate.gp.informed import MAX_INFORMED


def skewed(x):
    return np.sum(3 * x - np.exp(x))


def opened(model, start, **options):
    return open_session(0, model, start, Options(progress=False, explore=False, **options))


def warmed_up(session):
    settings = session.settings
    return session.driver.run(lambda: warm_up(session.posterior, settings, settings.aim))


def test_local_optimism_ends_at_the_height_of_the_nearest_evaluations():
    with opened(skewed, np.zeros(2)) as session:
        emulator = warmed_up(session).components.members[0].state.emulator
    points, unsure = emulator.regression.observations.points, 1e12
    radii = np.linalg.norm(points, axis=1)
    rim = emulator.whitening.restore(1.05 * points[(radii > 2.5) & (radii < 4)])
    wide, local = (
        optimistic(replace(emulator, is_local=each), unsure, rim) for each in (False, True)
    )
    assert np.all(emulator(rim) <= local) and np.all(local <= wide)
    assert np.all(local < emulator.heights.max() - 1) and np.any(local < wide - 1)


def test_a_local_ceiling_lowers_a_phantom_peak_and_leaves_the_evaluations_alone():
    with opened(skewed, np.zeros(2)) as session:
        emulator = warmed_up(session).components.members[0].state.emulator
    trend = emulator.trend
    coefficients = trend.coefficients.copy()
    deepest = emulator.heights.argmin()
    beyond = 1.5 * trend.centers[[deepest]]
    local = replace(emulator, is_local=True).capped_trend
    np.testing.assert_array_equal(local(trend.centers), trend(trend.centers))
    coefficients[0] += 1e6
    wild, capped = (each._replace(coefficients=coefficients)(beyond) for each in (trend, local))
    assert wild == trend.ceiling and capped < trend(trend.centers).max()


def test_components_with_and_without_a_local_ceiling_can_be_stacked():
    with opened(skewed, np.zeros(2)) as session:
        (member,) = warmed_up(session).components.members
    emulators = [replace(member.state.emulator, is_local=each) for each in (False, True)]
    both = stacked([emulator.component(member.basin, 0.0) for emulator in emulators])
    points = 10 * np.random.default_rng(0).normal(size=(200, 2))
    for index, emulator in enumerate(emulators):
        trend = jax.tree.map(itemgetter(index), both.trend)
        np.testing.assert_allclose(trend(points), emulator.capped_trend(points), rtol=1e-6)


def test_particles_are_sent_to_heavy_importance_draws_that_they_had_not_reached(monkeypatch):
    stray, visited, move = np.array([[-7.0, 3.0]]), [], steps.move

    def spy(rng, state):
        visited.append((state.suspects == stray).all(axis=1).any())
        return move(rng, state)

    with opened(skewed, np.zeros(2)) as session:
        warmup = warmed_up(session)
        (member,) = warmup.components.members
        member = member._replace(
            positions=np.r_[member.positions, stray],
            log_weights=np.r_[member.log_weights, warmup.components.log_masses],
        )
        warmup = warmup._replace(components=warmup.components._replace(members=(member,)))
        assert not warmup.components.is_covered
        monkeypatch.setattr(steps, "move", spy)
        next(warmup.learned(session.settings.aim), None)
    assert visited[0]


def test_with_jacobians_a_batch_follows_the_informed_directions_and_not_all_the_inputs():
    slopes = np.random.default_rng(0).normal(size=(5, 48))
    model = lajax.ForwardModel(
        lambda x: lajax.WithGradient(slopes @ x, slopes), lambda x, y: -0.5 * y @ y
    )
    with opened(model, np.ones(48), logprior_fn=lambda x: -0.5 * x @ x) as session:
        warmup = warmed_up(session)
    state, aim = warmup.components.members[0].state, session.settings.aim
    without = state._replace(data=state.data._replace(gradients=state.data.gradients[:, :0]))
    sizes = [warmup.learner._next_size(each, Effort.on(state), aim) for each in (state, without)]
    assert sizes == [MAX_INFORMED, 48 / 2]
