import pickle
from dataclasses import replace
from xml.etree import ElementTree

import arviz
import numpy as np
import pandas
import pytest

import lajax


def row(result, name):
    lines = result.summary().splitlines()
    return next(line.split()[1:] for line in lines if line.startswith(f"{name} "))


@pytest.mark.parametrize(
    ("mean", "sd"), [(0, 1), (2455000.1234, 1e-4), (-3e-12, 1e-15), (6e23, 1e19), (5e4, 2e3)]
)
def test_the_summary_has_enough_digits(make_result, mean, sd):
    result = make_result(mean=mean, sd=sd)
    draws = result.draws["w"][..., 1]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    shown = row(result, "w[1]")
    np.testing.assert_allclose(np.array(shown[:4], float), expected, rtol=0, atol=0.01 * sd)
    assert shown[4:] == ["1900", "1700", "1.002"]


def test_a_fixed_value_has_no_spread(make_result):
    assert row(make_result(mean=0.1, sd=0, shape=(4, 1000)), "rate")[:2] == ["0.1", "0"]


def test_the_summary_of_a_run_that_went_nowhere(make_result):
    nothing = {"predicted": np.zeros(0), "actual": np.zeros(0), "rhat": np.array([np.nan])}
    result = make_result(0.0, mean=0.1, sd=0, shape=(1, 3), **nothing)
    assert row(result, "x")[0] == "0.1" and row(result, "x")[-1] == "-"
    assert "not checked" in result.summary()


def test_every_form_gives_the_verdict_and_its_reasons(make_result):
    good, bad = make_result(), make_result(problems=("ESS < 400 & more.",), num_nan=2)
    assert good.converged is True and bad.converged is False
    assert "Converged" in repr(good) and "30 model calls" in repr(good)
    assert repr(bad) == repr(bad.summary()) == pickle.loads(pickle.dumps(bad.summary()))
    page = " ".join(ElementTree.fromstring(bad._repr_html_()).itertext())
    for text in (repr(bad), page):
        for part in ("NOT CONVERGED", "ESS < 400 & more.", "2 evaluations gave NaN", "w[0]", "66%"):
            assert part in text


@pytest.mark.parametrize(
    ("position", "names"),
    [
        ({"rate": 0, "w": np.zeros(2)}, ["rate", "w[0]", "w[1]"]),
        (0.0, ["x"]),
        ([0, 0], ["x[0]", "x[1]"]),
        ({"soil": {"depth": 0}, "z": (0, 0)}, ["soil.depth", "z.0", "z.1"]),
    ],
)
def test_arviz_gets_names_draws_and_statistics(make_result, position, names):
    result = make_result(position)
    data = result.to_arviz()
    table = arviz.summary(data, round_to=6)
    assert list(table.index) == names
    np.testing.assert_allclose(table["mean"], [float(row(result, n)[0]) for n in names], atol=0.01)
    np.testing.assert_array_equal(data.sample_stats["lp"], result.sample_stats["lp"])
    assert data.posterior.attrs["num_evaluations"] == 30


def test_any_name_reaches_arviz_and_survives_netcdf(make_result, tmp_path):
    names = ["kg/m3", "kg∕m3", "draw", "draw_", ".", "nul\0", " $α$ ", "w_dim_0"]
    result = make_result(dict.fromkeys(names, 0.0) | {"w": np.zeros(2)})
    result = replace(result, derived={"a/b": result.draws["w"]})
    posterior = result.to_arviz().posterior
    stored = ["kg∕m3_", "kg∕m3", "draw__", "draw_", "._", "nul_", " $α$ ", "w_dim_0", "w", "a∕b"]
    assert list(posterior.data_vars) == stored
    assert posterior["a∕b"].attrs["long_name"] == "a/b"
    pytest.importorskip("h5netcdf")  # ArviZ 1.x installs no writer.
    result.to_arviz().to_netcdf(tmp_path / "result.nc")
    loaded = arviz.from_netcdf(tmp_path / "result.nc").posterior
    for name, given in zip(stored, [*names, "w", "w"], strict=True):
        np.testing.assert_array_equal(loaded[name], result.draws[given])


def test_arviz_gets_labels_on_their_own_axes(make_result):
    table = pandas.DataFrame(0.0, pandas.Index(["north", "south"], name="site"), ["wet", "dry"])
    other = pandas.Series(0.0, pandas.Index(["east", "west", "mid"], name="site"))
    result = make_result({"flow": table, "depth": other}, mean=np.arange(7.0), sd=0)
    means = result.to_arviz().posterior.mean(["chain", "draw"])
    assert means["flow"].sel(site="south", flow_label="wet") == 5
    assert means["depth"].sel(site_="mid") == 2


def test_a_derived_value_that_is_undefined_in_places_is_described_by_the_rest(make_result):
    result = make_result()
    result = replace(result, derived={"onset": np.resize([1.0, 3.0, np.nan, np.inf], (4, 500))})
    assert row(result, "onset")[:2] == ["2.00", "1.00"]
    assert "onset is not finite in 50% of the draws" in result.summary()


def test_tables_keep_the_users_order_and_the_derived_values(make_result):
    result = make_result({"slope": 0, "intercept": np.zeros(2)})
    result = replace(result, derived={"slope": 2 * result.draws["slope"]}, log_evidence=-3.0)
    names = ["slope", "intercept[0]", "intercept[1]", "derived.slope"]
    table = result.to_dataframe()
    assert list(table) == names == [line.split()[0] for line in result.summary().splitlines()[3:7]]
    np.testing.assert_array_equal(table["intercept[1]"], result.draws["intercept"][..., 1].ravel())
    assert table.loc[(2, 7), "derived.slope"] == 2 * result.draws["slope"][2, 7]
    posterior = result.to_arviz().posterior
    assert list(posterior.data_vars) == ["slope", "intercept", "derived.slope"]
    assert posterior.attrs["log_evidence"] == -3.0


def test_labels_survive_every_table_and_a_file(make_result, tmp_path):
    make_result(pandas.Series({"slope": 0.0, "intercept": 0.0})).save(tmp_path / "saved")
    result = lajax.load(tmp_path / "saved")
    assert list(result.to_dataframe()) == ["slope", "intercept"] and row(result, "intercept")
    np.testing.assert_array_equal(result.draws["intercept"], result.draws[..., 1])
    assert list(arviz.summary(result.to_arviz()).index) == ["x[slope]", "x[intercept]"]


def test_the_summary_says_where_the_calls_went(make_result, tmp_path):
    stages = {"search": 12, "learning": 18, "check": 0}
    result = make_result(num_rounds=5, num_workers=8, worker_use=0.75, calls_by_stage=stages)
    result.save(tmp_path / "result.npz")
    text = lajax.load(tmp_path / "result.npz").summary()
    assert "Calls by stage: search 12, learning 18." in text
    assert "5 rounds on 8 workers, and filled 75%" in text
    assert "round" not in make_result().summary()
