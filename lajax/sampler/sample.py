"""`sample`: posterior draws from a slow model and a rough guess, with nothing to tune."""

from collections.abc import Callable
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import check_count
from lajax.results.result import Result
from lajax.sampler import verdict
from lajax.sampler.options import Options, takes_options
from lajax.sampler.pipeline import Pipeline
from lajax.sampler.session import open_session
from lajax.target.forward import ForwardModel


@takes_options(
    "scale bounds logprior_fn num_chains num_draws max_evaluations evaluations store executor "
    "timeout progress"
)
def sample(
    rng_key: PRNGKeyArray | int,
    model: Callable[[Any], Any] | ForwardModel,
    initial_position: PyTree = None,
    *,
    num_chains: int = 4,
    num_draws: int = 1000,
    **options: Any,
) -> Result:
    """Draw from a posterior whose log-density is slow to evaluate.

    It searches for the posterior's modes, learns a surrogate there until what is reported is
    accurate, runs LA-MCMC chains that go on refining it, and checks the draws against the model.

    Parameters
    ----------
    rng_key
        An integer or a JAX key. The same key and arguments give the same draws.
    model
        ``position -> log-density``, any Python function, or a `ForwardModel`. With a prior it is
        the log-likelihood. It is given NumPy float64 in the structure of the position. -inf or NaN
        means zero density. It may be noisy, return an `Estimate`, or return ``(value, {name:
        derived quantity})``.
    initial_position
        A rough guess with finite density: a number, list, array or pytree. With `prior` it may be
        left out, in whole or in part.
    scale
        The rough size of the uncertainty: a number, or like the position. It only sets the first
        steps, and a poor value costs a few calls.
    bounds
        ``(lower, upper)``, a ``(low, high)`` for each parameter, a dict of those for some or all
        names, or a `scipy.optimize.Bounds`. None is no limit, and equal limits fix a value. The
        model is never called outside them.
    logprior_fn
        A cheap log-prior, in JAX or plain Python, which is never approximated. It adds to `prior`.
    num_chains, num_draws
        The draws are per chain, after warm-up, and thinned to be nearly independent.
    max_evaluations
        A hard cap on this run's model calls. At the cap you get the best draws so far.
    evaluations
        ``(positions, values)`` that are already paid for, such as `Result.evaluations`.
    store
        The path of a SQLite file that keeps every evaluation. Running again carries on from it.
    executor
        A `concurrent.futures.Executor`, or a number of local processes, to call the model on.
    timeout
        Seconds after which a call is ended, with a `TimeoutError`.
    progress
        Whether to show a progress line in a terminal or a notebook, and elsewhere to log.
    prior
        A dict, or a list for an array position, of SciPy or NumPyro distributions, ``(low, high)``
        ranges, `Periodic` ranges and fixed values.
    explore
        Whether to search for modes wherever the prior and bounds allow; or a least number of
        searches.
    tolerance
        The standard deviation of the surrogate's log-density error to aim for and to check. By
        default, lajax aims at the error of the means and quantiles instead.
    extra_starts
        More positions to search from.
    batch_size
        Points evaluated side by side. By default the number of workers, and at least 4.
    zero_density_errors
        Exception classes that mean zero density when the model raises them.
    verify_store
        Whether to call the model at one stored point, to refuse a store or `evaluations` from a
        changed model.
    retry_failed
        Whether to call the model again at a store's failed points.

    Returns
    -------
    Result
        The draws, their cost, and the verdict. If `Result.converged` is False, a
        `ConvergenceWarning` says why and what to do.

    Examples
    --------
    >>> result = sample(0, lambda x: -0.5 * x @ x, [1.0, 2.0], progress=False)
    >>> result.draws.shape, result.converged
    ((4, 1000, 2), True)
    """
    counts = check_count("num_chains", num_chains), check_count("num_draws", num_draws)
    with open_session(rng_key, model, initial_position, Options(**options)) as session:
        result = session.driver.run(Pipeline(session, *counts).run)
    verdict.warn(result.diagnostics.problems, "These draws")
    verdict.warn_of_hints(result.diagnostics.notes)
    return result
