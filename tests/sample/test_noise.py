"""Random simulators, and the quantities that a model returns beside its log-density."""

import numpy as np
import pytest
from scipy import stats

import lajax

pytestmark = pytest.mark.filterwarnings("error")


def log_gamma(x):
    return np.sum(3 * x - np.exp(x))


@pytest.fixture
def exact():
    return np.log(np.random.default_rng(0).gamma(3, size=(10**5, 2)))


@pytest.mark.parametrize("is_stated", [False, True])
def test_noise_that_varies_with_position_is_averaged(run, assert_accurate, exact, is_stated):
    rng = np.random.default_rng(0)

    def model(x):
        sd = 0.4 + 0.15 * abs(x[0] - 2)
        value = log_gamma(x) + sd * rng.normal()
        return lajax.Estimate(value, sd) if is_stated else value

    result = run(model, [0.0, 0.0])
    assert_accurate(result.draws, exact)
    errors = result.sample_stats["lp"] - np.apply_along_axis(log_gamma, 2, result.draws)
    assert errors.std() < 0.25 and "noisy" in result.summary()
    assert abs(result.log_evidence - np.log(4)) < 4 * result.log_evidence_error < 0.4


def test_a_simulators_outputs_may_be_noisy(run, assert_accurate, normals):
    rng = np.random.default_rng(0)
    model = lajax.ForwardModel(lambda x: x + 0.3 * rng.normal(size=2), lambda x, y: -0.5 * y @ y)
    assert_accurate(run(model, [2.0, -1.0]).draws, normals[:, :2])


def test_a_noisy_run_that_is_cut_off_keeps_every_repeat_and_counts_none_twice(run, tmp_path):
    rng, values, limit = np.random.default_rng(0), [], [90]

    def model(x):
        if len(values) == limit[0]:
            raise KeyboardInterrupt
        values.append(log_gamma(x) + 0.5 * rng.normal())
        return values[-1]

    with pytest.raises(KeyboardInterrupt):
        run(model, [0.0, 0.0], store=tmp_path / "run.db")
    limit[0] = None
    result = run(model, [0.0, 0.0], store=tmp_path / "run.db", verify_store=False)
    assert sorted(result.evaluations.values) == sorted(values)
    assert result.num_evaluations == len(values) - 90
    assert len(np.unique(result.evaluations.positions, axis=0)) < len(values)


def test_a_derived_sum_follows_its_gamma_law_at_no_cost(run, assert_accurate):
    plain = run(log_gamma, np.zeros(3))
    result = run(
        lambda x: (log_gamma(x), {"sum": np.exp(x).sum(), "pair": x[:2] ** 2}), np.zeros(3)
    )
    assert_accurate(result.derived["sum"], stats.gamma(9).rvs((10**5, 1), random_state=0))
    np.testing.assert_allclose(result.derived["pair"], result.draws[..., :2] ** 2, atol=0.02)
    assert result.num_evaluations <= 1.1 * plain.num_evaluations
    assert result.evaluations.derived["pair"].shape == (result.num_evaluations, 2)


def test_a_derived_quantity_that_cannot_be_approximated_is_named(run):
    with pytest.warns(lajax.ConvergenceWarning, match="'rough' is poorly approximated"):
        result = run(
            lambda x: (log_gamma(x), {"rough": np.sin(90 * x[0]), "fine": x[0]}), np.zeros(2)
        )
    assert [problem.kind for problem in result.diagnostics.problems] == ["derived"]
