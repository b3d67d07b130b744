import numpy as np
import pytest

from lajax import Result
from lajax.models.evaluations import Evaluations
from lajax.results.diagnostics import Diagnostics
from lajax.target.layout import Layout


def build_result(position=None, mean=0.0, sd=1.0, shape=(4, 500), **diagnostics):
    """A result made of independent normal draws, which costs no sampling."""
    layout = Layout.of({"rate": 0, "w": np.zeros(2)} if position is None else position)
    rng, d = np.random.default_rng(0), layout.size
    points = mean + sd * np.vstack([np.full(d, 100), rng.normal(size=(29, d))])
    values = np.append(rng.normal(size=29), -np.inf)
    figures = Diagnostics(
        rhat=np.full(d, 1.002),
        ess_bulk=np.full(d, 1900.0),
        ess_tail=np.full(d, 1700.0),
        predicted=np.array([-3.0, -2.0, -1.0]),
        actual=np.array([-np.inf, -2.1, -0.9]),
        error_spread=0.14,
        weight_efficiency=0.66,
        pareto_k=np.nan,
        num_nan=0,
        problems=(),
    )
    counts = np.broadcast_to(np.arange(1, shape[1] + 1), shape)
    stats = {name: rng.random(shape) for name in ("lp", "acceptance_rate", "error_indicator")}
    stats |= {"threshold": 9 / counts, "num_steps": 10 * counts}
    stats["num_evaluations"] = 20 + 10 * counts // shape[1]
    return Result(
        draws=layout.unflatten(mean + sd * rng.normal(size=(*shape, d))),
        num_evaluations=30,
        evaluations=Evaluations(layout.unflatten(points), values),
        diagnostics=figures._replace(**diagnostics),
        sample_stats=stats,
    )


@pytest.fixture
def make_result():
    return build_result
