"""What `sample` and `tune` do first: check their arguments, and open the way to the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from lajax.models.evaluator import Evaluator
from lajax.sampler.chains.residuals import ResidualCallback
from lajax.sampler.driver import Driver, Table
from lajax.sampler.learning.state import State
from lajax.sampler.options import Options
from lajax.sampler.posterior import Posterior, may_call
from lajax.sampler.progress import Progress
from lajax.sampler.region import Region
from lajax.sampler.search.opening import input_sources
from lajax.sampler.settings import Settings
from lajax.sampler.threads import single_blas_thread
from lajax.target.coordinates import Coordinates
from lajax.target.density import Density
from lajax.target.forward import ForwardModel


class Session(NamedTuple):
    """One call of `sample` or `tune`, while its evaluator is open."""

    posterior: Posterior
    settings: Settings
    progress: Progress
    model: Any
    lasting_options: dict[str, Any]
    """The evaluator's options that a tuned kernel goes on using."""
    driver: Driver

    def callback_for(self, states: list[State]) -> ResidualCallback:
        options = self.lasting_options | {"structure": states[0].posterior.density.structure}
        own = Evaluator(self.model, self.settings.region.layout, **options)
        return ResidualCallback(self.model, states, own, options)


@contextmanager
def open_session(
    rng_key: Any,
    model: Any,
    initial_position: Any,
    options: Options,
    is_checked: bool = True,
) -> Iterator[Session]:
    """See `lajax.sample` for the arguments. `is_checked` says that a final check will follow."""
    region = Region.of(
        initial_position, options.extra_starts, options.scale, options.bounds, options.prior
    )
    region.check_size(isinstance(model, ForwardModel))
    start, bar = region.starts[0], Progress(options.progress)
    density = Density.of(region.layout, model, options.logprior_fn, region.prior).tried_at(start)
    sources = input_sources(density, region.box, start, region.first_steps(start))
    is_fixed = region.box.lower == region.box.upper
    lasting: dict[str, Any] = {
        "zero_density_errors": options.zero_density_errors,
        "may_call": partial(may_call, density, region.box),
        "fixed_inputs": is_fixed if sources is None else (sources >= 0) & is_fixed[sources],
    }
    evaluator = Evaluator(
        model,
        region.layout,
        on_call=bar.calls,
        max_evaluations=options.max_evaluations,
        store=options.store,
        executor=options.executor,
        timeout=options.timeout,
        verify_store=options.verify_store,
        retry_failed=options.retry_failed,
        **lasting,
    )
    settings = Settings.of(rng_key, region, evaluator, options, is_checked)
    if (evaluations := options.evaluations) is not None:
        if not isinstance(evaluations, tuple | list) or len(evaluations) != 2:
            raise TypeError("evaluations must be a pair, (positions, values).")
        paid = region.layout.flatten(evaluations[0], "evaluations' positions", batch_axes=1)
    with bar, evaluator, single_blas_thread() as all_threads:
        if evaluations is not None:
            names = "sds", "derived", "gradients", "structure"
            extras = (getattr(evaluations, name, None) for name in names)
            with all_threads():
                evaluator.add(paid, evaluations[1], *extras)
        posterior = Posterior(density, Coordinates.plain(region.box), Table(evaluator), sources)
        yield Session(posterior, settings, bar, model, lasting, Driver(evaluator, bar, all_threads))
