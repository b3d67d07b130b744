"""Divide a Cobaya model into its slow and its fast components, and compute either part."""

import math
from collections.abc import Mapping
from typing import Any

from cobaya.model import Model
from cobaya.theory import Theory

SPEED_RATIO = 30
"""A component is fast if it declares this many times the speed of the slowest theory. A fast one
is computed some thousand times as often, but its parameters cost no calls."""
DEFAULT_THEORY_SPEED = 1.0
"""Calls a second, for a theory that declares none. A likelihood that declares none is fast."""


class Part:
    """Some of a model's components, in the order in which Cobaya computes them."""

    def __init__(self, model: Model, members: set[Theory]) -> None:
        steps = zip(model._component_order, model._params_of_dependencies, strict=True)
        self._steps = [(each, sorted(indirect)) for each, indirect in steps if each in members]
        self._provider = model.provider
        self.components = [component for component, _ in self._steps]
        self.input_names = {
            name for each, indirect in self._steps for name in (*each.input_params, *indirect)
        }

    def compute(self, inputs: Mapping[str, Any], want_derived: bool, cached: bool) -> bool:
        """Whether all succeeded."""
        self._provider.set_current_input_params(inputs)
        return all(
            component.check_cache_and_compute(
                {name: inputs[name] for name in component.input_params},
                dependency_params=[inputs[name] for name in indirect],
                want_derived=want_derived,
                cached=cached,
            )
            for component, indirect in self._steps
        )

    def derived(self) -> dict[str, Any]:
        """The output parameters at the point last computed."""
        return {
            name: component.current_derived[name]
            for component in self.components
            for name in component.output_params
        }


class Split:
    """The slow theories with all that they depend on, and the rest."""

    def __init__(self, model: Model) -> None:
        likelihoods, used = set(model.likelihood.values()), set(model._component_order)
        speeds = {each: _speed(each, each in likelihoods) for each in used}
        limit = SPEED_RATIO * min((speeds[each] for each in used - likelihoods), default=0)
        slow = {each for each in used - likelihoods if speeds[each] < limit}
        # A helper, such as CAMB's for transfer functions, hands its theory an object, not arrays.
        slow |= {each for each in used - likelihoods if slow & {*each._helpers.values()}}
        slow = slow.union(*(model._dependencies[each] for each in slow))
        self.slow, self.fast = Part(model, slow), Part(model, used - slow)
        named = model.likelihood.items()
        self.needed_by_theories = [name for name, each in named if each in slow]
        self.slow_likelihoods = [name for name, x in named if speeds.get(x, math.inf) < limit]

        through_functions = model.parameterization._input_dependencies
        names = self.slow.input_names
        names = names.union(*(through_functions.get(name, ()) for name in names))
        self.slow_parameters = [name for name in model.prior.params if name in names]
        self.fast_parameters = [name for name in model.prior.params if name not in names]
        self.slow_products = [
            name
            for name, provider in model.provider.requirement_providers.items()
            if any(provider is each.get_provider() for each in slow)
        ]


def _speed(component: Theory, is_likelihood: bool) -> float:
    if (component.speed or 0) > 0:
        return component.speed
    return math.inf if is_likelihood else DEFAULT_THEORY_SPEED
