"""Problems as scientists write them: named priors, angles, and plain NumPy."""

import math

import numpy as np
import pints
import pytest
from scipy import special, stats

import lajax

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.linspace(0, 4, 20)
DATA = 2 * np.exp(-0.7 * TIMES) + 0.1 * np.random.default_rng(0).normal(size=20)


def by_quadrature(logdensity, first, second):
    """Draws, and the log of the integral, of a density on an even grid."""
    values = logdensity(first[:, None], second)
    total = special.logsumexp(values)
    cells = np.random.default_rng(0).choice(values.size, 10**5, p=np.exp(values - total).ravel())
    area = (first[1] - first[0]) * (second[1] - second[0])
    return np.c_[first[cells // len(second)], second[cells % len(second)]], total + np.log(area)


def decay(size, rate, noise=0.1):
    curves = np.multiply.outer(size, 1.0)[..., None] * np.exp(-np.multiply.outer(rate, TIMES))
    return -0.5 * (((DATA - curves) / noise) ** 2).sum(axis=-1)


def test_a_decay_from_its_priors_alone(run, assert_accurate, counted):
    size, rate = stats.gamma(2, scale=2), stats.loguniform(1e-3, 100)
    model = counted(lambda p: decay(**p))
    result = run(model, None, prior={"size": size, "noise": 0.1, "rate": rate})
    exact, log_evidence = by_quadrature(
        lambda s, r: decay(s, r) + size.logpdf(s) + rate.logpdf(r),
        np.linspace(1.5, 2.5, 300),
        np.linspace(0.4, 1.1, 300),
    )
    assert_accurate(np.dstack([result.draws["size"], result.draws["rate"]]), exact)
    assert abs(result.log_evidence - log_evidence) < min(0.1, 4 * result.log_evidence_error)
    assert result.num_evaluations == len(model.calls) <= 200
    assert all(
        list(p) == ["size", "noise", "rate"] and 1e-3 <= p["rate"] <= 100 for p in model.calls
    )
    assert (result.draws["noise"] == 0.1).all()


def test_an_angle_has_no_seam(run):
    def model(p):
        return 20 * np.cos(p["phase"] - 0.1) - (p["x"] - np.sin(p["phase"])) ** 2 / 2

    result = run(model, None, prior={"phase": lajax.Periodic(0, 2 * np.pi), "x": (-8, 8)})
    phases = result.draws["phase"]
    assert np.mean(phases > np.pi) == pytest.approx(stats.vonmises(20, 0.1).cdf(0), abs=0.04)
    assert 0 <= phases.min() <= phases.max() <= 2 * np.pi and result.num_evaluations <= 160
    mean, sd = map(float, result.summary().splitlines()[3].split()[1:3])
    assert (mean, sd) == pytest.approx((0.1, 0.226), abs=0.02) and len(result.modes) == 1


def test_parameters_that_span_decades_cost_what_their_logarithms_do(run, assert_accurate, normals):
    result = run(
        lambda x: np.sum(-0.5 * np.log(x) ** 2 - np.log(x)), [1.0, 1.0], bounds=(0, np.inf)
    )
    in_logarithms = run(lambda u: -0.5 * u @ u, [0.0, 0.0])
    assert_accurate(np.log(result.draws), normals[:, :2])
    assert result.num_evaluations < 2 * in_logarithms.num_evaluations


def test_a_forward_model_and_a_prior_in_plain_python(run, assert_accurate):
    """Each raises if it is called where it has no business to be."""
    prior = pints.ComposedLogPrior(pints.UniformLogPrior(0, 5), pints.GammaLogPrior(2, 10))

    def logdensity(x, curve):
        return -0.5 * np.sum((DATA - curve) ** 2) / x[1] ** 2 - len(DATA) * math.log(x[1])

    model = lajax.ForwardModel(
        lambda rate: 2 * np.exp(-rate * TIMES), logdensity, inputs=lambda x: float(x[0])
    )
    result = run(model, [1.0, 0.3], logprior_fn=prior, explore=False)
    exact, _ = by_quadrature(
        lambda rate, noise: decay(2, rate, noise[:, None]) - 19 * np.log(noise) - 10 * noise,
        np.linspace(0.5, 1, 300),
        np.linspace(0.03, 0.3, 300),
    )
    assert_accurate(result.draws, exact)
    assert result.num_evaluations < 70


def test_a_prior_that_hides_its_failure_to_trace_is_not_taken_for_a_constant(
    run, assert_accurate, normals
):
    def logprior(x):
        try:
            return -0.5 * float(x) ** 2
        except TypeError:
            return 0.0

    result = run(lambda x: -0.5 * x**2, 1.0, logprior_fn=logprior, explore=False)
    assert_accurate(result.draws, normals[:, :1] / np.sqrt(2))
