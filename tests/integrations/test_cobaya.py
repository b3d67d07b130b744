"""`sampler: lajax`, through Cobaya's own entry points."""

import inspect
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from cobaya.yaml import yaml_load_file
from getdist import loadMCSamples
from scipy import special, stats

import lajax
from lajax.integrations.cobaya import prior, sampler
from lajax.integrations.cobaya.likelihood import LogLikelihood

CONCENTRATION = 8.0
CALLS = []
STOP_AT = [np.inf]


def line(x, offset):
    return -0.5 * (x - offset) ** 2, {"growth": np.exp(0.3 * x)}


def circle(x, phase):
    if len(CALLS) >= STOP_AT[0]:
        raise KeyboardInterrupt
    CALLS.append((x, phase))
    return CONCENTRATION * np.cos(phase)


def make_input(output=None, **options):
    """x is N(1/3, 1/3), from three unit Gaussians. The phase is von Mises, across its ends."""
    return {
        "likelihood": {
            "line": {"external": line, "output_params": ["growth"], "type": "toy"},
            "circle": {"external": circle, "type": "toy"},
        },
        "prior": {"pull": "lambda x: -0.5 * x**2"},
        "params": {
            "x": {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0.5, "proposal": 0.4},
            "phase": {"prior": [0, 2 * np.pi], "periodic": True, "ref": [0.5, 0.2]},
            "offset": 1.0,
            "growth": None,
            "is_positive": {"derived": "lambda x: float(x > 0)"},
            "square": {"derived": "lambda growth: growth**2"},
        },
        "sampler": {"lajax": options},
        "output": output and str(output),
    }


def model_of(params, likelihood="lambda a, b: 0.0", **blocks):
    return cobaya.get_model({"params": params, "likelihood": {"only": likelihood}, **blocks})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """One run, which is interrupted and resumed."""
    prefix = tmp_path_factory.mktemp("chains") / "toy"
    CALLS.clear()
    STOP_AT[0] = 15
    with pytest.raises(KeyboardInterrupt):
        cobaya.run(make_input(prefix))
    STOP_AT[0], before = np.inf, CALLS[:]
    CALLS.clear()
    _, finished = cobaya.run(make_input(prefix, max_evaluations=500), resume=True)
    return SimpleNamespace(
        prefix=prefix, before=before, after=CALLS[:], sampler=finished, **finished.products()
    )


@pytest.fixture
def copy_of_run(run, tmp_path):
    return shutil.copytree(run.prefix.parent, tmp_path / "copy") / run.prefix.name


def test_getdist_reads_the_posterior(run):
    samples = loadMCSamples(str(run.prefix), no_cache=True)
    assert run.converged and samples.numrows == 4000 and len(samples.getSeparateChains()) == 4
    # lajax aims at 0.1 standard deviations in a mean.
    assert samples.mean("x") == pytest.approx(1 / 3, abs=0.1 / 3**0.5)
    assert samples.std("x") == pytest.approx(1 / 3**0.5, rel=0.1)
    angles = np.angle(np.exp(1j * samples["phase"]))
    assert angles.mean() == pytest.approx(0, abs=0.1 * angles.std())
    assert angles.std() == pytest.approx(stats.vonmises(CONCENTRATION).std(), rel=0.1)
    assert len(run.result.modes) == 1


def test_the_evidence_is_reported(run):
    exact = -0.5 * np.log(3) - 1 / 3 + np.log(special.i0(CONCENTRATION))
    assert run.logZ == pytest.approx(exact, abs=4 * run.logZstd) and run.logZstd < 0.1
    written = yaml_load_file(f"{run.prefix}.logZ")
    assert written == {"logZ": run.logZ, "logZstd": run.logZstd, "converged": True}
    assert lajax.load(f"{run.prefix}.lajax.npz").log_evidence == run.logZ
    assert "Converged" in Path(f"{run.prefix}.summary").read_text()


def test_every_column_is_what_cobaya_computes(run):
    written = cobaya.load_samples(str(run.prefix), combined=True).data
    np.testing.assert_allclose(written, run.sample.data, rtol=1e-7)
    exact = cobaya.collection.SampleCollection(run.sampler.model)
    for point in run.sample.data[["x", "phase"]].to_numpy()[::20]:
        exact.add(point, run.sampler.model.logposterior(point))
    assert list(exact.data) == list(written)
    errors = run.sample.data[::20].reset_index(drop=True) - exact.data
    for name, error in errors.items():
        if name.startswith(("chi2", "minuslogpost", "growth", "square")):
            assert np.sqrt(np.mean(error**2)) < 0.2 * exact.data[name].std(), name
        else:
            np.testing.assert_allclose(error, 0, atol=1e-12, err_msg=name)


def test_products_take_the_options_of_cobayas_mcmc(run):
    samples = run.sampler.products(skip_samples=0.5, to_getdist=True)["sample"]
    assert samples.numrows == 2000 and len(run.sampler.samples()) == 4000
    np.testing.assert_array_equal(samples["x"], run.result.draws["x"][:, 500:].ravel())


def test_resuming_repeats_only_the_call_that_checks_the_store(run):
    assert run.before[0] == pytest.approx((0.5, 0.5))
    assert len(set(run.before) & set(run.after)) == 1
    assert run.result.num_evaluations == len(run.after)
    assert len(run.result.evaluations.values) == len({*run.before, *run.after})


def test_a_finished_run_resumes_for_nothing(run, copy_of_run):
    CALLS.clear()
    info = make_input(copy_of_run, verify_store=False)
    _, resumed = cobaya.run(info, resume=True)
    assert CALLS == []
    np.testing.assert_array_equal(resumed.samples()["x"], run.sample["x"])


def test_an_earlier_run_is_kept_without_force(copy_of_run):
    for chain in copy_of_run.parent.glob("*.txt"):
        chain.unlink()
    with pytest.raises(LoggedError, match="resum"):
        cobaya.run(make_input(copy_of_run))
    assert Path(f"{copy_of_run}.lajax.sqlite").exists()


def test_force_starts_anew_and_a_short_budget_is_loud(copy_of_run, caplog):
    CALLS.clear()
    shutil.copy(f"{copy_of_run}.1.txt", f"{copy_of_run}.5.txt")
    info = make_input(copy_of_run, max_evaluations=8)
    with pytest.warns(lajax.ConvergenceWarning):
        _, forced = cobaya.run(info, force=True)
    assert len(forced.products()["result"].evaluations.values) <= len(CALLS) <= 8
    assert any(r.levelname == "ERROR" and "NOT CONVERGED" in r.message for r in caplog.records)
    assert yaml_load_file(f"{copy_of_run}.logZ")["converged"] is False
    assert loadMCSamples(str(copy_of_run), no_cache=True).numrows == 4000


def test_options_and_widths_reach_sample(monkeypatch):
    def sample(key, model, start, **arguments):
        raise InterruptedError(arguments)

    monkeypatch.setattr(sampler, "sample", sample)
    options = {"executor": 3, "explore": False, "extra_starts": [{"x": 1}], "store": "calls.db"}
    with pytest.raises(InterruptedError) as caught:
        cobaya.run(make_input(**options))
    (arguments,) = caught.value.args
    assert {name: arguments[name] for name in options} == options
    assert arguments["scale"] == pytest.approx({"x": 0.4, "phase": 0.2})
    assert arguments["prior"]["phase"] == lajax.Periodic(0, 2 * np.pi)


def test_the_defaults_are_those_of_sample():
    parameters = inspect.signature(lajax.sample).parameters
    for name in sampler.PASSED_OPTIONS:
        assert getattr(sampler.Lajax, name) == parameters[name].default


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_evaluation": 5}, LoggedError, "did you mean 'max_evaluations'"),
        ({"executor": "mpi"}, LoggedError, "number of local processes"),
        ({"num_draws": -1}, ValueError, "num_draws"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        cobaya.run(make_input(**options))


def test_the_two_parts_of_the_prior_add_up_to_cobayas():
    params = {
        "a": {"prior": {"dist": "beta", "a": 2, "b": 2, "scale": 3}, "periodic": True},
        "c": {"prior": {"dist": "norm", "loc": 0, "scale": 2}, "drop": True},
        "b": "lambda c: np.exp(c)",
        "k": {"value": 3.0, "drop": True},
    }
    model = model_of(params, prior={"joint": "lambda a, b, k: -k * a * b"})
    named = prior.one_dimensional_priors(model)
    assert named["a"] == lajax.Periodic(0, 3)
    total = -np.log(3) + named["c"].logpdf(0.7) + prior.RemainingPrior(model)({"a": 1.0, "c": 0.7})
    assert total == pytest.approx(model.logprior([1.0, 0.7]))


def test_the_start_is_a_reference_point_that_the_priors_allow():
    rng, params = np.random.default_rng(0), {"a": {"prior": [0, 4]}, "b": {"prior": [0, 1]}}
    assert prior.reference_point(model_of(params), rng) is None
    params["b"]["ref"] = 0.25
    assert prior.reference_point(model_of(params), rng) == {"a": 2, "b": 0.25}
    cut = {"cut": "lambda a: 0 if a > 3 else -np.inf"}
    assert prior.reference_point(model_of(params, prior=cut), rng)["a"] > 3
    params["b"]["ref"], params["a"]["ref"] = 2, 1
    with pytest.raises(LoggedError, match="null prior"):
        prior.reference_point(model_of(params), rng)


def test_cobayas_cache_does_not_hide_noise():
    rng = np.random.default_rng(0)
    model = LogLikelihood(model_of({"a": {"prior": [0, 1]}}, lambda a: rng.normal()))
    assert model({"a": 0.5}) != model({"a": 0.5})


def test_a_workers_copy_computes_the_same_and_stops_at_errors():
    params = {"a": {"prior": [0, 1]}}
    model = model_of(params, "lambda a: 1 / (a - 0.5)", stop_at_error=True)
    copy = pickle.loads(pickle.dumps(LogLikelihood(model)))
    assert copy({"a": 0.75}) == (4, {})
    with pytest.raises(ZeroDivisionError):
        copy({"a": 0.5})


def test_mpi_is_refused_before_force_deletes_anything(tmp_path, monkeypatch):
    two_ranks = SimpleNamespace(more_than_one_process=lambda: True, size=lambda: 2)
    monkeypatch.setattr(sampler, "mpi", two_ranks)
    (store := tmp_path / "toy.lajax.sqlite").touch()
    with pytest.raises(LoggedError, match="`executor: 2`"):
        cobaya.run(make_input(tmp_path / "toy"), force=True)
    assert store.exists()
