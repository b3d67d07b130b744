"""Add to a finished result what needs the run's prior and data, which a file cannot hold."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from lajax.results.analysis.fit import goodness_of_fit
from lajax.results.analysis.marginal_priors import MarginalPriors
from lajax.results.analysis.observed import MAX_NUMBERS, Observed, predicted
from lajax.results.result import Result, layout_of, pooled_draws
from lajax.target.coordinates import Box
from lajax.target.density import Density
from lajax.target.observations import data_sets
from lajax.target.structure import Structure

MIN_DRAWS, MAX_DRAWS = 128, 1000
"""Those at which the fit is checked; the fewer, the more outputs there are."""


def completed(result: Result, model: Any, density: Density, box: Box) -> Result:
    """`result` with its marginal priors, and for `Observations` with the data and their check.

    It calls no model. If it fails it only warns, because the draws may have taken days.
    """
    try:
        result = replace(result, _priors=MarginalPriors.of(density, box, pooled_draws(result)))
        return _with_fit(result, model)
    except Exception as error:
        warnings.warn(
            f"The draws are whole, but their comparison with the prior and data raised {error!r}.",
            stacklevel=3,
        )
        return result


def _with_fit(result: Result, model: Any) -> Result:
    sets, surrogate = data_sets(getattr(model, "logdensity_fn", None)), result.surrogate
    if not sets or surrogate is None or surrogate.output_shape is None:
        return result
    layout, draws = layout_of(result), pooled_draws(result)
    structure = surrogate.structure or Structure.plain(surrogate.output_shape)
    observed = Observed.all_of(sets, structure, layout)
    size = max(structure.size, sum(len(each.outputs) for each in observed))
    draws = draws[:: -(-len(draws) // int(np.clip(MAX_NUMBERS // size, MIN_DRAWS, MAX_DRAWS)))]
    outputs = np.concatenate([part for _, part in predicted(surrogate, layout, draws)])
    fit = goodness_of_fit(observed, draws, outputs)
    return replace(result, goodness_of_fit=fit, _observed=observed)
