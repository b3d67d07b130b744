"""Telling a changed model from noise and rounding, for a store and for given evaluations."""

import contextlib
import itertools

import numpy as np
import pytest

from lajax import ForwardModel
from lajax.models.ledger import Row
from lajax.models.outputs import Estimate, as_outcome
from lajax.models.verification import Verification

POINTS = np.random.default_rng(0).normal(size=(30, 2))
TIMES = np.linspace(0, 30, 20)


def bowl(x):
    return -0.5 * np.sum(x**2, axis=-1)


def decay(x):
    return (10 + x[0]) * np.exp(-(1 + 0.1 * x[1]) * TIMES)


def simulator(simulate):
    return ForwardModel(simulate, lambda position, output: 0.0)


def refused(is_refused=True):
    refusal = pytest.raises(ValueError, match="model has changed.*verify_store=False")
    return refusal if is_refused else contextlib.nullcontext()


NOISY = {
    "gaussian": lambda rng, x: bowl(x) + rng.normal(),
    "skewed": lambda rng, x: bowl(x) + np.log(rng.exponential()),
    "heavy": lambda rng, x: bowl(x) + rng.standard_t(2),
    "stated": lambda rng, x: Estimate(bowl(x) + rng.normal(), 1),
    "understated": lambda rng, x: Estimate(bowl(x) + rng.normal(), 0.3),
    "failing": lambda rng, x: bowl(x) if rng.random() > 0.2 else np.nan,
    "coin": lambda rng, x: np.log(0.5) * (rng.random() < 0.2),
    "counts": lambda rng, x: rng.poisson(0.2, 30),
    "outputs": lambda rng, x: decay(x) + rng.normal(size=20),
}


def count_refusals(name, trials, shift=0.0):
    rng, is_simulator = np.random.default_rng(1), name in ("counts", "outputs")

    def call(x):
        return as_outcome(NOISY[name](rng, x), is_simulator)

    def calls_at(row):
        for outcome in map(call, itertools.repeat(row.position)):
            yield outcome._replace(value=outcome.value + shift)

    def is_refused():
        rows = [Row(0, x, 0, call(x)) for x in POINTS[:12]]
        check = Verification(rows, calls_at, is_simulator=is_simulator, is_lenient=False)
        return check.find_mismatch() is not None

    return sum(is_refused() for _ in range(trials))


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_not_taken_for_a_change(name):
    assert count_refusals(name, 150) == 0


@pytest.mark.parametrize(("name", "shift"), [("gaussian", 10), ("outputs", 10), ("stated", 6)])
def test_a_change_is_seen_through_noise(name, shift):
    assert count_refusals(name, 30, shift) >= 27


def test_checking_a_noisy_store_is_counted_and_leaves_the_replay_alone(evaluate, tmp_path, log):
    rng, path = np.random.default_rng(0), tmp_path / "run.db"
    model = log.wrap(lambda x: bowl(x) + rng.normal())
    runs = []
    for _ in range(2):
        with evaluate(model, store=path) as evaluator:
            evaluator(POINTS), evaluator(POINTS[-2:], repeat=True)
        runs.append(evaluator.evaluations())
    np.testing.assert_equal(*runs)
    assert evaluator.num_evaluations == len(log.lines) - 32 == 4
    with pytest.warns(match="too few calls"), evaluate(model, store=path, max_evaluations=2):
        pass
    with refused(), evaluate(lambda x: model(x) + 30, store=path):
        pass


def test_derived_quantities_may_be_added_but_not_redefined(evaluate, tmp_path):
    path = tmp_path / "run.db"
    with evaluate(bowl, store=path) as evaluator:
        evaluator(POINTS[:2])
    with evaluate(lambda x: (bowl(x), {"a": x[0]}), store=path) as evaluator:
        evaluator(POINTS[:3])
    np.testing.assert_equal(evaluator.derived, {"a": [np.nan, np.nan, POINTS[2, 0]]})
    changed = evaluate(lambda x: (bowl(x), {"a": x[1]}), store=path)
    with pytest.raises(ValueError, match="has changed.*returns a = "), changed:
        pass


def six_digits(values):
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values)


def solver_error(values):
    return values * (1 + 1e-5 * np.cos(1e3 * values)) + 1e-7


@pytest.mark.parametrize(
    ("function", "wrap"),
    [(bowl, None), (lambda x: bowl(x) - 123456, None), (decay, simulator)],
)
@pytest.mark.parametrize("change", [None, six_digits, solver_error, "shift"])
def test_given_evaluations_are_refused_if_the_change_matters(
    evaluate, tmp_path, function, wrap, change
):
    path, offset = tmp_path / "run.db", function(np.zeros(2)) * (wrap is None)
    values = np.array([function(x + [0.2 * (change == "shift"), 0]) for x in POINTS])
    if callable(change):
        values = change(values) if change is six_digits else change(values - offset) + offset
    model = wrap(function) if wrap else function
    with evaluate(model, store=path) as evaluator:
        contents = path.read_bytes()
        with refused(change == "shift"):
            evaluator.add(POINTS, values)
    assert (path.read_bytes() == contents) == (len(evaluator.values) == 0) == (change == "shift")
    assert change is not None or evaluator.num_evaluations == 1


def test_the_check_stays_inside_and_repeats_no_paid_call(evaluate):
    corners, seen = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1], [5, 5]]), []
    with evaluate(lambda x: seen.append(x) or 0.5) as evaluator, refused():
        evaluator.add(corners, bowl(corners) + 0.1, callable_rows=corners.max(axis=1) <= 1)
    assert len(np.unique([*seen, *corners], axis=0)) == len(seen) + 5 == 9
    assert np.max(seen) <= 1 and np.min(seen) > 1 - 1e-14


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [{"verify_store": False}, {"max_evaluations": 0}, {"may_call": lambda x: x[:, 0] > 99}],
)
def test_given_evaluations_may_go_unchecked(evaluate, options):
    with evaluate(bowl, **options) as evaluator:
        evaluator.add(POINTS, bowl(POINTS + 1))
    assert (evaluator.num_evaluations, len(evaluator.values)) == (0, 30)


def test_given_evaluations_survive_an_error_during_their_check(evaluate):
    with pytest.raises(KeyError) as caught, evaluate(lambda x: {}[0]) as evaluator:
        evaluator.add(POINTS, bowl(POINTS))
    np.testing.assert_equal(caught.value.evaluations, (POINTS, bowl(POINTS)))


def test_noise_that_is_seeded_by_the_position_is_still_noise(evaluate):
    def model(x):
        return bowl(x) + np.random.default_rng(x.view(np.uint64)).normal()

    with evaluate(model) as evaluator:
        evaluator.add(POINTS, [model(x) for x in POINTS])
    assert evaluator.num_evaluations == 4


def test_resuming_with_the_same_given_evaluations_costs_one_call(evaluate, tmp_path):
    for _ in range(2):
        with evaluate(bowl, store=tmp_path / "run.db") as evaluator:
            evaluator.add(POINTS, bowl(POINTS))
        assert evaluator.num_evaluations == 1
