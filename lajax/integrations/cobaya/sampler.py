"""The sampler that `sampler: lajax` names: its options, its files and its products."""

import inspect
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.input import update_info
from cobaya.log import LoggedError
from cobaya.output import Output
from cobaya.run import run as run_cobaya
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from lajax import signals
from lajax.checks import check_count
from lajax.integrations.cobaya import fast, files, prior
from lajax.integrations.cobaya.chains import write_chains
from lajax.integrations.cobaya.derived import Ranges
from lajax.integrations.cobaya.forward import SplitModel
from lajax.integrations.cobaya.likelihood import LogLikelihood
from lajax.integrations.cobaya.products import CannotSplit
from lajax.models.options import checked_budget
from lajax.results.result import Result
from lajax.sampler.sample import sample

PASSED_OPTIONS = (
    "max_evaluations",
    "num_chains",
    "num_draws",
    "tolerance",
    "explore",
    "executor",
    "batch_size",
    "timeout",
    "verify_store",
    "retry_failed",
    "progress",
)
"""Options that go to `sample` as they are."""


class Lajax(Sampler):
    """Local approximation MCMC, for slow likelihoods. The options are those of `lajax.sample`."""

    # Cobaya takes the public class attributes for the options, and refuses any other.
    max_evaluations: int | None = None
    num_chains: int = 4
    num_draws: int = 1000
    tolerance: float | None = None
    explore: bool | int = True
    executor: int | None = None
    batch_size: int | None = None
    timeout: float | None = None
    verify_store: bool = True
    retry_failed: bool = False
    progress: bool = True
    extra_starts: list[dict[str, float]] | None = None
    fast_parameters: bool | None = None
    store: str | None = None
    seed: int | None = None

    sampler_type = "mcmc"  # Tells GetDist how to estimate densities.
    supports_periodic_params = True

    # A run carries on from the stored calls alone, and no option changes what those mean.
    _at_resume_prefer_new = ["version", "extra_starts", "fast_parameters", "store", "seed"]
    _at_resume_prefer_new += PASSED_OPTIONS

    def initialize(self) -> None:
        self._result: Result | None = None
        self._chains: list[SampleCollection] = []
        if not isinstance(self.executor, int | None):
            raise LoggedError(
                self.log, "executor must be a number of local processes; got %r.", self.executor
            )
        if not isinstance(self.fast_parameters, bool | None):
            raise LoggedError(
                self.log, "fast_parameters must be True or False; got %r.", self.fast_parameters
            )
        num_chains = check_count("num_chains", self.num_chains)
        if self.output and (taken := files.in_the_way(self.output, num_chains)):
            raise LoggedError(
                self.log, "A chain would replace %s. Move it, or change `output`.", taken[0]
            )

    def run(self) -> None:
        # Not Cobaya's generator, which is random by default: a resumed run must ask for the same
        # points again to find them in the store.
        rng = np.random.default_rng(self.seed or 0)
        self._key, self._start = int(rng.integers(2**31)), prior.reference_point(self.model, rng)
        if self._start is not None:
            self.log.info("The initial_position, from `ref`, is %s.", self._start)
        self._num_extra_calls = 0
        store = self.store or (files.path_of(self.output, files.STORE) if self.output else None)
        with signals.watched():  # Cobaya takes most exceptions for zero likelihood.
            result = self._sample_products(store) or self._sample_whole(store)
        self._result = replace(
            result, num_evaluations=result.num_evaluations + self._num_extra_calls
        )
        self._chains = write_chains(self.model, self.output, self._result)
        if self.output:
            self._save(self._result)
        self._report(self._result)

    def samples(
        self, combined: bool = True, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """All the chains, as one `SampleCollection` or as GetDist's `MCSamples`.

        The arguments are those of Cobaya's MCMC. The chains are always combined, and have no
        burn-in to skip.
        """
        if not self._chains:
            raise LoggedError(self.log, "There are no samples until the sampler has run.")
        first, *others = (chain.skip_samples(skip_samples, inplace=False) for chain in self._chains)
        if to_getdist:
            return first.to_getdist(combine_with=others)
        for other in others:
            first._append(other)
        return first

    def products(self, **options: Any) -> dict[str, Any]:
        """The `samples` with these options, the evidence, the verdict and lajax's `Result`."""
        samples = self.samples(**options)
        assert self._result is not None
        return {"sample": samples, "result": self._result, **_findings(self._result)}

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Any = None) -> Any:
        """Refuse MPI here, the one hook before a run rewrites the files of its input.

        With `force` Cobaya has already deleted those, and nothing could be resumed without them.
        So it is left to write them again.
        """
        output = _output_of_starting_run()
        if output is not None and not (output and output.force):
            _refuse_mpi()
        return defaults

    @classmethod
    def check_force_resume(cls, output: Output, info: Any = None) -> None:
        """Refuse MPI at the latest here, before `force` deletes an earlier run."""
        _refuse_mpi()
        super().check_force_resume(output, info)

    @classmethod
    def output_files_regexps(
        cls, output: Output, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern, None]]:
        """What `force` deletes. A store alone makes a run to resume, so the `minimal` set too."""
        return [(re.compile(re.escape(path.name)), None) for path in files.own_files(output)]

    def _sample_products(self, store: str | Path | None) -> Result | None:
        """Approximate what the slow theories give the likelihoods. None if that is not to be."""
        stored = files.look_into(store)
        ranges = Ranges(self.model, stored.derived)
        halves = SplitModel(self.model, ranges)
        split, is_begun = halves.split, stored.model == "simulator"
        is_wanted = self.fast_parameters
        if is_wanted is None:
            is_wanted = is_begun or bool(split.fast_parameters)
        if not (is_wanted and split.slow_parameters):
            return None
        result = None
        try:
            if stored.model == "log-density" or (
                is_begun and store and files.second_store(store).exists()
            ):
                raise CannotSplit("the store has calls of the whole likelihood")
            self._try_out(halves, is_begun)
            self.log.info("The theories are approximated in %s.", ", ".join(split.slow_parameters))
            result = self._sample(fast.as_forward_model(halves), store)
            return fast.with_derived(halves, ranges, result)
        except CannotSplit as reason:
            signals.raise_caught()
            # Calls in workers are known only by their evaluations.
            made = result.evaluations if result else getattr(reason, "evaluations", None)
            num_kept = len(made.values) - stored.num_calls if made else 0
            self._num_extra_calls = max(halves.num_calls, self._num_extra_calls + num_kept)
            self.log.warning(
                "lajax approximates the whole likelihood, so that fast parameters cost calls of "
                "the theories too. It cannot approximate the theories alone, because %s.",
                reason,
            )
            return None

    def _try_out(self, halves: SplitModel, is_begun: bool) -> None:
        """A run that has begun this way passed the checks then."""
        is_timed = self.fast_parameters is None and not is_begun
        if slow := halves.split.needed_by_theories or is_timed and halves.split.slow_likelihoods:
            raise CannotSplit(f"{slow[0]} declares a low speed, or a slow theory depends on it")
        trial = fast.Trial(self.model, halves, math.inf if is_begun else self._budget() - 1)
        try:
            trial.record(self._start)
            if is_timed:
                trial.check_speed()
            if not is_begun:
                trial.check_products()
        finally:
            self._num_extra_calls = halves.num_calls

    def _sample_whole(self, store: str | Path | None) -> Result:
        if store and files.look_into(store).model == "simulator":
            store = files.second_store(store)
        ranges = Ranges(self.model, files.look_into(store).derived)
        for name in ranges.plain_angles:
            self.log.warning(
                "The store has the periodic derived parameter %s as a plain number, so it may be "
                "wrong near the ends of its range. A new store mends that.",
                name,
            )
        result = self._sample(LogLikelihood(self.model, ranges), store)
        true = ranges.decoded(result.evaluations.derived)
        return replace(result, derived=ranges.confined(ranges.decoded(result.derived), true))

    def _budget(self) -> float:
        return max(checked_budget(self.max_evaluations) - self._num_extra_calls, 0)

    def _sample(self, model: Any, store: str | Path | None) -> Result:
        options = {name: getattr(self, name) for name in PASSED_OPTIONS}
        if self.max_evaluations is not None:
            options["max_evaluations"] = self._budget()
        return sample(
            self._key,
            model,
            self._start,
            scale=prior.proposal_widths(self.model),
            prior=prior.one_dimensional_priors(self.model),
            logprior_fn=prior.RemainingPrior(self.model) or None,
            extra_starts=self.extra_starts or (),
            store=store,
            **options,
        )

    def _save(self, result: Result) -> None:
        texts = {
            files.SUMMARY: f"{result.summary()}\n",
            files.EVIDENCE: yaml_dump(_findings(result)),
        }
        for suffix, text in texts.items():
            files.path_of(self.output, suffix).write_text(text, encoding="utf-8")
        result.save(files.path_of(self.output, files.RESULT))

    def _report(self, result: Result) -> None:
        self.log.info("Finished.\n%s", result.summary())
        if self.model.prior.external:
            self.log.info("The evidence takes the external priors as given, not normalised.")
        if not result.converged:
            self.log.error(
                "NOT CONVERGED. Do not trust these chains or the evidence. %s",
                " ".join(result.diagnostics.problems),
            )


def _refuse_mpi() -> None:
    if mpi.more_than_one_process():
        raise LoggedError(
            "lajax",
            "lajax runs all its chains in one process, so %d MPI processes would only repeat "
            "each other's calls. Run without mpirun, and set the option `executor: %d` to "
            "call the likelihood on that many local processes.",
            mpi.size(),
            mpi.size(),
        )


def _output_of_starting_run() -> Output | None:
    """None unless `cobaya.run` is reading its input. `post` reads ours too, and may use MPI."""
    frame = inspect.currentframe()
    while frame is not None and (caller := frame.f_back) is not None:
        if (frame.f_code, caller.f_code) == (update_info.__code__, run_cobaya.__code__):
            return caller.f_locals.get("out")
        frame = caller
    return None


def _findings(result: Result) -> dict[str, Any]:
    """The evidence, under the names that Cobaya's PolyChord gives it, and the verdict."""
    return {
        "logZ": float(result.log_evidence),
        "logZstd": float(result.log_evidence_error),
        "converged": result.converged,
    }
