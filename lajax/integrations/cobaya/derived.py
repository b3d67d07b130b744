"""Sort Cobaya's derived parameters by what it takes to know them at a draw.

A function of the input parameters is computed exactly. A chi-squared of a type of likelihood is a
sum of other columns. The rest need the slow model, so lajax approximates them.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from cobaya.conventions import get_chi2_name
from cobaya.log import get_logger
from cobaya.model import Model


def exact_names(model: Model) -> list[str]:
    """The derived parameters that depend on no output of a theory or a likelihood."""
    parameterization = model.parameterization
    known = {*parameterization.input_params(), *parameterization.constant_params()}
    for name, (_, arguments, _) in parameterization._wrapped_derived_funcs.items():
        if known.issuperset(arguments):  # Each function comes after those that it depends on.
            known.add(name)
    return [name for name in parameterization.derived_params() if name in known]


def exact_values(model: Model, point: np.ndarray) -> dict[str, float]:
    """The inputs at a point, and every function of them alone."""
    parameterization = model.parameterization
    known = parameterization.constant_params() | parameterization.to_input(point)
    for name, (function, arguments, _) in parameterization._wrapped_derived_funcs.items():
        if known.keys() >= arguments.keys():
            known[name] = function(**{argument: known[argument] for argument in arguments})
    return known


def chi2_members(model: Model) -> Mapping[str, list[int]]:
    """For each chi-squared that can be a derived parameter, the likelihoods that it adds up."""
    single = {get_chi2_name(name): [index] for index, name in enumerate(model.likelihood)}
    return single | dict(model._chi2_names)


def approximated_names(model: Model) -> list[str]:
    others = {*exact_names(model), *chi2_members(model)}
    return [name for name in model.parameterization.derived_params() if name not in others]


class Ranges:
    """The `min`, `max` and `periodic` that the derived parameters declare.

    A periodic one jumps at the ends of its range, so its cosine and sine are approximated in its
    place. Those named in `stored` are not, since a store already has them as plain numbers.
    """

    def __init__(self, model: Model, stored: Collection[str] = ()) -> None:
        infos = model.parameterization.derived_params_info()
        self._limits = {name: _limits(info) for name, info in infos.items()}
        self._periodic = [name for name, info in infos.items() if info.get("periodic")]
        self.plain_angles = [name for name in self._periodic if name in stored]

    def encoded(self, values: Mapping[str, float]) -> dict[str, float]:
        """The quantities to approximate."""
        quantities = dict(values)
        for name in self._periodic:
            if name in values and name not in self.plain_angles:
                low, high = self._limits[name]
                angle = 2 * np.pi * (quantities.pop(name) - low) / (high - low)
                quantities |= zip(_circle_names(name), (np.cos(angle), np.sin(angle)), strict=True)
        return quantities

    def decoded(self, quantities: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        values = dict(quantities)
        for name in self._periodic:
            cosine, sine = (values.pop(each, None) for each in _circle_names(name))
            if cosine is not None and sine is not None:
                low, high = self._limits[name]
                values[name] = low + (high - low) * (np.arctan2(sine, cosine) / (2 * np.pi) % 1)
        return values

    def confined(
        self, approximate: Mapping[str, np.ndarray], true: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        """Cobaya does not enforce a range, so one that the `true` values break is not imposed."""
        values = dict(approximate)
        for name in values.keys() & self._limits.keys():
            (low, high), seen = self._limits[name], true.get(name, np.empty(0))
            if name in self._periodic:
                values[name] = low + (values[name] - low) % (high - low)
                continue
            kept = -np.inf if (seen < low).any() else low, np.inf if (seen > high).any() else high
            values[name] = np.clip(values[name], *kept)
            if ((values[name] < low) | (values[name] > high)).any():
                get_logger("lajax").warning(
                    "The model puts the derived parameter %s outside its min and max, and so do "
                    "the chains. To exclude such values, return zero likelihood for them.",
                    name,
                )
        return values


def _limits(info: Mapping[str, Any]) -> tuple[float, float]:
    low, high = info.get("min"), info.get("max")
    return -np.inf if low is None else float(low), np.inf if high is None else float(high)


def _circle_names(name: str) -> tuple[str, str]:
    return f"cos({name})", f"sin({name})"
