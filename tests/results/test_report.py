"""The report, read as a browser would parse it."""

import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import lajax
from lajax.results.analysis.fit import goodness_of_fit
from lajax.results.analysis.observed import Observed
from lajax.results.result import layout_of, pooled_draws
from lajax.target.observations import data_sets
from lajax.target.structure import Structure

HOSTILE = ['<script>alert("x")</script>', '"><img src=x onerror=f()>', "a&amp;b", "</svg></table>"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.tags, self.attributes, self.open = "", [], [], []
        self.source = path.read_text(encoding="utf-8")
        self.feed(self.source)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes
        self.open += [tag] * (tag != "meta")

    def handle_endtag(self, tag):
        assert self.open.pop() == tag

    def handle_data(self, data):
        self.text += f"{data}\n" * ("style" not in self.open)


@pytest.fixture
def report(tmp_path):
    """Every page must be whole, need nothing else, and draw only finite numbers."""

    def read(result):
        result.report(tmp_path / "report.html")
        page = Page(tmp_path / "report.html")
        assert page.open == [] and not {"script", "link", "img"} & set(page.tags)
        assert not re.search(r"https?:|url\(|@import", page.source)
        ids = {f"#{value}" for name, value in page.attributes if name == "id"}
        assert {value for name, value in page.attributes if name in ("href", "src")} <= ids
        assert not any(re.search("nan|inf", x) for name, x in page.attributes if name in "dxy")
        return page

    return read


def with_data(result, observations, outputs):
    """As if a simulator gave `outputs`, a dict of arrays, give or take 1% at each draw."""
    structure, full = Structure.read(outputs)
    observed = Observed.all_of(data_sets(observations), structure, layout_of(result))
    flat = np.outer(np.linspace(0.99, 1.01, 32), full)
    fit = goodness_of_fit(observed, pooled_draws(result)[:32], flat)
    return replace(result, goodness_of_fit=fit, _observed=observed)


def test_the_verdict_comes_first(make_result, report):
    page = report(make_result(problems=("The budget ran out.",), calls_by_stage={"Search": 30}))
    order = ["has not converged", "The budget ran out.", "w[1]", "Search"]
    assert sorted(order, key=page.text.index) == order
    assert "Yes: the run converged" in report(make_result()).text


def test_names_stay_text(make_result, report):
    result = make_result(dict.fromkeys([*HOSTILE, "\u202eback"], 0.0), notes=(HOSTILE[0],))
    result = replace(result, derived={HOSTILE[1] * 2: result.draws[HOSTILE[0]]})
    observations = lajax.Observations({HOSTILE[0]: np.arange(4.0)}, 0.1, labels=HOSTILE)
    page = report(with_data(result, observations, {HOSTILE[0]: np.ones(4)}))
    assert all(name in page.text for name in HOSTILE) and "\u202e" not in page.source
    assert "onerror" not in dict(page.attributes)


def test_a_poor_fit_is_a_note_and_not_a_failure(make_result, report):
    observations = lajax.Observations({"level": [1.0, 9.0, 1.0]}, 0.1, labels=[10, 20, 30])
    result = with_data(make_result(), observations, {"level": np.ones(3)})
    assert result.converged and "Poor fit" in result.summary()
    assert "The worst is level[20], 9 against 1" in report(result).text


def test_it_stays_small_with_many_parameters_and_outputs(make_result, report):
    outputs = {"trace": np.sin(np.arange(10_000) / 500), "image": np.ones((50, 50)), "total": 3.0}
    data = {name: x + 0.1 * np.cos(x * 1e4) for name, x in outputs.items()}
    data["trace"][7777] = 5
    result = with_data(make_result(np.zeros(100)), lajax.Observations(data, 0.1), outputs)
    page = report(result)
    assert len(page.source) < 600_000 and "x[99]" in page.text and "trace[7777]" in page.text


@pytest.mark.parametrize(
    "options",
    [
        {"sd": 0, "shape": (1, 1)},
        {"position": 0.0, "mean": 2455000.1234, "sd": 1e-6},
        {"mean": -3e-120, "sd": np.array([1e-125, 0, 1e100])},
        {"predicted": np.empty(0), "actual": np.empty(0)},
    ],
)
def test_odd_results_have_reports(make_result, report, options):
    result = make_result(**options)
    undefined = np.full(result.sample_stats["lp"].shape, np.nan)
    assert "Estimates" in report(replace(result, derived={"never": undefined})).text


@pytest.mark.parametrize("version", [1, 2])
def test_released_files_have_reports(report, version):
    result = lajax.load(Path(__file__).parents[1] / "fixtures" / f"result-v{version}.npz")
    page = report(result)
    assert result.goodness_of_fit is None and "Not checked" in page.text
    assert all(f"\n{name}\n" in page.text for name in layout_of(result).names)
