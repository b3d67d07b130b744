"""Whole runs of simulators with labelled outputs, missing values and NaN in the data."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import lajax

TIMES = np.linspace(0, 1, 6)
DESIGN = np.column_stack([np.ones(6), TIMES])
DATA = np.array([1.1, 1.3, 1.9, 2.1, 2.7, 3.0])
WELLS = [f"well {i}" for i in range(6)]
PRIOR = {"a": (-5, 5), "b": (-5, 5)}
SD = 0.1


def line(p):
    return p["a"] + p["b"] * TIMES


def assert_right(result, rows):
    """The posterior of a straight line through the data in `rows` is Gaussian."""
    covariance = SD**2 * np.linalg.inv(DESIGN[rows].T @ DESIGN[rows])
    means = covariance @ DESIGN[rows].T @ DATA[rows] / SD**2
    for name, mean, sd in zip("ab", means, np.diag(covariance) ** 0.5, strict=True):
        assert abs(result.draws[name].mean() - mean) < 0.2 * sd
        assert result.draws[name].std() == pytest.approx(sd, rel=0.15)


def table(p):
    """One well is never simulated, and the rows come in an order that depends on the point."""
    frame = pd.DataFrame({"time": TIMES, "level": np.where(TIMES == 0.2, np.nan, line(p))}, WELLS)
    return frame if p["a"] < 1 else frame[::-1]


def misfit(p, frame, data=pd.Series(DATA, WELLS)[::-1]):  # noqa: B008
    return -0.5 * ((frame["level"] - data) ** 2).sum() / SD**2


def test_labels_and_missing_values_reach_the_density_the_surrogate_and_a_file(tmp_path):
    model = lajax.ForwardModel(table, misfit)
    result = lajax.sample(0, model, prior=PRIOR, num_draws=200, explore=False, progress=False)
    assert result.converged and result.diagnostics.num_nan == 0
    assert_right(result, TIMES != 0.2)
    result.save(tmp_path / "result.npz")
    loaded, point = lajax.load(tmp_path / "result.npz"), {"a": 0.99, "b": 2.0}
    assert loaded.surrogate == result.surrogate
    predicted = loaded.surrogate.predict(point)
    pd.testing.assert_frame_equal(predicted, table(point), atol=1e-4)
    assert predicted["time"].tolist() == TIMES.tolist()  # Exactly, so that it can be merged on.
    assert loaded.surrogate.predict(result.draws).shape == (4 * 200 * 6, 2)
    again = loaded.surrogate.with_functions(model, prior=PRIOR)
    assert again.logdensity(point) == pytest.approx(result.surrogate.logdensity(point))
    pd.testing.assert_frame_equal(loaded.evaluations.outputs, result.evaluations.outputs)


def diverging(p):
    """Fails part of the way, over most of the prior."""
    return {"curve": np.where((TIMES > 0.5) & (p["b"] < 1.0), np.nan, line(p))}


def skipping(p, output):
    return -0.5 * jnp.nansum((output["curve"] - DATA) ** 2) / SD**2


def test_failures_that_the_density_would_skip_are_still_failures():
    """The evaluations in hand all failed in the same way, and so look like missing values."""
    positions = {"a": np.array([1.0, 1.2, 0.8]), "b": np.array([0.9, 0.5, 0.7])}
    values = [diverging({"a": a, "b": b}) for a, b in zip(*positions.values(), strict=True)]
    model = lajax.ForwardModel(diverging, skipping)
    options = {"prior": PRIOR, "num_draws": 400, "progress": False}
    result = lajax.sample(0, model, evaluations=(positions, values), **options)
    assert_right(result, slice(None))
    with pytest.raises(ValueError, match=r"initial_position.*output\['curve'\]\[3\] = nan"):
        lajax.sample(0, model, {"a": 1.0, "b": 0.9}, **options)


def test_a_nan_that_the_density_does_not_skip_is_a_failure(counted):
    simulate = counted(diverging)
    model = lajax.ForwardModel(simulate, lambda p, y: -jnp.sum((y["curve"] - DATA) ** 2))
    with pytest.raises(ValueError, match=r"output\['curve'\]\[3\] = nan"):
        lajax.sample(0, model, {"a": 1.0, "b": 0.0}, progress=False)
    assert len(simulate.calls) == 1


@pytest.mark.parametrize("where", ["likelihood", "density", "simulator"])
def test_nan_in_the_data_is_named_early(counted, where):
    data = np.where(TIMES == 0.4, np.nan, DATA)
    if where == "likelihood":
        model = slow = counted(lambda p: -np.sum((line(p) - data) ** 2))
    else:
        slow = counted(line if where == "density" else lambda p: line(p) + 0 * data)
        model = lajax.ForwardModel(slow, lambda p, y: -np.sum((y - data) ** 2))
    with pytest.raises(ValueError, match="NaN in the data"):
        lajax.sample(0, model, prior=PRIOR | dict.fromkeys("cdefghij", (0, 1)), progress=False)
    assert len(slow.calls) <= 30
