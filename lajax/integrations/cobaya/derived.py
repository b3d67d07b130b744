"""Sort Cobaya's derived parameters by what it takes to know them at a draw.

A function of the input parameters is computed exactly. A chi-squared of a type of likelihood is a
sum of other columns. The rest need the slow model, so lajax approximates them.
"""

from collections.abc import Mapping

import numpy as np
from cobaya.conventions import get_chi2_name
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
