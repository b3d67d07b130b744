"""A named prior is the exact, normalised density that its library says it is."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

from lajax import Periodic
from lajax.sampler.region import Region
from lajax.target.density import Density
from lajax.target.prior import Prior
from lajax.target.scipy_priors import STANDARD_LOGPDFS

SHAPES = {"loguniform": (0.1, 5), "truncnorm": (-1, 2), "beta": (2, 3)}
FROZEN = [
    getattr(stats, name)(*SHAPES.get(name, (1.5,) * getattr(stats, name).numargs), loc=-1, scale=2)
    for name in [*STANDARD_LOGPDFS, "skewnorm"]
]


def logpdfs(prior, positions):
    return Density.of(prior.layout, None, None, prior).logprior_rows(np.asarray(positions, float))


def test_scipys_families_are_scipys_own_densities():
    prior = Prior.of(FROZEN)
    assert sum(factor.distribution.calls_host for factor in prior.factors) == 1
    draws = prior.quantile(np.random.default_rng(0).uniform(size=(20, len(FROZEN))))
    expected = sum(each.logpdf(column) for each, column in zip(FROZEN, draws.T, strict=True))
    np.testing.assert_allclose(logpdfs(prior, draws), expected, rtol=1e-10)
    np.testing.assert_array_equal(prior.limits.T, [each.support() for each in FROZEN])
    draws[:, 0] = -1.001
    assert np.isneginf(logpdfs(prior, draws)).all()


def test_every_kind_of_factor_together():
    joint, own = stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]), stats.Normal() ** 3
    prior = Prior.of(
        {
            "a": stats.Normal(mu=1, sigma=2),
            "b": joint,
            "c": (0, 4),
            "d": Periodic(0, 2),
            "e": 1.3,
            "f": dist.Gamma(2.0, 3.0),
            "g": stats.norm([0, 1], 2),
            "h": {"cube": own, "list": [stats.Uniform(a=0, b=5), dist.Normal(0.0, 1.0)]},
        }
    )
    x = [0.5, 1.5, 2.5, 3, 1, 1.3, 0.7, 0.1, 0.2, 0.4, 2, 0.3]
    expected = stats.norm(1, 2).logpdf(0.5) + joint.logpdf(x[1:3]) - np.log(4 * 2 * 5)
    expected += stats.gamma(2, scale=1 / 3).logpdf(0.7) + stats.norm([0, 1], 2).logpdf(x[7:9]).sum()
    assert logpdfs(prior, [x])[0] == pytest.approx(
        expected + own.logpdf(0.4) + stats.norm.logpdf(0.3)
    )
    assert prior.limits[:, [3, 5, 6]].T.tolist() == [[0, 4], [1.3, 1.3], [0, np.inf]]
    assert np.flatnonzero(prior.is_periodic).tolist() == [4]


def test_a_prior_that_is_called_on_the_host_has_a_gradient():
    prior = Prior.of([stats.skewnorm(2)])
    with jax.enable_x64(True):
        slope = jax.grad(prior.logpdf)(np.array([0.3]))[0]
    assert slope == pytest.approx(-0.3 + 2 * stats.norm.pdf(0.6) / stats.norm.cdf(0.6), rel=1e-5)


def test_a_start_gives_shapes_and_may_leave_names_out():
    prior = {"w": stats.norm(1, 2), "rate": (0, 4), "mass": 1.3}
    region = Region.of({"w": np.zeros(3)}, (), None, {"rate": (2, None)}, prior)
    start = region.layout.unflatten(region.starts[0])
    assert list(start) == ["w", "rate", "mass"] and start["w"].shape == (3,)
    assert (start["rate"], start["mass"]) == (pytest.approx(3, abs=0.02), 1.3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (stats.poisson(3), "discrete"),
        (stats.Binomial(n=3, p=0.5), "discrete"),
        (dist.Bernoulli(0.5), "discrete"),
        (dist.Dirichlet(np.ones(3)), "not a box"),
        (stats.dirichlet([1, 1]), "must be a continuous"),
        (stats.gamma, "needs its parameters"),
        (stats.norm(0, -1), "not valid"),
        ([0, 1], "a range or fixed values"),
        ((0, np.inf), "must be finite"),
        ((1, 0), "low < high"),
        (None, "must be a continuous"),
    ],
)
def test_what_is_not_a_prior_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=f"prior of n is refused.*{message}"):
        Prior.of({"n": given})
