"""With many workers, a run spends calls to save rounds."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import lajax
from lajax.sampler import pipeline
from lajax.sampler.chains import chains
from lajax.sampler.stages import Running

pytestmark = pytest.mark.filterwarnings("error")


def test_many_workers_finish_in_few_rounds_and_say_so(run, assert_accurate, tmp_path):
    with ThreadPoolExecutor(64) as pool:
        result = run(
            lambda x: np.sum(3 * x - np.exp(x)), np.zeros(4), bounds=(-9, 5), executor=pool
        )
    assert_accurate(result.draws, np.log(np.random.default_rng(0).gamma(3, size=(10**5, 4))))
    diagnostics = result.diagnostics
    assert diagnostics.num_rounds <= 10 and diagnostics.num_workers == 64
    assert diagnostics.worker_use == result.num_evaluations / (64 * diagnostics.num_rounds) > 0.7
    assert f"{diagnostics.num_rounds} rounds on 64 workers" in result.summary()
    lajax.save(tmp_path / "result.npz", result)  # Its trend has a ceiling for each evaluation.
    loaded, position = lajax.load(tmp_path / "result.npz"), np.ones(4)
    assert loaded.surrogate.logdensity(position) == pytest.approx(4 * (3 - np.e), abs=0.05)


def test_a_heavy_tail_that_only_the_check_finds_is_in_the_draws(run, assert_accurate):
    result = run(lambda x: -4 * np.log1p(x @ x / 3), np.ones(5), batch_size=64)
    rng = np.random.default_rng(0)
    exact = rng.normal(size=(10**6, 5)) / np.sqrt(rng.chisquare(3, (10**6, 1)) / 3)
    assert_accurate(result.draws, exact)


def test_the_chains_refinements_share_rounds_and_leave_the_draws_as_they_were(run, monkeypatch):
    class Drawn(Exception):
        pass

    def first_draws(width):
        batches = []

        def draw(started, posterior, num_draws, given_width, report):
            assert given_width == 64
            drawing = Running(chains.draw(started, posterior, num_draws, width, report))
            while drawing.request is not None:
                batches.append(len(drawing.request.positions))
                drawing.answer((yield drawing.request))
            raise Drawn(drawing.result[1])

        monkeypatch.setattr(pipeline, "draw", draw)
        with pytest.raises(Drawn) as drawn:
            run(lambda x: np.sum(3 * x - np.exp(x)), np.zeros(4), bounds=(-9, 5), batch_size=64)
        return drawn.value.args[0], batches

    monkeypatch.setattr(chains, "WIDE_MARGIN", 0.5)  # So that many steps are due.
    (singly, narrow), (together, wide) = first_draws(1), first_draws(64)
    np.testing.assert_array_equal(together, singly)
    assert len(narrow) >= 6 and 2 * len(wide) <= len(narrow)
