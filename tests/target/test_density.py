"""How a simulator's density is given its output, and when JAX may trace it."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lajax import ForwardModel
from lajax.target.density import Density
from lajax.target.layout import Layout
from lajax.target.structure import Structure

WELLS = ["a", "b", "c"]
DATA = np.array([1.0, 2.0, 4.0])
BACKWARDS = pd.Series(DATA, WELLS)[::-1]


def series(values):
    return pd.Series(values, WELLS)


def tried(logdensity, output, missing=()):
    structure, full = Structure.read(output)
    structure = structure.without(missing)
    density = Density.of(Layout.of({"sd": 0.0}), ForwardModel(abs, logdensity), None)
    return density.tried_on(np.ones(1), structure.reduce(full), structure)


@pytest.mark.parametrize(
    ("wrap", "misfit", "is_traced"),
    [
        (lambda v: {"b": v[1:], "a": v[0]}, lambda y: y["a"] - 1 + (y["b"] - DATA[1:]).sum(), True),
        (lambda v: (v[:1], v[1:]), lambda y: np.sum(np.concatenate(y) - DATA), False),
        (tuple, lambda y: y.sum() - 7, True),  # Written for one array.
        (tuple, lambda y: np.sum(y - DATA), True),
        (series, lambda y: jnp.sum(y - DATA), True),
        (series, lambda y: ((y - BACKWARDS) * series([3, 0, 0]))[::-1].sum() + 4, True),
        (lambda v: pd.Series(v, [2, 0, 1]), lambda y: y[2] + y[1] - 2, True),
        (series, lambda y: y[y > 4].sum() - 4, False),
        (series, lambda y: (y - BACKWARDS != 0).sum() + 7, False),
        (series, lambda y: (y - BACKWARDS).max() + 5, False),
        (
            lambda v: pd.DataFrame({"well": WELLS, "level": v}),
            lambda y: y.set_index("well")["level"].sub(BACKWARDS).abs().sum(),
            True,
        ),
        (
            lambda v: xr.DataArray(v, {"index": WELLS}),
            lambda y: (y - BACKWARDS.to_xarray()).sum(),
            True,
        ),
    ],
)
def test_the_density_is_traced_only_if_that_changes_nothing(wrap, misfit, is_traced):
    """It is tried at equal outputs, where a wrong pairing would not show."""
    density = tried(lambda _, y: misfit(y), wrap(np.zeros(3)))
    assert density.is_traced == is_traced
    value = Structure.read(wrap(np.array([3.0, 5.0, 9.0])))[1]
    assert density.logdensity_rows(np.ones((1, 1)), value[None]) == pytest.approx(10)


@pytest.mark.parametrize(
    ("wrap", "logdensity"),
    [
        (np.array, lambda p, y: -jnp.nansum(((y - DATA) / p["sd"]) ** 2) - jnp.log(p["sd"])),
        (series, lambda p, y: -(((y - BACKWARDS) / p["sd"]) ** 2).sum() - np.log(p["sd"])),
    ],
)
def test_a_missing_output_spoils_no_derivative(wrap, logdensity):
    density = tried(logdensity, wrap([0.0, np.nan, 0.0]), missing=[1])
    assert density.is_traced
    value, slopes = jax.value_and_grad(density.logdensity, (0, 1))(jnp.ones(1), jnp.array([2.0, 6]))
    np.testing.assert_allclose([value, *np.concatenate(slopes)], [-5, 2 * 5 - 1, -2, -4])
