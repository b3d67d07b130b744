"""NumPyro's distributions as factors of a prior.

NumPyro declares the support of a mixture to be its first component's, and that of a transformed
distribution to be its last transform's whole range. So the support is worked out here from the
parts, and is then checked against draws. A common family is replaced by SciPy's, which has exact
quantiles, needs no compiling, and can be saved with a result.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist
from numpyro.distributions import constraints, transforms

from lajax.target.distributions import Circular, Distribution, inside
from lajax.target.scipy_priors import named, uniform

NUM_REFERENCE_DRAWS = 4096
"""Draws that stand in for a quantile function. They only place searches."""
MAX_ROUNDING = 0.01
"""How far float32 may have moved a distribution, as a share of its interquartile range."""
MIXTURES = dist.MixtureGeneral, dist.MixtureSameFamily
RESHAPED = dist.Independent, dist.ExpandedDistribution
MONOTONE = (
    transforms.AffineTransform,
    transforms.ExpTransform,
    transforms.IdentityTransform,
    transforms.PowerTransform,
    transforms.SigmoidTransform,
    transforms.SoftplusTransform,
)
NO_DENSITY = "Censored", "Delta", "Hurdle", "Masked", "ZeroInflated"
"""In the name of a class that has point masses, or whose `log_prob` is not that of its draws."""
IN_SCIPY: dict[type, Callable[[Any], Distribution]] = {
    dist.Beta: lambda d: named("beta", (d.concentration1, d.concentration0, 0, 1)),
    dist.BetaProportion: lambda d: named("beta", (d.concentration1, d.concentration0, 0, 1)),
    dist.Cauchy: lambda d: named("cauchy", (d.loc, d.scale)),
    dist.Chi2: lambda d: named("chi2", (d.df, 0, 1)),
    dist.Exponential: lambda d: named("expon", (0, 1 / d.rate)),
    dist.Gamma: lambda d: named("gamma", (d.concentration, 0, 1 / d.rate)),
    dist.HalfCauchy: lambda d: named("halfcauchy", (0, d.scale)),
    dist.HalfNormal: lambda d: named("halfnorm", (0, d.scale)),
    dist.InverseGamma: lambda d: named("invgamma", (d.concentration, 0, d.rate)),
    dist.Laplace: lambda d: named("laplace", (d.loc, d.scale)),
    dist.Logistic: lambda d: named("logistic", (d.loc, d.scale)),
    dist.LogNormal: lambda d: named("lognorm", (d.scale, 0, np.exp(d.loc))),
    dist.LogUniform: lambda d: named("loguniform", (d.low, d.high, 0, 1)),
    dist.Normal: lambda d: named("norm", (d.loc, d.scale)),
    dist.StudentT: lambda d: named("t", (d.df, d.loc, d.scale)),
    dist.Uniform: lambda d: uniform(np.asarray(d.low, float), np.asarray(d.high, float)),
    dist.Weibull: lambda d: named("weibull_min", (d.concentration, 0, d.scale)),
}


class Support(NamedTuple):
    lower: Any
    upper: Any
    is_circular: bool = False


class NumPyro(Distribution):
    def __init__(self, source: Any) -> None:
        self._source = source
        self.lower, self.upper, self.is_circular = _support(source)
        try:
            self._draws, heights = map(np.asarray, jax.jit(self._reference)(jax.random.key(0)))
        except NotImplementedError:
            raise ValueError("it cannot be drawn from") from None
        except ImportError as error:
            raise ValueError(f"NumPyro cannot draw from it: {str(error).rstrip('.')}") from None
        self.shape, self.is_joint = self._draws.shape[1:], bool(source.event_shape)
        self._sorted = np.sort(inside(self._draws, self.lower, self.upper), axis=0)
        self._check_draws(heights)

    def logpdf(self, x: Array) -> Array:
        return self._source.log_prob(x)

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        source = self._source
        while isinstance(source, RESHAPED):
            source = source.base_dist
        if not source.event_shape:
            return self.marginal_quantile(levels)
        first = levels.reshape(*levels.shape[: -len(self.shape)], -1)[..., 0]
        return self._draws[(first * (NUM_REFERENCE_DRAWS - 1)).round().astype(int)]

    def marginal_quantile(self, levels: np.ndarray) -> np.ndarray:
        ranks = (levels * (NUM_REFERENCE_DRAWS - 1)).round().astype(int)
        return self._sorted[(ranks, *np.indices(self.shape))]

    def _reference(self, key: Array) -> tuple[Array, Array]:
        draws = self._source.sample(key, (NUM_REFERENCE_DRAWS,)).astype(float)
        return draws, self.logpdf(draws).reshape(len(draws), -1).sum(axis=1)

    def _check_draws(self, heights: np.ndarray) -> None:
        """Draws that rounded onto a limit, or overflowed, say nothing either way."""
        draws, entries = self._draws, tuple(range(1, self._draws.ndim))
        is_within = ((self.lower <= draws) & (draws <= self.upper)).all(axis=entries)
        is_extreme = (inside(draws, self.lower, self.upper) != draws).any(axis=entries)
        if np.mean(is_within & (np.isfinite(heights) | is_extreme)) < 0.99:
            raise ValueError("its parameters are not valid: its own draws have no finite density")


def from_numpyro(given: Any) -> Distribution:
    narrow: list[np.ndarray] = []
    with jax.enable_x64(True):
        source = _in_float64(given, narrow)
        found = IN_SCIPY.get(type(source), NumPyro)(source)
    _check_precision(found, narrow)
    return Circular(found) if isinstance(found, NumPyro) and found.is_circular else found


def _check_precision(found: Distribution, narrow: list[np.ndarray]) -> None:
    """`narrow` are the parameters that were held in float32."""
    low, middle, high = (found.marginal_quantile(np.full(found.shape, x / 4)) for x in (1, 2, 3))
    largest = max((np.abs(x[np.isfinite(x)]).max(initial=0) for x in narrow), default=0)
    if np.any(2.0**-24 * np.minimum(np.abs(middle), largest) > MAX_ROUNDING * (high - low)):
        raise ValueError(
            "its parameters were rounded to float32, which is too coarse for its width. Make it "
            'after jax.config.update("jax_enable_x64", True), from float64 numbers; or use '
            "SciPy's, which keeps full precision"
        )


def _in_float64(node: Any, narrow: list[np.ndarray]) -> Any:
    """A copy whose parts give -inf outside their supports. Float32 arrays are listed in `narrow`.

    The user's object is left alone, since NumPyro caches values in it as they are asked for.
    """
    if isinstance(node, np.ndarray | np.floating | jax.Array) and node.dtype.kind == "f":
        if node.dtype != np.float64:
            narrow.append(np.asarray(node, float))
        return np.array(node, float)
    if type(node) in (list, tuple):
        return type(node)(_in_float64(each, narrow) for each in node)
    if not isinstance(node, dist.Distribution | transforms.Transform | constraints.Constraint):
        return node
    if not vars(node):  # A constraint such as `real` is known by its identity.
        return node
    own = copy.copy(node)
    if own is not node:
        parts = {key: _in_float64(x, narrow) for key, x in vars(node).items() if key != "_inv"}
        vars(own).update(parts)
    if isinstance(own, transforms.Transform) and type(own).__name__ != "_InverseTransform":
        own._inv = None  # It would lead back to the user's transform.
    if isinstance(own, dist.Distribution):
        own._validate_args = not isinstance(own, MIXTURES + RESHAPED)
    return own


def _support(source: Any) -> Support:
    name = type(source).__name__
    if any(word in name for word in NO_DENSITY):
        raise ValueError(f"a {name} has no density of the kind that a prior needs")
    if isinstance(source, RESHAPED):
        return _support(source.base_dist)
    if isinstance(source, MIXTURES):
        return _union(source)
    declared = _declared(source.support)
    if type(source) is not dist.TransformedDistribution:
        return declared
    lower, upper, is_circular = _support(source.base_dist)
    for transform in _steps(source.transforms):
        if not isinstance(transform, MONOTONE):
            return declared
        if isinstance(transform, transforms.PowerTransform) and np.any(lower < 0):
            return declared
        ends = [np.asarray(transform(np.asarray(side, float))) for side in (lower, upper)]
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        is_circular &= isinstance(transform, transforms.AffineTransform)
    return Support(np.fmax(lower, declared.lower), np.fmin(upper, declared.upper), is_circular)


def _steps(chain: list) -> list:
    nested = (_steps(x.parts) if isinstance(x, transforms.ComposeTransform) else [x] for x in chain)
    return [step for steps in nested for step in steps]


def _union(mixture: Any) -> Support:
    if isinstance(mixture, dist.MixtureSameFamily):
        whole = _support(component := mixture.component_distribution)
        lowers, uppers = (
            np.moveaxis(np.broadcast_to(side, component.shape()), mixture.mixture_dim, 0)
            for side in whole[:2]
        )
        circles = [whole.is_circular]
    else:
        parts = [_support(component) for component in mixture.component_distributions]
        lowers, uppers = (
            np.array([np.broadcast_to(part[side], mixture.shape()) for part in parts])
            for side in (0, 1)
        )
        circles = [part.is_circular for part in parts]
    lower, upper = lowers.min(axis=0), uppers.max(axis=0)
    is_one_circle = all(circles) and np.all(lowers == lower) and np.all(uppers == upper)
    return Support(lower, upper, bool(is_one_circle))


def _declared(support: Any) -> Support:
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
    if support.event_dim:
        raise ValueError(
            f"its support, {support}, is not a box. Give priors to parameters that are free to "
            "vary by themselves, and compute this one from them in the model"
        )
    is_circular = isinstance(support, type(constraints.circular))
    return Support(np.asarray(lower, float), np.asarray(upper, float), is_circular)
