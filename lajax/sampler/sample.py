"""`sample`: posterior draws from a slow model and a rough guess, with nothing to tune."""

import os
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from lajax.checks import check_count, check_number
from lajax.models.evaluator import Evaluator, ReplayEnded
from lajax.results.result import Result
from lajax.sampler import arguments, verdict
from lajax.sampler.pipeline import Pipeline
from lajax.sampler.posterior import Posterior
from lajax.sampler.progress import Progress
from lajax.sampler.threads import single_blas_thread
from lajax.target.density import Density
from lajax.target.forward import ForwardModel

MIN_BATCH_SIZE = 8
"""Smaller batches save next to no calls, and refit more often."""


def sample(
    rng_key: PRNGKeyArray,
    model: Callable[[Any], Any] | ForwardModel,
    initial_position: PyTree,
    scale: PyTree = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    logprior_fn: Callable[[Any], Any] | None = None,
    num_chains: int = 4,
    num_draws: int = 1000,
    max_evaluations: int | None = None,
    evaluations: tuple[PyTree, Any] | None = None,
    store: str | os.PathLike | None = None,
    executor: Executor | int | None = None,
    timeout: float | None = None,
    progress: bool = True,
    *,
    tolerance: float = 0.3,
    extra_starts: Sequence[PyTree] = (),
    batch_size: int | None = None,
    zero_density_errors: type[Exception] | Sequence[type[Exception]] = (),
    verify_store: bool = True,
) -> Result:
    """Draw from a posterior whose log-density is slow to evaluate.

    It climbs to the posterior, learns a surrogate there until its held-out error is within
    `tolerance`, runs LA-MCMC chains that go on refining it, and checks the draws against the model.

    Parameters
    ----------
    rng_key
        A JAX key. The same key and arguments give the same draws.
    model
        ``position -> log-density``, any Python function, or a `ForwardModel`. It is given NumPy
        float64 in the structure of `initial_position`. -inf or NaN means zero density.
    initial_position
        A rough guess with finite density: a number, list, array or pytree.
    scale
        The rough size of the uncertainty: a number, or like the position. It only sets the first
        steps, and a poor value costs a few calls.
    bounds
        ``(lower, upper)``, each a number or like the position, infinite where there is none. The
        model is never called outside them.
    logprior_fn
        A cheap log-prior, traceable by JAX and never approximated. `model` is then the
        log-likelihood.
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
        Whether to show a progress line in a terminal or a notebook.
    tolerance
        The one accuracy option: the standard deviation of the surrogate's log-density error to
        aim for. Halving it roughly halves the bias of the draws, and costs more calls.
    extra_starts
        More positions to climb from. If they lead to separate modes, the verdict says so.
    batch_size
        Points evaluated side by side. By default the number of workers, and at least 8.
    zero_density_errors
        Exception classes that mean zero density when the model raises them.
    verify_store
        Whether to call the model at one stored point, to refuse a store from a changed model.

    Returns
    -------
    Result
        The draws, their cost, and the verdict. If `Result.converged` is False, a
        `ConvergenceWarning` says why and what to do.

    Examples
    --------
    >>> result = sample(jax.random.key(0), lambda x: -0.5 * x @ x, [1.0, 2.0], progress=False)
    >>> result.draws.shape, result.converged
    ((4, 1000, 2), True)
    """
    region = arguments.checked_region(initial_position, extra_starts, scale, bounds)
    check_number("tolerance", tolerance)
    density = Density.of(region.layout, model, logprior_fn).compiled()
    bar = Progress(progress)
    evaluator = Evaluator(
        model,
        region.layout,
        store=store,
        verify_store=verify_store,
        executor=executor,
        timeout=timeout,
        zero_density_errors=zero_density_errors,
        max_evaluations=max_evaluations,
        on_call=bar.calls,
    )
    if batch_size is None:
        batch_size = evaluator.num_workers * -(-MIN_BATCH_SIZE // evaluator.num_workers)
    pipeline = Pipeline(
        seed=arguments.seed_from(rng_key),
        region=region,
        num_chains=check_count("num_chains", num_chains),
        num_draws=check_count("num_draws", num_draws),
        batch_size=check_count("batch_size", batch_size),
        tolerance=float(tolerance),
        progress=bar,
    )
    paid = (
        None if evaluations is None else arguments.checked_evaluations(region.layout, evaluations)
    )

    with bar, evaluator, single_blas_thread() as all_threads:
        if paid is not None:
            evaluator.add(*paid)
        posterior = Posterior(
            density, region.lower, region.upper, evaluator, model_context=all_threads
        )
        try:
            result = pipeline.run(posterior)
        except ReplayEnded:  # the store is from a run that went another way: start from its rows
            result = pipeline.run(posterior)
    if not result.converged:
        message = " ".join(["These draws should not be trusted.", *result.diagnostics.problems])
        warnings.warn(message, verdict.ConvergenceWarning, stacklevel=2)
    return result
