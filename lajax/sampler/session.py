"""What every run does first: check its arguments, and open the way to the model."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lajax import signals
from lajax.models.evaluator import Evaluator
from lajax.models.workers import warn_if_size_is_unknown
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
    """One run, while its evaluator is open."""

    posterior: Posterior
    settings: Settings
    progress: Progress
    model: Any
    lasting_options: dict[str, Any]
    """The evaluator's options that a tuned kernel goes on using."""
    driver: Driver

    def callback_for(self, states: list[State]) -> ResidualCallback:
        structure = states[0].posterior.density.structure
        options: dict[str, Any] = self.lasting_options | {"structure": structure}
        own = Evaluator(self.model, self.settings.region.layout, **options)
        return ResidualCallback(self.model, states, own, options)


class Setup(NamedTuple):
    """The problem that the arguments state, checked. Making it touches no file and no model."""

    model: Any
    region: Region
    density: Density
    sources: np.ndarray | None
    lasting_options: dict[str, Any]
    given: tuple | None
    """The `evaluations`, as the arguments of `Evaluator.add`."""

    @classmethod
    def of(cls, model: Any, initial_position: Any, options: Options) -> "Setup":
        region = Region.of(
            initial_position, options.extra_starts, options.scale, options.bounds, options.prior
        )
        region.check_size(isinstance(model, ForwardModel))
        start, box = region.starts[0], region.box
        density = Density.of(region.layout, model, options.logprior_fn, region.prior)
        with signals.watched():
            density = density.tried_at(start)
        sources = input_sources(density, box, start, region.first_steps(start))
        is_fixed = box.lower == box.upper
        lasting = {
            "zero_density_errors": options.zero_density_errors,
            "may_call": partial(may_call, density, box),
            "fixed_inputs": is_fixed if sources is None else (sources >= 0) & is_fixed[sources],
        }
        return cls(model, region, density, sources, lasting, _given(options.evaluations, region))

    def session(
        self,
        evaluator: Evaluator,
        settings: Settings,
        progress: Progress,
        model_context: Callable[[], AbstractContextManager] = nullcontext,
    ) -> Session:
        """A run on an open `evaluator`, which takes in the given evaluations."""
        if self.given is not None:
            with model_context():
                evaluator.add(*self.given)
        coordinates = Coordinates.plain(self.region.box)
        posterior = Posterior(self.density, coordinates, Table(evaluator), self.sources)
        settings = replace(settings, has_simulator=self.density.has_simulator)
        driver = Driver(evaluator, progress, model_context)
        return Session(posterior, settings, progress, self.model, self.lasting_options, driver)


@contextmanager
def open_session(
    rng_key: Any,
    model: Any,
    initial_position: Any,
    options: Options,
    is_checked: bool = True,
) -> Iterator[Session]:
    """See `lajax.sample` for the arguments. `is_checked` says that a final check will follow."""
    setup, bar = Setup.of(model, initial_position, options), Progress(options.progress)
    evaluator = Evaluator(
        model,
        setup.region.layout,
        on_call=bar.calls,
        max_evaluations=options.max_evaluations,
        store=options.store,
        executor=options.executor,
        timeout=options.timeout,
        verify_store=options.verify_store,
        retry_failed=options.retry_failed,
        **setup.lasting_options,
    )
    settings = Settings.of(rng_key, setup.region, evaluator, options, is_checked)
    if options.batch_size is None:
        warn_if_size_is_unknown(evaluator.workers, settings.batch_size)
    with bar, evaluator, signals.watched(), single_blas_thread() as all_threads:
        yield setup.session(evaluator, settings, bar, all_threads)


def _given(evaluations: Any, region: Region) -> tuple | None:
    if evaluations is None:
        return None
    if not isinstance(evaluations, tuple | list) or len(evaluations) != 2:
        raise TypeError("evaluations must be a pair, (positions, values).")
    positions = region.layout.flatten(evaluations[0], "evaluations' positions", batch_axes=1)
    names = "sds", "derived", "gradients", "structure"
    return positions, evaluations[1], *(getattr(evaluations, name, None) for name in names)
