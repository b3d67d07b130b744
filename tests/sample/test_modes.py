"""Several modes are found and weighed, and ridges are followed to their ends."""

import numpy as np
import pytest
from scipy import stats

import lajax
from benchmarks.calibration import make

pytestmark = pytest.mark.filterwarnings("error")

NEAR, FAR = np.array([-4.0, -3.0]), np.array([4.0, 2.0])


def two_hills(x):
    near, far = np.sum((x - NEAR) ** 2) / 0.6**2, np.sum((x - FAR) ** 2) / 0.2**2
    return np.logaddexp(np.log(0.3 / 0.6**2) - near / 2, np.log(0.7 / 0.2**2) - far / 2)


@pytest.mark.parametrize(
    "options", [{"bounds": (-10, 10)}, {"extra_starts": [[3.0, 3.0]]}], ids=["found", "given"]
)
def test_two_unlike_hills_get_their_weights(run, options):
    result = run(two_hills, [-1.0, -1.0], **options)
    # The share of 4,000 draws has a standard error of 0.008.
    assert np.mean(result.draws[..., 0] > 0) == pytest.approx(0.7, abs=0.035)
    assert [mode.weight for mode in result.modes] == pytest.approx([0.7, 0.3], abs=0.02)
    np.testing.assert_allclose([mode.position for mode in result.modes], [FAR, NEAR], atol=0.05)
    assert abs(result.log_evidence - np.log(2 * np.pi)) < min(0.1, 4 * result.log_evidence_error)
    assert "Mode 2 of 2 has weight 0.3" in result.summary().replace("0.29", "0.30")


def test_without_exploring_the_summary_says_that_other_modes_may_exist(run):
    result = run(two_hills, [-5.0, -4.0], bounds=(-10, 10), explore=False)
    assert len(result.modes) == 1 and "other modes may exist" in " ".join(result.summary().split())


def test_a_proper_prior_says_where_to_look_and_a_count_says_how_hard(run):
    result = run(two_hills, [-5.0, -4.0], logprior_fn=lambda x: -0.5 * x @ x / 25, explore=8)
    assert len(result.modes) == 2
    assert int(" ".join(result.summary().split()).split(" searches")[0].split()[-1]) >= 8


def test_one_true_frequency_among_many(run):
    rng = np.random.default_rng(5)
    times = rng.uniform(0, 12, 40)
    data = np.sin(3.1 * times) + 0.4 * rng.normal(size=40)
    result = run(
        lambda x: -np.sum((data - x[0] * np.sin(x[1] * times)) ** 2) / 0.32,
        [1, 1],
        bounds=([0, 0.5], [3, 5]),
    )
    assert result.draws[..., 1].mean() == pytest.approx(3.1, abs=0.05) and len(result.modes) == 1


def test_too_many_modes_are_a_false_verdict_that_says_so(run):
    with pytest.warns(lajax.ConvergenceWarning, match="too many modes"):
        result = run(lambda x: 15 * np.cos(x).sum(), [0.5, 0.5], bounds=(-15, 15))
    assert "modes" in [problem.kind for problem in result.diagnostics.problems]


def test_a_thin_ridge_is_followed_round_its_bend(run, assert_accurate):
    def model(x):
        return -0.5 * ((x[0] ** 2 - 0.05) / 0.06) ** 2 - 0.5 * ((x[1] + x[0] ** 2) / 0.002) ** 2

    result = run(model, [0.5, -0.1], bounds=([0, -20], [1, 20]), explore=False)
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 10_001)
    masses = np.exp(-0.5 * ((grid**2 - 0.05) / 0.06) ** 2)
    along = rng.choice(grid, 10**5, p=masses / masses.sum())
    assert_accurate(result.draws, np.c_[along, 0.002 * rng.normal(size=10**5) - along**2])
    assert len(result.modes) == 1


def test_a_tail_that_bends_away_from_the_bulk_is_followed(run, assert_accurate):
    """As in saturating kinetics: the data fix a top rate, or else its ratio to a second one."""

    def ridge(x):
        return 0.7 * np.logaddexp(0, x - 1.5)

    def model(x):
        across = (x[1] - ridge(x[0])) / 0.15
        return stats.logistic.logpdf(x[0]) + 2 * across - 4 * np.exp(across / 2) - x[2:] @ x[2:] / 2

    rng = np.random.default_rng(0)
    along, across = rng.logistic(size=10**5), 2 * np.log(rng.gamma(4, size=10**5) / 4)
    exact = np.c_[along, ridge(along) + 0.15 * across, rng.normal(size=(10**5, 2))]
    result = run(model, np.zeros(4), num_draws=2000)
    assert_accurate(result.draws, exact)
    assert result.converged


@pytest.mark.parametrize("start", [[-7.0, 3.0], [6.0, -6.0]])
def test_a_broad_basin_is_found_from_either_side_of_the_dip(run, start):
    centers, sds = np.array([[5.2, -3.0], [1.4, 3.9]]), np.array([0.8, 0.9])

    def model(x):
        return np.logaddexp(*(-((x - centers) ** 2).sum(axis=1) / 2 / sds**2 - 2 * np.log(sds)))

    result = run(model, start, bounds=(-12, 12))
    assert np.mean(result.draws[..., 1] > 0.3) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("dim", [2, 6])
def test_exploring_a_gaussian_at_most_doubles_the_calls(run, dim):
    mixing = np.eye(dim) + 0.4 * np.random.default_rng(0).normal(size=(dim, dim))
    with_it, without = (
        run(lambda x: -np.sum((mixing @ x) ** 2) / 2, np.ones(dim), bounds=(-30, 30), explore=each)
        for each in (True, False)
    )
    assert without.num_evaluations < with_it.num_evaluations <= 2 * without.num_evaluations


def test_a_search_that_stalled_below_a_mode_does_not_stop_the_next_one():
    problem = make("doublet", 11)  # Two lines that overlap, whose labels can be swapped.
    result = lajax.sample(0, problem.model(), progress=False, **problem.options())
    assert [mode.weight for mode in result.modes] == pytest.approx([0.5, 0.5], abs=0.05)
