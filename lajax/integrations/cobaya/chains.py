"""A result as Cobaya's collections of samples, with the columns that its own samplers write."""

import numpy as np
from cobaya.collection import SampleCollection
from cobaya.conventions import get_chi2_name
from cobaya.model import Model
from cobaya.output import Output
from jaxtyping import Float

from lajax.integrations.cobaya.derived import chi2_members, exact_values
from lajax.integrations.cobaya.files import own_chains
from lajax.results.result import Result


def write_chains(model: Model, output: Output, result: Result) -> list[SampleCollection]:
    """One collection for each chain. They replace every chain under the output's prefix."""
    if output:
        for path in own_chains(output):
            path.unlink()
    chains = []
    for index in range(len(result.sample_stats["lp"])):
        chain = SampleCollection(model, output, name=str(index + 1), sample_type="mcmc")
        _fill(chain, model, result, index)
        chain.out_update()
        chains.append(chain)
    return chains


def _fill(chain: SampleCollection, model: Model, result: Result, index: int) -> None:
    points = np.column_stack([result.draws[name][index] for name in model.prior.params])
    columns = {name: values[index] for name, values in result.derived.items()}
    logpriors = np.array([model.prior.logps(point) for point in points])
    totals = result.sample_stats["lp"][index] - logpriors.sum(axis=1)
    loglikes = _split(totals, model, columns)
    for name, members in chi2_members(model).items():
        columns[name] = -2 * loglikes[:, members].sum(axis=1)
    for row, point in enumerate(points):
        known = exact_values(model, point) | {name: x[row] for name, x in columns.items()}
        derived = [known[name] for name in chain.derived_params]
        chain.add(point, logpriors=logpriors[row], loglikes=loglikes[row], derived=derived)


def _split(
    totals: Float[np.ndarray, " n"], model: Model, derived: dict[str, np.ndarray]
) -> Float[np.ndarray, "n likelihoods"]:
    """Each likelihood's part of the total log-likelihood.

    The parts are approximated one by one, and Cobaya refuses a file in which they do not add up.
    So they share the difference, in proportion to their variances.
    """
    if len(model.likelihood) == 1:
        return totals[:, None]
    parts = -0.5 * np.column_stack([derived[get_chi2_name(name)] for name in model.likelihood])
    parts = np.where(np.isfinite(parts), parts, np.nanmedian(parts, axis=0))
    variances = parts.var(axis=0) + np.finfo(float).tiny
    return parts + np.outer(totals - parts.sum(axis=1), variances / variances.sum())
