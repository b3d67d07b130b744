"""What `identifiability` says of exact draws from posteriors whose shapes are known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import lajax
from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.completion import completed
from lajax.results.result import Mode
from lajax.sampler.region import Region
from lajax.target.density import Density

N = 4000
WIDE, DECADES = (-10, 10), stats.loguniform(1e-4, 1e4)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def result_of(make_result):
    def build(draws, prior=None, bounds=None, logprior_fn=None):
        start = {name: float(x[0]) for name, x in draws.items()}
        prior = prior if prior is None or isinstance(prior, dict) else dict.fromkeys(draws, prior)
        region = Region.of(start, (), None, bounds, prior)
        density = Density.of(region.layout, None, logprior_fn, region.prior)
        chains = {name: x.reshape(4, -1) for name, x in draws.items()}
        result = replace(make_result(start), draws=chains)
        return completed(result, None, density.tried_at(region.starts[0]), region.box)

    return build


def plain_logprior(p):
    if not 1 < p["b"] < 100:
        return -math.inf
    return -0.5 * (p["a"] / 2) ** 2 - math.log(p["b"]) - 1e-300 * math.exp(p["a"])


@pytest.mark.parametrize(
    ("options", "priors"),
    [
        (
            {"prior": {"a": stats.norm(0, 2), "b": (0, 12)}},
            [stats.norm(0, 2), stats.uniform(0, 12)],
        ),
        ({"bounds": {"a": (-3, 3), "b": (0, None)}}, [stats.uniform(-3, 6), None]),
        (
            {"prior": stats.norm(0, 4), "bounds": {"b": (2, 8)}},
            [stats.norm(0, 4), stats.truncnorm(0.5, 2, 0, 4)],
        ),
        ({"logprior_fn": plain_logprior}, [stats.norm(0, 2), stats.loguniform(1, 100)]),
        ({"logprior_fn": lambda p: -abs(p["a"])}, [stats.laplace(), None]),
        ({"logprior_fn": lambda p: -(p["a"] ** 2) - (p["a"] - p["b"]) ** 2}, [None, None]),
    ],
)
def test_the_contraction_is_against_the_prior_however_it_is_given(result_of, rng, options, priors):
    draws = {"a": rng.uniform(-1, 1, N), "b": rng.uniform(4, 6, N)}
    found = result_of(draws, **options).identifiability.contraction
    expected = [
        x.var() / (p.var() if p else np.nan) for x, p in zip(draws.values(), priors, strict=True)
    ]
    np.testing.assert_allclose([1 - found["a"], 1 - found["b"]], expected, rtol=0.02)


def test_free_one_sided_and_pressing_parameters_are_told_apart(result_of, rng):
    cases = {
        "unseen": (DECADES, DECADES.rvs(N, random_state=rng)),
        "slow": (DECADES, 10 ** rng.uniform(-4, -1, N)),
        "fast": (stats.lognorm(3), stats.lognorm(3).ppf(rng.uniform(0.6, 1, N))),
        "pressed": ((0, 1), 1 - rng.exponential(1e-4, N)),
        "small": ((0, 1), rng.normal(1e-3, 1e-4, N)),
        "surprising": (stats.norm(), rng.normal(5, 0.1, N)),
        "loose": (stats.norm(), rng.normal(0, 0.7, N)),
        "angle": (lajax.Periodic(0, 6), rng.normal(0.3, 0.2, N) % 6),
        "fixed": (2.0, np.full(N, 2.0)),
    }
    prior, draws = ({name: case[i] for name, case in cases.items()} for i in (0, 1))
    result = result_of(draws, prior)
    periods = np.array([6.0 * (name == "angle") for name in sorted(cases)])
    found = replace(
        result, diagnostics=result.diagnostics._replace(periods=periods)
    ).identifiability
    assert found.free == ("unseen",) and found.trade_offs == ()
    assert found.one_sided == {"slow": "upper", "fast": "lower", "pressed": "lower"}
    assert found.at_bound == {"slow": "lower", "pressed": "upper"}
    assert found.contraction["angle"] == pytest.approx(1 - 0.2**2 / 3, abs=0.002)
    assert np.isnan(found.contraction["fixed"])
    assert "determined small, surprising and angle well" in str(found)


def ridges():
    rng = np.random.default_rng(1)
    (u, v, w), e = rng.uniform(-2, 2, (3, N)), rng.normal(0, 0.02, N)
    stray = np.where(rng.random(N) < 0.05, v, e)
    turn = np.pi * u / 2
    terms = rng.normal(size=(9, N))
    return {
        "a × b": ({"a": np.exp(u), "b": 2 * np.exp(e - u), "z": np.exp(v)}, DECADES),
        "a / b^2": ({"a": np.exp(u), "b": np.exp(e + u / 2)}, DECADES),
        "a × b / c": ({"a": np.exp(u), "b": np.exp(v), "c": np.exp(u + v + e)}, DECADES),
        "a + b": ({"a": 3 + u, "b": 3 - u + e, "z": w}, WIDE),
        "a - 2.7 b": ({"a": u, "b": (u + e) / 2.7}, WIDE),
        "log_a + log_b": ({"log_a": 3 + u, "z": w, "log_b": 5 - u + stray}, WIDE),
        "log(a) - b": ({"a": np.exp(2 + u), "b": 2.1 + u + e}, (0, 100)),
        "parabola": ({"z": w, "a": u, "b": u**2 + e}, WIDE),
        "ring": ({"a": (5 + e) * np.cos(turn), "b": (5 + e) * np.sin(turn), "z": v}, WIDE),
        "saddle": ({"a": u, "b": v, "c": u * v + e, "z": w}, WIDE),
        "long": (
            dict(zip("abcdefghi", terms - terms.mean(0) + e / 9, strict=True)) | {"z": w},
            WIDE,
        ),
    }


@pytest.mark.parametrize("case", ridges())
def test_a_trade_off_is_named_with_just_its_members(result_of, case):
    draws, prior = ridges()[case]
    (found,) = result_of(draws, prior).identifiability.trade_offs
    assert found.names == tuple(name for name in draws if name != "z")
    assert found.expression == ("" if case.isalpha() else case)


def test_a_trade_off_is_put_in_words(result_of):
    (product,) = result_of(*ridges()["a × b"]).identifiability.trade_offs
    assert (product.value, product.sd) == pytest.approx((2, 0.04), rel=0.1)
    assert "That is a × b." in str(result_of(*ridges()["log_a + log_b"]).identifiability)


def test_correlated_but_well_determined_parameters_do_not_trade_off(result_of, rng):
    a, b = rng.multivariate_normal([1, 2], [[0.01, -0.0095], [-0.0095, 0.01]], N).T
    found = result_of({"a": a, "b": b}, WIDE).identifiability
    assert (found.trade_offs, found.free, found.one_sided, found.at_bound) == ((), (), {}, {})


def test_two_modes_are_not_a_ridge(result_of, rng):
    centres = rng.choice([-5.0, 5.0], N)
    result = result_of({name: rng.normal(centres, 0.1) for name in "ab"}, WIDE)
    modes = tuple(Mode({"a": x, "b": x}, 0.5) for x in (-5.0, 5.0))
    assert replace(result, modes=modes).identifiability.trade_offs == ()


def test_chains_that_hardly_moved_show_nothing(result_of, rng):
    found = result_of({name: np.repeat(rng.normal(size=4), N // 4) for name in "abcde"}, WIDE)
    assert found.identifiability.trade_offs == () and "too few" in str(found.identifiability)


def test_a_failure_after_the_run_does_not_lose_it(result_of, rng, monkeypatch):
    monkeypatch.setattr(MarginalPriors, "of", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="draws are whole.*ZeroDivisionError"):
        result = result_of({"a": rng.normal(size=N)}, WIDE)
    assert np.isnan(result.identifiability.contraction["a"])
