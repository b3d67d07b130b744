"""The sampler that `sampler: lajax` names: its options, its files and its products."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.output import Output
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from lajax.integrations.cobaya import prior
from lajax.integrations.cobaya.chains import write_chains
from lajax.integrations.cobaya.likelihood import LogLikelihood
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

# What follows the output's prefix and a dot, in the files that are not chains.
STORE, RESULT, SUMMARY, EVIDENCE = "lajax.sqlite", "lajax.npz", "summary", "logZ"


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
    store: str | None = None
    seed: int | None = None

    sampler_type = "mcmc"  # Tells GetDist how to estimate densities.
    supports_periodic_params = True

    # A run carries on from the stored calls alone, and no option changes what those mean.
    _at_resume_prefer_new = ["version", "extra_starts", "store", "seed", *PASSED_OPTIONS]

    def initialize(self) -> None:
        self._result: Result | None = None
        self._chains: list[SampleCollection] = []
        if not isinstance(self.executor, int | None):
            raise LoggedError(
                self.log, "executor must be a number of local processes; got %r.", self.executor
            )

    def run(self) -> None:
        # Not Cobaya's generator, which is random by default: a resumed run must ask for the same
        # points again to find them in the store.
        rng = np.random.default_rng(self.seed or 0)
        key, start = int(rng.integers(2**31)), prior.reference_point(self.model, rng)
        if start is not None:
            self.log.info("The initial_position, from `ref`, is %s.", start)
        self._result = sample(
            key,
            LogLikelihood(self.model),
            start,
            scale=prior.proposal_widths(self.model),
            prior=prior.one_dimensional_priors(self.model),
            logprior_fn=prior.RemainingPrior(self.model) or None,
            extra_starts=self.extra_starts or (),
            store=self.store or (self._path(STORE) if self.output else None),
            **{name: getattr(self, name) for name in PASSED_OPTIONS},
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
    def check_force_resume(cls, output: Output, info: Any = None) -> None:
        """Refuse MPI here, before `force` deletes an earlier run."""
        if mpi.more_than_one_process():
            raise LoggedError(
                "lajax",
                "lajax runs all its chains in one process, so %d MPI processes would only repeat "
                "each other's calls. Run without mpirun, and set the option `executor: %d` to "
                "call the likelihood on that many local processes.",
                mpi.size(),
                mpi.size(),
            )
        super().check_force_resume(output, info)

    @classmethod
    def output_files_regexps(
        cls, output: Output, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern, None]]:
        """What `force` deletes. A store alone makes a run to resume, so the `minimal` set too."""
        suffixes = (STORE, f"{STORE}-journal", f"{STORE}-pending", RESULT, SUMMARY, EVIDENCE)
        names = (Path(output.add_suffix(suffix, separator=".")).name for suffix in suffixes)
        patterns = [output.collection_regexp(), *(re.compile(re.escape(name)) for name in names)]
        return [(pattern, None) for pattern in patterns]

    def _path(self, suffix: str) -> Path:
        return Path(self.output.add_suffix(suffix, separator="."))

    def _save(self, result: Result) -> None:
        self._path(SUMMARY).write_text(f"{result.summary()}\n", encoding="utf-8")
        self._path(EVIDENCE).write_text(yaml_dump(_findings(result)), encoding="utf-8")
        result.save(self._path(RESULT))

    def _report(self, result: Result) -> None:
        self.log.info("Finished.\n%s", result.summary())
        if self.model.prior.external:
            self.log.info("The evidence takes the external priors as given, not normalised.")
        if not result.converged:
            self.log.error(
                "NOT CONVERGED. Do not trust these chains or the evidence. %s",
                " ".join(result.diagnostics.problems),
            )


def _findings(result: Result) -> dict[str, Any]:
    """The evidence, under the names that Cobaya's PolyChord gives it, and the verdict."""
    return {
        "logZ": float(result.log_evidence),
        "logZstd": float(result.log_evidence_error),
        "converged": result.converged,
    }
