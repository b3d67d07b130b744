"""`Observations` against SciPy's densities, and what it refuses."""

from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

from lajax import ForwardModel, Observations
from lajax.target.labels import Labelled
from lajax.target.noise_models import NOISE_MODELS
from lajax.target.structure import Structure

DATA, OUTPUT = np.array([3.0, 1.0, np.nan, 7.0]), np.array([2.5, 1.4, np.nan, 9.0])
SD = np.array([0.5, 0.2, np.nan, 2.0])
CASES = {
    "normal": ({"sd": SD}, stats.norm.logpdf(DATA, OUTPUT, SD)),
    "lognormal": ({"sd": SD}, stats.lognorm.logpdf(DATA, SD, scale=OUTPUT)),
    "student_t": ({"sd": SD, "df": 3.5}, stats.t.logpdf(DATA, 3.5, OUTPUT, SD)),
    "poisson": ({}, stats.poisson.logpmf(DATA, OUTPUT)),
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("errors", CASES)
def test_it_is_the_normalised_density_and_skips_missing_values(errors):
    options, terms = CASES[errors]
    observed = Observations(DATA, errors=errors, **options)
    value, slopes = jax.jit(jax.value_and_grad(observed, argnums=1))({}, OUTPUT)
    assert value == pytest.approx(np.nansum(terms), rel=1e-12)
    assert np.isfinite(slopes).all() and slopes[2] == 0


@pytest.mark.parametrize("errors", CASES)
def test_the_scores_of_its_own_draws_are_standard_normal(errors):
    rng, noise, m = np.random.default_rng(0), NOISE_MODELS[errors], np.full(20_000, 1.5)
    scores = noise.score(rng, noise.draw(rng, m, 0.7, 3), m, 0.7, 3)
    assert stats.kstest(scores, "norm").pvalue > 1e-3


def test_outputs_and_noise_levels_that_cannot_be_have_zero_density():
    assert Observations([1.0], 1, "lognormal")({}, np.array([-1.0])) == -np.inf
    assert Observations([1.0], errors="poisson")({}, np.zeros(1)) == -np.inf
    assert Observations([0.0], errors="poisson")({}, np.zeros(1)) == 0
    assert Observations([1.0], "s")({"s": -1.0}, np.ones(1)) == -np.inf


def test_a_labelled_position_needs_no_jax():
    observed, position = (
        Observations(DATA, "noise"),
        Labelled.of(np.array([2, 0.5]), ["a", "noise"]),
    )
    value = observed(position, OUTPUT)
    assert isinstance(value, float)
    assert value == pytest.approx(np.nansum(stats.norm.logpdf(DATA, OUTPUT, 0.5)), rel=1e-12)
    assert ForwardModel(abs, observed).inputs(position).labels == ("a",)


def test_several_data_sets_have_their_own_noise():
    observed = Observations(
        {"load": DATA, "cases": DATA, "peak": 2.0},
        sd={"load": "noise.load", "peak": 0.5},
        errors={"load": "lognormal", "cases": "poisson", "peak": "normal"},
    )
    output = {"peak": 1.0, "cases": OUTPUT, "load": OUTPUT, "unmeasured": np.ones(3)}
    expected = np.nansum(stats.lognorm.logpdf(DATA, 0.3, scale=OUTPUT) + CASES["poisson"][1])
    value = jax.jit(observed)({"noise": {"load": 0.3}}, output)
    assert value == pytest.approx(expected + stats.norm.logpdf(2, 1, 0.5))


TABLE = pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": [4.0, np.nan, 6.0]}, index=[0.1, 0.2, 0.3])
MODELLED = TABLE.fillna(0) * 1.1
SCALES = pd.DataFrame({"a": 0.1, "b": 0.4}, index=TABLE.index)
CUBE = {"dims": ("t", "kind")}


@pytest.mark.parametrize(
    ("data", "sd", "output"),
    [
        (TABLE, {"b": 0.4, "a": "s"}, MODELLED.iloc[::-1, ::-1]),
        (TABLE, SCALES.iloc[::-1], MODELLED.set_axis(0.1 * np.arange(1, 4))),
        (TABLE, pd.Series({"b": 0.4, "a": 0.1}), MODELLED.to_numpy()),
        (TABLE.astype("Float64"), [0.1, 0.4], dict(MODELLED.reset_index(drop=True))),
        (TABLE.to_numpy(), ["s", 0.4], MODELLED),
        (np.ma.masked_invalid(TABLE.to_numpy()), "both", MODELLED.to_numpy().tolist()),
        ((TABLE.a, TABLE.b.dropna()), ("s", 0.4), (MODELLED.a[::-1], MODELLED.b)),
        (
            xr.DataArray(TABLE, **CUBE),
            xr.DataArray([0.4, 0.1], {"kind": ["b", "a"]}),
            xr.DataArray(MODELLED[::-1], **CUBE).T,
        ),
        (TABLE.to_xarray(), {"a": 0.1, "b": 0.4}, MODELLED[::-1].to_xarray()),
        (TABLE.stack(), SCALES.stack()[::-1], MODELLED.stack()[::-1]),
    ],
)
def test_data_noise_and_outputs_are_paired_by_label(data, sd, output):
    observed, position = Observations(data, sd), {"s": 0.1, "both": np.array([0.1, 0.4])}
    structure, full = Structure.read(output)
    values = observed(position, output), observed.__lajax_bind__(structure)(position, full.ravel())
    np.testing.assert_allclose(values, np.nansum(stats.norm.logpdf(TABLE, MODELLED, SCALES)))


def test_repeated_measurements_share_an_output():
    observed = Observations([1.0, 1.2, 3.0], 1.0, labels=["a", "a", "b"])
    expected = stats.norm.logpdf([0, 0.2, 1]).sum()
    assert observed({}, pd.Series({"b": 2.0, "a": 1.0})) == pytest.approx(expected)
    assert observed({}, {"b": 2.0, "a": 1.0}) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (TABLE, {"sd": -SCALES}, r"positive and finite; got -0.1 for a\[0.1\]"),
        (DATA, {"sd": [1, np.nan, 1, 1]}, r"got nan for y\[1\]"),
        (DATA, {"sd": [1, 2]}, r"sd has shape \(2,\)"),
        (DATA, {}, "needs the sd"),
        (TABLE, {"sd": {"a": 1}}, "needs the sd of 'b'"),
        (TABLE, {"sd": {"a": 1, "c": 1}}, "sd names 'c'"),
        (TABLE, {"sd": 1, "errors": {"a": "normal"}}, "no noise model for 'b'"),
        (DATA - 1, {"sd": 1, "errors": "lognormal"}, r"positive and finite; got 0 for y\[1\]"),
        ({"n": [1, 2.5]}, {"errors": "poisson"}, r"whole numbers.*2.5 for n\[1\]"),
        (DATA, {"sd": 1, "errors": "poisson"}, "takes no sd"),
        (DATA, {"sd": 1, "errors": "student_t"}, "df, which"),
        (DATA, {"sd": 1, "df": 3}, "df applies only"),
        (DATA, {"sd": 1, "errors": "gaussian"}, "must be one of 'normal'"),
        (DATA, {"sd": 1, "labels": [1, 2]}, "labels must have one entry"),
        ([1, np.inf], {"sd": 1}, "must be finite"),
        (["1", "2"], {"sd": 1}, "real numbers"),
        ([np.nan], {"sd": 1}, "at least one value"),
    ],
)
def test_bad_arguments_are_refused_by_name(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Observations(data, **options)


@pytest.mark.parametrize(
    ("data", "output", "message"),
    [
        (DATA, OUTPUT[:, None], r"shape \(4, 1\), but the data have shape \(4,\)"),
        (DATA, 1.0, r"shape \(\), but"),
        (TABLE, MODELLED.rename(columns={"b": "c"}), "part 'b'.*only 'a', 'c'"),
        (TABLE, MODELLED.iloc[:2], "'a' lacks the data's labels 0.3"),
        (DATA, {"a": OUTPUT}, "the parts 'a', but the data are one array"),
        (xr.DataArray(TABLE, **CUBE), xr.DataArray(MODELLED, dims=("t", "x")), "dimensions"),
    ],
)
def test_outputs_that_do_not_match_are_refused_by_name(data, output, message):
    with pytest.raises(ValueError, match=message):
        Observations(data, 1.0)({}, output)


def test_a_named_sd_is_left_out_of_the_inputs():
    class Position(NamedTuple):
        rate: float
        noise: float

    inputs = ForwardModel(abs, Observations(DATA, "noise")).inputs
    assert inputs({"rate": 1, "noise": 2}) == {"rate": 1}
    assert inputs(Position(1, 2)) == Position(1, None)
    with pytest.raises(ValueError, match="sd='noise' must name a parameter.*'sigma'"):
        inputs({"rate": 1, "sigma": 2})
    assert ForwardModel(abs, Observations(DATA, "noise"), inputs=abs).inputs is abs
    assert ForwardModel(abs, Observations(DATA, 0.1)).inputs is None
