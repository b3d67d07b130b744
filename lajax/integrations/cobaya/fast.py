"""Try whether a model can be split, and fill in what its fast part derives at the draws."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from cobaya.model import Model

from lajax.integrations.cobaya.derived import Ranges
from lajax.integrations.cobaya.forward import SplitModel
from lajax.integrations.cobaya.prior import proposal_widths
from lajax.integrations.cobaya.products import CannotSplit
from lajax.results.result import Result
from lajax.target.forward import ForwardModel

MAX_TRIES = 8
"""Points at which the theories are tried, for each that must work. Each try is a call."""
ALWAYS_FAST_SECONDS, COST_RATIO = 1e-3, 300
"""The fast part may take this long, or a theory call over this ratio. It is computed some 10⁵
times, to save some hundreds of calls."""
MIN_TIMINGS, TIMING_SECONDS = 3, 2.0
"""The fast part is timed this often and for this long before it is called slow, since a first call
may load or compile, and the machine may be busy."""
AGREEMENT = 1e-6
"""Of a log-likelihood from the recorded products with the true one. It allows for float32."""
BLOCK = 256
"""Draws whose products are held at once."""


class Trial:
    """The first calls of the theories, which are made here and not stored."""

    def __init__(self, model: Model, halves: SplitModel, budget: float) -> None:
        self._model, self._halves, self._budget = model, halves, budget
        self._seconds = math.inf
        self._rng = np.random.default_rng(0)

    def record(self, start: Mapping[str, float] | None) -> None:
        """Learn what the likelihoods ask for, at the start or else where the prior has density."""
        for point in self._where_theories_work(self._starts(start)):
            if math.isfinite(total := self._halves.record(point)):
                self._point, self._total, self._products = point, total, self._halves.products()
                break
        if self._products.size == 0 or not np.isfinite(self._products).all():
            raise CannotSplit("the theories' products are not arrays of finite real numbers")

    def check_speed(self) -> None:
        limit = max(ALWAYS_FAST_SECONDS, self._seconds / COST_RATIO)
        timings: list[float] = []
        while len(timings) < MIN_TIMINGS or sum(timings) < TIMING_SECONDS:
            began = time.perf_counter()
            self._halves.loglikelihood(self._point, self._products)
            timings.append(time.perf_counter() - began)
            if timings[-1] <= limit:
                return
        raise CannotSplit(
            f"the likelihoods take {min(timings):.2g} s and the theories {self._seconds:.2g} s "
            "(`fast_parameters: True` overrides this)"
        )

    def check_products(self) -> None:
        """Move every parameter. The same requests must do, and the old products still serve."""
        other = next(self._where_theories_work(self._neighbours()))
        self._halves.loglikelihood(other, self._halves.products())
        again = self._halves.loglikelihood(self._point, self._products)
        if not math.isclose(again, self._total, rel_tol=AGREEMENT, abs_tol=AGREEMENT):
            raise CannotSplit("a likelihood is random, or reads a theory without the provider")

    def _where_theories_work(self, points: Iterator[np.ndarray]) -> Iterator[dict[str, float]]:
        prior = self._model.prior
        allowed = (point for point in points if np.isfinite(prior.logp(point)))
        for _, values in zip(range(MAX_TRIES), allowed, strict=False):
            if self._halves.num_calls >= self._budget:
                raise CannotSplit("max_evaluations leaves no call to try that")
            point = dict(zip(prior.params, values.tolist(), strict=True))
            began = time.perf_counter()
            try:
                works = self._halves.compute_theories(point)
            except KeyError as error:
                raise CannotSplit(f"a theory reads {error} without requiring it") from error
            if works:
                self._seconds = min(self._seconds, time.perf_counter() - began)
                yield point
        raise CannotSplit("the likelihood is zero at the points where that was tried")

    def _starts(self, start: Mapping[str, float] | None) -> Iterator[np.ndarray]:
        prior = self._model.prior
        if start is not None:
            yield np.array([start[name] for name in prior.params])
            return
        yield np.array([pdf.median() for pdf in prior.pdf])
        yield from prior.sample(1000, ignore_external=True, random_state=self._rng)

    def _neighbours(self) -> Iterator[np.ndarray]:
        """Ever closer, in case the prior is narrow or the theories fail."""
        prior, given = self._model.prior, proposal_widths(self._model) or {}
        widths = [
            given.get(name, 0.1 * np.ptp(pdf.interval(0.5)))
            for name, pdf in zip(prior.params, prior.pdf, strict=True)
        ]
        for shrink in np.geomspace(1, 1e-3, 200):
            steps = shrink * self._rng.choice([-1, 1], len(widths)) * widths
            yield np.array(list(self._point.values())) + steps


def as_forward_model(halves: SplitModel) -> ForwardModel:
    names = halves.split.slow_parameters
    return ForwardModel(halves, halves.loglikelihood, lambda p: {name: p[name] for name in names})


def with_derived(halves: SplitModel, ranges: Ranges, result: Result) -> Result:
    """`result` with every derived parameter, where it had only those of the theories."""
    true = ranges.decoded(result.evaluations.derived)
    of_theories = ranges.confined(ranges.decoded(result.derived), true)
    found = _at_draws(halves, result, of_theories)
    others = {name: values for name, values in found.items() if name not in of_theories}
    others = ranges.confined(others, _at_evaluations(halves, result, true))
    return replace(result, derived=found | others)


def _at_draws(
    halves: SplitModel, result: Result, of_theories: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """With axes (chain, draw), from the surrogate's products and the theories' derived values."""
    assert result.surrogate is not None
    shape, found = result.sample_stats["lp"].shape, []
    for start in range(0, math.prod(shape), BLOCK):
        draws, known = (
            {name: x.ravel()[start : start + BLOCK] for name, x in columns.items()}
            for columns in (result.draws, of_theories)
        )
        found += _derived_rows(halves, draws, result.surrogate.predict(draws), known)
    return {name: np.reshape([row[name] for row in found], shape) for name in found[0]}


def _at_evaluations(
    halves: SplitModel, result: Result, of_theories: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The same from true products, wherever the theories worked."""
    positions, products = result.evaluations
    works = np.isfinite(products).all(axis=1)
    points, known = ({k: x[works] for k, x in each.items()} for each in (positions, of_theories))
    found = _derived_rows(halves, points, products[works], known)
    return {name: np.array([row[name] for row in found]) for name in found[0]}


def _derived_rows(
    halves: SplitModel, points: Mapping[str, Any], products: np.ndarray, known: Mapping[str, Any]
) -> list[dict[str, float]]:
    return [
        halves.derived(_row(points, index), vector, _row(known, index))
        for index, vector in enumerate(products)
    ]


def _row(columns: Mapping[str, np.ndarray], index: int) -> dict[str, float]:
    return {name: column[index] for name, column in columns.items()}
