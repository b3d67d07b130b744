"""Tell whether two processes were given the same prior, by its values at a few points.

Unlike a digest of its code, that holds across machines, releases and ways of writing the prior.
"""

from typing import Any

import numpy as np

from lajax.sampler.session import Setup

NUM_PROBES = 8
TOLERANCE = 1e-6
"""Relative. It forgives another machine's rounding."""


def record_prior(setup: Setup) -> dict[str, Any]:
    """JSON for `what_differs`."""
    region, start = setup.region, setup.region.starts[0]
    moves = np.random.default_rng(0).normal(size=(NUM_PROBES, len(start)))
    moves *= np.geomspace(0.1, 3, NUM_PROBES)[:, None] * region.first_steps(start)
    probes = region.box.clip(start + moves)
    record = {"probes": probes, "bounds": np.array(region.box, float)} | _values(setup, probes)
    return {name: array.tolist() for name, array in record.items()}


def what_differs(record: dict[str, Any], setup: Setup) -> str | None:
    """In words, or None if `setup` has the prior that was recorded."""
    if not _is_close(record["bounds"], np.array(setup.region.box, float)):
        return "another prior, or other bounds"
    values = _values(setup, setup.region.box.clip(np.array(record["probes"])))
    if not _is_close(record["logprior"], values["logprior"]):
        return "another prior"
    return None if _is_close(record["inputs"], values["inputs"]) else "other inputs"


def _values(setup: Setup, probes: np.ndarray) -> dict[str, np.ndarray]:
    logprior = setup.density.logprior_rows(probes)
    return {"logprior": logprior, "inputs": setup.density.inputs_rows(probes[logprior > -np.inf])}


def _is_close(recorded: list, now: np.ndarray) -> bool:
    before = np.ravel(recorded)
    return before.size == now.size and np.allclose(before, now.ravel(), TOLERANCE, 1e-12, True)
