"""Run the input with either sampler, and keep the slow MCMC's draws."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import cobaya
import numpy as np
from cobaya.yaml import yaml_load_file
from getdist import MCSamples, loadMCSamples

INPUT = Path(__file__).with_name("bao.yaml")
RECORD = Path(__file__).with_name("mcmc.npz")
NAMES = ["H0", "ombh2", "omch2", "w", "omegam", "rdrag"]
BURN_IN = 0.3
"""The share of the MCMC's chain to drop, as Cobaya suggests."""


class Run(NamedTuple):
    draws: np.ndarray
    """A column for each of `NAMES`."""
    weights: np.ndarray
    num_calls: int

    def to_getdist(self) -> MCSamples:
        parameters = yaml_load_file(str(INPUT))["params"]
        labels = [parameters[name]["latex"] for name in NAMES]
        draws, weights = self.draws.astype(float), self.weights.astype(float)
        return MCSamples(samples=draws, weights=weights, names=NAMES, labels=labels)


def run_lajax(seed: int) -> tuple[Run, dict[str, Any]]:
    return _run({"lajax": {"seed": seed, "progress": False}}, burn_in=0)


def record_mcmc() -> None:
    run, _ = _run({"mcmc": {"seed": 0}}, BURN_IN)
    np.savez_compressed(RECORD, **run._replace(draws=run.draws.astype(np.float32))._asdict())


def recorded_mcmc() -> Run:
    with np.load(RECORD) as record:
        return Run(record["draws"], record["weights"], int(record["num_calls"]))


def _run(sampler_block: dict[str, Any], burn_in: float) -> tuple[Run, dict[str, Any]]:
    """The draws as GetDist reads them from the files, and the sampler's products."""
    with tempfile.TemporaryDirectory() as folder:
        prefix = str(Path(folder, "bao"))
        info = yaml_load_file(str(INPUT)) | {"sampler": sampler_block, "output": prefix}
        _, sampler = cobaya.run(info, no_mpi=True, debug=30)  # Log warnings only.
        samples = loadMCSamples(prefix, no_cache=True, settings={"ignore_rows": burn_in})
    draws = np.column_stack([samples[name] for name in NAMES])
    num_calls = sampler.model.likelihood["bao"].num_calls
    return Run(draws, samples.weights, num_calls), sampler.products()
