"""Every distribution that SciPy offers is right as a prior, or is refused by name."""

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

from lajax.sampler.region import Region
from lajax.target.density import Density
from lajax.target.prior import Prior

LEVELS = np.array([0.02, 0.5, 0.9])
SLOW = {"studentized_range", "levy_stable", "kstwo"}
"""SciPy takes up to seconds for one quantile of these."""


def logpdfs(prior, positions):
    return Density.of(prior.layout, None, None, prior).logprior_rows(np.asarray(positions, float))


def assert_are_their_own(sources, levels=LEVELS):
    prior = Prior.of(list(sources))
    draws = prior.quantile(np.outer(levels, np.ones(len(sources))))
    expected = 0
    for source, column, limits in zip(sources, draws.T, prior.limits.T, strict=True):
        np.testing.assert_allclose(source.cdf(column), levels, atol=1e-5)
        np.testing.assert_array_equal(limits, source.support())
        expected += source.logpdf(column)
    np.testing.assert_allclose(logpdfs(prior, draws), expected, rtol=1e-9)
    return prior


def test_every_continuous_family():
    examples = dict(distcont)
    families = {
        name for name in dir(stats) if isinstance(getattr(stats, name), stats.rv_continuous)
    }
    assert families <= set(examples)
    names = sorted(families - SLOW - {"vonmises"})
    prior = assert_are_their_own([getattr(stats, x)(*examples[x], loc=3, scale=2) for x in names])
    assert [names[i] for i in np.flatnonzero(prior.is_periodic)] == ["wrapcauchy"]
    assert len(prior.described()) == len(names)


def test_the_slow_families_and_a_stable_law_with_settings_of_its_own():
    stable = stats.levy_stable(1.8, -0.5)
    stable.parameterization = "S0"
    assert_are_their_own([stable, stats.kstwo(10), stats.studentized_range(3, np.inf)], LEVELS[1:2])


def test_limiting_cases():
    assert_are_their_own(
        [
            stats.t(np.inf),
            stats.t(1e15),
            stats.gamma(1),
            stats.gamma(1e9),
            stats.beta(1, 1),
            stats.beta(1e7, 1e7),
            stats.truncnorm(-np.inf, np.inf),
            stats.truncnorm(40, 41),
            stats.truncnorm(-np.inf, -50),
            stats.loguniform(1e-200, 1e200),
            stats.norm(2459000.37, 1e-3),
            stats.lognorm(1e-6, scale=1e30),
            stats.genextreme(0),
        ]
    )


@pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="SciPy has only the old style")
def test_the_new_style_and_the_users_own():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    normal, gamma = stats.Normal(mu=1, sigma=2), stats.make_distribution(stats.gamma)(a=2)
    apart = [stats.Uniform(a=2, b=3), stats.Uniform(a=-4, b=-1)]
    assert_are_their_own(
        [
            stats.Normal(),
            normal,
            stats.Uniform(a=-1, b=3),
            stats.Mixture(apart, weights=[0.3, 0.7]),
            stats.truncate(normal, 0, 5),
            stats.order_statistic(normal, r=2, n=5),
            stats.exp(normal),
            stats.abs(normal),
            stats.log(gamma),
            1 - 2 * gamma,
            1 / gamma,
            Ramp(a=0, b=1),
            Ramp(a=0, b=1)(loc=2),
            type(stats.norm)(a=-50, name="norm")(0, 1),
            stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3])),
            *([stats.Logistic()] if hasattr(stats, "Logistic") else []),
        ]
    )


def test_every_discrete_family_is_refused():
    for name, shapes in distdiscrete:
        if isinstance(name, str):
            with pytest.raises(ValueError, match="prior of n is refused: it is discrete"):
                Prior.of({"n": getattr(stats, name)(*shapes)})


def test_of_the_multivariate_families_all_but_the_normal_are_refused():
    identity, pair = np.eye(2), [1, 1]
    examples = {
        "dirichlet": [pair],
        "dirichlet_multinomial": [pair, 3],
        "invwishart": [3, identity],
        "wishart": [3, identity],
        "matrix_normal": [identity],
        "matrix_t": [identity],
        "multinomial": [3, [0.5, 0.5]],
        "multivariate_hypergeom": [[2, 2], 2],
        "multivariate_t": [pair],
        "normal_inverse_gamma": [],
        "random_correlation": [pair],
        "random_table": [pair, pair],
        "vonmises_fisher": [[1, 0], 2],
    }
    for name in dir(stats):
        if isinstance(family := getattr(stats, name), stats._multivariate.multi_rv_generic):
            frozen = [] if name == "multivariate_normal" else [family(*examples.get(name, [2]))]
            for given in family, *frozen:
                with pytest.raises(ValueError, match="prior of n is refused"):
                    Prior.of({"n": given})


def test_a_narrow_multivariate_normal_with_a_large_mean():
    mean, sds, correlation = np.array([2459000.37, 3.5]), np.array([0.01, 0.1]), -(0.5**0.5)
    source = stats.multivariate_normal(
        mean, np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    )
    region = Region.of(None, (), None, None, {"x": source})
    draws = region.prior.quantile(np.random.default_rng(0).uniform(size=(20, 2)))
    np.testing.assert_allclose(logpdfs(region.prior, draws), source.logpdf(draws), atol=1e-9)
    np.testing.assert_allclose(region.first_steps(mean) / sds, stats.norm.ppf(0.75) / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="positive definite"):
        Prior.of(
            {"x": stats.multivariate_normal([0, 0], np.full((2, 2), 0.7), allow_singular=True)}
        )


@pytest.mark.parametrize(
    ("bounds", "expected", "is_periodic"),
    [
        (None, (0.5 - np.pi, 0.5 + np.pi), True),
        ((0, 2 * np.pi), (0, 2 * np.pi), True),
        ((-np.pi, np.pi), (-np.pi, np.pi), True),
        ((0, None), (0, 2 * np.pi), True),
        ((3, 5), (3, 5), False),
    ],
)
def test_von_mises_is_an_angle_on_whichever_turn_the_bounds_ask_for(bounds, expected, is_periodic):
    source = stats.vonmises(2, loc=0.5)
    region = Region.of(None, (), None, bounds, {"angle": source})
    np.testing.assert_allclose(np.ravel(region.box[:2]), expected, atol=1e-12)
    assert region.box.is_periodic == is_periodic
    draws = region.prior.quantile(np.linspace(0, 1, 2001)[1::2, None])
    assert np.mean(np.cos(draws - 0.5)) == pytest.approx(0.69777, abs=1e-3)  # I₁(2) / I₀(2)
    assert region.box.contains(draws).all() == is_periodic
    loaded = Prior.from_description(region.layout, region.prior.described())
    np.testing.assert_allclose(logpdfs(loaded, draws), source.logpdf(draws[:, 0]), rtol=1e-9)


def test_the_draws_of_vague_priors_have_finite_densities():
    vague = [stats.gamma(1e-3, scale=1e3), stats.invgamma(1e-4), stats.beta(1e-3, 1e-3)]
    region = Region.of([2.0, 2.0, 0.5], (), None, None, vague)
    draws = region.prior.quantile(np.outer(np.linspace(0, 1, 21), np.ones(3)))
    expected = sum(each.logpdf(column) for each, column in zip(vague, draws.T, strict=True))
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(logpdfs(region.prior, draws), expected, rtol=1e-9)
    np.testing.assert_allclose(region.first_steps(region.starts[0]), region.starts[0] / 4)
