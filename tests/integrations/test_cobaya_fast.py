"""Cobaya's fast parameters: the theory is approximated, and the likelihoods are exact."""

import pickle
import time
from types import SimpleNamespace

import cloudpickle
import cobaya
import numpy as np
import pytest
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory

import lajax
from lajax.integrations.cobaya import files, sampler
from lajax.integrations.cobaya.derived import Ranges
from lajax.integrations.cobaya.forward import SplitModel
from lajax.integrations.cobaya.products import CannotSplit
from lajax.integrations.cobaya.split import Split
from lajax.models.evaluator import Evaluator
from lajax.target.layout import Layout

TIMES, NOISE = np.linspace(0, 4, 12), 0.1
TEMPLATE = np.cos(3 * TIMES)
DATA = np.exp(-0.7 * TIMES) + 0.2 * TEMPLATE + 0.1
CALLS, LEAKED = [], {}


class Decay(Theory):
    params = {"rate": None, "turn": {"derived": True}, "share": {"derived": True}}

    def calculate(self, state, want_derived=True, **p):
        CALLS.append(rate := p["rate"])
        state["curve"] = LEAKED["curve"] = np.exp(-rate * TIMES)
        # Both meet an end of their range in the middle of the posterior.
        state["derived"] = {"turn": (rate - 0.7) % 2, "share": max(rate - 0.55, 0) ** 2}

    def get_curve(self, factor=1.0):
        return {"index": np.arange(TIMES.size), ("y", 0): factor * self.current_state["curve"]}

    def get_spline(self):
        return np.poly1d(self.current_state["curve"])

    def get_peaks(self):
        return self.current_state["curve"][self.current_state["curve"] > self.floor]

    floor = 0.2


class Fit(Likelihood):
    params = {"wave": None, "level": None, "start": {"derived": True}}

    def get_requirements(self):
        return {"curve": None, "spline": None, "peaks": None}

    def curve(self, p):
        answer = self.provider.get_curve(factor=2.0)
        answer["y", 0] /= 2  # In place, as likelihoods do.
        return answer["y", 0][answer["index"]]

    def logp(self, _derived=None, **p):
        fitted = self.curve(p) + p["wave"] * TEMPLATE + p["level"]
        if _derived is not None:
            _derived["start"] = fitted[1]
        return -0.5 * np.sum((fitted - DATA) ** 2) / NOISE**2


def make_input(fit=Fit, output=None, **options):
    return {
        "theory": {"decay": Decay},
        "likelihood": {"fit": fit, "pull": "lambda level: -0.5 * (level / 0.2) ** 2"},
        "params": {
            "log_rate": {"prior": [-2, 1], "ref": -0.3, "proposal": 0.5, "drop": True},
            "rate": {"value": "lambda log_rate: np.exp(log_rate)"},
            "wave": {"prior": [-1, 1]},
            "level": {"prior": [-1, 1]},
            "turn": {"min": 0, "max": 2, "periodic": True},
            "share": {"min": 0},
            "mixed": {"derived": "lambda share, wave: share + wave"},
        },
        "sampler": {"lajax": {"progress": False} | options},
        "output": output and str(output),
    }


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    prefix = tmp_path_factory.mktemp("chains") / "fast"
    CALLS.clear()
    info = make_input(output=prefix, num_draws=400, explore=False, fast_parameters=True)
    _, finished = cobaya.run(info)
    return SimpleNamespace(
        prefix=prefix, calls=CALLS[:], model=finished.model, **finished.products()
    )


def test_fast_parameters_cost_no_calls_and_the_posterior_is_right(run):
    assert run.converged and run.result.evaluations.values.shape[1:] == TIMES.shape
    assert run.result.num_evaluations == len(run.calls)
    # Only the two trial calls and a repeat that looks for noise are at a rate already computed.
    assert len(run.calls) - len(set(run.calls)) <= 3

    axes = np.linspace(-2, 1, 90), np.linspace(-0.1, 0.5, 40), np.linspace(-0.5, 0.4, 60)
    log_rate, wave, level = grid = np.meshgrid(*axes, indexing="ij")
    curves = np.exp(-np.exp(log_rate)[..., None] * TIMES) + wave[..., None] * TEMPLATE
    misfit = np.sum((curves + level[..., None] - DATA) ** 2, axis=-1) / NOISE**2
    weights = np.exp(-0.5 * (misfit + (level / 0.2) ** 2))
    for name, values in zip(["log_rate", "wave", "level"], grid, strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        # Four standard errors of 1,600 draws that are worth about 1,100.
        assert run.sample[name].mean() == pytest.approx(mean, abs=0.12 * sd)
        assert run.sample[name].std() == pytest.approx(sd, rel=0.12)


def test_every_column_is_what_cobaya_computes(run):
    rows = run.sample.data[::16].reset_index(drop=True)
    exact = cobaya.collection.SampleCollection(run.model)
    for point in rows[["log_rate", "wave", "level"]].to_numpy():
        exact.add(point, run.model.logposterior(point))
    errors = rows - exact.data
    errors["turn"] = (errors["turn"] + 1) % 2 - 1
    for name, error in errors.items():
        assert np.sqrt(np.mean(error**2)) <= 0.05 * exact.data[name].std() + 1e-12, name
    assert run.sample["share"].min() >= 0
    assert 0 <= run.sample["turn"].min() < 0.01 and 1.99 < run.sample["turn"].max() <= 2


class Stopped(BaseException):
    pass


@pytest.fixture
def chosen(monkeypatch, caplog):
    """Run an input up to `sample`. Gives that one's arguments, and the warnings logged."""

    def stop(key, model, start, **arguments):
        raise Stopped(model, arguments)

    def choose(info, **flags):
        CALLS.clear()
        with pytest.raises(Stopped) as caught:
            cobaya.run(info, **flags)
        model, arguments = caught.value.args
        said = " ".join(r.message for r in caplog.records if r.levelname == "WARNING")
        is_split = isinstance(model, lajax.ForwardModel)
        return SimpleNamespace(model=model, is_split=is_split, said=said, **arguments)

    monkeypatch.setattr(sampler, "sample", stop)
    return choose


def reading(curve, **attributes):
    return type("Fit", (Fit,), {"curve": curve, **attributes})


@pytest.mark.parametrize(
    ("fit", "reason"),
    [
        (reading(lambda self, p: self.provider.get_spline().c), "spline holds a poly1d"),
        (reading(lambda self, p: self.provider.get_peaks().sum()), "shapes or the integers"),
        (reading(lambda self, p: self.provider.get_curve(1 + p["wave"])["y", 0]), "what is asked"),
        (reading(lambda self, p: 0 * Fit.curve(self, p) + LEAKED["curve"]), "without the provider"),
        (reading(lambda self, p: time.sleep(0.02) or Fit.curve(self, p)), "likelihoods take"),
        (reading(Fit.curve, speed=2), "fit declares a low speed"),
    ],
)
def test_what_cannot_be_split_is_approximated_whole_and_says_why(chosen, fit, reason):
    choice = chosen(make_input(fit, max_evaluations=50))
    assert not choice.is_split and reason in choice.said
    assert choice.max_evaluations == 50 - len(CALLS)


def test_the_option_decides_either_way(chosen):
    assert chosen(make_input(reading(Fit.curve, speed=2), fast_parameters=True)).is_split
    choice = chosen(make_input(fast_parameters=False))
    assert not choice.is_split and not choice.said and not CALLS


def write_store(path, model):
    layout = Layout.of(dict.fromkeys(["log_rate", "wave", "level"], 0.0))
    with Evaluator(model, layout, store=path) as evaluator:
        evaluator(np.zeros((1, 3)))


def test_a_store_of_the_whole_likelihood_is_resumed_as_it_was_begun(chosen, tmp_path):
    write_store(store := str(tmp_path / "calls.db"), lambda p: (0.0, {"turn": 0.3}))
    choice = chosen(make_input(store=store))
    assert (choice.is_split, choice.store, CALLS) == (False, store, [])
    assert "calls of the whole likelihood" in choice.said and "parameter turn" in choice.said
    assert "turn" in choice.model({"log_rate": 0, "wave": 0, "level": 0})[1]


def test_a_store_of_products_is_resumed_for_one_more_call(run, chosen):
    store = f"{run.prefix}.lajax.sqlite"
    choice = chosen(make_input(store=store))
    assert choice.is_split and len(CALLS) == 1
    positions, values = run.result.evaluations
    again, _ = choice.model.simulate({"log_rate": positions["log_rate"][3]})
    np.testing.assert_array_equal(again, values[3])
    assert chosen(make_input(store=store, fast_parameters=False)).store == files.second_store(store)


def test_a_change_of_shape_in_the_middle_of_a_run_falls_back(monkeypatch, tmp_path, caplog):
    def peaks(self):
        return np.ones(1 + (len(CALLS) > 4))

    def sample(key, model, start, **arguments):
        if isinstance(model, lajax.ForwardModel):
            return lajax.sample(key, model, start, **arguments)
        raise Stopped(arguments["store"], arguments["max_evaluations"])

    CALLS.clear()
    monkeypatch.setattr(Decay, "get_peaks", peaks)
    monkeypatch.setattr(sampler, "sample", sample)
    fit = reading(lambda self, p: Fit.curve(self, p) * self.provider.get_peaks()[0])
    with pytest.raises(Stopped) as caught:
        cobaya.run(make_input(fit, tmp_path / "run", max_evaluations=50))
    assert caught.value.args == (tmp_path / "run.lajax.whole.sqlite", 45) and len(CALLS) == 5
    assert "shapes or the integers in peaks" in caplog.text


class Foreground(Theory):
    params, speed = {"wave": None}, 1000

    def get_requirements(self):
        return ["share"]

    def calculate(self, state, want_derived=True, **p):
        state["ripple"] = p["wave"] * self.provider.get_param("share")

    def get_can_provide(self):
        return ["ripple"]


def test_a_fast_theory_is_exact_and_a_worker_computes_the_same():
    def likelihood(_self, level):
        return level + _self.provider.get_result("ripple")

    info = make_input()
    info["theory"]["foreground"] = Foreground
    info["likelihood"] = {"fit": {"external": likelihood, "requires": ["ripple"]}}
    model = cobaya.get_model(info)
    assert Split(model).fast_parameters == ["wave", "level"]
    halves, point = SplitModel(model, Ranges(model)), {"log_rate": 0, "wave": 0.5, "level": 0.25}
    true = pytest.approx(0.25 + 0.5 * 0.45**2)
    assert halves.compute_theories(point) and halves.record(point) == true
    assert halves.loglikelihood(point, np.array([3.0])) == 1.75
    assert model.loglike(point)[0] == true  # Cobaya's cache has not kept that.

    copy = pickle.loads(cloudpickle.dumps(halves))
    np.testing.assert_equal(copy({"log_rate": 0.5}), halves({"log_rate": 0.5}))


def test_products_that_are_partly_nan_are_not_taken_for_zero_density(monkeypatch):
    model = cobaya.get_model(make_input(reading(lambda self, p: self.provider.get_peaks()[0])))
    halves, point = SplitModel(model, Ranges(model)), {"log_rate": 0, "wave": 0, "level": 0}
    peaks = np.ones(2)
    monkeypatch.setattr(Decay, "get_peaks", lambda _: peaks)
    halves.compute_theories(point), halves.record(point)
    peaks[:] = np.nan, 1
    assert np.isnan(halves({"log_rate": 0.1}))
    peaks[:] = 1, np.nan
    with pytest.raises(CannotSplit, match="not finite"):
        halves({"log_rate": 0.2})
