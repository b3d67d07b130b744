"""A search that ends away from the draws has found a mode only if a valley lies between."""

import numpy as np
import pytest
from lajax.sampler.search.modes import missed_mode

from lajax.models.evaluator import Evaluator
from lajax.sampler.posterior import Posterior
from lajax.sampler.search.climb import Mode
from lajax.surrogate.gp.whitening import Whitening
from lajax.target.density import Density
from lajax.target.layout import Layout

OUTLYING = np.array([4.3, 0.0])


def hill(x):
    return -0.5 * x @ x


def with_spike(x):
    return np.logaddexp(hill(x), -3 + hill((x - OUTLYING) / 0.1))


@pytest.mark.parametrize(
    ("model", "end", "budget", "is_missed", "calls"),
    [
        (hill, np.array([0.5, 0.0]), None, False, 0),
        (hill, OUTLYING, None, False, 5),
        (with_spike, OUTLYING, None, True, 5),
        (hill, OUTLYING, 4, True, 0),
    ],
    ids=["among the draws", "on a slope", "on a spike", "too dear to tell"],
)
def test_where_a_second_search_ends(model, end, budget, is_missed, calls):
    layout, endless = Layout.of(np.zeros(2)), np.full(2, np.inf)
    draws = np.random.default_rng(0).normal(size=(1000, 2))
    modes = [Mode(Whitening.spanned(x, np.eye(2)), model(x), True) for x in (np.zeros(2), end)]
    with Evaluator(model, layout, max_evaluations=budget) as evaluator:
        posterior = Posterior(Density(layout), -endless, endless, evaluator)
        assert missed_mode(posterior, modes, draws) is (modes[1] if is_missed else None)
        assert evaluator.num_evaluations == calls
