"""Properties of warm-up's building blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest, multivariate_t

from lajax.kernel.state import Site
from lajax.models.evaluator import Evaluator
from lajax.sampler.chains.proposal import MixtureProposal
from lajax.sampler.emulator import Emulator
from lajax.sampler.learning import state as steps
from lajax.sampler.learning.particles import Particles
from lajax.sampler.learning.recoordinate import PROBATION, Trials, reconsidered
from lajax.sampler.posterior import Posterior
from lajax.surrogate.component import Basin, Component
from lajax.surrogate.frozen import Frozen
from lajax.surrogate.gp.design import most_informative
from lajax.surrogate.gp.feasibility import FeasibleRegion
from lajax.surrogate.gp.whitening import Whitening
from lajax.surrogate.mixture import Mixture
from lajax.target.coordinates import LOG, SINH, Box, Coordinates
from lajax.target.coupling import Coupling
from lajax.target.density import Density
from lajax.target.layout import Layout


def clumps(count=2000):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, 2)) * [0.4, 1] + rng.choice([-1, 1], (count, 1)) * [0.9, 0]


def test_a_whitening_suits_a_thin_cloud_with_wild_units():
    normal = np.random.default_rng(0).normal(size=(500, 2))
    cloud = [2e3, 0] + normal @ np.array([[1e-3, 1e7], [0, 1e3]])
    whitening = Whitening.of(cloud)
    np.testing.assert_allclose(np.cov(whitening.whiten(cloud).T, bias=True), np.eye(2), atol=1e-5)
    np.testing.assert_allclose(whitening.restore(whitening.whiten(cloud)), cloud, rtol=1e-8)


def test_an_edge_separates_its_points_and_extends_a_plane_beyond_them():
    points = np.random.default_rng(0).normal(size=(200, 3))
    works = points.sum(axis=1) < 0.5
    feasible = FeasibleRegion.fit(points, works)
    assert np.all(np.where(works, 1, -1) * feasible(points) > 0.99)
    assert list(feasible(np.array([[8.0, -8, -2], [8, -8, 3]])) > 0) == [True, False]


def test_a_batch_does_not_buy_the_same_information_twice():
    twins_and_a_loner = np.array([[1, 0.999, 0], [0.999, 1, 0], [0, 0, 0.5]])
    assert most_informative(twins_and_a_loner, np.ones(3), noise=0.01, count=2)[1] == 2


def test_the_mixture_density_is_scipys():
    mixture, points = Mixture.fit(np.random.default_rng(0), clumps()), clumps(10)
    densities = [
        np.exp(weight) * multivariate_t(mean, factor @ factor.T, df=mixture.freedom).pdf(points)
        for weight, mean, factor, _ in zip(*mixture, strict=True)
    ]
    np.testing.assert_allclose(mixture.logpdf(points), np.log(np.sum(densities, axis=0)))


def test_the_mixture_proposal_leaves_another_density_unchanged():
    """Two overlapping components in unlike bounded coordinates, against a gamma times a normal."""
    box, rng = (
        Box(np.array([0, -np.inf]), np.full(2, np.inf), np.zeros(2, bool)),
        np.random.default_rng(0),
    )
    plain = Coordinates.plain(box)
    funnel = Coupling.identity(2)._replace(axis=np.eye(2)[1], scale_slopes=np.array([0.4, 0]))
    curved = plain.with_map(0, LOG, 0.0, 1.0)._replace(couplings=(funnel,))
    mixture, components = Mixture.fit(rng, clumps()), []
    for coordinates, center, weight in (plain, [3.0, 0.5], 0.3), (curved, [0.0, -0.5], 0.7):
        whitening = Whitening.spanned(np.array(center), 0.8 * np.eye(2))
        basin = Basin(coordinates, whitening, np.asarray(whitening.log_volume), mixture)
        components.append(Component(basin, np.log(weight), None, None, None, None))
    components[0] = components[0]._replace(
        basin=components[0].basin._replace(
            coordinates=plain._replace(couplings=(Coupling.identity(2),))
        )
    )
    frozen = Frozen(jax.tree.map(lambda *leaves: np.stack(leaves), *components), np.ones(2), None)

    def site(position):
        return Site(*[None] * len(Site._fields))._replace(position=position)

    def logdensity(x):
        return jnp.log(x[0]) - x[0] - x[1] ** 2 / 2

    count = 20_000
    starts = np.c_[rng.gamma(2, size=count), rng.normal(size=count)]
    with jax.enable_x64(True):
        proposal = MixtureProposal.of(frozen)

        def step(position, key):
            move_key, accept_key = jax.random.split(key)
            new = proposal.propose(move_key, site(position), ())
            gain = logdensity(new) - logdensity(position)
            gain += proposal.log_ratio(site(position), site(new), ())
            return jnp.where(-jax.random.exponential(accept_key) < gain, new, position), None

        keys = jax.random.split(jax.random.key(0), (count, 10))
        ends = np.asarray(jax.vmap(lambda x, keys: jax.lax.scan(step, x, keys)[0])(starts, keys))
    assert np.mean(np.any(ends != starts, axis=1)) > 0.9
    assert kstest(ends[:, 0], "gamma", (2,)).pvalue > 1e-3 < kstest(ends[:, 1], "norm").pvalue


def test_particles_find_a_lobe_that_they_have_lost_from_a_landmark():
    rng, around = np.random.default_rng(0), Whitening.spanned(np.zeros(2), np.eye(2))

    def logdensity(x, bar=None):
        return np.logaddexp(-0.5 * (x**2).sum(axis=1), -0.5 * ((x - 30) ** 2).sum(axis=1))

    particles = Particles.scatter(rng, logdensity, around, temperature=1.0)
    shares = [
        np.mean(particles.follow(rng, logdensity, around, 10, landmarks).positions[:, 0] > 15)
        for landmarks in (None, np.array([[29.0, 31.0]]))
    ]
    assert shares[0] == 0 and shares[1] == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(512))


def test_particles_find_a_tempered_density_from_a_poor_start():
    rng, whitening = np.random.default_rng(0), Whitening.spanned(np.zeros(2), 5 * np.eye(2))

    def logdensity(x, bar=None):
        return -0.5 * ((x - 3) ** 2).sum(axis=1)

    particles = Particles.scatter(rng, logdensity, whitening, temperature=4.0)
    positions = particles.follow(rng, logdensity, whitening, sweeps=30).positions
    error = 2 / np.sqrt(len(positions))
    np.testing.assert_allclose(positions.mean(axis=0), 3, atol=4 * error)
    np.testing.assert_allclose(positions.std(axis=0), 2, atol=4 * error / np.sqrt(2))


@pytest.mark.parametrize("cliff", [-np.inf, -1e4])
def test_a_far_cliff_is_avoided_where_the_trend_expects_mass(cliff):
    def ridge(x):
        return cliff if x[0] > 60 else -0.5 * x[1] ** 2

    layout, limit = Layout.of(np.zeros(2)), np.full(2, np.inf)
    coordinates = Coordinates.plain(Box(-limit, limit, np.zeros(2, bool)))
    near, far = np.random.default_rng(0).normal(size=(30, 2)), np.array([[70.0, 0]])
    with Evaluator(ridge, layout) as evaluator:
        posterior = Posterior(Density.of(layout, ridge, None, None), coordinates, evaluator)
        evaluator(np.r_[near, far])
        data = posterior.data()
        emulator = Emulator.fit(posterior, data, Whitening.of(near), None)
    assert emulator.margin(far) < 0 < emulator.margin(near).min()


@pytest.mark.parametrize("reach, is_undone", [(1, False), (100, True)])
def test_coordinates_are_undone_if_the_evaluations_after_them_are_far_too_deep(reach, is_undone):
    def model(x):
        return -0.5 * x @ x

    rng, layout, limit = np.random.default_rng(0), Layout.of(np.zeros(2)), np.full(2, np.inf)
    plain = Coordinates.plain(Box(-limit, limit, np.zeros(2, bool)))
    with Evaluator(model, layout) as evaluator:
        posterior = Posterior(Density.of(layout, model, None, None), plain, evaluator)
        evaluator(cloud := rng.normal(size=(30, 2)))
        before = steps.init(rng, posterior, Whitening.of(cloud), steps.Neighbourhood())
        evaluator(reach * rng.normal(size=(PROBATION, 2)))
        changed = steps.refit(before, posterior.using(plain.with_map(0, SINH, 0.0, 1.0)))
        state, trials = reconsidered(rng, changed, Trials(np.inf, before))
    assert (state.posterior.coordinates.kinds[0] != SINH) == is_undone
    assert len(state.data.values) == 30 + PROBATION and trials.before is None
