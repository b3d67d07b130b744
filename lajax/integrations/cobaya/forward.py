"""Cobaya's model as a `ForwardModel`: the slow theories are its simulator, and the rest is exact.

    log L(slow, fast) = Σ logp(products(slow), slow, fast)

Only the products are approximated, so the fast parameters cost no call of a theory.
"""

import copy
import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from cobaya.conventions import get_chi2_name
from cobaya.model import Model
from jaxtyping import Float

from lajax.integrations.cobaya.derived import Ranges, approximated_names, chi2_members
from lajax.integrations.cobaya.likelihood import recipe_of
from lajax.integrations.cobaya.products import CannotSplit, Products, Request, StandIn
from lajax.integrations.cobaya.split import Split

Point = Mapping[str, Any]


class SplitModel:
    """Each half of a model by itself. `record` must come first."""

    def __init__(self, model: Model, ranges: Ranges) -> None:
        self.split, self._model, self._ranges = Split(model), model, ranges
        self._providers = model.provider.requirement_providers
        self._replaying = self._standing_in(self._replay)
        self._likelihoods = list(model.likelihood.values())
        self.num_calls = 0
        """Of the theories, in this process."""
        self._seen: set[tuple[float, ...]] = set()
        self._complaint: CannotSplit | None = None
        # Cobaya's components hold the current point, and XLA calls back from several threads.
        self._lock = threading.RLock()

    def compute_theories(self, point: Point) -> bool:
        """Whether they succeeded. They see no fast parameter, so they cannot depend on one."""
        sampled = {name: float(point[name]) for name in self.split.slow_parameters}
        # lajax repeats a call to look for noise, which Cobaya's cache would hide.
        is_new = (key := tuple(sampled.values())) not in self._seen
        self._seen.add(key)
        self.num_calls += 1
        parameterization = self._model.parameterization
        inputs = parameterization.constant_params() | sampled
        for name, (function, arguments, _) in parameterization._wrapped_input_funcs.items():
            if inputs.keys() >= arguments.keys():
                inputs[name] = function(**{argument: inputs[argument] for argument in arguments})
        return self.split.slow.compute(inputs, want_derived=True, cached=is_new)

    def record(self, point: Point) -> float:
        """The log-likelihood, from theories just computed at `point`. Their products are noted."""
        requests = {}

        def note(request: Request) -> Any:
            requests[request.key()] = copy.deepcopy(request)
            answer = request.answer(self._providers)
            Products([request], self._providers)  # Refuse it before it is copied.
            return copy.deepcopy(answer)

        total = self._total(point, self._standing_in(note))
        self._products = Products(list(requests.values()), self._providers)
        self._recorded_at = dict(point)
        return total

    def products(self) -> Float[np.ndarray, " outputs"]:
        """Of the theories as last computed."""
        return self._products.vector(self._providers)

    def __call__(self, inputs: Point) -> Any:
        """The simulator: the products, with the theories' derived parameters."""
        with self._lock:
            if not self.compute_theories(inputs):
                return np.nan
            vector, derived = self.products(), self.split.slow.derived()
            if np.isfinite(vector).all():
                return vector, self._ranges.encoded(derived)
            if math.isfinite(self.loglikelihood({**self._recorded_at, **inputs}, vector)):
                raise CannotSplit("the products have entries that are not finite at some points")
            return np.nan

    def loglikelihood(self, point: Point, products: Float[np.ndarray, " outputs"]) -> float:
        """It is called some 10⁵ times a run."""
        with self._lock:
            self._vector = products
            return self._total(point, self._replaying)

    def derived(
        self, point: Point, products: np.ndarray, of_theories: Mapping[str, float]
    ) -> dict[str, float]:
        """What `LogLikelihood` returns beside the total, given the theories' derived parameters."""
        model, names = self._model, approximated_names(self._model)
        parts = [get_chi2_name(name) for name in model.likelihood if len(model.likelihood) > 1]
        self._vector = products
        if not math.isfinite(self._total(point, self._replaying, want_derived=True)):
            return {name: of_theories.get(name, np.nan) for name in (*names, *parts)}
        chi2 = np.array([-2 * each.current_logp for each in self._likelihoods])
        known = {name: chi2[members].sum() for name, members in chi2_members(model).items()}
        known |= self.split.fast.derived() | dict(of_theories)
        known |= model.parameterization.to_derived(known)
        return {name: known[name] for name in (*names, *parts)}

    def _total(self, point: Point, providers: dict[str, Any], want_derived: bool = False) -> float:
        # `float` ends an attempt at tracing here, before Cobaya logs it as the user's error.
        sampled = {name: float(point[name]) for name in self._model.prior.params}
        model, fast = self._model, self.split.fast
        model.provider.requirement_providers = providers
        try:
            inputs = model.parameterization.to_input(sampled)
            works = fast.compute(inputs, want_derived or bool(model.requires_derived), cached=False)
        except Exception as error:
            # Approximate products may be to blame. If not, the whole likelihood raises it again.
            raise self._complaint or CannotSplit(f"a likelihood raised {error!r}") from error
        finally:
            model.provider.requirement_providers = self._providers
            for component in fast.components:
                component._states.clear()  # Or Cobaya would later take them for true results.
        if self._complaint is not None:
            raise self._complaint
        return float(sum(each.current_logp for each in self._likelihoods)) if works else -math.inf

    def _standing_in(self, answer: Callable[[Request], Any]) -> dict[str, Any]:
        def attempt(request: Request) -> Any:
            try:
                return answer(request)
            except CannotSplit as complaint:  # Kept, as Cobaya would take it for zero likelihood.
                self._complaint = complaint
                raise

        return self._providers | {name: StandIn(name, attempt) for name in self.split.slow_products}

    def _replay(self, request: Request) -> Any:
        return self._products.answer(request, self._vector)

    def __reduce__(self) -> tuple:
        recorded = self._products, self._recorded_at
        return _built_in_worker, (recipe_of(self._model), self._ranges, *recorded)


def _built_in_worker(
    recipe: Callable[[], Model], ranges: Ranges, products: Products, recorded_at: dict[str, Any]
) -> SplitModel:
    built = SplitModel(recipe(), ranges)
    built._products, built._recorded_at = products, recorded_at
    return built
