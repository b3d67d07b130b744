"""One random problem of a family, as lajax is given it and as it is scored."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

import lajax
from benchmarks.calibration import cache, reference
from benchmarks.calibration.family import Family, Statement
from benchmarks.calibration.priors import Angle
from benchmarks.calibration.reference import Reference, Target


@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays of points have shape (..., dimension), in the order of the family's priors."""

    family: Family
    seed: int
    normal_truth: np.ndarray  # the truth, before `Family.from_normal`
    data: np.ndarray
    start: np.ndarray

    @classmethod
    def draw(cls, family: Family, seed: int) -> "Problem":
        rng = np.random.default_rng([zlib.crc32(family.name.encode()), seed])
        family = family.with_structure(rng)
        normals = rng.standard_normal((2, family.dimension))
        truth, start = family.from_normal(normals)
        data = family.noise.draw(rng, family.outputs(truth), family.scale(truth))
        return cls(family, seed, normals[0], data, start)

    @property
    def names(self) -> list[str]:
        return list(self.family.priors)

    @property
    def truth(self) -> np.ndarray:
        return self.family.from_normal(self.normal_truth)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = np.array([(p.low, p.high) for p in self.family.priors.values()], float).T
        return lower, upper

    def loglikelihood(self, x: np.ndarray) -> np.ndarray:
        family = self.family
        return family.noise.loglikelihood(self.data, family.outputs(x), family.scale(x), np)

    def logposterior(self, x: np.ndarray) -> np.ndarray:
        """The density that lajax is asked to sample, whose integral is the evidence."""
        x, (lower, upper) = np.asarray(x, float), self.bounds
        with np.errstate(all="ignore"):
            values = self.loglikelihood(x) + self._logprior(x, np) + self._log_prior_mass
        return np.where(((lower <= x) & (x <= upper)).all(-1) & ~np.isnan(values), values, -np.inf)

    def model(self, on_call: Callable[[], Any] = lambda: None) -> Any:
        """The `model` for `sample`. `on_call` runs at each of its slow calls."""
        family = self.family

        def loglikelihood(position: Any) -> float:
            on_call()
            return float(self.loglikelihood(self.flatten(position)))

        def simulate(inputs: Any) -> np.ndarray:
            on_call()
            return family.outputs(self.flatten(inputs))

        def logdensity(position: Any, outputs: Any) -> Any:
            scale = family.scale(self.flatten(position, jnp))
            return family.noise.loglikelihood(self.data, outputs, scale, jnp)

        def without_noise(position: Any) -> Any:
            if isinstance(position, dict):
                return {name: position[name] for name in self.names[:-1]}
            return position[:-1]

        if not family.forward:
            return loglikelihood
        inputs = without_noise if family.noise_scale is None else None
        return lajax.ForwardModel(simulate, logdensity, inputs)

    def options(self) -> dict[str, Any]:
        """The keyword arguments for `sample`: the start, and where the parameters can be."""
        priors, start = self.family.priors, self.start.copy()
        match self.family.statement:
            case Statement.PRIOR_DICT:
                start = dict(zip(priors, start.tolist(), strict=True))
                stated = {"prior": {name: prior.stated() for name, prior in priors.items()}}
            case Statement.PRIOR_LIST:
                stated = {"prior": [prior.stated() for prior in priors.values()]}
            case Statement.BOUNDS:
                stated = {"bounds": self.bounds}
            case Statement.LOGPRIOR:
                stated = {"bounds": self.bounds, "logprior_fn": lambda x: self._logprior(x, jnp)}
        return {"initial_position": start, **stated}

    def flatten(self, position: Any, xp: ModuleType = np) -> Any:
        """A position, or draws, as an array of points."""
        if isinstance(position, dict):
            return xp.stack([position[name] for name in self.names if name in position], axis=-1)
        return xp.asarray(position)

    @cached_property
    def target(self) -> Target:
        priors = enumerate(self.family.priors.values())
        return Target(
            self.family.from_normal,
            self.loglikelihood,
            self.normal_truth,
            {index: (p.low, p.high) for index, p in priors if isinstance(p, Angle)},
            self._log_prior_mass,
        )

    @cached_property
    def reference(self) -> Reference:
        compute = reference.compute_by_chains if self.family.sloppy else reference.compute
        return cache.fetch(f"{self.family.name}-{self.seed}", self.target, compute)

    @property
    def _log_prior_mass(self) -> float:
        """Bounds alone state a prior density of one, so its mass is their volume."""
        if self.family.statement is not Statement.BOUNDS:
            return 0.0
        lower, upper = self.bounds
        return float(np.log(upper - lower).sum())

    def _logprior(self, x: Any, xp: ModuleType) -> Any:
        return sum(p.logpdf(x[..., i], xp) for i, p in enumerate(self.family.priors.values()))
