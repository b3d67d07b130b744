"""Every distribution that NumPyro offers is right as a prior, or is refused by name."""

import inspect
import re

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform
from scipy import stats

from lajax.target.density import Density
from lajax.target.numpyro_priors import IN_SCIPY, _in_float64, _support
from lajax.target.prior import Prior

INF, PAIR, EYE = np.inf, np.array([0.3, 0.7]), np.eye(2)
EXAMPLES = {
    "adj_matrix": 1 - EYE,
    "base_dist": lambda: dist.Normal(0.5, 1.0),
    "correlation": 0.5,
    "cov_diag": PAIR,
    "cov_factor": PAIR[:, None],
    "dimension": 2,
    "gate": 0.3,
    "high": 3.0,
    "loc": -0.4,
    "low": 0.5,
    "rate": 3.0,
    "scale": 1.5,
    "concentration0": 4.0,
    "mean": 0.4,
    "probs": PAIR,
    "logits": PAIR,
}
"""By the name of an argument. Any other is 2."""
SPECIAL = {
    "BetaNegativeBinomial": lambda kind: kind(2.0, 2.0, 2),
    "CAR": lambda kind: kind(PAIR, 0.5, 2.0, 1 - EYE),
    "CirculantNormal": lambda kind: kind(PAIR, np.array([2.0, 0.5])),
    "Dirichlet": lambda kind: kind(PAIR),
    "DirichletMultinomial": lambda kind: kind(PAIR),
    "EulerMaruyama": lambda kind: kind(PAIR, lambda x, t: (-x, 1.0), dist.Normal()),
    "ExpandedDistribution": lambda kind: dist.HalfNormal().expand([2]),
    "GaussianCopula": lambda kind: kind(dist.Exponential(), 0.5 + EYE / 2),
    "GaussianCopulaBeta": lambda kind: kind(2.0, 2.0, 0.5 + EYE / 2),
    "GaussianStateSpace": lambda kind: kind(2, EYE, EYE),
    "HurdleLogits": lambda kind: kind(dist.Gamma(2.0), 0.0),
    "HurdleProbs": lambda kind: kind(dist.Gamma(2.0), 0.3),
    "ImproperUniform": lambda kind: kind(constraints.positive, (), ()),
    "Independent": lambda kind: dist.HalfNormal(PAIR).to_event(),
    "IntervalCensoredDistribution": lambda kind: kind(dist.Normal(), True, False),
    "InverseWishart": lambda kind: kind(3.0, EYE),
    "InverseWishartCholesky": lambda kind: kind(3.0, EYE),
    "LeftTruncatedGamma": lambda kind: kind(dist.Gamma(2.0), 1.0),
    "LowRankMultivariateNormal": lambda kind: kind(PAIR, PAIR[:, None], PAIR),
    "LowerTruncatedPowerLaw": lambda kind: kind(-3.0, 0.5),
    "MaskedDistribution": lambda kind: dist.Normal().mask(False),
    "MatrixNormal": lambda kind: kind(EYE, EYE, EYE),
    "MixtureGeneral": lambda kind: kind(dist.Categorical(PAIR), [dist.Normal(), dist.Laplace()]),
    "MixtureSameFamily": lambda kind: kind(dist.Categorical(PAIR), dist.Normal(PAIR)),
    "MultivariateNormal": lambda kind: kind(PAIR, 0.5 + EYE),
    "MultivariateStudentT": lambda kind: kind(4.0, PAIR, EYE),
    "OrderedLogistic": lambda kind: kind(0.0, PAIR),
    "ProjectedNormal": lambda kind: kind(PAIR),
    "RelaxedBernoulliLogits": lambda kind: kind(2.0, 0.3),
    "RightTruncatedGamma": lambda kind: kind(dist.Gamma(2.0), 3.0),
    "SineBivariateVonMises": lambda kind: kind(0.0, 1.0, 2.0, 2.0, 0.5),
    "SineSkewed": lambda kind: kind(dist.VonMises(0.0, 2.0).expand([1]).to_event(), PAIR[:1]),
    "TransformedDistribution": lambda kind: kind(dist.Normal(), ExpTransform()),
    "TwoSidedTruncatedGamma": lambda kind: kind(dist.Gamma(2.0), 1.0, 3.0),
    "Wishart": lambda kind: kind(3.0, EYE),
    "WishartCholesky": lambda kind: kind(3.0, EYE),
    "ZeroInflatedLogits": lambda kind: kind(dist.Poisson(2.0), 0.0),
    "ZeroInflatedProbs": lambda kind: kind(dist.Poisson(2.0), 0.3),
    "ZeroSumNormal": lambda kind: kind(1.0, (2,)),
}
CLASSES = {
    name: kind
    for name, kind in vars(dist).items()
    if inspect.isclass(kind) and issubclass(kind, dist.Distribution) and name != "Distribution"
}
WITHOUT_DENSITY = (
    "(?<!Relaxed)Bernoulli|Binomial|Categorical|Censored|Delta|Dirichlet|Discrete|Geometric|Hurdle|"
    "Improper|LKJ|Masked|Multinomial|Ordered|Poisson|Projected|Unit|Wishart|Zero"
)
REFUSED = [name for name in CLASSES if re.search(WITHOUT_DENSITY, name)]


def example(name):
    kind = CLASSES[name]
    if name in SPECIAL:
        return SPECIAL[name](kind)
    arguments = {
        x.name: EXAMPLES.get(x.name, 2.0)
        for x in inspect.signature(kind).parameters.values()
        if x.default is x.empty or x.name in ("loc", "scale", "rate")
    }
    return kind(**{key: each() if callable(each) else each for key, each in arguments.items()})


def logpdfs(prior, positions):
    return Density.of(prior.layout, None, None, prior).logprior_rows(np.asarray(positions, float))


def test_every_class_without_a_density_on_a_box_is_refused():
    for name in REFUSED:
        with pytest.raises(ValueError, match=f"prior of {name} is refused"):
            Prior.of({name: example(name)})


def test_the_families_that_scipy_stands_in_for():
    sources = [example(kind.__name__) for kind in IN_SCIPY]
    prior = Prior.of(sources)
    draws = prior.quantile(np.random.default_rng(0).uniform(size=(5, len(sources))))
    own = jax.jit(lambda draws: sum(x.log_prob(draws[:, i]) for i, x in enumerate(sources)))
    np.testing.assert_allclose(logpdfs(prior, draws), own(draws.astype(np.float32)), atol=1e-3)
    assert len(prior.described()) == len(sources)


def test_every_other_class_keeps_its_support_its_period_and_its_density():
    """Short of drawing from them, since compiling all their samplers takes half a minute."""
    names = [name for name in CLASSES if name not in REFUSED and CLASSES[name] not in IN_SCIPY]
    triples, angles = [], set()
    for name in names:
        source = example(name)
        with jax.enable_x64(True):
            own = _in_float64(source, [])
            lower, upper, is_circular = _support(own)
        for level in -1e3, -3.2, -3, -0.1, 0.1, 0.6, 0.9, 1.1, 2.1, 2.6, 3.1, 3.2, 1e3:
            x = np.full(source.shape(), level)
            assert np.all(source.support(x)) == np.all((lower < x) & (x < upper)), name
        triples.append(
            (source, own, np.clip(np.full(source.shape(), 0.4), lower + 0.2, upper - 0.2))
        )
        angles |= {name} if is_circular else set()
    assert angles == {"VonMises", "SineBivariateVonMises", "SineSkewed"}

    def densities(points):
        pairs = zip(triples, points, strict=True)
        return [[each.log_prob(x).sum() for each in triple[:2]] for triple, x in pairs]

    theirs, ours = np.transpose(jax.jit(densities)([triple[2] for triple in triples]))
    assert np.isfinite(theirs).all()
    np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_the_draws_of_a_joint_prior_keep_their_correlation():
    prior = Prior.of({"x": dist.MultivariateNormal(PAIR, 0.9 + EYE / 10)})
    draws = prior.quantile(np.random.default_rng(0).uniform(size=(1000, 2)))
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(0.9, abs=0.03)


def test_the_support_of_a_compound_is_that_of_its_parts():
    weights, unchecked = dist.Categorical(PAIR), {"validate_args": False}
    halves = [dist.TruncatedNormal(1.0, low=0.0, **unchecked), dist.TruncatedNormal(-1.0, low=-6.0)]
    boxes = [dist.Uniform(0.0, 1.0, **unchecked), dist.Uniform(2.0, 4.0)]
    cases = [
        (
            dist.MixtureGeneral(weights, halves),
            (-6, INF),
            lambda x: (
                0.3 * stats.truncnorm.pdf(x, -1, INF, 1) + 0.7 * stats.truncnorm.pdf(x, -5, INF, -1)
            ),
        ),
        (
            dist.MixtureGeneral(weights, boxes),
            (0, 4),
            lambda x: 0.3 * stats.uniform.pdf(x) + 0.7 * stats.uniform.pdf(x, 2, 2),
        ),
        (
            dist.TransformedDistribution(dist.HalfNormal(**unchecked), AffineTransform(1.0, -2.0)),
            (-INF, 1),
            lambda x: stats.halfnorm.pdf(1 - x, scale=2),
        ),
        (
            dist.TransformedDistribution(dist.Uniform(**unchecked), ExpTransform()),
            (1, np.e),
            stats.loguniform(1, np.e).pdf,
        ),
        (
            dist.MixtureSameFamily(weights, dist.VonMises(np.array([0.0, 3.0]), 2.0)),
            (-np.pi, np.pi),
            lambda x: 0.3 * stats.vonmises.pdf(x, 2) + 0.7 * stats.vonmises.pdf(x, 2, 3),
        ),
    ]
    grid = np.linspace(-7.01, 7, 57)
    for source, limits, pdf in cases:
        prior = Prior.of({"x": source})
        np.testing.assert_allclose(prior.limits[:, 0], limits)
        np.testing.assert_allclose(np.exp(logpdfs(prior, grid[:, None])), pdf(grid), atol=1e-6)
        assert prior.is_periodic == (limits[1] == np.pi)


def test_what_float32_has_spoiled_is_refused_and_the_advice_works():
    mean, covariance = np.array([2459000.37, 3.5]), np.diag([1e-4, 1e-2])
    with (
        jax.enable_x64(False),
        pytest.raises(ValueError, match="x is refused.*float32.*enable_x64"),
    ):
        Prior.of({"x": dist.MultivariateNormal(mean, covariance)})
    with jax.enable_x64(True):
        prior = Prior.of({"x": dist.MultivariateNormal(mean, covariance)})
    expected = stats.multivariate_normal(mean, covariance).logpdf(mean + 0.01)
    assert logpdfs(prior, [mean + 0.01])[0] == pytest.approx(expected)
    kept = Prior.of({"x": dist.Normal(2459000.37, 0.01)})
    assert logpdfs(kept, [[2459000.38]])[0] == pytest.approx(stats.norm(0, 0.01).logpdf(0.01))


def test_limiting_cases():
    normal = Prior.of({"x": dist.StudentT(INF)})
    assert logpdfs(normal, [[1]])[0] == pytest.approx(stats.norm.logpdf(1))
    with pytest.raises(ValueError, match="x is refused.*not valid"):
        Prior.of({"x": dist.Gumbel(0.0, -1.0, validate_args=False)})
    vague = Prior.of({"x": dist.Gamma(1e-3, 1e-3)})
    draws = vague.quantile(np.linspace(0, 1, 11)[:, None])
    np.testing.assert_allclose(logpdfs(vague, draws), stats.gamma(1e-3, 0, 1e3).logpdf(draws[:, 0]))
