"""Fixed integers, booleans and strings, through a whole run, its store and its saved result."""

import numpy as np
import pytest
from scipy import stats

import lajax

PRIOR = {"method": "rk4", "x": stats.norm(0, 2), "n": 3, "is_shifted": True}


def checked(p):
    assert repr((p["method"], p["n"], p["is_shifted"])) == "('rk4', 3, True)"
    return p


def simulate(p):
    return np.array([checked(p)["x"] + i for i in range(p["n"])])


def logdensity(p, outputs):
    return -0.5 * sum((outputs[i] - i - 1) ** 2 for i in range(checked(p)["n"]))


def logprior(p):
    return 0 * checked(p)["x"]


MODEL = lajax.ForwardModel(simulate, logdensity, inputs=checked)


def test_every_function_gets_them_as_written(tmp_path):
    options = {"logprior_fn": logprior, "store": tmp_path / "run.db", "progress": False}
    result = lajax.sample(0, MODEL, prior=PRIOR, **options)
    assert result.converged and result.draws["x"].mean() == pytest.approx(3 / 3.25, abs=0.06)
    assert list(result.draws) == ["x", "n", "is_shifted"]
    assert result.surrogate.density.is_traced

    result.save(tmp_path / "result.npz")
    loaded = lajax.load(tmp_path / "result.npz").surrogate
    surrogate, position = loaded.with_functions(MODEL, logprior_fn=logprior), PRIOR | {"x": 1.0}
    np.testing.assert_allclose(loaded.predict(position), [1, 2, 3], atol=0.01)
    assert surrogate.logdensity(position) == pytest.approx(PRIOR["x"].logpdf(1), abs=0.01)

    with pytest.raises(ValueError, match="written for fixed strings.*rk4.*euler"):
        model = lajax.ForwardModel(simulate, lambda p, outputs: 0.0)
        lajax.sample(0, model, prior=PRIOR | {"method": "euler"}, store=options["store"])
