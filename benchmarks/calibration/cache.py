"""References on disk, under names that change whenever the problem does."""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.calibration.reference import Reference, Target

VERSION = 1  # raise it when the method of the references changes
NUM_PROBES = 16


def fetch(name: str, target: Target, compute: Callable[[Target], Reference]) -> Reference:
    path = _folder() / f"{name}-{_fingerprint(target)}.json"
    if not path.exists():
        text = compute(target).to_json()
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}.tmp")  # no reader may see half a file
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    return Reference.from_json(path.read_text(encoding="utf-8"))


def _folder() -> Path:
    root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root, "lajax", "calibration")


def _fingerprint(target: Target) -> str:
    """Fixed draws from the prior and their likelihoods, which show a change to either."""
    normals = np.random.default_rng(0).standard_normal((NUM_PROBES, len(target.normal_truth)))
    points = target.from_normal(normals)
    numbers = [*points.ravel(), *target.loglikelihood(points), target.log_prior_mass]
    text = f"{VERSION} {target.periodic} " + " ".join(f"{number:.8g}" for number in numbers)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
